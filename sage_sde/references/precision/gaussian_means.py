"""The mean of a function of one or two normal variables, by quadrature."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .quadrature import integrals

#: Beyond the last of these, the normal density is below the least double.
_EDGES = np.array([0, 2, 4, 6, 9, 14, 24, 37.5])
_TOLERANCE, _MOST_POINTS = 1e-13, 2**22


def gaussian_mean(
    function: Callable[..., np.ndarray], mean: Sequence[float], covariance: Sequence[float], landmarks: Sequence[float]
) -> float:
    """``covariance`` lists a matrix row by row. Near ``landmarks``, a function of one variable may vary quickly."""
    spread, edges = np.sqrt(max(covariance[0], 0.0)), np.r_[-_EDGES[:0:-1], _EDGES]
    if len(mean) == 1:
        steps = np.r_[0, 4.0 ** -np.arange(20), -(4.0 ** -np.arange(20))]
        near = np.ravel([(mark - mean[0]) / spread + steps for mark in landmarks]) if spread else np.zeros(0)
        edges = np.unique(np.r_[edges, near[abs(near) < _EDGES[-1]]])
        return float(_means(lambda _, z: function(mean[0] + spread * z), edges, 1, _TOLERANCE)[0])
    along = covariance[1] / spread if spread else 0.0
    across = np.sqrt(max(covariance[3] - along**2, 0.0))

    def given_first(_: np.ndarray, first: np.ndarray) -> np.ndarray:
        x, y = mean[0] + spread * first, mean[1] + along * first
        return _means(lambda k, z: function(x[k], y[k] + across * z), edges, len(first), 10 * _TOLERANCE)

    return float(_means(given_first, edges, 1, 1000 * _TOLERANCE)[0])


def _means(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray, count: int, tolerance: float
) -> np.ndarray:
    def weighted(k: np.ndarray, z: np.ndarray) -> np.ndarray:
        return function(k, z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return integrals(weighted, edges, count, tolerance, _MOST_POINTS)
