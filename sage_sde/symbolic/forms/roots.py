"""Find the states that are square-root processes, and write expressions in their distances from the wall."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from sage.functions.min_max import max_symbolic
from sage.symbolic.ring import SR

from ..equations.model import Model
from ..expressions.zero import rationalize
from ..tree import Expr, name_of, replace, substitute, symbols
from .algebra import Misfit, divided, expanded, free_of, slope_of


class Distance(NamedTuple):
    """The distance ``u`` of a state from a lower (``side`` -1) or an upper wall at ``level``."""

    state: int
    side: int
    level: Expr
    u: Expr


class SquareRoot(NamedTuple):
    """du = (inflow - rate u) dt + sqrt(variance u) dW, where the three may hold the time, but no state."""

    distance: Distance
    inflow: Expr
    rate: Expr
    variance: Expr


def root_level(model: Model, r: int) -> Expr:
    """Return where the variance of a state vanishes, if it is linear in that state; or raise ``Misfit``."""
    x, variance = model.state[r], model.diffusion.covariance.get((r, r))
    if variance is None:
        raise Misfit(f"{x} has no noise")
    plain = replace(
        rationalize(variance), lambda node, args: _unguarded(node, args) if str(x) in symbols(node) else None
    )
    slope = slope_of(plain, x, model.index)
    if slope is None or slope.is_trivial_zero():
        raise Misfit(f"the variance of {x} is {variance}, and not proportional to {x} or to its distance from a wall")
    level = -substitute(plain, {x: 0}) / slope
    moving = {*model.index, str(model.time)}
    if (fixed := free_of(level.normalize() if symbols(level) else level, moving)) is None:
        raise Misfit(f"the variance of {x} vanishes at {level}, which moves")
    return fixed


def _unguarded(node: Expr, args: list[Expr]) -> Expr | None:
    """Return u for abs(u) and max(u, 0)."""
    kept = [arg for arg in args if not arg.is_trivial_zero()]
    return kept[0] if name_of(node) in ("abs", "max") and len(kept) == 1 else None


def square_root(model: Model, r: int, side: int, level: Expr) -> SquareRoot:
    """Return the coefficients of a state of an Ito equation, or raise ``Misfit``."""
    x, distance = model.state[r], Distance(r, side, level, SR.symbol(f"sage_sde_distance_{r}"))
    u, drift = distance.u, -side * in_distances(model, model.drift[r], [distance])
    moving = {*model.index, str(u)}
    slope = slope_of(drift, u, moving)
    inflow = None if slope is None else free_of(substitute(drift, {u: 0}), moving)
    if slope is None or inflow is None:
        raise Misfit(f"the drift of {x} is {model.drift[r]}, and not linear in {x} and free of the other states")
    variance = slope_of(in_distances(model, model.diffusion.covariance[r, r], [distance]), u, moving)
    if variance is None:
        raise Misfit(f"the variance of {x} is not proportional to its distance from {level}")
    return SquareRoot(distance, inflow, -slope, variance)


def in_distances(model: Model, expr: Expr, distances: Iterable[Distance]) -> Expr:
    """Put distances in the place of their states, and take them out of roots, absolute values and max(., 0)."""
    expr = rationalize(expr)
    for r, side, level, u in distances:
        if str(model.state[r]) in symbols(expr):
            expr = _pulled_out(substitute(expr, {model.state[r]: level - side * u}), u)
    return expr


def _pulled_out(expr: Expr, u: Expr) -> Expr:
    def rule(node: Expr, args: list[Expr]) -> Expr | None:
        name = name_of(node)
        inner = args[0] if name == "pow" and args[1].is_numeric() else _unguarded(node, args)
        if inner is None or (inner.is_symbol() and name == "pow") or str(u) not in symbols(inner):
            return None
        if (rest := divided(inner, u)) is None and (rest := divided(expanded(inner), u)) is None:
            return None
        if name == "pow":
            return rest ** args[1] * u ** args[1]
        return u * (abs(rest) if name == "abs" else SR(max_symbolic(rest, 0)))

    return replace(expr, rule)
