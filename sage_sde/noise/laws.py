"""
Turn random 64-bit words into independent doubles of a given law, without a branch.

A law is a list of passes. Each maps a pair of doubles to a pair, and the first gets the bits of two words.
Short passes let a processor overlap the work on neighbouring numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..codegen.arithmetic import from_bits, sqrt, to_bits, top_bit, where
from ..codegen.graph import Value
from ..codegen.vector_math import ONE_BITS, cos_reduced, log_normal_range, sin_reduced

Pass = Callable[[Value, Value], tuple[Value, Value]]

_LOW_HALF = 0xFFFFFFFF


def _unit(bits: Value) -> Value:
    """Return the top 52 bits as a number in [1, 2)."""
    return from_bits((to_bits(bits) >> 12) | ONE_BITS)


def _log_of_uniform(bits: Value) -> Value:
    """Return log u for u = (word + 1/2)/2^64. All 64 bits count, so normals reach 9.49 standard deviations."""
    word = to_bits(bits)
    # Each half becomes the end of a mantissa: high is 2^20 + its half/2^32, low is 2^-12 + its half/2^64.
    high, low = from_bits((word >> 32) | (1043 << 52)), from_bits((word & _LOW_HALF) | (1011 << 52))
    return log_normal_range((high - 2.0**20) + (low - (2.0**-12 - 2.0**-65)))


def _uniform(first: Value, second: Value) -> tuple[Value, Value]:
    return _unit(first) - 1.0, _unit(second) - 1.0


def _exponential_first(first: Value, second: Value) -> tuple[Value, Value]:
    return -_log_of_uniform(first), second


def _exponential_second(first: Value, second: Value) -> tuple[Value, Value]:
    return first, -_log_of_uniform(second)


def _square_radius(first: Value, second: Value) -> tuple[Value, Value]:
    return -2.0 * _log_of_uniform(first), second


def _box_muller(square_radius: Value, bits: Value) -> tuple[Value, Value]:
    """The angle lies in the quarter circle around 0, where short series suffice; two more bits move that quarter."""
    radius, word = sqrt(square_radius), to_bits(bits)
    angle = (_unit(bits) - 1.5) * (math.pi / 2)
    along = from_bits(to_bits(radius * cos_reduced(angle)) ^ (word << 63))
    across = radius * sin_reduced(angle)
    swap = top_bit(word << 62)
    return where(swap, across, along), where(swap, along, across)


LAWS: dict[str, tuple[Pass, ...]] = {
    "normal": (_square_radius, _box_muller),
    "uniform": (_uniform,),
    "exponential": (_exponential_first, _exponential_second),
}


def from_words(law: str, first: Value, second: Value) -> tuple[Value, Value]:
    """Return two numbers of a law."""
    pair = from_bits(first), from_bits(second)
    for each in LAWS[law]:
        pair = each(*pair)
    return pair
