"""
The exact likelihood of a linear model whose start holds one random variable that is not normal.

As a function of that variable, the likelihood of a series is a bell. Kalman's filter, with a normal stand-in for the
variable, tells its centre and its width. One integral then puts the true law in the place of the stand-in.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .contract import Filtered, Readings

#: The filter cannot tell a variance that is this share of another from 0.
_RESOLVED = 1e-9

#: A stand-in that is too wide to resolve a bell is moved there and narrowed, at most so often.
_MAX_PASSES = 8

#: The tanh-sinh rule on the interval from 0 to 1, which bears a pole of the density at an end.
_NODES = np.linspace(-5.5, 5.5, 133)
_SHARES = expit(math.pi * np.sinh(_NODES))
_WEIGHTS = (_NODES[1] - _NODES[0]) * math.pi * np.cosh(_NODES) * _SHARES * _SHARES[::-1]

#: An integral is cut at these distances from the centre of a bell, in its standard deviations.
_CUTS = np.array([-10.0, -3.0, 0.0, 3.0, 10.0])


class Variable(NamedTuple):
    """
    Programs of ``p``. ``outline`` gives its mean, its variance, and its least and greatest values.

    ``law`` gives the log density at ``y``; or, if it ``is_choice``, the values and then their probabilities.
    """

    outline: Program
    law: Program
    is_choice: bool


class Mixture:
    """A ``Likelihood``. The parameters of ``inner`` end with the mean and the standard deviation of the stand-in."""

    error = 0.0

    def __init__(self, inner: Any, variable: Variable, readings: Readings) -> None:
        self._inner, self._variable, self._firsts = inner, variable, np.flatnonzero(readings.is_first)

    def _matched(self, p: np.ndarray) -> np.ndarray:
        mean, variance, *_ = evaluate(self._variable.outline, p=p)
        return np.array([*p, mean, np.sqrt(variance)], float)

    @np.errstate(all="ignore")
    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return terms whose sum over each series is its log-likelihood."""
        mean, sd = self._matched(p)[-2:]
        for left in reversed(range(_MAX_PASSES)):
            terms, above, below = (self._inner.terms(np.append(p, [mean + n * sd, sd])) for n in (0, 1, -1))
            if not (np.isfinite(terms).all() and sd > 0):
                return terms
            # The curvature is the share of the stand-in's variance in the sum of that and the bell's.
            share, slope = (np.add.reduceat(own, self._firsts) for own in (2 * terms - above - below, above - below))
            is_felt = share > _RESOLVED
            share, slope = share[is_felt], slope[is_felt]
            centres, widths = mean + sd * slope / share / 2, sd * np.sqrt((1 / share - 1).clip(_RESOLVED))
            if not left or np.all(share < 1 - 100 * _RESOLVED):
                break
            nearer = max(centres.std(), 10 * widths.min(), widths.max() / 1000, 1e-6 * abs(centres).max())
            if nearer > sd / 2:
                break
            mean, sd = centres.mean(), nearer
        stand_in = _log_bell(centres, mean, np.hypot(sd, widths))
        true = self._averaged(p, centres[:, None], widths[:, None])
        terms = terms.copy()
        terms[self._firsts[is_felt]] += np.where((share > 1 - _RESOLVED) & (true < -1e4), -math.inf, true - stand_in)
        return terms

    def _averaged(self, p: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return the logarithm of the mean of each bell over the true law."""
        if self._variable.is_choice:
            values, chances = np.reshape(evaluate(self._variable.law, p=p), (2, -1))
            return logsumexp(np.log(chances) + _log_bell(values, centres, widths), axis=1)
        mean, variance, low, high = evaluate(self._variable.outline, p=p)
        share, sd = variance / (variance + widths**2), np.sqrt(variance)
        bells = (centres, widths), (mean + 0 * centres, sd), (mean + share * (centres - mean), widths * np.sqrt(share))
        cuts = np.sort(np.hstack([centre + width * _CUTS for centre, width in bells]), axis=1).clip(low, high)
        cuts[:, 0], cuts[:, -1] = (end if math.isfinite(end) else cuts[:, n] for n, end in ((0, low), (-1, high)))
        total = np.full(len(cuts), -math.inf)
        for start, length in zip(cuts.T[:, :, None], np.diff(cuts).T[:, :, None]):
            z = start + length * _SHARES
            density = evaluate(self._variable.law, t=[0.0], y=[z], p=p)[0]
            parts = np.log(length * _WEIGHTS) + density + _log_bell(z, centres, widths)
            total = np.logaddexp(total, logsumexp(np.where(parts < math.inf, parts, -math.inf), axis=1))
        return total

    def refine(self, p: np.ndarray) -> bool:
        """Refine the filter."""
        return bool(self._inner.refine(self._matched(p)))

    def filtered(self, p: np.ndarray) -> Filtered:
        """Return the best linear estimates of the states, and their residuals."""
        return self._inner.filtered(self._matched(p))


def _log_bell(z: Any, centre: Any, width: np.ndarray) -> np.ndarray:
    return -0.5 * ((z - centre) / width) ** 2 - np.log(math.sqrt(2 * math.pi) * width)
