"""The stationary density of an equation whose probability current can vanish."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise

import sympy as sp

from .algebra import ROUGH, antiderivatives, denominators, factored, is_zero, terms_in, without
from .conversion import Term
from .normalization import Interval, is_integrable_at, total_mass
from .problem import Problem
from .region import Region, point_between, regions
from .walls import walls_of

_MOST_REGIONS = 24


def stationary_density(problem: Problem) -> Term:
    """Return the normalised density; one state without a domain gets steps at the ends of its support."""
    slopes = _logarithmic_gradient(problem)
    parameters = sp.Tuple(*slopes, *problem.covariance).free_symbols - set(problem.state)
    failures = []
    for region, _ in zip(regions(problem.defaults), range(2 * _MOST_REGIONS if parameters else 1)):
        try:
            return _density(problem, slopes, region)
        except _NoDensity as error:
            failures.append(error)
    raise NotImplementedError(str(failures[0]))


class _NoDensity(Exception):
    """There is none for the sample values of the parameters; others may have one."""


def _logarithmic_gradient(problem: Problem) -> list[Term]:
    """Solve for the gradient of log p at which the current f p - div(D p)/2 vanishes."""
    state, covariance = problem.state, sp.Matrix(problem.covariance)
    if covariance.has(problem.time) or any(f.has(problem.time) for f in problem.drift):
        raise NotImplementedError("the coefficients depend on the time, so no density is stationary")
    if any(call.has(*state) for call in covariance.atoms(*ROUGH) if not isinstance(call, sp.Abs)):
        raise NotImplementedError("the noise has a jump or a kink; give a domain= on which it is smooth")
    if is_zero(covariance.det()):
        raise NotImplementedError("G G^T is singular, so the equation is not a gradient system")
    spread = [sp.Add(*(covariance[i, j].diff(x) for j, x in enumerate(state))) for i in range(len(state))]
    slopes = [factored(s) for s in covariance.LUsolve(2 * sp.Matrix(problem.drift) - sp.Matrix(spread))]
    for (a, x), (b, y) in combinations(zip(slopes, state), 2):
        if not is_zero(a.diff(y) - b.diff(x)):
            raise NotImplementedError(
                f"the equation is not a gradient system: its stationary current circulates in {x} and {y}"
            )
    return slopes


def _density(problem: Problem, slopes: Sequence[Term], region: Region) -> Term:
    box = [_support(problem, i, slopes[i], region) for i in range(len(slopes))]
    for wall in walls_of(problem):
        row = problem.covariance[wall.position, :]
        if wall.kind == "reflect" and sum(entry.subs(wall.x, wall.level) != 0 for entry in row) > 1:
            raise NotImplementedError(f"reflection at {wall} with correlated noise keeps a current along the wall")
    inside = region.at({x: point_between(ends) for x, ends in zip(problem.state, box)})
    potential = _potential(slopes, problem.state, inside)
    mass = total_mass(potential, dict(zip(problem.state, box)), inside)
    if mass is None:
        raise _NoDensity(f"exp({potential}) solves the stationary equation, but has no finite integral")
    steps = [
        sp.Heaviside(side * (x - end))
        for x, ends, bounds in zip(problem.state, box, problem.bounds)
        for end, bound, side in zip(ends, bounds, (1, -1))
        if end != bound
    ]
    density = sp.powsimp(_exponential(potential, problem.state) / mass, combine="exp")
    return density.replace(sp.exp, lambda u: sp.exp(min(u, factored(u), key=sp.count_ops))) * sp.Mul(*steps)


def _exponential(potential: Term, state: Sequence[Term]) -> Term:
    parts = terms_in(potential, state)
    powers = [u.args[0] ** factored(c) for u, c in parts.items() if isinstance(u, sp.log)]
    return sp.Mul(*powers) * sp.exp(sp.Add(*(c * u for u, c in parts.items() if not isinstance(u, sp.log))))


def _potential(slopes: Sequence[Term], state: Sequence[Term], region: Region) -> Term:
    potential = sp.S.Zero
    for i, (slope, x) in enumerate(zip(slopes, state)):
        rest = without(factored(slope - potential.diff(x)), state[:i])
        found = None if rest is None else _continuous_antiderivative(rest, x, region)
        if found is None:
            raise NotImplementedError(
                f"the logarithm of the density has the slope {slope}, with no elementary integral"
            )
        potential += found
    return sp.Add(*(c * u for u, c in terms_in(potential, state).items() if u != 1))


def _continuous_antiderivative(slope: Term, x: Term, region: Region) -> Term | None:
    """Integrate term by term. sign(x) and abs(x) are constant multiples of 1 and x on each side of 0."""
    total = sp.S.Zero
    for product, coefficient in terms_in(slope, [x]).items():
        side = sp.Dummy(real=True)
        smooth = product.xreplace({sp.sign(x): side, sp.Abs(x): side * x}) if product.has(*ROUGH) else product
        if smooth.has(*ROUGH) or (smooth.has(side) and not smooth.is_polynomial(x)):
            return None
        found = next((f for f in antiderivatives(smooth, x, region) if not _may_jump(f, x)), None)
        if found is None:
            return None
        total += coefficient * found.xreplace({side: sp.sign(x)})
    return total


def _may_jump(term: Term, x: Term) -> bool:
    return any(a.has(sp.tan, sp.cot) or sp.denom(sp.together(a.args[0])).has(x) for a in term.atoms(sp.atan))


def _support(problem: Problem, i: int, slope: Term, region: Region) -> Interval:
    """Return the one interval, between singular points of the equation, on which the state settles."""
    x, variance = problem.state[i], problem.covariance[i, i]
    others = {y: point_between(ends) for y, ends in zip(problem.state, problem.bounds) if y != x}
    region = region.at(others)
    low, high = problem.bounds[i]
    cuts = _singular_points([slope, 1 / variance, problem.drift[i]], x, (low, high), region)
    if any(cut.has(*problem.state) for cut in cuts):
        raise NotImplementedError(f"the equation is singular at {x} = {cuts}, so its support is not a box")
    reasons: list[str] = []
    settled = []
    for ends in pairwise([low, *cuts, high]):
        middle = region.at({x: point_between(ends)})
        if middle.is_positive(variance) and middle.value(slope) is not sp.nan:
            found = [_obstacle(problem, i, slope, end, inward, region) for end, inward in zip(ends, (1, -1))]
            reasons += filter(None, found)
            settled += [] if any(found) else [ends]
    if len(settled) > 1:
        raise NotImplementedError(f"{x} can settle on each of {settled}; choose one with domain=")
    if not settled:
        raise _NoDensity(f"there is no stationary density: {reasons[-1] if reasons else 'the noise is not real'}")
    return settled[0]


def _singular_points(terms: Sequence[Term], x: Term, bounds: Interval, region: Region) -> list[Term]:
    terms = [term.replace(sp.tan, lambda u: sp.sin(u) / sp.cos(u)) for term in terms]
    radicands = [power.base for term in terms for power in term.atoms(sp.Pow) if not power.exp.is_integer]
    arguments = [call.args[0] for term in terms for call in term.atoms(sp.log)]
    points = {}
    for factor in {*denominators(terms), *radicands, *arguments}:
        for root in _real_roots(factor, x, bounds, region) if factor.has(x) else ():
            gaps = [gap for gap in (root - bounds[0], bounds[1] - root) if not gap.has(sp.oo, -sp.oo)]
            if region.value(root) is not sp.nan and all(map(region.is_positive, gaps)):
                points[float(region.value(root))] = root
    return [points[value] for value in sorted(points)]


def _real_roots(factor: Term, x: Term, bounds: Interval, region: Region) -> list[Term]:
    factor = factor.replace(sp.Abs, lambda u: u) if isinstance(factor, sp.Abs) else factor
    signed = {p: sp.Dummy(positive=True) for p in factor.free_symbols - {x} if region.is_positive(p)}
    if factor.xreplace(signed).is_nonzero:
        return []
    if factor.is_polynomial(x) and sp.degree(factor, x) <= 2:
        return list(sp.roots(factor, x))
    if factor.is_polynomial(x) and factor.free_symbols == {x}:
        return [root.evalf(60) if root.has(sp.CRootOf) else root for root in sp.real_roots(factor, x)]
    within = sp.Interval.open(*bounds) if not sp.Tuple(*bounds).free_symbols else sp.S.Reals
    roots = sp.solveset(factor, x, within)
    if not (roots.is_empty or isinstance(roots, sp.FiniteSet)):
        raise NotImplementedError(f"the zeros of {factor} were not found; give a domain= that lies between two")
    return list(roots)


def _obstacle(problem: Problem, i: int, slope: Term, end: Term, inward: int, region: Region) -> str | None:
    """Say why no density can settle beside this end of an interval, if there is a reason."""
    x, variance = problem.state[i], problem.covariance[i, i]
    if not is_integrable_at(slope, x, end, inward, region):
        return f"its integral diverges at {x} = {end}"
    # By Feller's test an end attracts paths if the scale density, 1/(D p), is integrable there.
    if not is_integrable_at(-slope - variance.diff(x) / variance, x, end, inward, region):
        return None
    kind = problem.model.boundary[i][inward < 0] if end == problem.bounds[i][inward < 0] else "clamp"
    if end.is_infinite:
        return f"paths escape to {x} = {end}"
    is_pushed_back = is_zero(variance.subs(x, end)) and region.is_positive(inward * problem.drift[i].subs(x, end))
    if kind == "reflect" or (kind == "clamp" and is_pushed_back):
        return None
    return f"paths reach {x} = {end} and are held there; a density needs boundary='reflect' at that wall"
