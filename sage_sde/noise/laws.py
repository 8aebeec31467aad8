"""The laws that take no branch to turn a random 64-bit word into a double. For normals see :mod:`.ziggurat`."""

from __future__ import annotations

from collections.abc import Callable

from ..codegen.arithmetic import from_bits
from ..codegen.graph import Value
from ..codegen.vector_math import ONE_BITS, log_normal_range

_LOW_HALF = 0xFFFFFFFF

#: No exponential variable reaches this: the largest, that of the word 0, is 65 log 2.
EXPONENTIAL_BOUND = 46.0


def uniform(word: Value) -> Value:
    """Return the top 52 bits as a number in [0, 1)."""
    return from_bits((word >> 12) | ONE_BITS) - 1.0


def open_uniform(word: Value) -> Value:
    """Return (word + 1/2)/2^64. It is never 0, and all 64 bits count near 0, which is what tails need."""
    # Each half becomes the end of a mantissa: high is 2^20 + its half/2^32, low is 2^-12 + its half/2^64.
    high, low = from_bits((word >> 32) | (1043 << 52)), from_bits((word & _LOW_HALF) | (1011 << 52))
    return (high - 2.0**20) + (low - (2.0**-12 - 2.0**-65))


def exponential(word: Value) -> Value:
    """Return an exponential variable of mean 1."""
    return -log_normal_range(open_uniform(word))


LAWS: dict[str, Callable[[Value], Value]] = {"uniform": uniform, "exponential": exponential, "word": lambda word: word}
