"""
exp, log, pow, sin and cos as plain arithmetic, so that compiled code keeps its vector lanes.

Each reduces its argument and sums a short series. They rely on a fused multiply-add. Arguments outside
the fast range go to the C library, through the operation ``fallback_<name>(fast enough, fast value, ...)``.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from fractions import Fraction

from .arithmetic import at_least, at_most, fma, from_bits, polynomial, to_bits, top_bit, where
from .graph import Node, Value, apply

ONE_BITS = 0x3FF << 52
_MANTISSA = (1 << 52) - 1
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD

#: Adding this rounds to an integer, and leaves that integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52

# Constants as sums of doubles. The high part of log 2 ends in zeros, so that its multiples are exact.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33


def _economised(series: list[Fraction], terms: int, low: float, high: float) -> list[float]:
    """Shorten a Taylor series on an interval by Chebyshev's economisation, in exact arithmetic."""
    middle, width = (Fraction(high) + Fraction(low)) / 2, Fraction(high) - Fraction(low)
    zero, chebyshev = Fraction(0), [[Fraction(1)], [-2 * middle / width, 2 / width]]
    while len(chebyshev) < len(series):
        shifted, last, before = [zero, *chebyshev[-1]], [*chebyshev[-1], zero], [*chebyshev[-2], zero, zero]
        chebyshev.append([4 * (a - middle * b) / width - c for a, b, c in zip(shifted, last, before)])
    while len(series) > terms:
        top = chebyshev[len(series) - 1]
        series = [a - series[-1] / top[-1] * b for a, b in zip(series[:-1], top)]
    return list(map(float, series))


_EXP = _economised([Fraction(1, math.factorial(n)) for n in range(2, 16)], 10, -0.347, 0.347)
_SIN = _economised([Fraction((-1) ** n, math.factorial(2 * n + 1)) for n in range(1, 10)], 6, 0, 0.617)
_COS = _economised([Fraction((-1) ** n, math.factorial(2 * n)) for n in range(1, 11)], 7, 0, 0.617)
_LOG = _economised([Fraction(2, 2 * n + 1) for n in range(1, 12)], 7, 0, 0.0295)
_ATANH = [2 / (2 * n + 1) for n in range(1, 12)]


def word_as_real(word: Value) -> Value:
    """Return an integer below 2^52 as a double. Vector units before AVX-512 have no instruction for this."""
    return from_bits(word | (0x433 << 52)) - 2.0**52


def _sin_reduced(r: Value) -> Value:
    """Return sin r for r within pi/4 of 0."""
    square = r * r
    return fma(r * square, polynomial(_SIN, square), r)


def _cos_reduced(r: Value) -> Value:
    """Return cos r for r within pi/4 of 0."""
    square = r * r
    return fma(square, polynomial(_COS, square), 1.0)


def _split(x: Value) -> tuple[Value, Value]:
    """Return e and f with x = 2^e (1 + f), where 1 + f lies between sqrt(1/2) and sqrt(2)."""
    shifted = to_bits(x) + (ONE_BITS - _ROOT_HALF_BITS)
    return word_as_real(shifted >> 52) - 1023.0, from_bits((shifted & _MANTISSA) + _ROOT_HALF_BITS) - 1.0


def log_normal_range(x: Value) -> Value:
    """Return log x for a positive x that is neither subnormal nor infinite."""
    exponent, f = _split(x)
    s = f / (2.0 + f)
    square = s * s
    # log(1 + f) = 2 atanh s, and 2 s = f - s f; f itself is exact.
    small = fma(s, fma(square, polynomial(_LOG, square), -f), exponent * _LOG_2[1])
    return fma(exponent, _LOG_2[0], small + f)


def _is_normal(x: Value) -> Value:
    return (x >= sys.float_info.min) & (x < math.inf)


def log(x: Value) -> Value:
    """Return log x."""
    return apply("fallback_log", _is_normal(x), log_normal_range(x), x)


def _exp_parts(x: Value, correction: Value) -> tuple[Value, Value]:
    """Return k + ``_ROUNDER`` and exp(r), where x + correction = k log 2 + r."""
    rounded = fma(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LOG_2[1], fma(k, -_LOG_2[0], x)) + correction
    return rounded, fma(r * r, polynomial(_EXP, r), r) + 1.0


def _power_of_two(rounded: Value) -> Value:
    return from_bits((to_bits(rounded) << 52) + ONE_BITS)


def exp(x: Value) -> Value:
    """Return exp x. The scaling is done in two halves, so that it overflows and underflows as it should."""
    rounded, value = _exp_parts(at_most(at_least(x, -750.0), 710.0), 0.0)
    half = fma(rounded - _ROUNDER, 0.5, _ROUNDER)
    return value * _power_of_two(half) * _power_of_two(rounded - half + _ROUNDER)


def _two_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """Return the rounded sum and its error. ``large`` is zero or the larger in size."""
    rounded = large + small
    return rounded, (large - rounded) + small


def _log_in_two_parts(x: Value) -> tuple[Value, Value]:
    exponent, f = _split(x)
    denominator, denominator_error = _two_sum(2.0, f)
    inverse = 1.0 / denominator
    s = f * inverse
    s_error = fma(-s, denominator_error, fma(-s, denominator, f)) * inverse
    square = s * s
    head, first_error = _two_sum(exponent * _LOG_2[0], 2.0 * s)
    high, second_error = _two_sum(head, s * square * polynomial(_ATANH, square))
    return high, fma(exponent, _LOG_2[1], fma(2.0 * s_error, 1.0 + square, first_error + second_error))


def power(x: Value, y: Value) -> Value:
    """Return x^y. An error in y log x is a relative error in the result, so that is held in two doubles."""
    if not isinstance(x, Node):
        x = y.graph.node(x)
    high, low = _log_in_two_parts(x)
    high, low = _two_sum(high, low)
    product = y * high
    rounded, value = _exp_parts(product, fma(y, low, fma(y, high, -product)))
    is_fast = _is_normal(x) & (abs(product) < 64.0)
    return apply("fallback_power", is_fast, value * _power_of_two(rounded), x, y)


def _sine(name: str, quarter_turns: int) -> Callable[[Value], Value]:
    def sine(x: Value) -> Value:
        rounded = fma(x, 2 / math.pi, _ROUNDER)
        r = x
        for part in _HALF_PI:
            r = fma(rounded - _ROUNDER, -part, r)
        quadrant = to_bits(rounded) + quarter_turns
        size = where(top_bit(quadrant << 63), _cos_reduced(r), _sin_reduced(r))
        return apply(f"fallback_{name}", abs(x) < 1e9, from_bits(to_bits(size) ^ ((quadrant >> 1) << 63)), x)

    return sine


VECTOR_MATH: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "power": power,
    "sin": _sine("sin", 0),
    "cos": _sine("cos", 1),
}
