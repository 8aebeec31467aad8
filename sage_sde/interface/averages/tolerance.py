"""Carry out a request for a mean to a tolerance."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ...alerts import warn
from ...schemes.method import Method
from ...simulation.engines.run import Run
from ...simulation.ensembles.adaptation import Hopeless
from ...simulation.exact.gillespie import Gillespie
from ...simulation.levels.evidence import Foresight
from ...simulation.levels.multilevel import Multilevel, Outcome
from ...simulation.levels.single_grid import SumOrSingle
from ...simulation.levels.unbiased import Unbiased
from ...simulation.sampling.monte_carlo import MonteCarlo, NotFinite
from ...simulation.stepping.walker import Walker
from ..checks.small_counts import check_counts_of_means
from ..plans.planning import plan
from ..reading.request import Averaging, Request
from .derivatives import Found, on_levels
from .dying_out import ORDER_AT_EXTINCTION, dies_exactly
from .fast_modes import Hidden, hidden_biases
from .foresight import foresight
from .ladders import ladder_for, ladder_from
from .narrow_features import missed_by_levels
from .rare_causes import paths_for_rare_causes
from .samplers import open_sampler

#: QE looks for barriers and extremes as if the volatility stood still within a step.
_QE_BARRIER_ORDER = 0.7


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
    if outcome.shortfall == "plateau":
        return (
            "the answer depends on the fluctuations of a mode that is too fast for all the steps that it pays for, "
            "by a stiff drift, or by noise that soon spans the room between walls or a coefficient's period: "
            f"{errors}. Raise budget, leave any method out, or replace the fast state by its average"
        )
    if outcome.shortfall == "narrow":
        return f"{outcome.detail}. Raise budget, or shorten the interval"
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
    (usual, walker), prepared, tol = plan(request, "levels"), request.prepared, averaging.tol
    assert request.observed and tol
    ahead = foresight(prepared.model, averaging.exprs, request.observed, usual, walker)
    ahead = ahead._replace(least_paths=paths_for_rare_causes(request, usual, tol))
    # A checkpoint names the usual method, whatever is then chosen. The choice is the same when it is resumed.
    with open_sampler(request, averaging, usual, walker) as sampler:
        attempts = _Attempts(request, sampler, usual, ahead, tol)
        return attempts.outcome(), attempts.method, sampler.checkpoint.seed, attempts.derivatives


class _Attempts:
    """The levels that seem best, and others from the same budget if those fail or pass over what matters."""

    def __init__(self, request: Request, sampler: MonteCarlo, usual: Run, ahead: Foresight, tol: float) -> None:
        self._request, self._sampler, self._usual, self._ahead, self._tol = request, sampler, usual, ahead, tol
        self._ladder, self._run = ladder_for(request, sampler, usual)
        self.derivatives: Found = {}

    @property
    def method(self) -> Method:
        assert isinstance(self._run.process, Walker)
        return self._run.process.method

    def outcome(self) -> Outcome:
        """Begin again on a finer grid for as long as all levels pass over a narrow feature."""
        outcome, backend = self._outcome(), self._request.execution.backend
        while outcome.converged and (
            narrow := missed_by_levels(
                replace(self._run, backend=backend), self._ladder.levels[-1].halvings, self._tol, outcome.mean
            )
        ):
            if not self._ladder.affords(2 * narrow.steps):
                return outcome._replace(shortfall="narrow", bias=outcome.bias + math.inf, detail=narrow.describe())
            halvings = max(1, math.ceil(math.log2(narrow.steps / self._run.grid.count)))
            outcome = self._estimate(replace(self._run, grid=self._run.grid.halved(halvings)))
        return outcome

    def _outcome(self) -> Outcome:
        hidden_after = hidden_biases(self._run, self._request.execution.backend)
        if (hidden := hidden_after(0)) and hidden.bias.max() > self._tol and self._ladder.affords(hidden.steps):
            return self._resolved(hidden)
        try:
            outcome = self._estimate()
        except NotFinite as error:
            failed = self._usual if dies_exactly(self._run) else self._run
            return self._estimate(_in_adaptive_steps(self._request, failed, error))
        if not (hidden := hidden_after(self._ladder.levels[-1].halvings)):
            return outcome
        outcome = hidden.added_to(outcome, self._tol)
        return (
            self._resolved(hidden) if outcome.shortfall == "plateau" and self._ladder.affords(hidden.steps) else outcome
        )

    def _resolved(self, hidden: Hidden) -> Outcome:
        grid = self._usual.grid
        halvings = max(0, math.ceil(math.log2(hidden.steps / grid.count)))
        return self._estimate(replace(self._usual, grid=grid.halved(halvings)))

    def _estimate(self, other: Run | None = None) -> Outcome:
        if other:
            self._ladder, self._run = ladder_from(self._request, self._sampler, other, self._ladder.spent), other
        ahead, averaging = self._ahead, self._request.averaging
        assert averaging
        estimator: Any = Unbiased if isinstance(self._run.process, Gillespie) else Multilevel
        # Such levels hardly close in on each other at the wall, which is no sign of bias.
        if self.method.family == "QE" or dies_exactly(self._run):
            is_shared = averaging.point or averaging.derivatives  # those rest on the whole sum of levels
            ahead, estimator = ahead._replace(is_regular=True), Multilevel if is_shared else SumOrSingle
        if dies_exactly(self._run):
            ahead = ahead._replace(highest_order=ORDER_AT_EXTINCTION)
        if self.method.family == "QE" and isinstance(walker := self._run.process, Walker) and walker.exponential_count:
            ahead = ahead._replace(extrapolated_order=_QE_BARRIER_ORDER)
        estimator = partial(estimator, tol=self._tol, least=averaging.point.allocation if averaging.point else None)
        outcome, self.derivatives = on_levels(self._request, self._ladder, ahead, estimator)
        return outcome


def _in_adaptive_steps(request: Request, run: Run, error: NotFinite) -> Run:
    """Rare paths blow up in any equal steps if a coefficient grows fast. Raise ``error`` if no others can help."""
    assert isinstance(run.process, Walker)
    is_fixed = request.adaptive is False or run.process.method._is_weak or request.prepared.model.is_stepless
    if is_fixed or run.process.tuning_at is not None:
        raise error
    try:
        return plan(replace(request, adaptive=True), "levels")[0]
    except Hopeless:
        raise error from None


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
