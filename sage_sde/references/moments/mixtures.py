"""Means that are sums or integrals of simpler means."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp
from sage.functions.log import exp
from sage.symbolic.ring import SR

from ...symbolic.calculus.accumulators import Extended
from ...symbolic.equations.model import Model
from ...symbolic.randomness.variables import random_variables
from ...symbolic.tree import Expr, name_of, subexpressions, substitute, symbols
from ..algebra.conversion import to_sage, to_sympy
from ..algebra.problem import Problem
from ..algebra.region import Region
from ..precision.numerical import over_time
from .linear_systems import closed_integral

#: The mean of an expression under a model, from a start. It keeps the conditions of each for the whole.
Mean = Callable[[Model, Expr, Sequence[Expr]], Expr]


def of_time_integrals(
    model: Model, extended: Extended, problem: Problem, x0: Sequence[Expr], mean: Mean
) -> Expr | None:
    """The mean of a time integral is the integral of the means, unless absorption ends it early."""
    target = problem.convert(extended.expr)
    nodes = {x: extended.meanings.get(x.name) for x in problem.state if target.has(x)}
    integrals = {x: node for x, node in nodes.items() if node is not None and name_of(node) == "time_integral"}
    if not integrals or model.can_stop or any(target.diff(x).has(*problem.state) for x in integrals):
        return None
    total = mean(model, extended.restored(substitute(extended.expr, dict.fromkeys(integrals, SR(0)))), x0)
    for x, node in integrals.items():
        total += to_sage(target.diff(x)) * _integral(problem, mean(model, node.operands()[0], x0))
    return total


def since_last_reset(model: Model, extended: Extended, problem: Problem, x0: Sequence[Expr], mean: Mean) -> Expr | None:
    """If a jump of constant rate puts every state at a fixed point, the path is a fresh one since the last of them."""
    moving, t = {str(model.time), *model.index}, model.time
    if extended.meanings or model.events or model.can_stop:
        return None
    causes = [u for jump in problem.jumps for u in (jump.rate, *jump.update.values())]
    causes += [arg for jump in problem.jumps for mark in jump.marks for arg in mark.args]
    if sp.Tuple(*problem.drift, *problem.covariance, *causes).has(problem.time):
        return None
    for jump in model.jumps:
        point = [jump._update.get(name, state) for name, state in zip(model.index, model.state)]
        if not symbols(jump.rate, *point).keys() & moving and not any(map(random_variables, point)):
            others = replace(model, jumps=tuple(other for other in model.jumps if other is not jump))
            rate, end = to_sage(problem.convert(jump.rate)), SR.symbol("sage_sde_end")
            expr, survival = substitute(extended.expr, {t: end}), exp(-rate * (t - to_sage(problem.span[0])))
            fresh = _integral(problem, rate * survival * mean(others, expr, point))
            return substitute(survival * mean(others, expr, x0) + fresh, {end: t})
    return None


def _integral(problem: Problem, integrand: Expr) -> Expr:
    """Return the integral from the start to the time: in closed form if that is elementary, and else by quadrature."""
    t, t0 = problem.time, problem.span[0]
    with suppress(NotImplementedError):
        term = to_sympy(integrand, {t.name: t})
        calls = [call for call in term.atoms(sp.Function, sp.Pow) if call.has(t) and not _is_whole_power(call)]
        if all(isinstance(u, (sp.exp, sp.sin, sp.cos)) or u.is_Pow for u in calls) and not any(
            u.args[0].diff(t).has(t) for u in calls
        ):
            return to_sage(closed_integral(term, t, t0, Region(problem.defaults)))
    time = to_sage(t)
    switches = [node.rhs() for node in subexpressions(integrand) if node.is_relational() and str(node.lhs()) == t.name]
    return over_time(integrand, time, [to_sage(t0), *switches, time])


def _is_whole_power(call: sp.Expr) -> bool:
    return bool(call.is_Pow and call.exp.is_Integer and call.exp > 0)
