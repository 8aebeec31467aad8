"""A relation such as ``x > 1`` as the function that is 1 where it holds and 0 elsewhere."""

from __future__ import annotations

import sys

from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR

from ...alerts import warn
from ..tree import Expr, choose, name_of, parts, same

_BEYOND = {"lt": "le", "ne": "le", "eq": "gt", "ge": "gt"}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def indicator(relation: Expr) -> Expr:
    """Return the function."""
    if _shows_arithmetic(relation):
        warn(
            f"both sides of {relation} share a factor or a term. Sage applies arithmetic on a relation to both sides, "
            "so a*(x > 1) arrives as a*x > a, which counts as 1 or 0. For a weighted event write "
            f"cases([(x > 1, a), (True, 0)]); if you mean the relation, write cases([({relation}, 1), (True, 0)])"
        )
    return choose([(_without_infinity(relation), 1), (True, 0)])


def as_typed(expr: Expr) -> Expr:
    """Return the relation of an indicator, to show it, and any other expression as it is."""
    args = parts(expr) if name_of(expr) == "cases" else []
    is_indicator = len(args) == 4 and args[0].is_relational() and [str(arg) for arg in args[1:]] == ["1", "1", "0"]
    return _with_infinity(args[0]) if is_indicator else expr


def _with_infinity(relation: Expr) -> Expr:
    left, right = relation.lhs(), relation.rhs()
    if not (right.is_numeric() and right.is_real() and float(right) == sys.float_info.max):
        return relation
    return left < SR(Infinity) if name_of(relation) == "le" else left == SR(Infinity)


def _without_infinity(relation: Expr) -> Expr:
    """``exit_time < oo`` is a natural event, but code holds only finite constants."""
    kind, left, right = name_of(relation), relation.lhs(), relation.rhs()
    if left.is_positive_infinity():
        kind, left, right = _MIRRORED[kind], right, left
    if not right.is_positive_infinity() or kind not in _BEYOND:
        return relation
    largest = SR(sys.float_info.max)
    return left <= largest if _BEYOND[kind] == "le" else left > largest


def _shows_arithmetic(relation: Expr) -> bool:
    left, right = relation.lhs(), relation.rhs()
    if not (left.variables() and right.variables()):
        number, other = (right, left) if left.variables() else (left, right)
        factors = parts(other) if name_of(other) == "mul" else [other]
        if number.is_trivial_zero():
            return any(map(_has_one_sign, factors)) or sum(bool(factor.variables()) for factor in factors) > 1
        return not same(number**2, SR(1)) and any(same(factor, number) for factor in factors)
    return any(
        same(a, b) and bool(a.variables() or (not same(a**2, SR(1)) and kind == "mul"))
        for kind in ("mul", "add")
        for a in _pieces(left, kind)
        for b in _pieces(right, kind)
    )


def _has_one_sign(factor: Expr) -> bool:
    """Tell a factor that nobody writes in a comparison with 0, though ``x*(x > 0)`` and the like leave it there."""
    if factor.is_numeric():
        return not same(factor**2, SR(1))
    return name_of(factor) == "exp" or (name_of(factor) == "pow" and same(parts(factor)[1], SR(2)))


def _pieces(side: Expr, kind: str) -> list[Expr]:
    """Return the terms, or the factors without their exponents."""
    pieces = parts(side) if name_of(side) == kind else [side]
    return [parts(piece)[0] if kind == "mul" and name_of(piece) == "pow" else piece for piece in pieces]
