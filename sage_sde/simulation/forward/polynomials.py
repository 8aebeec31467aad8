"""Galerkin's form of the Fokker-Planck equation on (-1, 1), in Legendre's polynomials."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, linalg, special

#: Chebyshev's points, on which coefficients are searched for narrow features.
PROBES = np.cos(np.linspace(0, np.pi, 8193))


def degree_of(values: np.ndarray) -> int:
    """Return the degree of a polynomial that matches rows of values at the ``PROBES``, nearly to rounding."""
    sizes = abs(fft.dct(values, 1))
    return int(np.nonzero(sizes > 1e-12 * sizes.max(axis=1, keepdims=True))[1].max(initial=0))


class Basis:
    """
    A law is given by the means of ``size`` polynomials, whose Legendre coefficients are the columns of ``tests``.

    The first ``count`` are orthonormal and vanish at the ends that absorb, so that their means are the coefficients
    of the density. Each of the others is orthogonal to those and is 1 at one such end, so its mean is the mass there.
    """

    def __init__(self, size: int, absorbs: tuple[bool, bool]) -> None:
        norms = np.sqrt(np.arange(size) + 0.5)
        at_ends = (np.array([[-1.0], [1.0]]) ** np.arange(size) * norms)[list(absorbs)]
        inner = linalg.qr(at_ends.T)[0][:, len(at_ends) :] if any(absorbs) else np.eye(size)
        self.tests = norms[:, None] * np.hstack([inner, at_ends.T @ np.linalg.inv(at_ends @ at_ends.T)])
        self.count, self.absorbs = size - len(at_ends), absorbs
        nodes, weights = special.roots_legendre(3 * size // 2)
        self.points, self.weights = np.r_[-1.0, nodes, 1.0], np.r_[0.0, weights, 0.0]
        table = legendre.legvander(self.points, size - 1)
        self._values = table @ self.tests[:, : self.count]
        slopes, bends = (table[:, :-n] @ legendre.legder(self.tests, n) for n in (1, 2))
        self._slopes, self._bends = slopes.T * self.weights, bends.T * self.weights
        self._bends[:, [0, -1]] = slopes[[0, -1]].T * [1, -1]  # what is left at a mirror of an integration by parts

    def operator(self, drift: np.ndarray, D: np.ndarray) -> np.ndarray:
        """Return the matrix that gives the rates of change of the means, for coefficients at the ``points``."""
        matrix = np.zeros(self.tests.shape)
        matrix[:, : self.count] = (self._slopes * drift + self._bends * D) @ self._values
        return matrix

    def means(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return those of weighted points."""
        return weights @ special.eval_legendre(np.arange(len(self.tests)), z[:, None]) @ self.tests

    def series(self, means: np.ndarray) -> np.ndarray:
        """Return the Legendre coefficients of the density."""
        return self.tests[:, : self.count] @ means[: self.count]

    def masses(self, means: np.ndarray) -> np.ndarray:
        """Return the density at the ``points``, times their weights."""
        return self.weights * (self._values @ means[: self.count])

    def on_ends(self, means: np.ndarray) -> np.ndarray:
        """Return the mass on the low end and on the high one."""
        masses = np.zeros((2, *means.shape[1:]))
        masses[list(self.absorbs)] = means[self.count :]
        return masses


basis_of = lru_cache(maxsize=12)(Basis)
