"""Means in closed form, where the generator maps a finite set of functions into their span."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import sympy as sp

from ...alerts import warn
from ...symbolic.calculus.ito import generator
from ...symbolic.tree import Expr
from ..algebra.changes import Change
from ..algebra.conversion import Term, to_sympy
from ..algebra.problem import Problem
from ..algebra.rearranging import is_zero, terms_in
from ..algebra.signs import SETTLE, Depends
from ..algebra.switches import Stretch, is_rough
from ..boundaries.confinement import confined, report_roots
from ..boundaries.leaps import vanishing_polynomials
from ..boundaries.walls import SINGULAR, is_out_of_reach, walls_of, walls_that_matter
from .closing import Combination, System, closed_system, system_of_whole
from .energies import hold_an_energy
from .growth import bound_their_own_noise, has_mean_zero_noise
from .linear_systems import Kick, evolve


def by_closure(problem: Problem, expr: Expr, x0: Sequence[Term]) -> list[Stretch]:
    """Return the mean of ``expr`` over each stretch of time. Its conditions are left in ``problem.signs``."""
    target, t0 = problem.convert(expr), problem.span[0]
    if is_rough(target, problem.state):
        generator(problem.model, expr)  # refuses a derivative that needs a delta function
    if _is_conserved(problem, target):
        _require_no_switch_on_wall(problem, expr)
        require_no_walls(problem, [target], x0)
        return [Stretch(t0, sp.oo, at_start(target, dict(zip(problem.state, x0))))]
    held = problem.influences([target])
    problem = confined(problem, held, x0)
    _require_no_switch_on_wall(problem, expr)
    system, weights = _system(problem, problem.convert(expr), x0)
    require_martingales(problem, system, x0)
    require_no_walls(problem, list(system), x0)
    report_roots(problem, held, x0)
    start = dict(zip(problem.state, x0)) | {problem.time: t0}
    kicks = [
        Kick(time, {term: terms_in(_after(problem, event, x0, term), problem.state) for term in system})
        for times, event in problem.events
        for time in times
        if any(term.has(*event.update) for term in system)
    ]
    found = evolve(problem, system, {term: at_start(term, start) for term in system}, [weights], kicks)
    return [stretch._replace(value=stretch.value[0]) for stretch in found]


def _require_no_switch_on_wall(problem: Problem, expr: Expr) -> None:
    """Inside the domain x > 0 is always true, but its mean is not 1 if paths can rest at 0."""
    signs = (
        "nonnegative" if x.is_nonnegative else "nonpositive" if x.is_nonpositive else "real" for x in problem.state
    )
    closed = [sp.Symbol(x.name, **{sign: True}) for x, sign in zip(problem.state, signs)]
    on_walls = to_sympy(expr, problem.values | {x.name: x for x in closed})
    for wall in walls_of(problem):
        is_hidden = is_rough(on_walls, [closed[wall.position]]) and not is_rough(problem.convert(expr), [wall.x])
        if is_hidden and not problem.signs.prove(partial(is_out_of_reach, problem, wall)):
            raise NotImplementedError(
                f"{expr} switches on the wall at {wall}, which paths may reach; use expectation()"
            )


def _system(problem: Problem, target: Term, x0: Sequence[Term]) -> tuple[System, Combination]:
    """Return closed equations, and the target as a combination of their functions."""
    zeros, events = vanishing_polynomials(problem, x0), [event for _, event in problem.events]
    maps: list[Callable[[Term], Term]] = [partial(_after, problem, event, x0) for event in events]
    weights = terms_in(_lowered(target, zeros), problem.state)

    def rate(term: Term) -> Term:
        found = problem.generator(term)
        if any(call.has(*problem.state) for call in found.atoms(sp.DiracDelta)):
            raise NotImplementedError(
                f"the moment equations did not close: the generator led to {term}, which is not smooth; "
                "estimate the mean with expectation()"
            )
        return _lowered(found, zeros)

    try:
        patience = {"most_enlargements": 4 + sum(sp.degree(zero, x) for x, zero in zeros.items())}
        return closed_system(rate, weights, problem.state, maps, **patience), weights
    except NotImplementedError:
        whole = None if events or len(weights) < 2 else system_of_whole(rate, target, problem.state, problem.time)
        if whole is None:
            raise
        return whole


def _after(problem: Problem, event: Change, x0: Sequence[Term], term: Term) -> Term:
    return _lowered(term + problem.mean_size(event, term), vanishing_polynomials(problem, x0))


def _lowered(term: Term, zeros: Mapping[Term, Term]) -> Term:
    """Write the high powers of a count with few values by the lower ones."""
    for x, zero in zeros.items():
        if term.is_polynomial(x) and sp.degree(term, x) >= sp.degree(zero, x):
            term = sp.Add(*(c * sp.rem(power, zero, x) for power, c in terms_in(term, [x]).items()))
    return term


def _is_conserved(problem: Problem, term: Term) -> bool:
    if term.has(problem.time) or not term.is_polynomial(*problem.state):
        return False
    slopes = sp.Matrix([term.diff(x) for x in problem.state])
    sizes = (change.size(term) for change in problem.changes)
    return all(map(is_zero, [slopes.dot(problem.covariance * slopes), *sizes])) and is_zero(problem.drift_of(term))


def require_martingales(problem: Problem, terms: Collection[Term], x0: Sequence[Term] = ()) -> None:
    """Refuse equations for means that Ito's formula is not proved to give."""
    of_all = partial(bound_their_own_noise, problem, terms, x0), partial(hold_an_energy, problem, terms)
    for term in terms:
        advice = ""
        for proof in (partial(has_mean_zero_noise, problem, term), *of_all):
            try:
                if problem.signs.prove(proof):
                    break
            except Depends as doubt:
                advice = advice or f". It is proved if {doubt.when(True)}; {SETTLE}"
        else:
            raise NotImplementedError(
                f"the moment equations close, but the noise in the differential of {term} was not proved to "
                f"have mean zero: that needs a smooth function and coefficients that grow slowly enough{advice}"
            )
        if proof in of_all:
            return


def require_no_walls(problem: Problem, terms: Sequence[Term], x0: Sequence[Term] = ()) -> None:
    """Refuse means that a wall would change. Reactions, whose floor at zero is a device, only warn."""
    walls = walls_that_matter(problem, terms, x0)
    listed = ", ".join(map(str, walls))
    is_floor = all(wall.kind == "clamp" and wall.level == 0 for wall in walls)
    if walls and is_floor and problem.model.diffusion.form == "reactions":
        warn(
            f"these moments leave out the wall at {listed}: they are those of the Langevin equation only as "
            "far as its paths keep away from zero",
            UserWarning,
        )
    elif walls:
        advice = "".join(f". The wall at {w} does no harm if {w.harmless_if}; {SETTLE}" for w in walls if w.harmless_if)
        is_singular = any(wall.kind == SINGULAR for wall in walls)
        mend = "give a domain= and a boundary= that say what paths do there, and " * is_singular
        mend += "estimate them with expectation()" + ", or remove the wall from the domain" * (not is_singular)
        cause = ", where the equation is infinite or ceases to be real" * is_singular
        raise NotImplementedError(
            f"paths may reach the wall at {listed}{cause}, which would change the moments; {mend}{advice}"
        )


def at_start(term: Term, start: Mapping[Term, Term]) -> Term:
    """Return a function of the state at its initial value."""
    value = term.xreplace(start)
    if value.has(sp.zoo, sp.nan, sp.oo, -sp.oo) or (value.is_number and not value.is_real and not term.has(sp.I)):
        raise ValueError(f"{term} is not real and finite at x0; start elsewhere")
    return value
