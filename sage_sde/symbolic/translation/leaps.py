"""Inequalities in functions that leap, as formulas of inequalities in functions that do not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from sage.functions.generalized import sgn, unit_step
from sage.functions.min_max import max_symbolic
from sage.functions.other import floor
from sage.functions.trig import arctan, cos, sin
from sage.symbolic.constants import pi
from sage.symbolic.ring import SR

from ...simulation.stepping.logic import Clause, Formula, joined, negated
from ..calculus.derivative import STEPS
from ..lowering.tabulated import jumping_arguments, table_of
from ..tree import Expr, name_of, parts, symbols

#: Gives the formula of level > 0 if it is told to be strict, and else of level >= 0.
Above = Callable[[Expr, bool], Formula]

_CUT = ("arctan2", "arccot", "tan", "cot", "sec", "csc", "coth", "csch", "gamma", "psi")

#: A table whose condition changes more often than this stays whole.
_MOST_CHANGES = 8


def leaps(node: Expr) -> bool:
    """Tell whether the outermost function has steps."""
    return name_of(node) in (*STEPS, "frac", "cases") or any(True for _ in jumping_arguments(node))


def breaks(node: Expr) -> bool:
    """Tell whether it has steps, poles or a branch cut."""
    if name_of(node) == "pow":
        return not (parts(node)[1].is_numeric() and float(parts(node)[1]) >= 0) and bool(symbols(parts(node)[0]))
    return leaps(node) or name_of(node) in _CUT


def unfolded(above: Above, core: Expr, bound: Expr, is_strict: bool) -> Formula | None:
    """Return core > bound, or core >= bound, if the core is an angle, a tangent or a table of steps."""
    name, args = name_of(core), parts(core)
    if name == "arctan2":
        return _angle_above(above, args[0], args[1], bound, is_strict)
    if name in ("tan", "cot"):
        u = args[0] if name == "tan" else pi / 2 - args[0]
        turned, is_right = sin(u - arctan(bound)), above(cos(u), False)
        return _either(is_right, above(turned, is_strict), negated(above(turned, not is_strict)))
    if (table := table_of(core)) and table.spline.kinds == ("previous",) and not symbols(bound):
        values = table.spline.values
        truths = values > float(bound) if is_strict else values >= float(bound)
        return _steps_above(above, args[0], table.spline.points[0], truths)
    return None


def _either(condition: Formula, chosen: Formula, other: Formula) -> Formula:
    return joined(False, [joined(True, [condition, chosen]), joined(True, [negated(condition), other])])


def _angle_above(above: Above, y: Expr, x: Expr, bound: Expr, is_strict: bool) -> Formula:
    """The angles above a bound lie between two rays: that of the bound, and the branch cut."""
    is_upper, is_ahead = above(y, False), above(y * cos(bound) - x * sin(bound), is_strict)
    if bound.is_trivial_zero():
        return joined(False, [is_ahead, joined(True, [is_upper, above(-x, True)])]) if is_strict else is_upper
    wedge = _either(above(bound, True), joined(True, [is_upper, is_ahead]), joined(False, [is_upper, is_ahead]))
    return joined(False, [above(-math.pi - bound, False), joined(True, [above(math.pi - bound, True), wedge])])


def _steps_above(above: Above, u: Expr, knots: np.ndarray, truths: np.ndarray) -> Formula | None:
    changes = np.flatnonzero(truths[1:] != truths[:-1]) + 1
    if len(changes) > _MOST_CHANGES:
        return None
    formula: Formula = Clause(bool(truths[0]), ())
    for n in changes:
        is_past = above(u - SR(float(knots[n])), False)
        formula = joined(False, [formula, is_past]) if truths[n] else joined(True, [formula, negated(is_past)])
    return formula


def leaping_parts(node: Expr) -> list[tuple[Expr, Expr]]:
    """Return what leaps in the outermost operation, each with a function that is constant along such a leap."""
    if node.is_relational():
        return [(sgn(gap := node.lhs() - node.rhs()), gap)]
    if table_of(node):
        return [(node, arg) for arg, _ in jumping_arguments(node)]
    return [(node, parts(node)[0])] if breaks(node) and name_of(node) != "cases" else []


def branch_of(node: Expr) -> Expr | None:
    """Return a function of steps that changes just where the outermost operation leaps, if there is a plain one."""
    name, args = name_of(node), parts(node)
    if name == "arctan2":
        return unit_step(-max_symbolic(args[1], abs(args[0])), hold=True)
    if name == "arccot":
        return unit_step(args[0], hold=True)
    if name in ("tan", "cot"):
        return floor(args[0] / math.pi + (name == "tan") / 2)
    if name == "frac":
        return floor(args[0])
    table = table_of(node)
    return node if name in STEPS or (table and set(table.spline.kinds) == {"previous"}) else None
