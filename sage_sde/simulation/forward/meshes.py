"""Nested grids of one coordinate, whose spacing changes smoothly, and interpolation on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from .axes import EDGE, PERIODIC, End

#: The number of points through which a polynomial is laid.
WIDTH = 6

#: A cell is longer than its neighbour by at most this share.
_GROWTH = 0.25

_OFFSETS = np.arange(WIDTH)
_OTHERS = np.array([np.delete(_OFFSETS, n) for n in _OFFSETS])

OPEN = End(math.nan, EDGE)


@dataclass(frozen=True, eq=False)
class Mesh:
    """
    Level 0 has the nodes ``base``, and each further level halves every cell.

    The nodes ``cuts``, which include the first and the last, part the mesh into stretches on which all is smooth.
    """

    base: np.ndarray
    cuts: np.ndarray
    ends: tuple[End, End]

    @classmethod
    def spaced(cls, u: np.ndarray, spacing: np.ndarray, pins: np.ndarray, ends: tuple[End, End]) -> Mesh:
        """Return a mesh over the points ``u`` with about that spacing at each, and with a node on every pin."""
        counted = cells_up_to(u, spacing)
        count = max(math.ceil(counted[-1]), 2 * WIDTH)
        nodes = np.interp(np.linspace(0, counted[-1], count + 1), counted, u)
        for _ in range(2):
            nodes[1:-1] += np.diff(nodes, 2) / 4
        places = np.concatenate([u[:1], np.sort(pins), u[-1:]])
        marks = np.interp(places, nodes, np.arange(count + 1))
        counts = np.maximum(np.ceil(np.diff(marks)), WIDTH).astype(int)
        curve, pieces = CubicSpline(np.arange(count + 1), nodes), [u[:1]]
        for first, last, n, low, high in zip(marks, marks[1:], counts, places, places[1:]):
            piece = curve(np.linspace(first, last, n + 1))
            pieces += [low + (piece[1:-1] - piece[0]) * ((high - low) / (piece[-1] - piece[0])), np.array([high])]
        return cls(np.concatenate(pieces), np.append(0, np.cumsum(counts)), ends)

    @property
    def cells(self) -> int:
        """Their number at level 0."""
        return len(self.base) - 1

    @property
    def is_ring(self) -> bool:
        """Whether the last node is the first again. The first then holds the mass of both."""
        return self.ends[0].kind == PERIODIC

    @cached_property
    def _curves(self) -> list[CubicSpline]:
        return [CubicSpline(np.arange(a, b + 1), self.base[a : b + 1]) for a, b in zip(self.cuts, self.cuts[1:])]

    @cached_property
    def _levels(self) -> dict[int, np.ndarray]:
        return {0: self.base}

    def nodes(self, level: int) -> np.ndarray:
        """Return the nodes of a level."""
        if level not in self._levels:
            parts = 2**level
            pieces = [curve(np.arange(curve.x[0], curve.x[-1], 1 / parts)) for curve in self._curves]
            self._levels[level] = np.concatenate([*pieces, self.base[-1:]])
        return self._levels[level]

    def finer(self, factor: float) -> Mesh:
        """Return a mesh of the same shape with so many times the cells."""
        counts = np.ceil(np.diff(self.cuts) * factor).astype(int)
        pieces = [curve(np.linspace(curve.x[0], curve.x[-1], n + 1)[:-1]) for curve, n in zip(self._curves, counts)]
        return Mesh(np.concatenate([*pieces, self.base[-1:]]), np.append(0, np.cumsum(counts)), self.ends)

    def faces(self, level: int) -> np.ndarray:
        """Return the middles of the cells, which part the masses of the nodes."""
        nodes = self.nodes(level)
        return (nodes[1:] + nodes[:-1]) / 2

    def stencil(self, level: int, u: np.ndarray, *, of_faces: bool = False, slope: bool = False) -> Stencil:
        """Return the interpolation from nodes or faces to ``u``, or that of a derivative. It reaches across no cut."""
        known = self.faces(level) if of_faces else self.nodes(level)
        stretch = self.base[self.cuts[1:-1]].searchsorted(u, "right")
        low, high = self.cuts[stretch] << level, (self.cuts[stretch + 1] << level) + (not of_faces)
        first = np.clip(known.searchsorted(u) - WIDTH // 2, low, high - WIDTH)
        points = known[_OFFSETS[:, None] + np.arange(len(known) - WIDTH + 1)]
        spans = points[-1] - points[0]
        below = ((points[:, None] - points[_OTHERS]) / spans).prod(axis=1).take(first, axis=1)
        gaps = (u - points.take(first, axis=1)) / spans[first]
        # The derivative of a polynomial is the imaginary part of its value a tiny step off the real line.
        above = _products(gaps + 1e-30j).imag * 1e30 / spans[first] if slope else _products(gaps)
        return Stencil(first[:, None] + _OFFSETS, np.ascontiguousarray((above / below).T))


def _products(factors: np.ndarray) -> np.ndarray:
    """Return for each row the product of all the others."""
    before, after = np.ones_like(factors), np.ones_like(factors)
    for n in range(1, len(factors)):
        before[n], after[-1 - n] = before[n - 1] * factors[n - 1], after[-n] * factors[-n]
    return before * after


@dataclass(frozen=True, eq=False)
class Stencil:
    """For each of some points, the ``places`` in a table that give its value, and their ``weights``."""

    places: np.ndarray
    weights: np.ndarray

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """Interpolate along the first axis."""
        return np.einsum("nk,nk...->n...", self.weights, table[self.places])

    def matrix(self, columns: int) -> sparse.csr_matrix:
        """Return it as a matrix, with a row for each point."""
        count, width = self.places.shape
        parts = self.weights.ravel(), self.places.ravel(), np.arange(count + 1) * width
        return sparse.csr_matrix(parts, shape=(count, columns))


def graded(u: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the largest spacing at the points ``u`` that is within the given one and changes slowly."""
    rise = _GROWTH * (u - u[spacing.argmin()])
    from_left = np.minimum.accumulate(spacing - rise) + rise
    from_right = np.minimum.accumulate((spacing + rise)[::-1])[::-1] - rise
    return np.maximum(np.minimum(from_left, from_right), spacing.min())


def cells_up_to(u: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the number of cells from the first point to each."""
    h = graded(u, spacing)
    return np.append(0.0, np.cumsum(2 * np.diff(u) / (h[1:] + h[:-1])))


def extrapolated(*levels: np.ndarray) -> np.ndarray:
    """Return Richardson's limit of the values of successive levels, whose errors are even powers of the spacing."""
    for power in range(1, len(levels)):
        levels = tuple(fine + (fine - coarse) / (4**power - 1) for coarse, fine in pairwise(levels))
    return levels[0]


def limit(values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the limit of the values of three levels, and the change from that of the first two."""
    best = extrapolated(*values[1:])
    return best, abs(best - extrapolated(*values[:2]))
