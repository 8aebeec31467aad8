"""
Run a program on intervals, to enclose what it gives in doubles anywhere inside them.

Rounding is monotone, so arithmetic needs no margin. Truth values are 0 and 1. Where a function is undefined on a part
of an interval, that part is left out; where on all of it, the result is NaN. The ends may be numbers, arrays or
graph nodes, so a kernel can bound a rate too.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import equal, floor, isfinite, isnan, logical_not, maximum, minimum, packed, where
from .graph import Node, apply
from .program import Program
from .spline_ranges import range_in_kernel, spline_range

#: The two back ends may differ by this much in a function such as exp.
_MARGIN = 2.0**-50

#: An exponential is not let underflow, so that it is never taken for a zero.
_LEAST_EXPONENTIAL = 1e-200

_SAMPLES, _FEW_SAMPLES = np.linspace(0, 1, 9), np.linspace(0, 1, 3)


class Interval(NamedTuple):
    """The ends, which are numbers, arrays or nodes."""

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
    return _run(program, banks, _operate)


def enclose_in_step(program: Program, **banks: Any) -> list[Interval]:
    """The same within a step, for either back end. There a special function is judged by three values."""
    return _run(program, banks, partial(_operate, is_in_step=True))


def enclose_operation(op: str, *args: Any) -> Interval:
    """Return an interval around the result of one operation."""
    with np.errstate(all="ignore"):
        return _as_interval(_operate(op, *args))


def _run(program: Program, banks: Mapping[str, Any], operate: Callable[..., Any]) -> list[Interval]:
    with np.errstate(all="ignore"):
        outputs = program.replay(lambda line: banks[line.data[0]][line.data[1]], operate)
    return [_as_interval(output) for output in outputs]


def _as_interval(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    end = packed(value) if isinstance(value, Node) else np.float64(value)
    return Interval(end, end)


def _operate(op: str, *args: Any, is_in_step: bool = False) -> Any:
    if not any(isinstance(arg, Interval) for arg in args):
        return apply(op, *(np.float64(arg) if type(arg) is float else arg for arg in args))
    if op == "interpolate":
        return Interval(*(range_in_kernel if is_in_step else spline_range)(args[0], list(map(_as_interval, args[1:]))))
    if op == "passed":
        return _increasing(partial(apply, op, args[0]), args[1])
    if op == "mul" and args[0] is args[1]:
        return _increasing(lambda x: x * x, _abs(args[0]))
    if op in _OSCILLATING and is_in_step:
        return _oscillation(op, *map(_as_interval, args))
    return _RULES.get(op, partial(_sampled, op, _FEW_SAMPLES if is_in_step else _SAMPLES))(*map(_as_interval, args))


def _increasing(function: Callable[..., Any], *args: Interval) -> Interval:
    return Interval(function(*(arg.low for arg in args)), function(*(arg.high for arg in args)))


def _hull(*values: Any) -> Interval:
    """Leave NaN out."""
    if not any(isinstance(value, Node) for value in values):
        return Interval(reduce(np.fmin, values), reduce(np.fmax, values))
    low, high = values[0], values[0]
    for value in values[1:]:
        low, high = where(isnan(low) | (value < low), value, low), where(isnan(high) | (value > high), value, high)
    return Interval(low, high)


def _corners(function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
    return _hull(*(function(x, y) for x in _ends(a) for y in _ends(b)))


def _ends(a: Interval) -> tuple[Any, ...]:
    return a[:1] if a.low is a.high else a


def _chosen(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(where(condition, a.low, b.low), where(condition, a.high, b.high))


def _widened(a: Interval) -> Interval:
    margin = where(a.is_wide, _MARGIN, 0.0)
    return Interval(a.low * (1 - margin * apply("sign", a.low)), a.high * (1 + margin * apply("sign", a.high)))


def _neg(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _abs(a: Interval) -> Interval:
    return Interval(maximum(maximum(a.low, -a.high), 0.0), maximum(-a.low, a.high))


def _within(a: Interval, low: float, high: float) -> Interval:
    inside = Interval(maximum(a.low, low), minimum(a.high, high))
    return _chosen(inside.low <= inside.high, inside, _UNDEFINED)


def _quotient(a: Interval, b: Interval) -> Interval:
    if b.low is not b.high:  # a zero at an end takes the sign of the inside
        b = Interval(where(equal(b.low, 0.0), 0.0, b.low), where(equal(b.high, 0.0), -0.0, b.high))
    return _chosen((b.low < 0) & (b.high > 0), _EVERYTHING, _corners(operator.truediv, a, b))


def _power(base: Interval, exponent: Interval) -> Interval:
    is_whole = logical_not(exponent.is_wide) & equal(floor(exponent.low), exponent.low)
    power = partial(apply, "power")
    size = _corners(power, _chosen(is_whole, _abs(base), _within(base, 0.0, math.inf)), exponent)
    odd = _chosen((exponent.low < 0) & base.holds_zero, _EVERYTHING, _corners(power, base, exponent))
    return _widened(_chosen(is_whole & (2 * floor(exponent.low / 2) < exponent.low), odd, size))


def _monotone(op: str, low: float, high: float, a: Interval) -> Interval:
    return _widened(_hull(*map(partial(apply, op), _within(a, low, high))))


def _exp(a: Interval) -> Interval:
    return _widened(_increasing(lambda x: maximum(apply("exp", x), _LEAST_EXPONENTIAL), a))


def _passes(a: Interval, point: float, period: float) -> Any:
    return floor((a.high - point) / period) >= (a.low - point) / period


def _wave(op: str, crest: float, a: Interval) -> Interval:
    low, high = _widened(_hull(*map(partial(apply, op), a)))
    return Interval(
        where(_passes(a, crest + math.pi, math.tau), -1.0, maximum(low, -1.0)),
        where(_passes(a, crest, math.tau), 1.0, minimum(high, 1.0)),
    )


def _tan(a: Interval) -> Interval:
    return _chosen(_RULES["cos"](a).holds_zero, _EVERYTHING, _widened(_hull(*map(partial(apply, "tan"), a))))


def _angle(y: Interval, x: Interval) -> Interval:
    meets_cut = (x.low < 0) & y.holds_zero & (y.is_wide | (x.high >= 0))
    return _widened(_chosen(meets_cut, Interval(-math.pi, math.pi), _corners(partial(apply, "arctan2"), y, x)))


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(where(surely, 1.0, 0.0), where(possibly, 1.0, 0.0))


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth(equal(a.low, b.high) & equal(a.high, b.low), (a.low <= b.high) & (b.low <= a.high))


def _not(a: Interval) -> Interval:
    return Interval(1.0 - a.high, 1.0 - a.low)


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    return _chosen(condition.low > 0, a, _chosen(condition.high > 0, _hull(*a, *b), b))


def _sampled(op: str, shares: np.ndarray, *args: Interval) -> Interval:
    """For a special function there is no rule: take samples, and a margin as wide as their range."""
    points = ([a.low if a.low is a.high else a.low + share * (a.high - a.low) for a in args] for share in shares)
    low, high = _hull(*(apply(op, *point) for point in points))
    is_bounded = reduce(
        operator.and_, [isfinite(a.high - a.low) | isnan(a.low) for a in args if a.low is not a.high], True
    )
    return _chosen(is_bounded, Interval(2 * low - high, 2 * high - low), _EVERYTHING)


def _oscillation(op: str, *args: Interval) -> Interval:
    """Its crests lie about 3 or more apart and are at most about 1 high, so three values can miss them all."""
    (low, high), margin = _sampled(op, _FEW_SAMPLES, *args), where(args[-1].high - args[-1].low > 0.25, 1.0, 0.0)
    return Interval(low - margin, high + margin)


_OSCILLATING = ("jv", "yv", "struve", "airy_ai", "airy_bi", "si", "ci", "fresnel_sin", "fresnel_cos")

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
        op: partial(_increasing, partial(apply, op))
        for op in ("add", "floor", "ceil", "sign", "heaviside", "maximum", "minimum")
    },
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "neg": _neg,
    "abs": _abs,
    "mul": partial(_corners, operator.mul),
    "fma": lambda a, b, c: _increasing(operator.add, _corners(operator.mul, a, b), c),
    "truediv": _quotient,
    "power": _power,
    "exp": _exp,
    "cosh": lambda a: _widened(_increasing(partial(apply, "cosh"), _abs(a))),
    "sin": partial(_wave, "sin", math.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": _tan,
    "arctan2": _angle,
    "lt": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "le": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "and_": partial(_increasing, minimum),
    "or_": partial(_increasing, maximum),
    "logical_not": _not,
    "isnan": lambda a: _truth(isnan(a.low), isnan(a.low)),
    "isfinite": lambda a: _truth(isfinite(a.low) & isfinite(a.high), logical_not(isnan(a.low))),
    "where": _where,
    "gate": lambda condition, *_: condition,
}
