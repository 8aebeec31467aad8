"""Plan the run of a model that rests between its jumps and events. It is exact, and takes no steps."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...codegen.numpy_source import evaluate
from ...noise.samplers import BrownianSampler
from ...simulation.engines.run import Run
from ...simulation.exact.gillespie import GILLESPIE, Gillespie
from ...simulation.exact.resting import rests_with_state
from ...simulation.grids.fitting import fitted, with_pulses_resolved
from ...simulation.grids.grid import Grid
from ..reading.request import Request
from .firing_plans import with_fitted_firings
from .start_checks import check_start

#: Up to so many reactions are quicker written out, with all their rates worked out in vector lanes at each firing.
MAX_WRITTEN_OUT = 128

#: A functional that holds the time is summed over at least so many parts of the interval.
_PARTS = 1024

#: The firings that a path may have before its pace is judged: about a second's worth in each case.
_GRACE, _GRACE_IN_NETWORK, _GRACE_IN_NUMPY = 2**24, 2**21, 2**16

#: Blocks of paths are sized for at least so many firings a path, and at most so many.
_FEW_FIRINGS, _MANY_FIRINGS = 256, 2**24

#: A saved time that is closer to the start than 1e-9 steps would be taken for it.
_EARLIEST, _MAX_STEPS = 1e-8, 2**20


def plan_stepless(request: Request) -> tuple[Run, Gillespie]:
    """Return the run, with seed 0, and its process."""
    prepared, observed = request.prepared, request.observed
    # The unit lays out candidates for stepped paths; here it would only call for new kernels.
    system = with_fitted_firings(request, prepared.translation.system)
    system = replace(system, firings=replace(system.firings, unit=1.0))
    sampler, reactions = BrownianSampler(system.m, ()), len(prepared.model.exact_reactions)
    process = Gillespie(system, GILLESPIE, sampler, reactions=reactions, most_written_out=MAX_WRITTEN_OUT)
    if observed:
        process = replace(process, functionals=observed.functionals, observables=observed.program)
    check_start(prepared.model, prepared.translation, request.p, request.grid.start, request.x0)
    grid, rate = _grid(request, process), _checked_rate(request, process)
    if request.execution.backend == "numpy":  # which is quickest with many paths at once, however long they take
        grace, firings = _GRACE_IN_NUMPY, 1.0
    else:
        grace = _GRACE_IN_NETWORK if process.channels.network else _GRACE
        firings = min(max(rate * grid.span, _FEW_FIRINGS), _MANY_FIRINGS) / grid.steps
    process = replace(process, horizon=grid.end, grace=grace, firings_per_step=firings)
    return Run(process, grid, request.p, request.x0, 0, range(request.paths), "auto"), process


def with_budget(run: Run, budget: int | None) -> Run:
    """Return a planned run with a limit on the firings of all its paths, if one is given."""
    assert isinstance(run.process, Gillespie)
    return run if budget is None else replace(run, process=replace(run.process, budget=budget / len(run.paths)))


def _grid(request: Request, process: Gillespie) -> Grid:
    """Return the grid with as few points as will do."""
    grid = request.grid
    if grid.save != "all":
        first = min((time for time in grid.saved_times() if time > grid.start), default=grid.end)
        grid = grid.with_steps(min(math.ceil(_EARLIEST * grid.span / (first - grid.start)), _MAX_STEPS))
    if all(map(rests_with_state, process.functionals)):
        return grid
    programs = tuple(functional.program for functional in process.functionals)
    grid = fitted(grid, process, programs, request.p, request.x0[0])
    parts = max(_PARTS, request.grid.count)
    grid = with_pulses_resolved(grid, programs, request.p, grid.span / parts)
    return grid.halved(max(0, math.ceil(math.log2(parts / grid.count))))


def _checked_rate(request: Request, process: Gillespie) -> float:
    """Return the total rate at the first start, where no rate may be negative."""
    model = request.prepared.model
    with np.errstate(all="ignore"):
        rates = evaluate(process.channels.all_rates, t=[np.float64(request.grid.start)], x=request.x0[0], p=request.p)
    for jump, rate in zip(model.jumps, rates):
        if rate < 0:
            raise ValueError(
                f"the rate {jump.rate} is negative at the start; check x0 and the parameters, "
                "or write a reverse reaction"
            )
    return float(np.nan_to_num(sum(rates)))
