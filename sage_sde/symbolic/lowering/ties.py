"""
Let a ratio of whole numbers sit exactly on a threshold that it equals.

Sage writes x/10 as 1/10*x, and (x + y)/10 as a sum of such terms, and 3*0.1 is more than 0.3 in doubles. Counts spend
much of their time on such ties. So what feeds a comparison or a step gets a bound on its rounding, within which it
counts as equal. That takes no division, and smooth coefficients stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...codegen.arithmetic import at_least, equal, floor, logical_not, total, where
from ...codegen.graph import Node, Value, apply
from ..tree import Expr, Fold, name_of, parts
from .functions import RULES

#: The share of its terms by which a value may be wrong: a few roundings.
_ROUNDING = 2.0**-50

_SIGNS = ("sgn", "heaviside", "unit_step")

#: The functions that jump where their argument is 0 or whole, or where their two arguments are equal.
STEPPED = frozenset({*_SIGNS, "floor", "ceil", "frac", "kronecker_delta"})


class _Error(NamedTuple):
    """A value that ``is_rounded`` is wrong by a share of its own size, and of that of the terms which ``cancel``."""

    is_rounded: bool = False
    cancel: Value = 0.0


class Ties:
    """``lower`` gives the value of an expression. What holds the time and no state is left to the grid."""

    def __init__(self, lower: Callable[[Expr], Value]) -> None:
        self._lower = lower
        self._error: Fold[_Error] = Fold(self._visit)

    def compared(self, name: str, sides: Sequence[Expr]) -> Value:
        """Tell whether the relation holds that the module ``operator`` calls ``name``."""
        left, right = values = [self._lower(side) for side in sides]
        slack = _slack(_of_sum(values, list(map(self._error, sides))).cancel, *values)
        if name in ("gt", "ge"):
            name, left, right = name.replace("g", "l"), right, left
        if _is_zero(slack):
            return apply(name, left, right)
        if name in ("eq", "ne"):
            is_equal = (left - right <= slack) & (right - left <= slack)
            return is_equal if name == "eq" else logical_not(is_equal)
        slack = slack if name == "le" else -slack
        return apply(name, left - slack, right) if _rank(left) < _rank(right) else apply(name, left, right + slack)

    def stepped(self, name: str, args: Sequence[Expr]) -> Value:
        """Return the value of one of the functions that are ``STEPPED``."""
        if name in _SIGNS:
            return RULES[name](self.level(args[0]))
        values = [self._lower(arg) for arg in args]
        if name == "kronecker_delta":
            return RULES[name](where(self.compared("eq", args), *values[::-1]), values[1])
        (u,), slack = values, self.slack(args[0])
        if name == "frac":
            return u - floor(u) if _is_zero(slack) else at_least(u - floor(u + slack), 0.0)
        return RULES[name](u + slack if name == "floor" else u - slack)

    def level(self, expr: Expr) -> Value:
        """Return the value of an expression whose sign matters: it is 0 if only rounding keeps it from that."""
        name, args = name_of(expr), parts(expr)
        if name in ("min", "max", "abs"):
            return RULES[name](*map(self.level, args))
        if name == "mul" and len(args) == 2 and args[1].is_numeric():
            return self._lower(args[1]) * self.level(args[0])
        value = self._lower(expr)
        slack = _slack(self._error(expr).cancel, value)
        return value if _is_zero(slack) else where((value < slack) & (value > -slack), 0.0, value)

    def slack(self, expr: Expr) -> Value:
        """Return by how much rounding may have moved a value."""
        error, value = self._error(expr), self._lower(expr)
        return _slack(error.cancel + abs(value), value) if error.is_rounded else 0.0

    def _visit(self, expr: Expr, errors: list[_Error]) -> _Error:
        name, args = name_of(expr), parts(expr)
        if not args or expr.is_relational() or name in STEPPED - {"frac"}:
            return _Error()
        if name == "cases":
            args, errors = args[1::2], errors[1::2]
        values = [self._lower(arg) for arg in args]
        if name == "mul":
            return _of_product(values, errors)
        if not any(error.is_rounded for error in errors):
            return _Error(name == "pow" and (isinstance(values[1], Node) or bool(values[1] < 0)))
        if name == "add":
            return _of_sum(values, errors)
        return _Error(True, _passed_on(name, self._lower(expr), values, [error.cancel for error in errors]))


def _of_sum(terms: list[Value], errors: list[_Error]) -> _Error:
    """Where terms cancel, the others bound the one that changes fastest. So the bound can often leave the time loop."""
    if not any(error.is_rounded for error in errors):
        return _Error()
    slower = sorted(terms, key=lambda term: (term.rank, term.digest) if isinstance(term, Node) else (-1, term))[:-1]
    return _Error(True, total([2.0 * total(map(abs, slower)), *(error.cancel for error in errors)]))


def _of_product(factors: list[Value], errors: list[_Error]) -> _Error:
    inexact = [factor for factor in factors if isinstance(factor, Node) or abs(math.frexp(factor)[0]) != 0.5]
    cancel = total(
        error.cancel * abs(math.prod(factors[:n] + factors[n + 1 :]))
        for n, error in enumerate(errors)
        if not _is_zero(error.cancel)
    )
    return _Error(len(inexact) > 1 or any(error.is_rounded for error in errors), cancel)


def _passed_on(name: str, value: Value, args: list[Value], cancels: list[Value]) -> Value:
    """Return how a function magnifies the errors of its arguments, for those that give round numbers."""
    if name in ("min", "max", "cases"):
        return total(where(equal(value, arg), own, 0.0) for arg, own in zip(args, cancels) if not _is_zero(own))
    if name in ("abs", "frac"):
        return cancels[0] if name == "abs" else cancels[0] + abs(args[0])
    if name not in ("log", "pow"):
        return 0.0
    share = 0.0 if _is_zero(cancels[0]) else cancels[0] / abs(args[0])
    return share + 1.0 if name == "log" else share * abs(args[1] * value)


def _slack(size: Value, *values: Value) -> Value:
    if _is_zero(size) or max(map(_rank, values)) == 1:
        return 0.0
    return where(size < math.inf, _ROUNDING * size, 0.0)


def _rank(value: Value) -> int:
    return value.rank if isinstance(value, Node) else -1


def _is_zero(value: Value) -> bool:
    return not isinstance(value, Node) and bool(value == 0)
