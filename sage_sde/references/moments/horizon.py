"""The times for which the formula of a mean holds: from the start to the first pole of a coefficient."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import sympy as sp

from ..algebra.conversion import Term, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..algebra.signs import NEGATIVE, POSITIVE
from ..algebra.switches import Stretch
from ..boundaries.singular_points import divisors
from ..precision.conditional import Override, undefined_if
from .linear_systems import stretches_in_time


def before_start(problem: Problem) -> Override:
    """Return what marks the times before the start."""
    t, t0 = problem.time, problem.span[0]
    return undefined_if(to_sage(t) < to_sage(t0), f"before the start, {t} = {t0}")


def past_poles(problem: Problem, target: Term) -> Iterator[Override]:
    """Yield what marks the times after a coefficient that drives ``target`` has been infinite."""
    held = problem.influences([target])
    terms = [term for i in held for term in (problem.drift[i], problem.covariance[i, i])]
    terms += [jump.rate for jump in problem.jumps if any(problem.state[i] in jump.update for i in held)]
    for term in (sp.S(term) for term in terms if _divisors_in_time(problem, sp.S(term))):
        stretches = [Stretch(*problem.span, term)]
        with suppress(NotImplementedError):
            stretches = stretches_in_time(problem, term)
        for stretch in stretches:
            for factor in _divisors_in_time(problem, factored(stretch.value)):
                for excess in _excesses(problem, factor, stretch):
                    yield undefined_if(
                        to_sage(excess) > 0, f"after a coefficient has been infinite, as it is where {factor} = 0"
                    )


def _divisors_in_time(problem: Problem, term: Term) -> list[Term]:
    if not term.has(problem.time):
        return []
    found = (factor.args[0] if isinstance(factor, sp.Abs) else factor for factor in divisors([term]))
    return [u for u in found if u.has(problem.time) and not u.has(*problem.state) and not u.is_nonzero]


def _excesses(problem: Problem, factor: Term, stretch: Stretch) -> list[Term]:
    """Return expressions of which one is positive once the time has passed a zero of ``factor`` in the stretch."""
    t, t0, possible = problem.time, problem.span[0], problem.signs.possible
    now = sp.Max(stretch.start, sp.Min(t, stretch.end)) if stretch[:2] != problem.span else t
    if isinstance(factor, (sp.sin, sp.cos)):
        phase = factor.args[0] / sp.pi + (sp.S.Half if isinstance(factor, sp.cos) else 0)
        return [abs(phase.xreplace({t: now}) - sp.floor(phase.xreplace({t: stretch.start})) - sp.S.Half) - sp.S.Half]
    if not factor.is_polynomial(t) or (sp.degree(factor, t) > 1 and factor.free_symbols != {t}):
        return [-factor.xreplace({t: now}) * factor.xreplace({t: stretch.start})]
    zeros = sp.real_roots(factor, t) if sp.degree(factor, t) > 1 else sp.roots(factor, t)
    zeros = [zero.evalf(30) if zero.has(sp.CRootOf) else zero for zero in zeros]
    inside = [u for u in zeros if possible(u - stretch.start) != NEGATIVE and possible(u - stretch.end) != POSITIVE]
    return [(t - zero) * (zero - t0) for zero in inside if zero != t0]
