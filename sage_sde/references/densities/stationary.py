"""The stationary density of an equation: with no probability current, or else with one that circulates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, islice

import sympy as sp
from sage.functions.generalized import dirac_delta
from sage.symbolic.ring import SR

from ...symbolic.feller.series import NoExpansion
from ...symbolic.tree import Expr
from ..algebra.coefficients import Interval
from ..algebra.conversion import Term, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import ROUGH, factored, is_zero
from ..algebra.region import Region, point_between, regions
from ..algebra.signs import Facts, Sample, Signs, relations
from ..boundaries.classes import Beside
from ..boundaries.walls import walls_of
from ..precision.careful import careful
from ..precision.conditional import Override, provided
from .centring import centred, for_doubles
from .circulating import circulating_slopes, whole_space
from .normalization import total_mass
from .potential import exponential_of, potential_of
from .support import NoDensity, Support, sign_within, support

_MOST_REGIONS = 48
_NOR_OTHERS = "nor is it linear, or a motion with inertia whose friction balances its noise"


class _NoGradient(NotImplementedError):
    """The stationary current cannot vanish."""


def stationary_density(problem: Problem) -> Expr:
    """
    Return the normalised density; one state without a domain gets steps at the ends of its support.

    Samples of the parameters only look for a case that has a density. The result carries that case's conditions.
    """
    try:
        slopes, density = _logarithmic_gradient(problem), _density
    except _NoGradient:
        if (found := circulating_slopes(problem)) is None:
            raise
        slopes, density = found, _circulating_density
    failures: list[tuple[NoDensity, Facts]] = []
    for region in islice(regions(problem.defaults), _MOST_REGIONS):
        guide = Sample(region)
        if any(all(guide(term) <= choice for term, choice in facts.items()) for _, facts in failures):
            continue
        signs = problem.signs.guided_by(guide)
        try:
            return provided(density(problem, slopes, region, signs), relations(signs.conditions), _outside(problem))
        except NoDensity as error:
            failures.append((error, signs.conditions))
    raise NotImplementedError(str(failures[0][0]))


def _outside(problem: Problem) -> list[Override]:
    """There is no probability beyond a wall."""
    pairs = ((wall.x, wall.level)[:: wall.inward] for wall in walls_of(problem))
    return [(to_sage(lesser) < to_sage(greater), SR(0), "") for lesser, greater in pairs]


def _logarithmic_gradient(problem: Problem) -> list[Term]:
    """Solve for the gradient of log p at which the current f p - div(D p)/2 vanishes."""
    state, covariance = problem.state, sp.Matrix(problem.covariance)
    if covariance.has(problem.time) or any(f.has(problem.time) for f in problem.drift):
        raise NotImplementedError("the coefficients depend on the time, so no density is stationary")
    if any(call.has(*state) for call in covariance.atoms(*ROUGH) if not isinstance(call, sp.Abs)):
        raise NotImplementedError(
            "the noise has a jump or a kink; give a domain= on which it is smooth, or use density() over a long time"
        )
    if is_zero(covariance.det()):
        raise _NoGradient(f"G G^T is singular, so the equation is not a gradient system; {_NOR_OTHERS}")
    spread = [sp.Add(*(covariance[i, j].diff(x) for j, x in enumerate(state))) for i in range(len(state))]
    slopes = [factored(s) for s in covariance.LUsolve(2 * sp.Matrix(problem.drift) - sp.Matrix(spread))]
    for (a, x), (b, y) in combinations(zip(slopes, state), 2):
        if not is_zero(a.diff(y) - b.diff(x)):
            raise _NoGradient(
                f"the equation is not a gradient system: its stationary current circulates in {x} and {y}; "
                + _NOR_OTHERS
            )
    return slopes


def _density(problem: Problem, slopes: Sequence[Term], region: Region, signs: Signs) -> Expr:
    state = problem.state
    supports = [support(problem, i, slope, region, signs) for i, slope in enumerate(slopes)]
    box = {x: found.ends for x, found in zip(state, supports)}
    for wall in walls_of(problem):
        row = problem.covariance[wall.position, :]
        if wall.kind == "reflect" and sum(entry.subs(wall.x, wall.level) != 0 for entry in row) > 1:
            raise NotImplementedError(f"reflection at {wall} with correlated noise keeps a current along the wall")
    potential = potential_of(slopes, state, region.at({x: point_between(ends) for x, ends in box.items()}))
    for call in potential.atoms(sp.log):
        if call.has(*state) and not call.has(*ROUGH):  # its argument was made positive at the sample
            sign_within(call.args[0], box, signs)
    mass = total_mass(potential, box, signs)
    if mass is None:
        raise NoDensity(f"exp({potential}) solves the stationary equation, but has no finite integral")
    atoms = _atoms(problem, supports[0], potential, signs)
    mass += sum(atoms.values())
    steps = [
        sp.Heaviside(side * (x - end))
        for x, bounds in zip(state, problem.bounds)
        for end, bound, side in zip(box[x], bounds, (1, -1))
        if end != bound
    ]
    on_walls = [to_sage(for_doubles(atom / mass)) * dirac_delta(to_sage(state[0] - at)) for at, atom in atoms.items()]
    return sum(on_walls, _normalised(potential, box, mass, bool(steps)) * to_sage(sp.Mul(*steps)))


def _circulating_density(problem: Problem, slopes: Sequence[Term], region: Region, signs: Signs) -> Expr:
    potential, box = whole_space(problem, slopes, region, signs)
    if (mass := total_mass(potential, box, signs)) is None:
        raise NoDensity("there is no stationary density: the linear system is not stable")
    return _normalised(potential, box, mass, is_cut_off=False)


def _normalised(potential: Term, box: Mapping[Term, Interval], mass: Term, is_cut_off: bool) -> Expr:
    if sp.Tuple(potential, *(end for ends in box.values() for end in ends)).free_symbols <= box.keys():
        if (narrow := centred(potential, box, mass, is_cut_off)) is not None:
            return narrow
        mass = for_doubles(mass)
    density = sp.powsimp(exponential_of(potential, list(box)) / mass, combine="exp")
    return careful(to_sage(density.replace(sp.exp, lambda u: sp.exp(min(u, factored(u), key=sp.count_ops)))))


def _atoms(problem: Problem, found: Support, potential: Term, signs: Signs) -> dict[Term, Term]:
    """Return the mass on each sticky wall: what the drift carries off it, the noise brings back."""

    def atom(level: Term, inward: int) -> Term:
        balance = problem.covariance[0, 0] * exponential_of(potential, problem.state) / (2 * inward * problem.drift[0])
        try:
            return signs.settle(lambda own: Beside(problem, 0, level, inward, own).limit(balance))
        except NoExpansion:
            raise NotImplementedError(f"the law has an atom at {level}, whose mass was not found") from None

    return {level: atom(level, inward) for level, inward, sticks in zip(found.ends, (1, -1), found.sticks) if sticks}
