"""The mean of a function of one or two normal variables, by quadrature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .quadrature import OutOfRange, Unsettled, integrals

#: Beyond the last of these, the normal density is below the least double.
_EDGES = np.array([0, 2, 4, 6, 9, 14, 24, 37.5])
_TOLERANCE, _MOST_POINTS = 1e-13, 2**22
_MOST_POLES = 1000
#: Smaller numbers have lost digits to underflow.
_LEAST = 1e-290
#: Where the bulk of a mean is looked for, in standard deviations, for one variable and for two.
_SEARCHED = {1: np.arange(-5000.0, 5001), 2: np.arange(-300.0, 301, 2)}

_Function = Callable[..., Any]


def gaussian_mean(
    function: _Function, mean: Sequence[float], covariance: Sequence[float], marks: Sequence[float]
) -> float:
    """``covariance`` lists a matrix row by row. Near the ``marks``, a function of one variable may vary quickly."""
    law, edges = _Law(mean, covariance, marks), np.r_[-_EDGES[:0:-1], _EDGES]

    def weighted(*z: np.ndarray) -> np.ndarray:
        return function(*law.at(*z)) * np.exp(-sum(u * u for u in z) / 2)

    found = law.integral(weighted, [edges] * len(mean), _TOLERANCE)
    grid = [axis.ravel() for axis in np.meshgrid(*[edges] * len(mean))]
    if not np.all(abs(weighted(*grid))[np.abs(grid).max(axis=0) == _EDGES[-1]] <= _TOLERANCE * abs(found)) and found:
        raise OutOfRange("the far tails count")
    return found


def mean_by_logarithms(
    function: _Function, mean: Sequence[float], covariance: Sequence[float], marks: Sequence[float]
) -> tuple[float, float]:
    """Return m and e for the mean m exp(e), given the sign of a function and the logarithm of its size."""
    law, line = _Law(mean, covariance, marks), _SEARCHED[len(mean)]

    def weighted(*z: np.ndarray, top: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        sign, logarithm = function(*law.at(*z))
        return sign, logarithm - sum(u * u for u in z) / 2 - top

    grid = [axis.ravel() for axis in np.meshgrid(*[line] * len(mean))]
    heights = weighted(*grid)[1]
    top = float(heights.max())
    peaks = [np.unique(axis[heights > top - 50]) for axis in grid]
    if not np.isfinite(top) or any(abs(peak).max() == line[-1] for peak in peaks):
        raise Unsettled("an integrand is not finite")

    def scaled(*z: np.ndarray) -> np.ndarray:
        sign, logarithm = weighted(*z, top=top)
        return sign * np.exp(logarithm)

    edges = [np.unique(np.r_[peak[::2], peak[0] - _EDGES, peak[-1] + _EDGES]) for peak in peaks]
    return law.integral(scaled, edges, _TOLERANCE * max(10, abs(top) / 10)), top


class _Law:
    """One or two normal variables, as functions of independent standard ones."""

    def __init__(self, mean: Sequence[float], covariance: Sequence[float], marks: Sequence[float]) -> None:
        self._mean, self._marks, self._spread = mean, marks, np.sqrt(max(covariance[0], 0.0))
        if len(mean) > 1:
            self._along = covariance[1] / self._spread if self._spread else 0.0
            self._across = np.sqrt(max(covariance[3] - self._along**2, 0.0))

    def at(self, first: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
        seconds = (self._mean[1] + self._along * first + self._across * z for z in others)
        return [self._mean[0] + self._spread * first, *seconds]

    def integral(self, weighted: _Function, edges: Sequence[np.ndarray], tolerance: float) -> float:
        """Integrate over the standard variables, and divide by the constant of their density."""
        if len(edges) == 1:
            steps = np.r_[0, 4.0 ** -np.arange(20), -(4.0 ** -np.arange(20))]
            near = np.ravel([(mark - self._mean[0]) / self._spread + steps for mark in self._marks if self._spread])
            cuts = np.unique(np.r_[edges[0], near[(edges[0][0] < near) & (near < edges[0][-1])]])

            def without_poles(_: np.ndarray, z: np.ndarray) -> np.ndarray:
                """A logarithm may be infinite on a mark itself, which holds no probability."""
                values = weighted(z)
                for k in np.flatnonzero(~np.isfinite(values))[:_MOST_POLES] if len(near) else ():
                    values[k] = 0 if abs(near[:: len(steps)] - z[k]).min() < 1e-9 else values[k]
                return values

            return float(integrals(without_poles, cuts, 1, tolerance, _MOST_POINTS)[0] / np.sqrt(2 * np.pi))

        def given_first(_: np.ndarray, first: np.ndarray) -> np.ndarray:
            def inner(k: np.ndarray, z: np.ndarray) -> np.ndarray:
                return weighted(first[k], z)

            return integrals(inner, edges[1], len(first), 10 * tolerance, _MOST_POINTS, _LEAST)

        return float(integrals(given_first, edges[0], 1, 1000 * tolerance, _MOST_POINTS)[0] / (2 * np.pi))
