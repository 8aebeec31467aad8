"""
Choose the widths of differences, on pilot paths.

The wider a difference, the less it scatters, and the more surely it sees a jump. So the widest is taken whose error
of order 2 is within the sampling error that the run will have. Extrapolation then takes that error off.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from .bundles import combined
from .stencils import Estimator, Names, Shift

#: The values of the pilot paths that an estimator reads, with the axes (path, expression); none if there are none.
Pilot = Callable[[Estimator], Mapping[tuple[Shift, Names], np.ndarray] | None]

#: Where nothing is random, a share of the derivative that is error enough; and the share of a value that is rounding.
_PRECISION, _ROUNDING = 1e-7, 1e-14

#: A law that moves by r standard deviations gives an error of about r^2/15, as a digital payoff does. Beyond the
#: second number, nothing is presumed. A width stops growing at the third.
_CURVATURE, _FAR, _ENOUGH = 1 / 15, 1.2, 0.6

#: A standard deviation is known if it rests on so many paths.
_HITS = 30

_MAX_LEAP, _MAX_TRIALS = 32.0, 24

#: A one-sided difference scatters as much as a central one that is so many halvings narrower.
_ONE_SIDED_HALVINGS = 3


class Terms(NamedTuple):
    """A run will have so many ``paths``. Widths lie between ``least`` and ``most``, by name."""

    paths: float
    least: Mapping[str, float]
    most: Mapping[str, float]


class Trial(NamedTuple):
    """
    An estimator on the pilot: its ``samples``, its ``bias``, and the ``floor`` below which a bias means nothing.

    ``misfit`` is the largest ratio of bias to what is allowed. The law of some expression has moved by ``move``.
    """

    estimator: Estimator
    samples: np.ndarray
    bias: np.ndarray
    floor: np.ndarray
    misfit: float
    move: float
    is_noisy: bool

    def confirms(self, along: np.ndarray) -> bool:
        """Tell whether derivatives along the same paths have this mean and spread. In chaos they have neither."""
        if not (np.isfinite(along).all() and self.is_noisy):
            return bool(np.isfinite(along).all())
        gap, slack = along - self.samples, 3 * self.bias + 10 * self.floor
        spreads = np.sort([along.std(axis=0), self.samples.std(axis=0)], axis=0)
        is_near = abs(gap.mean(axis=0)) <= 4 * gap.std(axis=0) / math.sqrt(len(gap)) + slack
        return bool(np.all(is_near & (spreads[1] <= 2 * spreads[0] + slack)))


class Search:
    """The search for one derivative."""

    def __init__(self, pilot: Pilot, terms: Terms) -> None:
        self._pilot, self._terms = pilot, terms

    def best(self, first: Estimator) -> Trial | None:
        """Return the trial of the best multiple of some first widths; nothing if no shift can be run."""
        trial = self._on_any_side(first)
        trial = self._widened(trial) if trial and trial.misfit <= 1 else self._narrowed(first, trial)
        if trial and any(each.side for each in trial.estimator.differences):
            central = trial.estimator._replace(
                differences=tuple(d._replace(side=0) for d in trial.estimator.differences)
            )
            narrower = (self.tried(central.scaled(0.5**n)) for n in range(1, _ONE_SIDED_HALVINGS + 1))
            return next((each for each in narrower if each and each.misfit <= 1), trial)
        return trial

    def over_stairs(self, estimator: Estimator, count: float) -> Trial | None:
        """
        Return the trial of widths that span ``count`` stairs, unless noise smooths the stairs away.

        Where a path passes a switch a step earlier, its value jumps. A narrow difference would give the slope of one
        stair, which is not that of the flight.
        """
        trial = self._on_any_side(estimator)
        if not (trial and (values := self._pilot(trial.estimator))):
            return None
        error = abs(trial.samples.mean(axis=0)) / count
        height = error * math.prod(each.width**each.order for each in estimator.differences)
        is_bare = values[(), estimator.along].std(axis=0) <= height
        return trial._replace(floor=trial.floor + error) if np.any(is_bare & (height > 0)) else None

    def _widened(self, first: Trial) -> Trial:
        trial, most = first, _MAX_LEAP
        for _ in range(_MAX_TRIALS):
            if trial.move >= _ENOUGH or most < 2:
                break
            leap = max(2.0, _power_below(min(most, _ENOUGH / 2 / max(trial.move, 1e-9))))
            wider = self._on_any_side(trial.estimator.scaled(leap))
            trial, most = (wider, most) if wider and wider.misfit <= 1 else (trial, leap / 2)
        return trial if trial.move else first

    def _narrowed(self, estimator: Estimator, first: Trial | None) -> Trial | None:
        """At a kink of the mean the error does not fall, until rounding hides it. Then the widest trial stands."""
        trial, failed = first, [first] if first else []
        for _ in range(_MAX_TRIALS):
            leap = _power_below(min(_MAX_LEAP, max(2.0, math.sqrt(trial.misfit)))) if trial else 4.0
            estimator = estimator.scaled(1 / leap)
            if (trial := self._on_any_side(estimator)) and trial.misfit <= 1:
                is_stalled = len(failed) > 2 and np.any(
                    (10 * trial.floor > failed[-1].bias)
                    & (100 * failed[-1].bias > failed[0].bias + failed[0].floor)
                    & (failed[0].bias > failed[0].floor)
                )
                return failed[0] if is_stalled else trial
            failed += [trial] if trial else []
        return failed[0] if failed else None

    def _on_any_side(self, estimator: Estimator) -> Trial | None:
        for sides in sorted(product((0, 1, -1), repeat=len(estimator.differences)), key=np.count_nonzero):
            differences = tuple(each._replace(side=side) for each, side in zip(estimator.differences, sides))
            if trial := self.tried(estimator._replace(differences=differences)):
                return trial
        return None

    def tried(self, estimator: Estimator) -> Trial | None:
        """Return the trial of an estimator, if its widths are allowed and its shifts can be run."""
        terms = self._terms
        if not all(terms.least[each.name] <= each.width <= terms.most[each.name] for each in estimator.differences):
            return None
        if (values := self._pilot(estimator)) is None:
            return None
        copies = np.array([values[shift, estimator.along] for shift in estimator.shifts])
        samples, checks = combined(estimator.value, values), np.array([combined(c, values) for c in estimator.checks])
        size, move = abs(samples.mean(axis=0)), _move(copies)
        is_noisy = any(np.ptp(values[shift, ()], axis=0).any() for shift in estimator.shifts)
        rounding = _ROUNDING * abs(copies).mean(axis=1).max(axis=0) * sum(map(abs, estimator.value.values()))
        floor = size * _PRECISION + rounding
        seen, error = abs(checks.mean(axis=1)), checks.std(axis=1) / math.sqrt(len(samples))
        presumed = np.where(move > _FAR, np.inf, _CURVATURE * size * move**2)
        bias = np.maximum((seen - 2.5 * error).max(axis=0), np.minimum(seen[0] + 2 * error[0], presumed))
        misfit = bias / (samples.std(axis=0) / math.sqrt(terms.paths) + floor + 1e-300)
        return Trial(estimator, samples, bias, floor, float(misfit.max()), float(move.max()), is_noisy)


def _move(copies: np.ndarray) -> np.ndarray:
    """Return by how many standard deviations the mean of any copy, or its standard deviation, has left the first's."""
    means, spreads = copies.mean(axis=1), copies.std(axis=1)
    unit = np.maximum(spreads.max(axis=0), 1e-3 * abs(means).max(axis=0)) + 1e-300
    squares = ((copies[0] - means[0]) / unit) ** 2
    is_known = squares.sum(axis=0) ** 2 > _HITS * (squares**2).sum(axis=0)
    return np.maximum(abs(means - means[0]), is_known * math.sqrt(2) * abs(spreads - spreads[0])).max(axis=0) / unit


def _power_below(number: float) -> float:
    """Widths are powers of 2, so that trials share their shifts."""
    return 2.0 ** math.floor(math.log2(number))
