"""Say why an expression has no mean, and what would help."""

from __future__ import annotations

from collections.abc import Sequence

from ...simulation.grids.grid import Grid
from ...simulation.sampling.summary import Fault
from ...symbolic.expressions.functionals import SIDES, exit_time
from ...symbolic.expressions.relations import as_typed
from ...symbolic.tree import Expr, is_gap, name_of, subexpressions, symbols

_UNDEFINED = "a division by zero, an overflow, or a logarithm or root out of range"


def explain(fault: Fault, exprs: Sequence[Expr], time: Expr, grid: Grid, survivors_only: bool) -> str:
    """Return which expression failed first and when, the cause, and the mend."""
    expr = exprs[fault.column % len(exprs)]  # the levels of a multilevel mean save each expression several times
    moment = f"{time} = {fault.time:.6g}"
    cause = _cause(fault, expr, time, grid, survivors_only)
    return f"The first is {as_typed(expr)}, at {moment}. {cause}"


def _cause(fault: Fault, expr: Expr, time: Expr, grid: Grid, survivors_only: bool) -> str:
    nodes, start = subexpressions(expr), grid.start
    if not (fault.on_living or fault.on_absorbed):
        return "Its values are finite, but too large to add up; scale it down, or take its logarithm"
    if fault.on_living and not fault.on_absorbed and _is_unbounded_in_exit(expr):
        return _exit_advice(grid.end, survivors_only)
    if any(map(is_gap, nodes)):
        return f"Its piecewise function has a gap, and no value there; close the gap, or else look for {_UNDEFINED}"
    if not fault.on_living:
        return (
            "It fails only on absorbed paths, which rest on the wall. Give it a value there with cases(), "
            "or leave them out with survivors_only=True and a number of paths"
        )
    if fault.time == start:
        return (
            f"That is the start, where it has no value, as 0/0 has none; save only later times, with a list as save, "
            f"or give it a value there with cases([({time} > {start:g}, ...), (True, ...)])"
        )
    if any(name_of(node) in SIDES for node in nodes):
        return f"Look for {_UNDEFINED}, there or anywhere along the path from {time} = {start:g} on"
    return f"Look for {_UNDEFINED}"


def _is_unbounded_in_exit(expr: Expr) -> bool:
    """Tell whether ``exit_time`` stands anywhere outside a cap or a condition."""
    if expr.is_symbol() or str(exit_time) not in symbols(expr):
        return str(expr) == str(exit_time)
    return name_of(expr) not in ("min", "cases") and any(map(_is_unbounded_in_exit, expr.operands()))


def _exit_advice(end: float, survivors_only: bool) -> str:
    capped = f"min_symbolic(exit_time, {end:.6g})"
    if survivors_only:
        return (
            "survivors_only keeps just the paths that are not absorbed, on which exit_time is infinite. Drop "
            f"survivors_only and take {capped}; for the mean over the absorbed paths, use sol.exit_time from solve()"
        )
    return f"exit_time is infinite on paths not absorbed by then; cap it with {capped}, or take a longer interval"
