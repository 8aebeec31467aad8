"""What pilot paths tell of the error of a difference."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .bundles import combined
from .stencils import Estimator, Names, Shift

#: The values of pilot paths under each shift, with the axes (path, expression).
Values = Mapping[tuple[Shift, Names], np.ndarray]

#: Where nothing is random, a share of the derivative that is error enough; and the share of a value that is rounding.
_PRECISION, _ROUNDING = 1e-7, 1e-14

#: A law that moves by r standard deviations gives an error of about r^2/15, as a digital payoff does. Beyond the
#: second number, nothing is presumed.
_CURVATURE, _FAR = 1 / 15, 1.2

#: A mean square is known if it rests on so many paths.
_HITS = 20

#: A doubled shift multiplies the mean square change of a path by 4, or by 2 if paths jump. This is too little.
_LEAST_GROWTH = 1.5

#: A path bends if its check is this share of the spread of the estimate. The second share of all paths is many.
_BENT, _MANY = 0.1, 0.25

#: Copies have parted if their difference has this share of their variance.
_PARTED = 0.7


class Trial(NamedTuple):
    """
    An estimator on the pilot: its ``samples``, its ``bias``, and the ``floor`` below which a bias means nothing.

    ``misfit`` is the largest ratio of bias to what is allowed, and the law of some expression has moved by ``move``.
    It ``is_coarse`` if many paths bend or jump within its reach, or if they have ceased to change. A wider one could
    then reach over what the variable does to the mean, and its error would shrink with the width, as its checks do.
    ``proved`` is the part of each check that noise cannot explain. It ``has_parted`` if the copies of a path have
    little left in common, though their law may have hardly moved.
    """

    estimator: Estimator
    samples: np.ndarray
    bias: np.ndarray
    floor: np.ndarray
    misfit: float
    move: float
    is_coarse: bool
    is_noisy: bool
    proved: np.ndarray
    has_parted: bool

    @property
    def width(self) -> float:
        """That of the first difference."""
        return self.estimator.differences[0].width

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean of the samples."""
        return self.samples.std(axis=0) / math.sqrt(len(self.samples))

    @property
    def hints_at_kink(self) -> bool:
        """Whether the even check stands out. For a smooth mean it is of higher order than the other."""
        return bool(np.any(self.proved[1:] > self.proved[0]))

    def refutes(self, wider: Trial) -> bool:
        """Tell whether a wider difference has passed over something, such as whole periods of a wave."""
        return bool(np.any(self.proved > 3 * (wider.bias + wider.error + wider.floor))) or not self.bears_out(wider)

    def differs_from(self, other: Trial) -> bool:
        """Tell whether the slope on another side is plainly another."""
        return not self._has_mean_of(other.samples, other.bias + other.floor)

    def bears_out(self, wider: Trial) -> bool:
        """
        Tell whether a wider difference has the same mean. A leap may have passed the widths that show a bias.

        The jumps that the wider one meets are rarer and larger in this one, whose samples may have missed them all.
        """
        ratio = wider.width / self.width
        spread = np.minimum((wider.samples - self.samples).std(axis=0), wider.samples.std(axis=0))
        unseen = spread * math.sqrt(ratio / len(self.samples))
        return self._has_mean_of(wider.samples, wider.bias + wider.floor + unseen)

    def confirms(self, along: np.ndarray) -> bool:
        """Tell whether derivatives along the same paths have this mean and spread. In chaos they have neither."""
        if self.misfit > 1 or not np.isfinite(along).all():  # at a kink of the mean, they give one of its slopes
            return False
        if not self.is_noisy:
            return True
        least, most = np.sort([along.std(axis=0), self.samples.std(axis=0)], axis=0)
        return self._has_mean_of(along, 0.0) and bool(np.all(most <= 2 * least + 3 * self.bias + 10 * self.floor))

    def _has_mean_of(self, samples: np.ndarray, bias: np.ndarray | float) -> bool:
        gap, slack = samples - self.samples, 3 * (self.bias + bias) + 10 * self.floor
        return bool(np.all(abs(gap.mean(axis=0)) <= 4 * gap.std(axis=0) / math.sqrt(len(gap)) + slack))


@np.errstate(all="ignore")
def tried(estimator: Estimator, values: Values, paths: int, is_rate: bool) -> Trial | None:
    """Return the trial of an estimator for a run of so many paths; nothing if its squares overflow."""
    shifts = dict.fromkeys([estimator.origin, *estimator.shifts[1:]])
    copies = np.array([values[shift, estimator.along] for shift in shifts])
    samples, checks = combined(estimator.value, values), np.array([combined(c, values) for c in estimator.checks])
    size, spread, move = abs(samples.mean(axis=0)), samples.std(axis=0), _move(copies, is_rate)
    rounding = _ROUNDING * abs(copies).mean(axis=1).max(axis=0)
    floor = size * _PRECISION + rounding * sum(map(abs, estimator.value.values()))
    seen, error = abs(checks.mean(axis=1)), checks.std(axis=1) / math.sqrt(len(samples))
    presumed = np.where(move > _FAR, np.inf, _CURVATURE * size * move**2)
    bias = np.maximum((seen - 2.5 * error).max(axis=0), np.minimum(seen[0] + 2 * error[0], presumed))
    misfit = float(np.max(bias / (spread / math.sqrt(paths) + floor + 1e-300)))
    bends = checks[0] - checks[0].mean(axis=0)
    is_bent = (bends.std(axis=0) > _BENT * spread + floor) & _rests_on(_MANY * len(samples), bends)
    is_coarse = bool(np.any(is_bent | _is_saturated(estimator, values, rounding)))
    is_noisy = any(np.ptp(values[shift, ()], axis=0).any() for shift in estimator.shifts)
    proved = (seen - 4 * error - 10 * floor).clip(0)
    parted = bool(np.any((copies - copies[0]).var(axis=1) > _PARTED * copies.var(axis=1).max(axis=0) + rounding**2))
    trial = Trial(estimator, samples, bias, floor, misfit, float(move.max()), is_coarse, is_noisy, proved, parted)
    return trial if math.isfinite(misfit + trial.move) else None


def _move(copies: np.ndarray, is_rate: bool) -> np.ndarray:
    """
    Return by how many standard deviations the mean of any copy, or its standard deviation, has left the first's.

    Under the shift of a rate, a few large jumps can multiply the spread while the law has hardly changed.
    """
    means, spreads = copies.mean(axis=1), copies.std(axis=1)
    unit = np.maximum(spreads.max(axis=0), 1e-3 * abs(means).max(axis=0)) + 1e-300
    is_known = _rests_on(_HITS, copies[0] - means[0]) & (not is_rate)
    return np.maximum(abs(means - means[0]), is_known * math.sqrt(2) * abs(spreads - spreads[0])).max(axis=0) / unit


def _is_saturated(estimator: Estimator, values: Values, rounding: np.ndarray) -> np.ndarray:
    """Tell whether paths change hardly more under twice the shifts."""
    origin = values[estimator.origin, estimator.along]
    near, far = (
        np.sum([(values[shift, estimator.along] - origin) ** 2 for shift in shifts], axis=0)
        for shifts in map(estimator.corners, (1, 2))
    )
    is_real = _rests_on(_HITS, np.sqrt(near)) & (near.mean(axis=0) > (100 * rounding) ** 2)
    return is_real & (far.mean(axis=0) < _LEAST_GROWTH * near.mean(axis=0))


def _rests_on(paths: float, deviations: np.ndarray) -> np.ndarray:
    """Tell whether more than so many paths share a mean square."""
    squares = (deviations / abs(deviations).max(axis=0)) ** 2
    return squares.sum(axis=0) ** 2 > paths * (squares**2).sum(axis=0)
