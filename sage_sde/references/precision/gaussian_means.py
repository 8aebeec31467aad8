"""The mean of a function of one or two normal variables, by quadrature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...codegen.graph import Graph
from ...codegen.program import Program
from .narrows import centres, narrows
from .quadrature import OutOfRange, Unsettled, integrals

#: Beyond the last of these, the normal density is below the least double.
_EDGES = np.array([0, 2, 4, 6, 9, 14, 24, 37.5])
_TOLERANCE, _MOST_POINTS = 1e-13, 2**22
#: A jump on the end of a panel would take many halvings, so it gets a thin panel of its own.
_BESIDE = 1e-12
_MOST_POLES = 1000
#: Smaller numbers have lost digits to underflow.
_LEAST = 1e-290
#: Where the bulk of a mean is looked for, in standard deviations, for one variable and for two.
_SEARCHED = {1: np.arange(-5000.0, 5001), 2: np.arange(-300.0, 301, 2)}

_Function = Callable[..., Any]


def gaussian_mean(function: _Function, law: NormalLaw) -> float:
    """Return the mean of a function of arrays."""
    edges = np.r_[-_EDGES[:0:-1], _EDGES]

    def weighted(*z: np.ndarray) -> np.ndarray:
        return function(*law.at(*z)) * np.exp(-sum(u * u for u in z) / 2)

    found = law.integral(weighted, [edges] * law.size, _TOLERANCE)
    grid = [axis.ravel() for axis in np.meshgrid(*[edges] * law.size)]
    if not np.all(abs(weighted(*grid))[np.abs(grid).max(axis=0) == _EDGES[-1]] <= _TOLERANCE * abs(found)) and found:
        raise OutOfRange("the far tails count")
    return found


def mean_by_logarithms(function: _Function, law: NormalLaw) -> tuple[float, float]:
    """Return m and e for the mean m exp(e), given the sign of a function and the logarithm of its size."""
    line = _SEARCHED[law.size]

    def weighted(*z: np.ndarray, top: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        sign, logarithm = function(*law.at(*z))
        return sign, logarithm - sum(u * u for u in z) / 2 - top

    grid = [axis.ravel() for axis in np.meshgrid(*[line] * law.size)]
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


class NormalLaw:
    """
    One or two normal variables, as functions of independent standard ones.

    ``covariance`` lists a matrix row by row. ``shape`` is the function whose narrow parts the integrals must not miss;
    if it has one variable, it may have a pole on the ``marks``.
    """

    def __init__(
        self, mean: Sequence[float], covariance: Sequence[float], marks: Sequence[float], shape: Program
    ) -> None:
        self._mean, self._marks, self._spread = mean, marks, np.sqrt(max(covariance[0], 0.0))
        self.size = len(mean)
        if self.size > 1:
            self._along = covariance[1] / self._spread if self._spread else 0.0
            self._across = np.sqrt(max(covariance[3] - self._along**2, 0.0))
        self._shape = shape

    def _shape_along(self, axis: int) -> Program:
        """Return the shape in the standard variables, with that of ``axis`` as the first input."""
        z = Graph().inputs("x", self.size, rank=1)
        values = self.at(*(z[::-1] if axis else z))
        return Program.of(self._shape.replay(lambda line: values[line.data[1]]))

    def at(self, first: Any, *others: Any) -> list[Any]:
        """Return the variables, given the standard ones."""
        seconds = (self._mean[1] + self._along * first + self._across * z for z in others)
        return [self._mean[0] + self._spread * first, *seconds]

    def integral(self, weighted: _Function, edges: Sequence[np.ndarray], tolerance: float) -> float:
        """Integrate over the standard variables, and divide by the constant of their density."""
        shape, ends = self._shape_along(0), edges[0][[0, -1]]
        if len(edges) == 1:
            steps = np.r_[0, 4.0 ** -np.arange(20), -(4.0 ** -np.arange(20))]
            near = np.ravel([(mark - self._mean[0]) / self._spread + steps for mark in self._marks if self._spread])
            cuts = np.unique(np.r_[edges[0], near, narrows(shape, *ends).place].clip(*ends))

            def without_poles(_: np.ndarray, z: np.ndarray) -> np.ndarray:
                """A logarithm may be infinite on a mark itself, which holds no probability."""
                values = weighted(z)
                for k in np.flatnonzero(~np.isfinite(values))[:_MOST_POLES] if len(near) else ():
                    values[k] = 0 if abs(near[:: len(steps)] - z[k]).min() < 1e-9 else values[k]
                return values

            return float(integrals(without_poles, cuts, 1, tolerance, _MOST_POINTS)[0] / np.sqrt(2 * np.pi))

        spots, across = centres(shape), self._shape_along(1)
        lines = narrows(shape, ends[0], ends[1], [np.unique(np.r_[0, spots[:, 1]])])
        cuts = np.unique(np.r_[edges[0], spots[:, 0], lines.edges(*ends)].clip(*ends))

        def given_first(_: np.ndarray, first: np.ndarray) -> np.ndarray:
            def inner(k: np.ndarray, z: np.ndarray) -> np.ndarray:
                return weighted(first[k], z)

            owner, place, _ = narrows(across, edges[1][0], edges[1][-1], [first])
            beside = np.r_[owner, owner], np.r_[place - _BESIDE, place + _BESIDE]
            return integrals(inner, edges[1], len(first), 10 * tolerance, _MOST_POINTS, _LEAST, beside)

        return float(integrals(given_first, cuts, 1, 1000 * tolerance, _MOST_POINTS)[0] / (2 * np.pi))
