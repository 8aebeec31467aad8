"""
Run a program on intervals, to enclose what it gives in doubles anywhere inside them.

Rounding is monotone, so arithmetic needs no margin. Truth values are 0 and 1. Where a function is undefined on a part
of an interval, that part is left out; where on all of it, the result is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .operations import numpy_function
from .program import Program
from .spline_ranges import spline_range

#: The two back ends may differ by this much in a function such as exp.
_MARGIN = 2.0**-50

#: An exponential is not let underflow, so that it is never taken for a zero.
_LEAST_EXPONENTIAL = 1e-200

_SAMPLES = np.linspace(0, 1, 9)


class Interval(NamedTuple):
    """The ends, which are numbers or arrays."""

    low: Any
    high: Any

    @property
    def holds_zero(self) -> Any:
        """Whether 0 is inside."""
        return (self.low <= 0) & (self.high >= 0)

    @property
    def is_wide(self) -> Any:
        """Whether there is more than one value."""
        return self.low < self.high


def enclose(program: Program, **banks: Any) -> list[Interval]:
    """Return an interval around each output. An input is an ``Interval`` or a number."""
    with np.errstate(all="ignore"):
        outputs = program.replay(lambda line: banks[line.data[0]][line.data[1]], _operate)
    return [_as_interval(output) for output in outputs]


def _as_interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(np.float64(value), np.float64(value))


def _operate(op: str, *args: Any) -> Any:
    if not any(isinstance(arg, Interval) for arg in args):
        return numpy_function(op)(*(np.float64(arg) if type(arg) is float else arg for arg in args))
    if op == "interpolate":
        return Interval(*spline_range(args[0], list(map(_as_interval, args[1:]))))
    if op == "passed":
        return _increasing(*args)
    if op == "mul" and args[0] is args[1]:
        return _increasing(np.square, _abs(args[0]))
    return _RULES.get(op, partial(_sampled, op))(*map(_as_interval, args))


def _increasing(function: Callable[..., Any], *args: Interval) -> Interval:
    return Interval(function(*(arg.low for arg in args)), function(*(arg.high for arg in args)))


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return _hull(*(function(x, y) for x in a for y in b))


def _chosen(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _widened(a: Interval) -> Interval:
    margin = _MARGIN * a.is_wide
    return Interval(a.low * (1 - margin * np.sign(a.low)), a.high * (1 + margin * np.sign(a.high)))


def _neg(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _abs(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _within(a: Interval, low: float, high: float) -> Interval:
    inside = Interval(np.maximum(a.low, low), np.minimum(a.high, high))
    return _chosen(inside.low <= inside.high, inside, _UNDEFINED)


def _quotient(a: Interval, b: Interval) -> Interval:
    b = Interval(b.low + 0.0, -(0.0 - b.high))  # a zero at an end takes the sign of the inside
    return _chosen((b.low < 0) & (b.high > 0), _EVERYTHING, _corners(np.divide, a, b))


def _power(base: Interval, exponent: Interval) -> Interval:
    is_whole = ~exponent.is_wide & (exponent.low % 1 == 0)
    size = _corners(np.power, _chosen(is_whole, _abs(base), _within(base, 0.0, math.inf)), exponent)
    odd = _chosen((exponent.low < 0) & base.holds_zero, _EVERYTHING, _corners(np.power, base, exponent))
    return _widened(_chosen(is_whole & (exponent.low % 2 == 1), odd, size))


def _monotone(op: str, low: float, high: float, a: Interval) -> Interval:
    return _widened(_hull(*map(numpy_function(op), _within(a, low, high))))


def _exp(a: Interval) -> Interval:
    return _widened(_increasing(lambda x: np.maximum(np.exp(x), _LEAST_EXPONENTIAL), a))


def _passes(a: Interval, point: float, period: float) -> Any:
    return np.floor((a.high - point) / period) >= (a.low - point) / period


def _wave(function: Callable[[Any], Any], crest: float, a: Interval) -> Interval:
    low, high = _widened(_hull(*map(function, a)))
    return Interval(
        np.where(_passes(a, crest + math.pi, math.tau), -1.0, np.maximum(low, -1.0)),
        np.where(_passes(a, crest, math.tau), 1.0, np.minimum(high, 1.0)),
    )


def _tan(a: Interval) -> Interval:
    return _chosen(_RULES["cos"](a).holds_zero, _EVERYTHING, _widened(_hull(*map(np.tan, a))))


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(surely * 1.0, possibly * 1.0)


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _not(a: Interval) -> Interval:
    return Interval(1.0 - a.high, 1.0 - a.low)


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    return _chosen(condition.low > 0, a, _chosen(condition.high > 0, _hull(*a, *b), b))


def _sampled(op: str, *args: Interval) -> Interval:
    """For a special function there is no rule: take samples, and a margin as wide as their range."""
    values = [numpy_function(op)(*(arg.low + share * (arg.high - arg.low) for arg in args)) for share in _SAMPLES]
    low, high = _hull(*values)
    is_bounded = reduce(np.logical_and, [np.isfinite(arg.high - arg.low) | np.isnan(arg.low) for arg in args])
    return _chosen(is_bounded, Interval(2 * low - high, 2 * high - low), _EVERYTHING)


_EVERYTHING, _UNDEFINED = Interval(-math.inf, math.inf), Interval(math.nan, math.nan)

_DOMAINS = {
    **dict.fromkeys(("arctan", "sinh", "tanh", "arcsinh", "cbrt", "erf", "erfc", "erfi"), (-math.inf, math.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh", "erfinv"), (-1.0, 1.0)),
    **dict.fromkeys(("sqrt", "log"), (0.0, math.inf)),
    "arccosh": (1.0, math.inf),
}

_RULES: dict[str, Callable[..., Interval]] = {
    **{op: partial(_monotone, op, *domain) for op, domain in _DOMAINS.items()},
    **{
        op: partial(_increasing, numpy_function(op))
        for op in ("add", "floor", "ceil", "sign", "heaviside", "maximum", "minimum")
    },
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "neg": _neg,
    "abs": _abs,
    "mul": partial(_corners, np.multiply),
    "fma": lambda a, b, c: _increasing(np.add, _corners(np.multiply, a, b), c),
    "truediv": _quotient,
    "power": _power,
    "exp": _exp,
    "cosh": lambda a: _widened(_increasing(np.cosh, _abs(a))),
    "sin": partial(_wave, np.sin, math.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tan,
    "lt": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "le": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "and_": partial(_increasing, np.minimum),
    "or_": partial(_increasing, np.maximum),
    "logical_not": _not,
    "isnan": lambda a: _truth(np.isnan(a.low), np.isnan(a.low)),
    "isfinite": lambda a: _truth(np.isfinite(a.low) & np.isfinite(a.high), ~np.isnan(a.low)),
    "where": _where,
}
