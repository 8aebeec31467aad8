"""
Bound a program over a box of inputs, within a kernel: in arithmetic that runs on arrays and graph nodes alike.

It is cheap, not rigorous as :mod:`.intervals` is. A function that has no rule here is judged by three of its values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import at_least, at_most, equal, floor, logical_not, where
from .graph import Value, apply
from .operations import BOOL, result_kind
from .program import Program
from .spline_ranges import range_in_kernel


class Range(NamedTuple):
    """The least and the greatest value. For a truth value: whether it always holds, and whether it ever does."""

    low: Value
    high: Value


def ranges(program: Program, **banks: Sequence[Value | Range] | Any) -> list[Range]:
    """Return the range of each output. An input is a ``Range``, or one value."""
    with np.errstate(all="ignore"):
        return list(map(_as_range, program.replay(lambda line: banks[line.data[0]][line.data[1]], _operate)))


def _as_range(value: Value | Range) -> Range:
    value = np.float64(value) if isinstance(value, float) else value
    return value if isinstance(value, Range) else Range(value, value)


def _operate(op: str, *args: Value | Range) -> Value | Range:
    if not any(isinstance(arg, Range) for arg in args):
        return apply(op, *args)
    if op == "mul" and args[0] is args[1]:
        size = _magnitude(args[0])
        return Range(size.low * size.low, size.high * size.high)
    return _RULES.get(op, partial(_sampled, op))(*map(_as_range, args))


def _hull(*values: Value) -> Range:
    return Range(reduce(at_most, values), reduce(at_least, values))


def _ends(a: Range) -> Sequence[Value]:
    return a[:1] if a.low is a.high else a


def _corners(op: str, a: Range, b: Range) -> Range:
    return _hull(*(apply(op, x, y) for x in _ends(a) for y in _ends(b)))


def _sampled(op: str, *args: Range) -> Range:
    if result_kind(op, [""]) == BOOL:
        return Range(False, True)
    middles = (a.low if a.low is a.high else (a.low + a.high) * 0.5 for a in args)
    return _hull(*(apply(op, *point) for point in (middles, *zip(*args))))


def _rising(op: str, *args: Range) -> Range:
    return Range(*(apply(op, *end) for end in zip(*args)))


def _from_zero(a: Range) -> Range:
    return Range(at_least(a.low, 0.0), a.high)


def _magnitude(a: Range) -> Range:
    return Range(at_least(at_least(a.low, -a.high), 0.0), at_least(a.high, -a.low))


def _quotient(a: Range, b: Range) -> Range:
    if b.low is not b.high:  # a zero at an end takes the sign of the inside
        b = Range(where(equal(b.low, 0.0), 0.0, b.low), where(equal(b.high, 0.0), -0.0, b.high))
    low, high = _corners("truediv", a, b)
    has_pole = (b.low < 0.0) & (b.high > 0.0)
    return Range(where(has_pole, -math.inf, low), where(has_pole, math.inf, high))


def _power(base: Range, exponent: Range) -> Range:
    """A negative base has a whole exponent, or else lies outside the domain."""
    low, high = _corners("power", _magnitude(base), exponent)
    return Range(where(apply("power", base.low, exponent.low) < 0.0, -high, low), high)


def _wave(op: str, crest: float, a: Range) -> Range:
    low, high = _hull(apply(op, a.low), apply(op, a.high))
    has_crest, has_trough = (
        floor((a.low - at) * (1 / math.tau)) < floor((a.high - at) * (1 / math.tau)) for at in (crest, crest + math.pi)
    )
    return Range(where(has_trough, -1.0, low), where(has_crest, 1.0, high))


def _tangent(a: Range) -> Range:
    has_pole = floor(a.low * (1 / math.pi) + 0.5) < floor(a.high * (1 / math.pi) + 0.5)
    low, high = _hull(apply("tan", a.low), apply("tan", a.high))
    return Range(where(has_pole, -math.inf, low), where(has_pole, math.inf, high))


def _oscillation(op: str, *args: Range) -> Range:
    """Its crests lie about 3 or more apart and are at most about 1 high, so three values can miss them all."""
    (low, high), is_wide = _sampled(op, *args), args[-1].high - args[-1].low > 0.25
    margin = high - low + where(is_wide, 1.0, 0.0)
    return Range(low - margin, high + margin)


def _choice(condition: Range, a: Range, b: Range) -> Range:
    either = at_most(a.low, b.low), at_least(a.high, b.high)
    return Range(*(where(condition.low, x, where(condition.high, z, y)) for x, y, z in zip(a, b, either)))


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high)


def _equality(a: Range, b: Range) -> Range:
    return Range((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))


def _negation(a: Range) -> Range:
    return Range(logical_not(a.high), logical_not(a.low))


_RISING = ("exp", "tanh", "sinh", "arctan", "arcsinh", "erf", "cbrt", "floor", "ceil", "sign", "heaviside")
_OSCILLATING = ("jv", "yv", "struve", "airy_ai", "airy_bi", "si", "ci", "fresnel_sin", "fresnel_cos")

_RULES: dict[str, Callable[..., Range]] = {
    **{op: partial(_rising, op) for op in (*_RISING, "maximum", "minimum", "and_", "or_")},
    "add": _sum,
    "sub": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "neg": lambda a: Range(-a.high, -a.low),
    "mul": partial(_corners, "mul"),
    "fma": lambda a, b, c: _sum(_corners("mul", a, b), c),
    "truediv": _quotient,
    "power": _power,
    "abs": _magnitude,
    "cosh": lambda a: _rising("cosh", _magnitude(a)),
    "sqrt": lambda a: _rising("sqrt", _from_zero(a)),
    "log": lambda a: _rising("log", _from_zero(a)),
    "sin": partial(_wave, "sin", math.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": _tangent,
    **{op: partial(_oscillation, op) for op in _OSCILLATING},
    "interpolate": lambda spline, *args: Range(*range_in_kernel(spline.low, args)),
    "lt": lambda a, b: Range(a.high < b.low, a.low < b.high),
    "le": lambda a, b: Range(a.high <= b.low, a.low <= b.high),
    "eq": _equality,
    "ne": lambda a, b: _negation(_equality(a, b)),
    "logical_not": _negation,
    "isnan": lambda a: Range(False, False),
    "isfinite": lambda a: Range(True, True),
    "gate": lambda condition, *_: condition,
    "where": _choice,
}
