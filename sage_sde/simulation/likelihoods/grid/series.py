"""
Transitions over short gaps, from a series in the gap.

In Lamperti's variable y the noise is 1, and the drift is some mu. By Girsanov's theorem the density is a Gaussian times
exp(integral of mu dy) times the mean of exp(-integral of V dt) over a Brownian bridge, where V = (mu^2 + mu')/2. The
logarithm of that mean is summed by its cumulants. A Chebyshev series gives y, V and its derivatives at the readings.
This holds in the far tails too, and its cost does not grow as the gap shrinks, where that of a mesh does.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ...forward.field import Field

DEGREES = (16, 24, 36, 54)


@cache
def _calculus(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return Chebyshev's points, and matrices from values there to coefficients, to slopes and to an integral's."""
    points = chebyshev.chebpts1(degree)
    table = chebyshev.chebvander(points, degree - 1)
    fit = np.linalg.inv(table)
    return points, np.vstack([fit, np.zeros(degree)]), table[:, :-1] @ chebyshev.chebder(fit), chebyshev.chebint(fit)


class Series:
    """Transitions from the first row of ``u`` to the second, within a range on which the model is smooth."""

    def __init__(self, u: np.ndarray, gap: np.ndarray, ends: tuple[float, float], degree: int) -> None:
        self._middle, self._half, self._degree, self._gap = sum(ends) / 2, (ends[1] - ends[0]) / 2, degree, gap
        readings, places = np.unique(u.ravel(), return_inverse=True)
        self._source, self._target = places.reshape(2, -1)
        self._table = np.ascontiguousarray(chebyshev.chebvander((readings - self._middle) / self._half, degree).T)

    def _coefficients(self, field: Field) -> np.ndarray:
        """Return the Chebyshev series of y, the integral of mu, the logarithm of the noise, mu, V, and V's slopes."""
        points, fit, slope, integral = _calculus(self._degree)
        drift, D = field.along(0, 0.0, [self._middle + self._half * points])
        noise = np.sqrt(2 * D) / self._half

        def by_y(values: np.ndarray) -> np.ndarray:
            return noise * (slope @ (values - values[0]))

        mu = drift / self._half / noise - by_y(np.log(noise)) / 2
        values = [np.log(noise * self._half), mu, (mu * mu + by_y(mu)) / 2]
        for _ in range(4):
            values.append(by_y(values[-1]))
        return np.vstack([np.array([1 / noise, mu / noise]) @ integral.T, np.array(values) @ fit.T])

    def is_resolved(self, field: Field) -> bool:
        """Tell whether the Chebyshev series have converged."""
        sizes = abs(self._coefficients(field)[[0, 1, 2]])
        return bool((sizes[:, -4:].max(axis=1) < 1e-10 * np.maximum(sizes[:, 1:].max(axis=1), 1.0)).all())

    def _at_ends(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        values = self._coefficients(field) @ self._table
        return values.take(self._source, axis=1), values.take(self._target, axis=1)

    def solve(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """Return the log densities in u, and the size of the last terms of their series."""
        (before, after), t = self._at_ends(field), self._gap
        d, work, _, _, _, dV1, dV2, dV3, _ = after - before
        V, V1, V2, V3, V4 = (after[4:] + before[4:]) / 2
        # Hermite's rule gives the means along the straight line from the values at its ends.
        mean = V - d * dV1 / 10 + d * d * V2 / 60
        slope, bend = V1 - d * dV2 / 10 + d * d * V3 / 60, V2 - d * dV3 / 10 + d * d * V4 / 60
        tt = t * t
        third = (d * bend) ** 2 / 1440 - V4 / 240
        last = [tt * bend * bend / 360, tt * slope * V3 / 120, -tt * t * slope * slope * bend / 240]
        bridge = -t * mean - tt * bend / 12 + tt * t * (slope * slope / 24 + third) + tt * sum(last)
        error = tt * sum(map(abs, last)) + t * abs(V4) * (tt + d**4 / 4) / 1000
        return work + bridge - after[2] - (d * d / t + np.log(2 * np.pi * t)) / 2, error

    def residuals(self, field: Field) -> np.ndarray:
        """Return the noise that carries each source to its target, which is standard normal to second order."""
        before, after = self._at_ends(field)
        return (after[0] - before[0] - self._gap * (after[3] + before[3]) / 2) / np.sqrt(self._gap)
