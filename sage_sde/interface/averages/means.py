"""Carry out a request for means, variances and quantiles."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...alerts import warn
from ...arguments import choice
from ...noise.sobol import SCRAMBLES
from ...results.derivatives import Derivatives
from ...results.estimates import Estimate, Statistics
from ...simulation.engines.run import Run
from ...simulation.ensembles.driver import ready
from ...simulation.ensembles.memory import require_memory
from ...simulation.grids.grid import Grid
from ...simulation.sampling.profiles import BINS, coordinates_of
from ...simulation.sampling.quantiles import Sketch, collapsed, sketch_size
from ...simulation.sampling.summary import Summary
from ...simulation.stepping.walker import Walker
from ...symbolic.equations.readings import readings_among
from ..checks.small_counts import check_counts_of_means
from ..checks.step_check import checked_step
from ..plans.planning import plan
from ..reading.derivative_names import read_derivatives
from ..reading.request import Averaging, Request
from .derivatives import Found, allows_lattice, on_grid
from .quasi_random import check_bias, scrambles_of, with_sampling
from .samplers import open_sampler
from .tolerance import to_tolerance

#: Arrays of a block's size, or a sketch's, that are alive at one time; roughly.
_COPIES = 16

#: A quantile whose rank may be off by more than this share of its tail says little.
_MAX_TAIL_ERROR = 0.5


class _Sample(NamedTuple):
    """What a run on one grid gave, and the method, the seed and the grid that it took."""

    summary: Summary
    method: str
    seed: int
    grid: Grid
    derivatives: Found


def asking(averaging: Averaging, sampling: Any, derivatives: Any = None, params: Any = None) -> Averaging:
    """Return ``averaging`` with the sampling and the derivatives that the user has typed."""
    asked = None if derivatives is None else read_derivatives(derivatives, params)
    return replace(averaging, sampling=choice(sampling, "sampling", ("random", "sobol")), derivatives=asked)


def expectation(request: Request) -> Estimate:
    """Return the means at the end."""
    averaging = request.averaging
    assert averaging
    if averaging.tol is not None and any(len(column) > 1 for column in request.inputs.own.values()):
        raise ValueError(
            "with tol the number of paths is not known ahead, so a parameter cannot have a value for each; "
            "draw from the values with laws.choice(values), or give steps in place of tol"
        )
    fields = _on_given_grid(request, averaging) if averaging.tol is None else to_tolerance(request, averaging)
    found, fields["scrambles"] = fields.pop("derivatives"), scrambles_of(averaging, fields["paths"])
    shared = {name: value for name, value in fields.items() if name not in ("variance", "bias", "levels")}
    derivatives = Derivatives({names: _estimate(averaging, shared | own) for names, own in found.items()})
    return _estimate(averaging, fields | {"derivatives": derivatives})


def _estimate(averaging: Averaging, fields: dict[str, Any]) -> Estimate:
    if averaging.is_single:
        fields = {name: value.item() if isinstance(value, np.ndarray) else value for name, value in fields.items()}
    return Estimate(averaging.exprs, **fields)


def statistics(request: Request) -> Statistics:
    """Return the means, variances and quantiles over time."""
    averaging = request.averaging
    assert averaging
    (summary, method, seed, grid, _), probabilities = _sample(request, averaging), np.array(averaging.probabilities)
    sketch = collapsed(summary.sketches) if averaging.probabilities else None
    values = sketch.quantiles(probabilities) if sketch else np.empty(0)
    return Statistics(
        expressions=averaging.exprs,
        t=grid.saved_times(),
        mean=summary.mean,
        variance=summary.moments.variance,
        stderr=summary.stderr,
        probabilities=probabilities,
        quantiles=values.reshape(*summary.mean.shape, len(probabilities)),
        quantile_error=sketch.rank_error if sketch else 0.0,
        survival=summary.alive / summary.paths,
        paths=summary.paths,
        method=method,
        seed=seed,
        survivors_only=averaging.survivors_only,
        _time=request.prepared.model.time,
        _readings=readings_among(request.prepared.model, averaging.exprs),
        tail_error=_tail_error(sketch, probabilities) if sketch else 0.0,
        cost=summary.steps or summary.paths * grid.steps,
        scrambles=scrambles_of(averaging, summary.paths),
    )


def _on_given_grid(request: Request, averaging: Averaging) -> dict[str, Any]:
    summary, method, seed, grid, derivatives = _sample(request, averaging)
    if averaging.survivors_only and summary.alive[0] < 2:
        raise ValueError(
            f"{summary.alive[0]} of {summary.paths:,} paths survive to the end, too few to condition on; "
            "take more paths, or a shorter interval"
        )
    return {
        "mean": summary.mean[0],
        "stderr": summary.stderr[0],
        "variance": summary.moments.variance[0],
        "survival": float(summary.alive[0] / summary.paths),
        "survivors_only": averaging.survivors_only,
        "paths": summary.paths,
        "cost": summary.steps or summary.paths * grid.steps,
        "method": method,
        "seed": seed,
        "derivatives": derivatives,
    }


def _sample(request: Request, averaging: Averaging) -> _Sample:
    assert request.observed
    is_polynomial = request.observed.is_polynomial and not (averaging.probabilities or averaging.is_quasi)
    planned = partial(plan, purpose="means", allow_lattice=is_polynomial and allows_lattice(request))
    run, walker = planned(request)
    if len(run.paths) < 2:
        raise ValueError("a standard error needs at least 2 paths: give paths=, such as paths=10^5")
    columns = run.grid.saved_count * walker.outputs
    kept = sketch_size(columns, len(run.paths)) if averaging.probabilities else 16
    if averaging.is_quasi:  # few copies of the profiles are alive
        kept += SCRAMBLES + BINS * len(coordinates_of(with_sampling(averaging, run))) // 2
    rows = _COPIES * kept
    require_memory((columns, rows), "the statistics", "Save fewer times, with a list as save.")
    twins, start = _antithetic_twins(run, walker) if averaging.antithetic else [run], request.start
    with open_sampler(request, averaging, run, walker) as sampler:
        seed = sampler.checkpoint.seed
        start.check_noise(run, seed)
        runs = [ready(with_sampling(averaging, start.seeded(twin, seed)), request.execution.backend) for twin in twins]
        with checked_step(request.prepared.model, replace(runs[0], quasi=None), request.execution.check) as faults:
            summary, derivatives = on_grid(request, sampler, list(map(start.resumed, runs)), planned)
    if not faults and averaging.is_quasi and request.execution.check and not request.prepared.model.is_stepless:
        check_bias(request, start.resumed(runs[0]), summary)
    if not faults:  # the counts of a step that is too long mean nothing
        check_counts_of_means(request, walker.method.name, request.grid.count)
    return _Sample(summary, walker.method.name, seed, run.grid, derivatives)


def _antithetic_twins(run: Run, walker: Walker) -> list[Run]:
    if len(run.paths) % 2 or len(run.paths) < 4 or len(run.x0) > 1:
        raise ValueError("antithetic paths come in pairs: give an even number of paths, at least 4, and a single x0")
    if any(len(column) > 1 for column in run.own.values()):
        raise ValueError("antithetic paths share their parameters in pairs: give a law for each, and not an array")
    half = run.part(0, len(run.paths) // 2)
    return [half, replace(half, process=replace(walker, antithetic=True))]


def _tail_error(sketch: Sketch, probabilities: np.ndarray) -> float:
    tail = float(np.minimum(probabilities, 1 - probabilities).min())
    error = sketch.tail_error(tail)
    if sketch.slack and error > _MAX_TAIL_ERROR:
        warn(
            f"the checkpoint comes from an earlier release, which kept too little of the tails for a probability of "
            f"{tail:g}, so the outer quantiles may be far off; for those, start afresh with another file"
        )
    return error
