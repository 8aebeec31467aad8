"""
Choose the widths of differences, on pilot paths.

The wider a difference, the less it scatters, and the more surely it sees a jump. So the widest is taken whose error
of order 2 is within the sampling error that the run will have. Extrapolation then takes that error off.
Two far narrower ones must agree with it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .stencils import Estimator
from .trials import Trial, Values, tried

#: A width stops growing once the law of an expression has moved by so many standard deviations.
_ENOUGH = 0.6

_MAX_LEAP, _MAX_TRIALS = 32.0, 20

#: A one-sided difference scatters as much as a central one that is so many halvings narrower.
_ONE_SIDED_HALVINGS = 3

#: The shares of a width that must agree with it. No period of a wave fits all three.
_WITNESSES = (math.exp(-2), math.pi**-4)


class Limits(NamedTuple):
    """
    The widths that a variable allows. Up to the ``safe`` one, its own size vouches that the mean is smooth.

    One that ``is_at_zero`` begins with a tiny width. If even that is coarse, as in chaos, the paths tell no scale.
    """

    least: float
    safe: float
    most: float
    is_at_zero: bool
    is_rate: bool
    is_whole: bool


class Search:
    """The search for one derivative, for a run of so many ``paths``. ``pilot`` gives nothing for impossible shifts."""

    def __init__(self, pilot: Callable[[Estimator], Values | None], paths: int, limits: Mapping[str, Limits]) -> None:
        self._pilot, self._paths, self._limits = pilot, paths, limits
        self._is_always_coarse, self._trials = False, dict[Estimator, Trial | None]()

    def best(self, first: Estimator) -> Trial | None:
        """Return the trial of the best multiple of some first widths; nothing if no shift can be run."""
        trial = self._widest(first)
        for _ in range(_MAX_TRIALS):
            if not (trial and trial.misfit <= 1 and (witness := self._witness_against(trial))):
                return trial
            trial = witness if self._is_fine(witness) else self._narrowed(witness.estimator, witness)
        return trial

    def may_be_at_kink(self, best: Trial) -> bool:
        """Tell whether no width fits, or the best one may fit only because its noise hides a kink."""
        near = (each for each in self._trials.values() if each and each.width <= 8 * best.width)
        return best.misfit > 1 or any(each.hints_at_kink for each in near)

    def beside(self, first: Estimator, offset: float) -> Trial | None:
        """Return the best trial that begins at a tiny offset and leads away from the value, if one fits."""
        (difference,) = first.differences
        side = difference._replace(side=1 if offset > 0 else -1, centre=offset)
        trial = self.best(first._replace(differences=(side,)))
        return trial if trial and trial.misfit <= 1 else None

    def _witness_against(self, trial: Trial) -> Trial | None:
        if any(limits.is_whole for limits in self._limits.values()):
            return None
        narrower = (self._tried(trial.estimator.scaled(share)) for share in _WITNESSES)
        return next((each for each in narrower if each and each.refutes(trial)), None)

    def _widest(self, first: Estimator) -> Trial | None:
        trial = self._on_any_side(first)
        is_tiny = all(self._limits[each.name].is_at_zero for each in first.differences)
        self._is_always_coarse = bool(is_tiny and trial and trial.is_coarse and trial.move < _ENOUGH / 8)
        trial = self._widened(trial) if trial and self._fits(trial) else self._narrowed(first, trial)
        if trial and not first.origin and any(each.side for each in trial.estimator.differences):
            central = trial.estimator.on_sides([0] * len(first.differences))
            narrower = (self._tried(central.scaled(0.5**n)) for n in range(1, _ONE_SIDED_HALVINGS + 1))
            return next((each for each in narrower if each and self._fits(each)), trial)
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
        is_bare = np.max([own.std(axis=0) for (_, key), own in values.items() if key == estimator.along], 0) <= height
        return trial._replace(floor=trial.floor + error) if np.any(is_bare & (height > 0)) else None

    def _fits(self, trial: Trial) -> bool:
        """Beyond the safe widths, half the width must not be coarse, and a parameter must still do little to paths."""
        if trial.misfit > 1:
            return False
        is_safe = all(each.width <= self._limits[each.name].safe for each in trial.estimator.differences)
        if not is_safe and trial.has_parted and all(own.safe and not own.is_rate for own in self._limits.values()):
            return False
        if is_safe or self._is_always_coarse or not trial.is_coarse:
            return True
        return not (self._tried(trial.estimator.scaled(0.5)) or trial).is_coarse

    def _is_fine(self, trial: Trial) -> bool:
        """Where a wider one has failed, one that still moves the law far may fit by chance."""
        return self._fits(trial) and not (trial.is_coarse and trial.move > _ENOUGH)

    def _widened(self, first: Trial) -> Trial:
        """If only wider shifts change a trial path, the whole run may yet see what the last one does."""
        trial, most, is_felt = first, _MAX_LEAP, bool(first.samples.any())
        for _ in range(_MAX_TRIALS):
            if trial.move >= _ENOUGH or most < 2:
                break
            leap = _leap(min(most, _ENOUGH / 2 / max(trial.move, 1e-9)))
            wider = self._on_any_side(trial.estimator.scaled(leap))
            is_felt = is_felt or bool(wider and wider.is_noisy and wider.samples.any())
            trial, most = (wider, most) if wider and self._fits(wider) and trial.bears_out(wider) else (trial, leap / 2)
        return trial if is_felt or trial.samples.any() else first

    def _narrowed(self, estimator: Estimator, first: Trial | None) -> Trial | None:
        trial, failed = first, [first] if first else []
        for _ in range(_MAX_TRIALS):
            least = 8.0 if len(failed) > 2 else 2.0
            estimator = estimator.scaled(1 / _leap(max(least, math.sqrt(trial.misfit)) if trial else 4.0))
            if (trial := self._on_any_side(estimator)) and self._is_fine(trial):
                return failed[0] if _has_stalled(failed, trial) else trial
            failed += [trial] if trial else []
        return failed[0] if failed else None

    def _on_any_side(self, estimator: Estimator) -> Trial | None:
        if estimator.origin:
            return self._tried(estimator)
        sides = sorted(product((0, 1, -1), repeat=len(estimator.differences)), key=np.count_nonzero)
        return next(filter(None, (self._tried(estimator.on_sides(own)) for own in sides)), None)

    def _tried(self, estimator: Estimator) -> Trial | None:
        limits = self._limits
        if not all(limits[each.name].least <= each.width <= limits[each.name].most for each in estimator.differences):
            return None
        if estimator not in self._trials:
            values, is_rate = self._pilot(estimator), all(each.is_rate for each in limits.values())
            self._trials[estimator] = tried(estimator, values, self._paths, is_rate) if values else None
        return self._trials[estimator]


def _has_stalled(failed: Sequence[Trial], last: Trial) -> bool:
    """At a kink of the mean the error does not fall, until rounding hides it."""
    if len(failed) < 3:
        return False
    first, before = failed[0], failed[-1]
    return bool(np.any((first.bias > first.floor) & (100 * before.bias > first.bias) & (10 * last.floor > before.bias)))


def _leap(factor: float) -> float:
    """Widths differ by powers of 2, so that trials share their shifts."""
    return 2.0 ** math.floor(math.log2(min(max(factor, 2.0), _MAX_LEAP)))
