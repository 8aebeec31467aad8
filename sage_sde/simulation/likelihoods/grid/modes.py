"""Transitions of a model that does not depend on the time, from the eigenvectors of its chain, which serve all gaps."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import logsumexp, ndtri

from ...forward.axes import REFLECT
from ...forward.chains import Chain, closed
from ...forward.field import Field
from ...forward.meshes import WIDTH, Mesh, Stencil

#: Modes are left out once they have decayed by this power of e, against the slowest.
_DECAY = 30.0

#: A sum is lost to rounding if it is below this share of the sizes of its terms.
_LOST = 1e-7

_DRIVER = {"lapack_driver": "stemr", "check_finite": False}


def chain_of(field: Field, mesh: Mesh, level: int) -> Chain:
    """Return the chain of a model that does not depend on the time."""
    return closed(*field.along(0, 0.0, [mesh.faces(level)]), mesh.nodes(level), mesh.ends).chain()


def _slowest(diagonal: np.ndarray, beside: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues within ``width`` of the least, and their vectors, good to each one's own size."""
    highest = width
    while True:
        rates, vectors = eigh_tridiagonal(diagonal, beside, select="v", select_range=(-width, highest), **_DRIVER)
        if len(rates) and highest - rates[0] > 0.9 * width:
            return rates, vectors
        highest = rates[0] + width if len(rates) else 4 * highest


class Modes:
    """Transitions on one level of a mesh. Densities are those of u, times D at the target."""

    def __init__(self, mesh: Mesh, level: int, u: np.ndarray, gap: np.ndarray) -> None:
        source, target = u
        self._mesh, self._level, self._gap, self._u = mesh, level, gap, target
        size, first, second = len(mesh.nodes(level)), mesh.stencil(level, source), mesh.stencil(level, target)
        self._source, self._target, self._pairs = first.matrix(size), second.matrix(size), None
        if np.ptp(gap) <= 1e-9 * gap[0] and size <= 4 * len(gap):  # one table of all pairs of nodes is the cheaper
            places = first.places[:, :, None] * size + second.places[:, None, :]
            weights = first.weights[:, :, None] * second.weights[:, None, :]
            self._pairs = Stencil(places.reshape(-1, WIDTH**2), weights).matrix(size**2)

    def _decomposed(self, field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray, Chain]:
        """Return the rates, the modes over the root of the weights, half the potential, and the chain."""
        chain = chain_of(field, self._mesh, self._level)
        leaving = np.append(chain.up, 0.0) + np.append(0.0, chain.down)
        if not leaving.max() * self._gap.min() < 1e100:
            raise FloatingPointError
        first, last = int(chain.up[0] == 0), len(leaving) - int(chain.down[-1] == 0)
        beside = -np.sqrt(chain.up * chain.down)[first : last - 1]
        rates, vectors = _slowest(leaving[first:last], beside, _DECAY / self._gap.min())
        modes = np.zeros((len(leaving), len(rates)))
        modes[first:last] = vectors / np.sqrt(chain.weight[first:last, None])
        return rates, modes, np.append(0.0, np.cumsum(chain.odds)) / 2, chain

    def solve(self, field: Field) -> np.ndarray:
        """Return the log densities, with NaN for those that rounding has taken."""
        try:
            rates, modes, potential, _ = self._decomposed(field)
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(len(self._gap), math.nan)
        excess = rates - rates[0]
        if self._pairs is not None:
            sums = self._pairs @ ((modes * np.exp(-excess * self._gap[0])) @ modes.T).ravel()
        else:
            decays = np.exp(-np.outer(self._gap, excess))
            sums = np.einsum("nk,nk,nk->n", self._source @ modes, self._target @ modes, decays)
        sizes = np.sqrt(modes**2 @ np.exp(-excess * self._gap.min()))
        sums[sums < _LOST * abs((self._source @ sizes) * (self._target @ sizes))] = math.nan
        return np.log(sums) - rates[0] * self._gap + self._target @ potential - self._source @ potential

    def residuals(self, field: Field) -> np.ndarray:
        """Return the normal scores of the targets, among the paths that are not absorbed."""
        rates, modes, potential, chain = self._decomposed(field)
        shares = (self._source @ modes) * np.exp(-np.outer(self._gap, rates - rates[0]))
        masses = modes * (chain.weight * np.exp(potential - potential.max()))[:, None]
        stencil = self._mesh.stencil(self._level, self._u, of_faces=True).matrix(len(masses) - 1)
        below = (shares * (stencil @ np.cumsum(masses, axis=0)[:-1])).sum(axis=1)
        above = (shares * (stencil @ np.cumsum(masses[::-1], axis=0)[-2::-1])).sum(axis=1)
        return normal_scores(below, above)


def normal_scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the normal variables that have these odds of lying below and above."""
    return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above) / (below + above))


class Stationary:
    """Readings from the stationary law, on one level of a mesh."""

    def __init__(self, mesh: Mesh, level: int, target: np.ndarray) -> None:
        self._mesh, self._level, self._u, self._target = mesh, level, target, mesh.stencil(level, target)

    def _potential(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        chain = chain_of(field, self._mesh, self._level)
        potential = np.append(0.0, np.cumsum(chain.odds))
        exists = all(end.kind == REFLECT for end in self._mesh.ends) and chain.up[0] > 0 and chain.down[-1] > 0
        return potential - (logsumexp(potential, b=chain.weight) if exists else math.nan), chain.weight

    def solve(self, field: Field) -> np.ndarray:
        """Return the log densities."""
        return self._target(self._potential(field)[0])

    def residuals(self, field: Field) -> np.ndarray:
        """Return the normal scores."""
        potential, weight = self._potential(field)
        masses, stencil = np.exp(potential) * weight, self._mesh.stencil(self._level, self._u, of_faces=True)
        return normal_scores(stencil(np.cumsum(masses)[:-1]), stencil(np.cumsum(masses[::-1])[-2::-1]))
