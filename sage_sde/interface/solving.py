"""Carry out a request for sample paths."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..alerts import warn
from ..arguments import seed_or_fresh, time_interval, whole
from ..noise.samplers import BrownianSampler
from ..results.solution import Solution
from ..simulation.brownian.brownian_path import BrownianPath
from ..simulation.brownian.recorders import NoiseSource, given_streams
from ..simulation.brownian.split_noise import split_increments
from ..simulation.choosing.accuracy import Accuracy
from ..simulation.engines.run import Run
from ..simulation.ensembles.drawing import drawn_in_blocks
from ..simulation.ensembles.driver import ready, simulate
from ..simulation.ensembles.history import History
from ..simulation.ensembles.memory import require_memory
from ..simulation.ensembles.workers import Workers
from ..simulation.grids.grid import Grid, make_grid
from ..simulation.stepping.walker import Walker
from ..symbolic.equations.model import Model
from .checks.small_counts import check_counts_of_paths
from .checks.step_check import checked_step
from .plans.choosing import Chooser, Target, judged
from .plans.planning import plan
from .plans.stepless import with_budget
from .reading.request import Request, Times

_ALTERNATIVES = "Keep less, with save='end' or a list of times; or keep no paths, with expectation() or statistics()."


def grid_and_paths(model: Model, times: Times, paths: Any, noise: Any) -> tuple[Grid, Any]:
    """Return the grid and the number of paths, which given noise sets."""
    if noise is None:
        return times.or_saved_parts().grid(), paths
    _check_noise(noise, model.diffusion.shape[1], paths)
    return _grid_of(noise, *times), noise.paths


def solve(equation: Any, request: Request, noise: BrownianPath | None, target: Target | None) -> Solution:
    """Return the paths, as a solution of the ``SDE`` that asked."""
    if target is None or request.prepared.model.is_stepless:
        run = plan(request, "paths")[0]
        return _carry_out(equation, request, with_budget(run, target.budget) if target else run, noise)
    require_memory((request.paths, request.grid.saved_count, request.x0.shape[1]), "the solution", _ALTERNATIVES)
    return _to_tolerance(equation, replace(request, seed=seed_or_fresh(request.seed)), Chooser(request, target))


def _to_tolerance(equation: Any, request: Request, chooser: Chooser) -> Solution:
    """A few of many paths may meet what no pilot did, and blow up. Steps are shortened for as long as that helps."""
    choice, lost = chooser.choose(), math.inf
    while True:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = chooser.run_of(choice.way, choice.fineness)
            solution = _carry_out(equation, request, run, None, partial(judged, choice, chooser.goal))
        before, lost = lost, int(np.sum(~np.isfinite(solution.x[:, -1]).all(axis=1)))
        if not (0 < lost <= before / 2 and (finer := chooser.finer(choice))):
            break
        choice = finer
    for each in caught:
        warn(str(each.message), each.category)
    return solution


def _carry_out(
    equation: Any,
    request: Request,
    run: Run,
    noise: BrownianPath | None,
    judge: Callable[[Run, np.ndarray, Workers], tuple[Accuracy, str]] | None = None,
) -> Solution:
    start, seed, model = request.start, seed_or_fresh(request.seed), request.prepared.model
    walker = run.process
    assert isinstance(walker, Walker)
    if noise is None:
        start.check_noise(run, seed)
    run = start.seeded(run if noise is None else _following(noise, run, walker), seed)
    with request.execution.workers() as workers:
        run = drawn_in_blocks(ready(run, request.execution.backend))
        with checked_step(model, run, request.execution.check and judge is None) as failures:
            result = simulate(start.resumed(run), "the solution", _ALTERNATIVES, workers)
            accuracy, missed = judge(start.resumed(run), result.values, workers) if judge else (None, "")
            failures += [missed] * bool(missed)
            if result.blow_ups.paths:
                failures.append(result.blow_ups.describe(len(run.paths)))
    check_counts_of_paths(request, run.grid.saved_times(), result.values)
    source = NoiseSource(walker.sampler.m, run.grid, run.seed, run.backend)
    values = request.inputs.shown(run.own, model.parameters)
    # Where the last saved time is not the end, a later run goes on from what is shown there.
    overshoot = (
        result.overshoot if result.overshoot is not None and run.grid.saved_indices()[-1] == run.grid.steps else None
    )
    return Solution(
        equation,
        result.values,
        result.exit_time,
        run.x0.copy(),
        walker.method,
        values,
        source,
        noise,
        seed,
        start.leg,
        overshoot,
        accuracy,
        request.inputs.origins,
        History(start.resumed(run), start.rest) if model.firings else None,
        None if model.is_stepless else result.steps,
    )


def _following(noise: BrownianPath, run: Run, walker: Walker) -> Run:
    """Return ``run`` with its increments read from ``noise``."""
    method, sampler = walker.method, walker.sampler
    if not isinstance(sampler, BrownianSampler):
        raise ValueError(f"{method.name} is a weak method and follows no Brownian path; drop noise, or the method")
    needed = {"dW": True, "I10": method._reads_time_integral or walker.tuning_at is not None, "I2": bool(sampler.pairs)}
    arrays = split_increments(noise, run.grid.splits, [name for name in needed if needed[name]])
    process = replace(walker, sampler=replace(sampler, given=tuple(arrays)))
    return replace(run, process=process, given=given_streams(arrays))


def _check_noise(noise: Any, m: int, paths: Any) -> None:
    if not isinstance(noise, BrownianPath):
        raise TypeError(f"noise must be a BrownianPath, not {type(noise).__name__}; write BrownianPath(dW, interval)")
    if noise.m != m:
        raise ValueError(f"noise has {noise.m} Wiener processes, but the model has {m}; sample it with m={m}")
    if paths is not None and whole(paths, "paths") != noise.paths:
        raise ValueError(f"paths is {paths}, but noise has {noise.paths}; leave paths out")


def _grid_of(noise: BrownianPath, interval: Any, steps: Any, dt: Any, save: Any) -> Grid:
    span = noise.interval[1] - noise.interval[0]
    if not all(
        math.isclose(a, b, abs_tol=1e-12 * span, rel_tol=1e-15) for a, b in zip(time_interval(interval), noise.interval)
    ):
        raise ValueError(f"interval is {interval}, but noise lies on {noise.interval}; they must agree")
    for asked in ((steps, None), (None, dt)):
        if asked != (None, None) and not math.isclose(make_grid(interval, *asked).h, span / noise.steps, rel_tol=1e-9):
            raise ValueError(
                f"steps or dt disagrees with the {noise.steps} steps of noise; leave it out, or coarsen noise"
            )
    grid = make_grid(noise.interval, noise.steps, None, save)
    if not grid.is_uniform:
        raise ValueError("save holds a time between the steps of noise; with noise given, choose times of noise.t")
    return grid
