"""
Multilevel Monte Carlo (Giles, 2008): a mean on a coarse grid, plus mean differences between ever finer grids.

Every decision depends on sampled values and counted steps alone, never on the clock, so a run can be
repeated, or resumed from a checkpoint, bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .coupling import Coupled, Mirrored
from .grid import Grid
from .monte_carlo import MonteCarlo, NotFinite, running_estimate
from .run import Process, Run
from .summary import Summary

#: The sampling error and the bias get these shares of the tolerance. Their squares sum to 0.81, which
#: leaves room for the error in estimating both.
_SAMPLING_SHARE, _BIAS_SHARE = 0.75, 0.5

_PILOT_PATHS, _LATE_PILOT_PATHS = 4096, 512

#: A level grows by at most this factor before its variance is estimated again.
_MAX_GROWTH = 16

#: Fewer paths would not fill the lanes of the kernel, and would compile another.
_MIN_EXTRA_PATHS = 32

#: Coarse grids can agree with each other by accident, so a few paths scout the finer ones: up to this many
#: steps, and further on a long interval or if the levels themselves come near.
_SCOUT_PATHS, _SCOUTED_STEPS, _SCOUTED_STEPS_PER_TIME, _MAX_STEPS_FOR_TIME = 32, 2048, 16, 2**16

_MIN_FINEST_STEPS = 16

#: If paths fail on a grid this fine, the step size is not to blame.
_MAX_UNSTABLE_STEPS = 4096


class LevelReport(NamedTuple):
    """The steps and samples of a level, and the mean and variance of its term of the sum."""

    steps: int
    paths: int
    mean: np.ndarray
    variance: np.ndarray


class Outcome(NamedTuple):
    """The estimate for each expression, the path-steps that it took, and whether the tolerance was met."""

    mean: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    cost: int
    converged: bool
    levels: list[LevelReport]
    is_constant: bool


@dataclass
class _Level:
    """Paths with ``steps`` steps: antithetic pairs on the coarsest level, else a path less a path with half as many."""

    steps: int
    is_coarsest: bool
    cost: int
    wanted: int
    width: int
    summary: Summary | None = None

    @property
    def paths(self) -> int:
        return self.summary.paths if self.summary else 0

    def report(self) -> LevelReport:
        assert self.summary
        mean, variance = self.summary.moments.mean[0], self.summary.moments.variance[0]
        if self.is_coarsest:
            mean, variance = Mirrored.controlled(mean, variance)
        return LevelReport(self.steps, self.paths, mean[: self.width], variance[: self.width])

    @property
    def fine_variance(self) -> np.ndarray:
        assert self.summary
        return self.summary.moments.variance[0, -self.width :]


class Multilevel:
    """
    One estimate. ``run`` has the coarsest grid that may be used.

    ``prepared`` chooses the back end of a run. ``budget`` is the most path-steps to take.
    ``has_jumps`` says that a small change in a path can change the value by much.
    """

    def __init__(
        self,
        sampler: MonteCarlo,
        run: Run,
        coupled: Coupled,
        prepared: Callable[[Run], Run],
        *,
        tol: float,
        budget: int,
        has_jumps: bool,
    ) -> None:
        self._sampler, self._run, self._coupled, self._prepared = sampler, run, coupled, prepared
        self._tol, self._budget, self._spent = tol, budget, 0
        self._fastest_fall = 2 if has_jumps else 8
        self._levels: list[_Level] = []
        self._scouts: list[_Level] = []
        self._start_at(run.grid.count)

    def estimate(self) -> Outcome:
        """Add paths and levels until the tolerance is met or the budget is spent."""
        outcome, failure = None, None
        while self._affordable(is_last_resort=outcome is None):
            try:
                self._sample_wanted()
            except NotFinite as error:
                outcome, failure = None, error
                self._retreat_from(error)
                continue
            outcome = self._outcome()
            self._sampler.workers.progress.note = partial(running_estimate, outcome.mean, outcome.stderr)
            if (steps := self._best_coarsest()) > self._levels[0].steps:
                self._start_at(steps)
            elif not (self._want_scouted_levels() or self._want_more_paths() or self._want_finer_level(outcome)):
                return outcome
        if outcome is None:
            raise failure or ValueError(
                f"budget is {self._budget:,} path-steps, too few to try the levels out; give {self._owed():,} or more"
            )
        return outcome._replace(cost=self._spent)

    def _level(self, steps: int, is_coarsest: bool, wanted: int) -> _Level:
        cost = 2 * steps if is_coarsest else steps // 2 * self._coupled.steps_per_step
        return _Level(steps, is_coarsest, cost, wanted, self._coupled.walker.outputs)

    def _start_at(self, steps: int) -> None:
        """Make ``steps`` the coarsest grid, with at least two levels above it."""
        self._levels = [self._level(steps, True, _PILOT_PATHS), *(x for x in self._levels if x.steps > steps)]
        self._scouts = [scout for scout in self._scouts if scout.steps > steps]
        for level in self._levels[1:]:
            level.wanted = level.paths or level.wanted
        while len(self._levels) < 3 or self._levels[-1].steps < _MIN_FINEST_STEPS:
            self._add_level(_PILOT_PATHS)

    def _add_level(self, paths: int) -> None:
        """Add the next finer level, which the first scout becomes, and send scouts further on."""
        steps = 2 * self._levels[-1].steps
        level = self._scouts.pop(0) if self._scouts else self._level(steps, False, paths)
        level.wanted = paths
        self._levels.append(level)
        reach = max(4 * steps, _SCOUTED_STEPS, min(_SCOUTED_STEPS_PER_TIME * self._run.grid.span, _MAX_STEPS_FOR_TIME))
        while (finest := self._all[-1].steps) < reach:
            self._scouts.append(self._level(2 * finest, False, _SCOUT_PATHS))

    @property
    def _all(self) -> list[_Level]:
        return self._levels + self._scouts

    def _owed(self) -> int:
        return sum((level.wanted - level.paths) * level.cost for level in self._all)

    def _affordable(self, is_last_resort: bool) -> bool:
        """Cut the wanted paths down to the budget, and tell whether anything worth doing is left."""
        left, owed = self._budget - self._spent, self._owed()
        if owed <= left:
            return True
        if is_last_resort or not all(level.summary for level in self._all):
            return False
        for level in self._levels:
            level.wanted = level.paths + (level.wanted - level.paths) * left // owed
        return self._owed() > self._spent // 100

    def _sample_wanted(self) -> None:
        for level in self._all:
            if level.wanted > level.paths:
                self._spent += (level.wanted - level.paths) * level.cost
                summary = self._sampler.sample(self._prepared(self._run_of(level)))
                level.summary = level.summary.merged(summary) if level.summary else summary

    def _run_of(self, level: _Level) -> Run:
        """Each level has path indices of its own, and so noise of its own."""
        run, steps = self._run, level.steps if level.is_coarsest else level.steps // 2
        first = (2 * level.steps.bit_length() + level.is_coarsest) << 48
        grid = Grid(run.grid.start, run.grid.end, run.grid.span / steps, steps)
        process: Process = Mirrored(self._coupled.walker) if level.is_coarsest else self._coupled
        return replace(run, process=process, grid=grid, paths=range(first + level.paths, first + level.wanted))

    def _retreat_from(self, error: NotFinite) -> None:
        """Drop the grid on which paths failed, and all coarser ones: long steps can be unstable."""
        failed = next(level for level in self._all if level.wanted > level.paths)
        if failed.steps > _MAX_UNSTABLE_STEPS:
            raise error
        self._start_at(2 * failed.steps if failed.is_coarsest else failed.steps)

    def _best_coarsest(self) -> int:
        """Return the steps of the level from which the same error is reached at least cost."""
        coarsest, *finer = self._levels
        with np.errstate(all="ignore"):  # pairs are taken to gain as much further up as they do here
            gain = np.nan_to_num(coarsest.report().variance / coarsest.fine_variance, nan=1.0).clip(0.25, 1.0)
            up_to = np.cumsum([np.sqrt(level.report().variance.max() * level.cost) for level in self._levels])
            alone = [np.sqrt((gain * level.fine_variance).max() * 2 * level.steps) for level in finer]
        if not np.isfinite(up_to[-1]):
            return 2 * coarsest.steps
        # A tenth must be saved, since the samples of the dropped levels are lost.
        return self._levels[int(np.argmax([0.0, *(0.9 * up_to[1:] - alone)]))].steps

    def _variances(self) -> np.ndarray:
        """Return the variance of each level. A fine one may have missed its rare events, so it has a floor."""
        variances = np.array([level.report().variance for level in self._levels])
        for n in range(3, len(variances)):
            variances[n] = np.maximum(variances[n], variances[n - 1] / self._fastest_fall)
        return variances

    def _want_more_paths(self) -> bool:
        """Ask for the numbers of paths that reach the sampling error at least cost."""
        variances, costs = self._variances(), np.array([[level.cost] for level in self._levels], dtype=float)
        target = (_SAMPLING_SHARE * self._tol) ** 2
        if np.all((variances / [[level.paths] for level in self._levels]).sum(axis=0) <= target):
            return False
        with np.errstate(all="ignore"):
            best = 1.02 * (np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(axis=0) / target).max(axis=1)
        for level, paths in zip(self._levels, np.nan_to_num(best, nan=np.inf)):
            extra = min(paths, _MAX_GROWTH * level.paths) - level.paths
            level.wanted = level.paths + _MIN_EXTRA_PATHS * max(0, math.ceil(extra / _MIN_EXTRA_PATHS))
        return True

    def _want_finer_level(self, outcome: Outcome) -> bool:
        if np.all(outcome.bias <= _BIAS_SHARE * self._tol):
            return False
        self._add_level(_LATE_PILOT_PATHS)
        return True

    def _scouts_to_adopt(self) -> int:
        """Count the scouts up to the last whose differences matter and exceed the finest level's: they should fall."""
        reports = [level.report() for level in (self._levels[-1], *self._scouts)]
        sizes = [np.hypot(report.mean, np.sqrt(report.variance)) for report in reports]
        threshold = np.maximum(sizes[0], _BIAS_SHARE * self._tol / 4)
        return max((n for n, size in enumerate(sizes) if np.any(size > threshold)), default=0)

    def _want_scouted_levels(self) -> bool:
        count = self._scouts_to_adopt()
        for _ in range(count):
            self._add_level(_LATE_PILOT_PATHS)
        return count > 0

    def _outcome(self) -> Outcome:
        reports = [level.report() for level in self._levels]
        means = np.array([report.mean for report in reports])
        errors = np.sqrt(self._variances() / [[report.paths] for report in reports])
        bias = np.array([_bias(*columns) for columns in zip(means[1:].T, errors[1:].T)])
        scouted = [scout.report() for scout in self._scouts]
        bias = np.maximum(bias, sum(np.maximum(abs(r.mean) - 3 * np.sqrt(r.variance / r.paths), 0) for r in scouted))
        stderr = np.sqrt((errors**2).sum(axis=0))
        converged = bool(np.all(np.hypot(stderr, bias) <= self._tol)) and not self._scouts_to_adopt()
        is_constant = not any(level.fine_variance.any() for level in self._levels)
        return Outcome(means.sum(axis=0), stderr, bias, self._spent, converged, reports, is_constant)


def _bias(means: np.ndarray, errors: np.ndarray) -> float:
    """
    Return the size of the differences beyond the finest level, summed as a geometric series.

    They are taken to halve from level to level, unless the last clearly measured ones fall more slowly.
    """
    clear = np.flatnonzero(np.abs(means) > 4 * errors)[-3:]
    order = -np.polyfit(clear, np.log2(np.abs(means[clear])), 1)[0] if len(clear) == 3 else 1.0
    factor = 2 ** min(max(order, 0.5), 1.0)
    return max(abs(means[-1]), abs(means[-2]) / factor) / (factor - 1)
