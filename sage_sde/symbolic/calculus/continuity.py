"""Refuse a derivative that would need a delta function."""

from __future__ import annotations

import operator

from sage.symbolic.ring import SR

from ..expressions import display
from ..expressions.zero import provably_equal
from ..lowering.tabulated import jumping_arguments
from ..tree import Expr, choose, is_gap, name_of, parts, replace, same, subexpressions, substitute, symbols
from .derivative import derivative

#: The value of each step function below and above zero.
_SIDES = {"sgn": (-1, 1), "heaviside": (0, 1), "unit_step": (0, 1)}
_STAIRCASES = ("floor", "ceil", "frac")


def strict_derivative(expr: Expr, variable: Expr, bounds: tuple[Expr, Expr]) -> Expr:
    """Return the derivative, if ``expr`` is proved to have no jump for ``variable`` within ``bounds``."""
    for node in subexpressions(expr):
        for arg, knots in jumping_arguments(node):
            if str(variable) in symbols(arg) and not (arg.is_symbol() and all(_lies_outside(k, bounds) for k in knots)):
                raise NotImplementedError(
                    f"the derivative of {expr} in {variable} would need a delta function, as {node} jumps at "
                    f"{knots[0]:g}. An interpolant is constant beyond its ends, and only a cubic one is smooth "
                    "between them; take that kind, and a domain within its points"
                )
        level = parts(node)[0] if name_of(node) in _STAIRCASES else _level(node)
        if level is None or str(variable) not in symbols(level):
            continue
        if name_of(node) in _STAIRCASES or not _is_continuous(expr, level, variable, bounds):
            raise NotImplementedError(
                f"the derivative of {display.text(expr)} in {variable} would need a delta function: "
                f"it was not proved to have no jump at {node}. Use a smooth expression, "
                "or a domain that ends there"
            )
    return derivative(expr, variable)


def _level(node: Expr) -> Expr | None:
    """Return the expression whose sign ``node`` switches on, if it is a switch."""
    if node.is_relational():
        return node.lhs() - node.rhs()
    return parts(node)[0] if name_of(node) in _SIDES else None


def _is_continuous(expr: Expr, level: Expr, variable: Expr, bounds: tuple[Expr, Expr]) -> bool:
    slope = derivative(level, variable)
    is_linear = not slope.is_trivial_zero() and str(variable) not in symbols(slope)
    root = -substitute(level, {variable: 0}) / slope if is_linear else None
    if root is not None and not symbols(root) and _lies_outside(float(root), bounds):
        return True
    try:
        below, above = (_on_side(expr, level, side) for side in (-1, 1))
        if is_gap(below) or is_gap(above):
            return True
        if root is not None:
            return provably_equal(substitute(above, {variable: root}), substitute(below, {variable: root}))
        return provably_equal(replace(above - below, lambda node, _: 0 if same(node, level) else None))
    except (ValueError, ZeroDivisionError):  # a pole at the switch
        return False


def _lies_outside(point: float, bounds: tuple[Expr, Expr]) -> bool:
    low, high = bounds
    return (not symbols(low) and point <= float(low)) or (not symbols(high) and point >= float(high))


def _on_side(expr: Expr, level: Expr, side: int) -> Expr:
    """Fix every switch on ``level`` at the value it has just below (-1) or just above (1) zero."""

    def sign_of(node: Expr) -> int | None:
        own = _level(node)
        quotient = None if own is None else (own / level).normalize()
        if quotient is None or symbols(quotient) or quotient.is_trivial_zero():
            return None
        return side if float(quotient) > 0 else -side

    def fix(node: Expr, args: list[Expr]) -> Expr | None:
        if name_of(node) == "cases":
            return choose(pair for pair in zip(args[0::2], args[1::2]) if not pair[0].is_trivial_zero())
        sign = sign_of(node)
        if sign is None:
            return None
        if node.is_relational():
            return SR(int(getattr(operator, name_of(node))(sign, 0)))
        return _SIDES[name_of(node)][sign > 0]

    return replace(expr, fix)
