"""Carry out a request for a mean to a tolerance."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from ..alerts import warn
from ..schemes.method import Method
from ..simulation.exact.gillespie import Gillespie
from ..simulation.levels.multilevel import Multilevel, Outcome
from ..simulation.levels.unbiased import Unbiased
from .derivatives import Found, on_levels
from .foresight import foresight
from .ladders import ladder_for
from .planning import plan
from .rare_causes import paths_for_rare_causes
from .request import Averaging, Request
from .samplers import open_sampler
from .small_counts import check_counts_of_means


def to_tolerance(request: Request, averaging: Averaging) -> dict[str, Any]:
    """Return the fields of the ``Estimate``."""
    tol, budget = averaging.tol, averaging.budget
    outcome, method, seed, derivatives = _on_levels(request, averaging)
    check_counts_of_means(request, method.name, outcome.levels[-1].steps)
    paths = sum(level.paths for level in outcome.levels)
    if not outcome.converged:
        warn(f"the tolerance {tol:g} was not reached within the budget of {budget:,} path-steps: {_cause(outcome)}")
    elif outcome.is_unseen:
        warn(
            f"an expression had the same value on all {paths:,} paths, so its error could not be estimated; "
            "if a rare event changes it by much, that is missing from the mean"
        )
    shown = ("mean", "stderr", "bias", "cost", "converged", "levels")
    fields = {"paths": paths, "method": method.name, "seed": seed, "derivatives": derivatives}
    return {name: getattr(outcome, name) for name in shown} | fields


def _cause(outcome: Outcome) -> str:
    errors = f"the sampling error is {outcome.stderr.max():.2g} and the bias about {outcome.bias.max():.2g}"
    if outcome.shortfall == "stability":
        return (
            "the steps were unstable on every grid that it pays for, so the estimate may be far off. The drift is "
            "too stiff, or the solution explodes. Raise budget, or shorten the interval"
        )
    if outcome.shortfall == "hits":
        return (
            "too few paths showed the values that make up the mean, as with a rare event or a heavy tail, so the "
            "error may be larger than it seems. Raise budget; if that does not help, the variance may be infinite"
        )
    if outcome.shortfall == "bias":
        slow = f", and may fall as slowly as dt^{outcome.order:.2g}" * (outcome.order < 0.7)
        return f"{outcome.levels[-1].steps:,} steps a path were too few: {errors}{slow}. Raise budget or tol"
    return f"there were too few paths: {errors}. Raise budget or tol"


def _on_levels(request: Request, averaging: Averaging) -> tuple[Outcome, Method, int, Found]:
    _require_fit(request)
    (run, walker), prepared, tol = plan(request, "levels"), request.prepared, averaging.tol
    assert request.observed and tol
    ahead = foresight(prepared.model, averaging.exprs, request.observed, run, walker)
    ahead = ahead._replace(least_paths=paths_for_rare_causes(request, run, tol))
    # A checkpoint names the usual method, whatever is then chosen. The choice is the same when it is resumed.
    with open_sampler(request, averaging, run, walker) as sampler:
        ladder, method = ladder_for(request, sampler, run)
        if method.family == "QE":  # its levels never close in on each other at the wall, which is no sign of bias
            ahead = ahead._replace(is_regular=True)
        least = averaging.point.allocation if averaging.point else None
        estimator: Any = Unbiased if isinstance(walker, Gillespie) else Multilevel
        outcome, derivatives = on_levels(request, ladder, ahead, partial(estimator, tol=tol, least=least))
        return outcome, method, sampler.checkpoint.seed, derivatives


def _require_fit(request: Request) -> None:
    if request.method and request.method._is_weak and not request.method._needs:  # QE takes only normals, which join
        raise ValueError(
            f"tol couples paths on the same Brownian motion, which the weak method {request.method.name} does not "
            "follow; leave method out, or give steps and paths in place of tol"
        )
    if request.start.leg and (len(request.x0) > 1 or request.start.exit_time[0] < math.inf):
        raise ValueError(
            "tol chooses its own number of paths, so x0 can be a solution only if that has a single path, "
            "which is not absorbed; give steps or dt in place of tol"
        )
    if request.start.rest is not None and request.start.rest[0] > request.grid.start:
        raise ValueError("an event still holds the path in x0, which tol cannot go on from; give steps or dt instead")
    if len(request.x0) > 1:
        raise ValueError("with tol the number of paths is not known ahead, so x0 must be a single point")
