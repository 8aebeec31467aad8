"""The mean of a function that switches where the law has atoms: at whole numbers, or at extinction."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.calculus.accumulators import Extended
from ...symbolic.equations.model import Model
from ...symbolic.tree import Expr
from ..algebra.conversion import Term, to_sage, to_sympy
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..algebra.region import Region
from ..algebra.switches import is_rough
from .affine import NotAffine
from .linear_systems import closed_integral
from .mixtures import Mean
from .payoffs import along_one_direction
from .scalar_riccati import Caveats, solve_scalar

#: The highest threshold of a count.
_MOST_ATOMS = 100


def with_atoms(model: Model, extended: Extended, problem: Problem, x0: Sequence[Expr], mean: Mean) -> Expr | None:
    """Take the mean of the formula above the last switch, and correct it at each atom from zero up to there."""
    x0 = [*x0, *[SR(0)] * len(extended.meanings)]
    free = {x.name: sp.Dummy(x.name, real=True) for x in problem.state}
    target = to_sympy(extended.expr, problem.values | free | {problem.time.name: problem.time})
    held = problem.influences(x for x in problem.state if target.has(free[x.name]))
    if len(held) != 1 or model.events or not is_rough(target, list(free.values())):
        return None
    (i,) = held
    y, start = free[problem.state[i].name], problem.start(x0)[i]
    level, _, above = along_one_direction(target, [y], problem.signs)[1][-1]
    if not (level.is_number and 0 <= level <= _MOST_ATOMS):
        return None
    if any(problem.state[i] in jump.update for jump in problem.jumps):
        chances = _chances_of_count(problem, i, start, int(level) + 1)
    elif level == 0:
        chances = [_chance_of_extinction(problem, i, start)]
    else:
        return None
    mean(extended.model, extended.model.state[i] ** 2, x0)  # refuses a wall that would change the law
    gaps = (target.xreplace({y: sp.Integer(k)}) - above.xreplace({y: sp.Integer(k)}) for k in range(len(chances)))
    correction = sp.Add(*(gap * chance for gap, chance in zip(gaps, chances)))
    if correction.has(sp.nan, sp.zoo):
        return None
    return mean(extended.model, to_sage(above.xreplace({y: problem.state[i]})), x0) + to_sage(correction)


def _linear(term: Term, x: Term) -> tuple[Term, Term]:
    """Return the constant and the slope."""
    if (slope := factored(sp.S(term).diff(x))).has(x):
        raise NotAffine
    return sp.S(term).xreplace({x: sp.S.Zero}), slope


def _chance_of_extinction(problem: Problem, i: int, start: Term) -> Term:
    """Return the limit of the mean of exp(-u x) for a large u, if the variance is proportional to the state."""
    x, s = problem.state[i], problem.time - problem.span[0]
    (inflow, growth), (floor, variance) = _linear(problem.drift[i], x), _linear(problem.covariance[i, i], x)
    if floor != 0 or sp.Tuple(inflow, growth, variance).has(problem.time) or not problem.signs.is_positive(variance):
        raise NotAffine
    if inflow != 0:
        if not problem.signs.is_positive(inflow):
            raise NotAffine
        return sp.S.Zero
    return sp.exp(-2 * start / variance * (1 / s if growth == 0 else growth / (1 - sp.exp(-growth * s))))


def _chances_of_count(problem: Problem, i: int, start: Term, size: int) -> list[Term]:
    """Return the chances of 0, 1, ... from the mean of z^x, which is exp(A) (1 + B)^start for linear rates."""
    x, t, z, B = problem.state[i], problem.time, sp.Dummy(real=True), sp.Dummy(real=True)
    if problem.drift[i] != 0 or problem.covariance[i, i] != 0 or not (start.is_Integer and start >= 0):
        raise NotAffine
    rate_of_A = rate_of_B = sp.S.Zero
    for jump in (jump for jump in problem.jumps if x in jump.update):
        step, (constant, slope) = sp.expand(jump.size(x)), _linear(jump.rate, x)
        if not step.is_Integer or step < (-1 if constant == 0 else 0):
            raise NotAffine
        rate_of_A += constant * ((1 + B) ** step - 1)
        rate_of_B += slope * ((1 + B) ** (step + 1) - (1 + B))
    if sp.expand(rate_of_B) == 0:
        A, end = closed_integral(rate_of_A.xreplace({B: z - 1}), t, problem.span[0], Region(problem.defaults)), z - 1
    elif sp.Tuple(rate_of_A, rate_of_B).has(t):
        raise NotAffine
    else:
        unguided = copy(problem)  # nothing explodes for z below 1, so no condition is to be kept for that
        unguided.signs = problem.signs.guided_by(None)
        end, integral = solve_scalar(sp.expand(rate_of_B), B, z - 1, {z: 0}, unguided, Caveats([], []), sp.S.One)
        A = _linear(rate_of_A, B)[1] * integral
    return _coefficients(A, (1 + end) ** start, z, size)


def _coefficients(exponent: Term, factor: Term, z: Term, size: int) -> list[Term]:
    """Return the first Taylor coefficients of ``factor`` times exp(``exponent``)."""
    slope, scale, found = exponent.diff(z), sp.exp(exponent.xreplace({z: sp.S.Zero})), []
    # Short names for all that is free of z keep the derivatives small.
    names: dict[Term, Term] = {}

    def named(term: Term) -> Term:
        if not term.has(z):
            return term if term.is_Rational else names.setdefault(term, sp.Dummy())
        return term.func(*map(named, term.args)) if term.args else term

    slopes, factors = (_series(named(term), z, size) for term in (slope, factor))
    powers = [sp.S.One]
    for n in range(1, size):
        powers.append(sp.expand_mul(sp.Add(*(slopes[k] * powers[n - 1 - k] for k in range(n))) / n))
    for n in range(size):
        found.append(scale * sp.Add(*(factors[k] * powers[n - k] for k in range(n + 1))))
    return [chance.xreplace({name: term for term, name in names.items()}) for chance in found]


def _series(term: Term, z: Term, size: int) -> list[Term]:
    found = []
    for n in range(size):
        found.append(term.xreplace({z: sp.S.Zero}))
        term = term.diff(z) / (n + 1) if n + 1 < size else term
    return found
