"""Turn two random 64-bit words into two independent doubles of a given law, without a branch."""

from __future__ import annotations

import math

from ..codegen.arithmetic import fma, from_bits, sqrt, to_bits, top_bit, where
from ..codegen.graph import Value
from ..codegen.vector_math import ONE_BITS, cos_reduced, log_normal_range, sin_reduced, word_as_real
from .philox import LOW


def _unit(word: Value) -> Value:
    """Return the top 52 bits as a number in [1, 2)."""
    return from_bits((word >> 12) | ONE_BITS)


def _minus_log(word: Value) -> Value:
    """Return -log u, for u in (0, 1] made from all 64 bits: the tail reaches 45, or 9.49 standard deviations."""
    u = fma(word_as_real(word >> 32), 2.0**-32, fma(word_as_real(word & LOW), 2.0**-64, 2.0**-65))
    return -log_normal_range(u)


def uniform(first: Value, second: Value) -> tuple[Value, Value]:
    """Return two multiples of 2^-52 in [0, 1)."""
    return _unit(first) - 1.0, _unit(second) - 1.0


def exponential(first: Value, second: Value) -> tuple[Value, Value]:
    """Return two exponential variables of mean 1."""
    return _minus_log(first), _minus_log(second)


def normal(first: Value, second: Value) -> tuple[Value, Value]:
    """
    Return two standard normals, by Box and Muller's method.

    The angle lies in the quarter circle around 0, where short series suffice; the two lowest bits move
    that quarter to one of four places.
    """
    radius = sqrt(2.0 * _minus_log(first))
    angle = (_unit(second) - 1.5) * (math.pi / 2)
    along = from_bits(to_bits(radius * cos_reduced(angle)) ^ (second << 63))
    across = radius * sin_reduced(angle)
    swap = top_bit(second << 62)
    return where(swap, across, along), where(swap, along, across)


LAWS = {"normal": normal, "uniform": uniform, "exponential": exponential}
