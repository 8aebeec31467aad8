"""Stationary densities whose current does not vanish: of any stable linear system, and of motion with inertia."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ...symbolic.feller.series import NoExpansion
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.rearranging import factored, hide_irrationals, is_zero, terms_in
from ..algebra.region import Region, point_between
from ..algebra.signs import Signs
from ..boundaries.classes import Beside
from ..boundaries.singular_points import singular_points
from ..boundaries.walls import walls_of
from .potential import potential_of
from .support import NoDensity


def circulating_slopes(problem: Problem) -> list[Term] | None:
    """Return the gradient of the logarithm of a stationary density, if the model is of one of the two kinds."""
    state, covariance = problem.state, sp.Matrix(problem.covariance)
    slope = sp.Matrix(problem.drift).jacobian(state).applyfunc(factored)
    if not sp.Tuple(*slope, *covariance).has(*state):
        spread = _lyapunov(slope, covariance)
        weights = None if spread is None else _solve(slope * spread, -sp.Matrix(problem.drift))
        if weights is None:
            raise NotImplementedError(
                "there is no stationary density: the linear system is not stable, or the noise does not reach all of it"
            )
        return list(weights)
    return _of_gibbs(problem)


def _solve(matrix: Any, right: Any) -> Any:
    """Return the one solution of a linear system, or None."""
    entries, back = hide_irrationals(matrix.row_join(right))
    reduced, pivots = DomainMatrix.from_Matrix(sp.Matrix(matrix.rows, matrix.cols + 1, entries)).to_field().rref()
    if list(pivots) != list(range(matrix.cols)):
        return None
    solution = reduced.to_Matrix()[: matrix.cols, -1].applyfunc(lambda entry: factored(entry.xreplace(back)))
    return None if solution.has(sp.nan, sp.zoo) else solution


def _lyapunov(slope: Any, covariance: Any) -> Any:
    """Return the symmetric C for which A C + C A^T + D vanishes, or None if there is not just one."""
    names = {pair: sp.Dummy() for pair in combinations_with_replacement(range(slope.rows), 2)}
    spread = sp.Matrix(*slope.shape, lambda i, j: names[min(i, j), max(i, j)])
    change = slope * spread + spread * slope.T
    equations = sp.Matrix([change[pair] for pair in names]).jacobian(list(names.values()))
    found = _solve(equations, -sp.Matrix([covariance[pair] for pair in names]))
    return None if found is None else spread.xreplace(dict(zip(names.values(), found)))


def _of_gibbs(problem: Problem) -> list[Term] | None:
    """
    Take the states with noise as momenta, and the others as positions.

    Friction, the part of the momenta's drift that changes its sign with them, balances the noise, which fixes the law
    of the momenta at each position. That of the positions is what the rest of the motion then leaves unchanged.
    """
    state, drift = problem.state, problem.drift
    noisy = [i for i in range(len(state)) if problem.covariance[i, i] != 0]
    quiet = [i for i in range(len(state)) if i not in noisy]
    p, q = ([state[i] for i in part] for part in (noisy, quiet))
    kinetic = _kinetic_potential(problem, noisy) if noisy and quiet else None
    if kinetic is None:
        return None
    forces = [sp.Dummy(real=True) for _ in q]
    trial = kinetic + sp.Add(*(force * x for force, x in zip(forces, q)))
    balance = terms_in(_relative_change(problem, trial), p)
    rows = sp.Matrix(list(balance.values()) or [0])
    found = _solve(rows.jacobian(forces), -rows.xreplace(dict.fromkeys(forces, 0)))
    # Noise must reach the positions through their velocities, or else the density would not be the only one.
    if found is None or sp.Matrix([drift[i] for i in quiet]).jacobian(p).rank(simplify=True) < len(q):
        return None
    if not all(is_zero(found[i].diff(q[j]) - found[j].diff(q[i])) for i in range(len(q)) for j in range(i)):
        return None
    return [factored(trial.diff(x).xreplace(dict(zip(forces, found)))) for x in state]


def _kinetic_potential(problem: Problem, noisy: Sequence[int]) -> Term | None:
    p, covariance = [problem.state[i] for i in noisy], sp.Matrix(problem.covariance.extract(noisy, noisy))
    drift = sp.Matrix([problem.drift[i] for i in noisy])
    friction = ((drift - drift.xreplace({x: -x for x in p})) / 2).applyfunc(sp.expand)
    if not sp.Tuple(*(slope := friction.jacobian(p)), *covariance).has(*p):  # a magnetic force may be part of it
        spread = _lyapunov(slope, covariance)
        slopes = None if spread is None else _solve(spread, -sp.Matrix(p))
    else:
        divergence = sp.Matrix([sum(covariance[i, j].diff(x) for j, x in enumerate(p)) for i in range(len(p))])
        slopes = _solve(covariance, 2 * friction - divergence)
    with suppress(NotImplementedError):
        return None if slopes is None else potential_of(list(slopes), p, Region(problem.defaults))
    return None


def _relative_change(problem: Problem, potential: Term) -> Term:
    """Return the right side of Fokker and Planck's equation for exp(potential), divided by that."""

    def derivative(term: Term, x: Term) -> Term:
        return term.diff(x) + term * potential.diff(x)

    state = problem.state
    spread = [derivative(derivative(d, state[i]), state[j]) / 2 for (i, j), d in problem.covariance.todok().items()]
    return sp.Add(*spread, *(-derivative(f, x) for f, x in zip(problem.drift, state)))


def whole_space(
    problem: Problem, slopes: Sequence[Term], region: Region, signs: Signs
) -> tuple[Term, Mapping[Term, Any]]:
    """Return the potential and its box, after checking that paths meet no wall or pole, and that it falls away."""
    box = dict(zip(problem.state, problem.bounds))
    if any(walls_of(problem)) or any(singular_points([*slopes, *problem.drift], x, box, signs) for x in box):
        raise NotImplementedError("the stationary current circulates, and a wall or a pole would turn it aside")
    potential = potential_of(slopes, problem.state, region.at({x: point_between(ends) for x, ends in box.items()}))

    def falls_away(own: Signs) -> bool:
        ends = ((i, level, inward) for i in range(len(box)) for level, inward in ((-sp.oo, 1), (sp.oo, -1)))
        try:
            return all(Beside(problem, *end, own).is_integrable(potential) for end in ends)
        except NoExpansion:
            raise NotImplementedError(
                f"exp({potential}) is stationary, but was not proved to have an integral"
            ) from None

    is_normal = potential.is_polynomial(*box) and sp.total_degree(potential, *box) == 2
    if not (is_normal or signs.settle(falls_away)):
        raise NoDensity(f"exp({potential}) solves the stationary equation, but has no finite integral")
    return potential, box
