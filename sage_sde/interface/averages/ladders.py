"""Set up the levels of a mean to a tolerance, in implicit or adaptive steps if the model is stiff."""

from __future__ import annotations

import zlib
from dataclasses import replace
from functools import partial
from typing import Any

from ...schemes.catalog import methods
from ...simulation.choosing.stiff_means import COARSEST, Found, adaptive_steps, way_for_means
from ...simulation.choosing.ways import Way, eased_in, step_seconds
from ...simulation.engines.run import Run
from ...simulation.ensembles.adaptation import Hopeless, piloted
from ...simulation.ensembles.driver import ready
from ...simulation.exact.gillespie import Gillespie
from ...simulation.levels.coupling import Coupled
from ...simulation.levels.ladder import Ladder
from ...simulation.levels.unbiased import OneRung, Plain
from ...simulation.sampling.monte_carlo import MonteCarlo
from ...simulation.stepping.walker import Walker
from ..plans.choosing import quietly, stiff_ways
from ..plans.planning import plan
from ..reading.request import Request
from .derivatives import nudging
from .dying_out import dies_exactly, with_extinction
from .fast_modes import has_fast_noise, with_fast_modes_resolved
from .quasi_random import with_sampling

_BRISK_STEPS = 2**15


def ladder_for(request: Request, sampler: MonteCarlo, usual: Run) -> tuple[Ladder, Run]:
    """Return the levels and their coarsest run, but for its last stretch, given that of the usual method."""
    ladder, run = ladder_from(request, sampler, usual), usual
    if not isinstance(usual.process, Gillespie) and (rival := _rival(request, ladder, usual)):
        run = rival
    else:
        run = with_extinction(request, usual) or usual
    resolved = with_fast_modes_resolved(run, request.execution.backend)
    return ladder if resolved is usual else ladder_from(request, sampler, resolved, ladder.spent), run


def ladder_from(request: Request, sampler: MonteCarlo, run: Run, spent: int = 0) -> Ladder:
    """Return the levels that begin with ``run``, once so much of the budget is spent."""
    walker, averaging = run.process, request.averaging
    assert isinstance(walker, Walker) and averaging and averaging.tol
    is_adaptive, compiled = walker.tuning_at is not None, partial(ready, backend=request.execution.backend)
    swapped = walker.method._reads_areas and not request.prepared.structure.commutative
    level: Any = Coupled(walker, swapped and not (walker.exponential_count or is_adaptive))
    rungs, level = (OneRung, Plain(walker)) if isinstance(walker, Gillespie) else (Ladder, level)
    name = walker.method.name + " adaptive" * is_adaptive + " sobol" * averaging.is_quasi
    # Levels number their paths apart from those of any solution, so a continued run has fresh noise as it is.
    ladder = rungs(
        sampler,
        with_sampling(averaging, replace(eased_in(run), seed=sampler.checkpoint.seed)),
        level,
        compiled,
        budget=averaging.budget,
        unit=averaging.tol,
        family=_family(name + " branching" * dies_exactly(run)),
        steps=adaptive_steps(run, request.execution.backend) if is_adaptive else None,
        nudged=nudging(request, run),
    )
    ladder.spent = spent
    return ladder


def _rival(request: Request, ladder: Ladder, usual: Run) -> Run | None:
    """Return the coarsest level of an implicit or adaptive way, if stiffness makes the usual one dearer."""
    assert isinstance(usual.process, Walker)
    # Between steps, extremes are drawn as if no drift held the noise back, which needs short steps in any case.
    has_extremes = any(functional.side for functional in usual.process.functionals)
    ways = stiff_ways(request)
    if has_extremes or not ways or (not usual.process.halves and ladder.is_stable_with()):
        return None
    with quietly():
        found = _best_way(replace(request, observed=None, averaging=None), ways)
        if not found or (not usual.process.halves and ladder.is_stable_with(found.seconds / step_seconds(usual))):
            return None
        return _coarsest(request, found.way, found.fineness)


def _best_way(of_states: Request, ways: list[Way]) -> Found | None:
    """
    Return the first way that gets the law of the states roughly right.

    Where noise keeps a fast mode astir, none may. Damped steps then serve, as their last stretch is resolved and what
    they miss before it is measured.
    """

    def run_of(way: Way, fineness: int) -> Run:
        return eased_in(_coarsest(of_states, way, fineness))

    equal, adaptive = ([way for way in ways if way.is_adaptive == wanted] for wanted in (False, True))
    if found := way_for_means(run_of, equal):
        return found
    damped = Way(of_states.method or methods["ImplicitEuler"])
    if not equal or not has_fast_noise(run := run_of(damped, COARSEST), of_states.execution.backend):
        return way_for_means(run_of, adaptive)
    found = way_for_means(run_of, [way for way in adaptive if _is_brisk(of_states, way)])
    return found or Found(damped, COARSEST, run.grid.steps * step_seconds(run))


def _is_brisk(request: Request, way: Way) -> bool:
    """Tell whether adaptive steps pass over the fast noise, and do not follow it."""
    run, _ = plan(replace(request, method=way.method, adaptive=True), "levels", pilot=False)
    try:
        piloted(run, request.execution.backend, patience=_BRISK_STEPS)
    except Hopeless:
        return False
    return True


def _coarsest(request: Request, way: Way, fineness: int) -> Run:
    """Plan the coarsest level, with at least so many steps. Halving a grid lowers the threshold of adaptive ones."""
    grid, halvings = request.grid, ((fineness - 1) // request.grid.count).bit_length()
    later = min(halvings, (fineness // COARSEST).bit_length() - 1) if way.is_adaptive else 0
    grid = grid.with_steps(grid.count << (halvings - later))
    run, _ = plan(replace(request, method=way.method, adaptive=way.is_adaptive, grid=grid), "levels")
    return replace(run, grid=run.grid.halved(later), backend=request.execution.backend)


def _family(name: str) -> int:
    """Give each method path indices of its own. Stored files hold batches of another layout in families 0 and 1."""
    return 2 + zlib.crc32(name.encode()) % 500
