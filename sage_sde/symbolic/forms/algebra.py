"""The little algebra that reading a form takes. None of it calls Maxima."""

from __future__ import annotations

from collections.abc import Collection

from sage.symbolic.ring import SR

from ..calculus.derivative import STEPS, derivative
from ..lowering.tabulated import table_of
from ..tree import Expr, Fold, name_of, parts, rebuild, same, subexpressions, symbols

_MAX_EXPANDED = 300


class Misfit(Exception):
    """The model does not have the form. The message says why, as a clause."""


def expanded(expr: Expr) -> Expr:
    """Multiply out, so that terms can cancel, unless the expression is large."""
    return expr.expand() if Fold[int](lambda _, sizes: 1 + sum(sizes))(expr) <= _MAX_EXPANDED else expr


def free_of(expr: Expr, names: Collection[str]) -> Expr | None:
    """Return the expression in a form that holds none of the variables, if one is found."""
    if symbols(expr).keys().isdisjoint(names):
        return expr
    expr = expanded(expr)
    return expr if symbols(expr).keys().isdisjoint(names) else None


def slope_of(expr: Expr, variable: Expr, names: Collection[str]) -> Expr | None:
    """Return the slope of an expression that is linear in ``variable``, if that is free of ``names``."""
    switches = (
        node
        for node in subexpressions(expr)
        if node.is_relational() or table_of(node) or name_of(node) in (*STEPS, "frac")
    )
    if str(variable) in symbols(*switches):
        return None
    try:
        return free_of(derivative(expr, variable), {str(variable), *names})
    except NotImplementedError:
        return None


def divided(expr: Expr, variable: Expr, power: Expr = 1) -> Expr | None:
    """Return ``expr/variable^power`` if every term holds at least that power as a factor."""
    name, args = name_of(expr), parts(expr)
    if expr.is_trivial_zero():
        return expr
    base, exponent = args if name == "pow" else (expr, SR(1))
    if same(base, variable):
        return variable ** (exponent - power) if exponent.is_numeric() and float(exponent) >= float(power) else None
    if name == "pow" and exponent.is_numeric() and exponent.is_integer() and float(exponent) > 1:
        return None if (part := divided(base, variable, power)) is None else part * base ** (exponent - 1)
    if name not in ("add", "mul"):
        return None
    quotients = [divided(arg, variable, power) for arg in args]
    if name == "add":
        return None if any(quotient is None for quotient in quotients) else rebuild(expr, quotients)
    n = next((n for n, quotient in enumerate(quotients) if quotient is not None), None)
    return None if n is None else rebuild(expr, [*args[:n], quotients[n], *args[n + 1 :]])
