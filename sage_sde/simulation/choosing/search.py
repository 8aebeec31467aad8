"""Find how fine one way of stepping has to be."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engines.run import Run
from .trials import Trial
from .ways import COUNTED_PATHS, Plans, Way, step_seconds

#: The share of the tolerance that is aimed at, and the share below which a coarser run is worth trying.
_AIM, _WASTEFUL = 0.85, 0.5

#: A larger error follows no order.
RESOLVED = 0.25

_LEAST_ORDER = 0.25

#: The factors between one trial and the next: while errors follow no order, and at most.
_STRIDE, _LEAP = 4, 16

# Nominal seconds: what a trial may take, or else its share of the run; one that is better foretold than made;
# and a run that is not worth making cheaper.
_TRIAL, _TRIAL_SHARE, _LONG_TRIAL, _QUICK_RUN = 0.02, 0.04, 0.2, 0.05

#: The fineness of the first trial. Very long steps can agree with each other by passing over all that happens.
FIRST = 1000


def is_resolved(run: Run) -> bool:
    """Tell whether the steps of a run are short enough for its error to follow an order."""
    with np.errstate(all="ignore"):
        return Trial(run, _TRIAL).error < RESOLVED


class Outlook(NamedTuple):
    """A fineness, with its error, and the steps and nominal seconds that a path takes. ``trial`` is the nearest."""

    fineness: int
    error: float
    steps: float
    seconds: float
    trial: Trial


class Search:
    """
    The trials of one ``way``, for a run of so many ``paths``.

    Those of other ways may show that it needs ``steps_for_noise`` or ``stable_steps``.
    """

    def __init__(self, plans: Plans, way: Way, paths: int, tol: float) -> None:
        self.way, self._plans, self._paths, self._tol = way, plans, max(paths, COUNTED_PATHS), tol
        self.steps_for_noise = self.stable_steps = 0.0
        self.trials: dict[int, Trial] = {}
        self.try_out(plans.rounded(FIRST))

    def try_out(self, fineness: int) -> Outlook:
        """Run the pilots of a fineness, unless they have been run."""
        if fineness not in self.trials:
            run = self._plans.run_of(self.way, fineness)
            seconds = max(_TRIAL, _TRIAL_SHARE * self._paths * run.grid.steps * step_seconds(run))
            trial = Trial(run, seconds, self.at(fineness).steps if self.trials else math.inf, bool(self.way.tail))
            self.trials = dict(sorted({**self.trials, fineness: trial}.items()))
        return self.at(fineness)

    def at(self, fineness: float) -> Outlook:
        """Return what the trials foretell of a fineness."""
        fineness = self._plans.rounded(fineness)
        known = max((n for n in self.trials if n <= fineness), default=min(self.trials))
        trial, ratio = self.trials[known], fineness / known
        steps = trial.steps * ratio
        seconds = steps * step_seconds(trial.run, ratio)
        return Outlook(fineness, trial.error / ratio**self.order, steps, seconds, trial)

    @property
    def finest(self) -> Outlook:
        """The finest that has been tried."""
        return self.at(max(self.trials))

    @property
    def spent(self) -> float:
        """The nominal seconds of all its trials."""
        return sum(trial.spent * step_seconds(trial.run) for trial in self.trials.values())

    @property
    def measured_order(self) -> float | None:
        """The order at which the error fell lately, if it follows one."""
        *coarser, last = self.trials
        before = next((n for n in reversed(coarser) if last >= 1.9 * n), None)
        if before is None or not 0 < self.trials[last].error < RESOLVED or not 0 < self.trials[before].error < 1:
            return None
        return math.log(self.trials[before].error / self.trials[last].error) / math.log(last / before)

    @property
    def order(self) -> float:
        """The order to count on."""
        claimed, measured = self.way.method.strong_order or 1.0, self.measured_order
        if measured is None:
            return _LEAST_ORDER if self._is_stuck else claimed
        # In a smooth model, a low order is the chance of a few sensitive pilots.
        least = min(claimed, 1.0) if self.trials[max(self.trials)].is_smooth else _LEAST_ORDER
        return min(max(measured, least), claimed + 0.5)

    @property
    def _is_stuck(self) -> bool:
        """Whether the error is large for a reason that no shorter step will soon remove."""
        last = self.trials[max(self.trials)]
        return last.error >= RESOLVED and last.is_rough

    @property
    def is_slow(self) -> bool:
        """Whether the error falls as it does at a wall, a root or a reset, or in noise that is too fast."""
        if self.steps_for_noise > self.finest.steps:
            return True
        is_low = self.measured_order is not None and self.measured_order < 0.75
        return self._is_stuck or (is_low and not self.finest.trial.is_smooth)

    def _passed(self) -> int | None:
        """Return the least fineness from which on all trials met the tolerance."""
        failed = max((n for n, trial in self.trials.items() if trial.error > self._tol), default=0)
        return next((n for n in self.trials if n > failed), None)

    def outlook(self) -> Outlook:
        """Return the fineness that is known or expected to meet the tolerance."""
        if passed := self._passed():
            return self.at(passed)
        last = self.finest
        has_order = last.error < RESOLVED or self._is_stuck
        gain = (last.error / (_AIM * self._tol)) ** (1 / self.order) if has_order else self._leap_in_the_dark
        return self.at(last.fineness * max(gain, 1.2, max(self.steps_for_noise, self.stable_steps) / last.steps))

    @property
    def _leap_in_the_dark(self) -> float:
        """An explicit step may be unstable, and right when a little shorter. An implicit one has a long way to go."""
        return _LEAP if self.way.method._is_implicit else _STRIDE

    def next_trial(self) -> int | None:
        """Return the fineness to try next, or ``None`` if the outlook stands."""
        outlook, last = self.outlook(), self.finest
        if self._passed():
            return self._coarser(outlook)
        is_long = outlook.trial.price * outlook.seconds > _LONG_TRIAL
        is_foretold = is_long and self.measured_order and outlook.fineness <= _LEAP * last.fineness
        if outlook.fineness == last.fineness or (is_foretold and outlook.error <= self._tol):
            return None
        if is_long and last.error < RESOLVED and outlook.fineness > 2 * _STRIDE * last.fineness:
            return self._plans.rounded(min(outlook.fineness / _STRIDE, _LEAP * last.fineness))
        return min(outlook.fineness, self._plans.rounded(_LEAP * last.fineness))

    def _coarser(self, passed: Outlook) -> int | None:
        """The error of an implicit step may hardly grow with its length, so that is not foretold but tried."""
        is_implicit, failed = self.way.method._is_implicit, self._floor(passed)
        if passed.error > (1.0 if is_implicit else _WASTEFUL) * self._tol or passed.seconds * self._paths < _QUICK_RUN:
            return None
        foretold = passed.fineness * (passed.error / (_AIM * self._tol)) ** (1 / max(self.order, 1.5))
        least = 0.0 if is_implicit else max(foretold, passed.fineness / _LEAP)
        fineness = self._plans.rounded(max(least, math.sqrt(failed * passed.fineness)))
        return fineness if 1.2 * fineness < passed.fineness and fineness not in self.trials else None

    def _floor(self, passed: Outlook) -> int:
        return max((n for n in self.trials if n < passed.fineness), default=1)

    def promise(self) -> float:
        """Return the fewest nominal seconds that a path may turn out to take."""
        outlook, last = self.outlook(), self.finest
        if self.next_trial() is None:
            return outlook.seconds
        if self._passed():
            return self.at(self._floor(outlook)).seconds
        if self.measured_order is None and last.error < RESOLVED and not (self.steps_for_noise or self.stable_steps):
            best_order = max(self.order, self.way.method.deterministic_order or 0.0)  # as where the noise is weak
            return self.at(last.fineness * (outlook.fineness / last.fineness) ** (self.order / best_order)).seconds
        return outlook.seconds

    def finest_within(self, is_affordable: Callable[[Outlook], bool]) -> Outlook:
        """Return the finest that is affordable, to within a fifth; or else the coarsest there is."""
        fineness = float(self._plans.least)
        while fineness < self._plans.most and is_affordable(self.at(1.2 * fineness)):
            fineness *= 1.2
        return self.at(fineness)
