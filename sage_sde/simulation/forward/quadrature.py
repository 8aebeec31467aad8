"""Integrals against the masses on the mesh of one coordinate, with breaks at the features of the integrand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .meshes import Mesh
from .snapshots import between
from .tails import Tail

#: Takes a row of places for each line, with masses there. It returns their terms of a mean, of its size, and of 1.
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SIDES = np.array([-1.0, 1.0])


class Rule(NamedTuple):
    """
    Gauss's rule of some ``order``. Towards a feature, cells shrink by a ``ratio`` so many ``times``.

    That is done at poles, and at all features if there are at ``most`` so many. Within ``doubt`` of the power -1,
    a pole counts as too strong.
    """

    order: int
    ratio: float
    times: int
    most: int
    doubt: float


class Closure(NamedTuple):
    """
    The mass beyond an end of a mesh lies at ``place``, or else along a ``tail``.

    A stray one is only an error of the interpolation, and belongs to the last cell.
    """

    place: float
    tail: Tail | None = None
    is_stray: bool = False


@cache
def _gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


@cache
def _from_parts(order: int) -> np.ndarray:
    """Return the matrix that turns the masses in equal parts of a cell into the coefficients of a density."""
    powers = np.arange(1, order + 1)
    return np.linalg.inv(np.diff(np.linspace(0, 1, order + 1)[:, None] ** powers / powers, axis=0))


def reach_of(nodes: np.ndarray, ends: Sequence[Closure]) -> np.ndarray:
    """Return the nodes of a mesh with those of its tails."""
    return np.sort(np.concatenate([nodes, *(end.tail.nodes() for end in ends if end.tail)]))


class Spread:
    """Masses on the nodes, with a column for each line, as a density that is a polynomial in each cell."""

    def __init__(
        self, masses: np.ndarray, mesh: Mesh, level: int, shift: float, ends: Sequence[Closure], rule: Rule
    ) -> None:
        nodes, order = mesh.nodes(level), rule.order
        points = np.append(np.linspace(nodes[:-1], nodes[1:], order, endpoint=False, axis=1), nodes[-1])
        parts = between(masses, mesh, level, points)
        cells = parts[1:-1].reshape(len(nodes) - 1, order, -1) / np.diff(nodes)[:, None, None]
        self._coefficients = np.einsum("ij,cjl->ilc", _from_parts(order), cells)
        self._outer = [parts[0] + parts[-1], 0 * parts[0]] if mesh.is_ring else [parts[0], parts[-1]]
        for side in (side for side in (0, 1) if ends[side].is_stray):
            self._coefficients[0, :, -side] += self._outer[side] / np.diff(nodes)[-side]
        self._nodes, self._ends, self._rule = nodes + shift, ends, rule
        self._reach = reach_of(self._nodes, ends)

    def _density(self, u: np.ndarray) -> np.ndarray:
        nodes = self._nodes
        cell = (nodes.searchsorted(u) - 1).clip(0, len(nodes) - 2)
        share, values = (u - nodes[cell]) / np.diff(nodes)[cell], np.zeros(1)
        for row in self._coefficients[::-1]:
            values = values * share + (row[:, cell[0]] if len(u) == 1 else np.take_along_axis(row, cell, 1))
        for end, mass, is_beyond in zip(self._ends, self._outer, (u < nodes[0], u > nodes[-1])):
            if end.tail:
                values = np.where(is_beyond, mass[:, None] * end.tail.rate * end.tail.beyond(u), values)
        return values

    def integral(self, integrand: Integrand, features: np.ndarray, faint: float) -> np.ndarray:
        """Return the sums of the terms on each line. A pole with no more than a ``faint`` mass about it is left out."""
        rule, reach, count = self._rule, self._reach, len(features)
        edges, gaps, total = [np.tile(reach, (count, 1))], np.empty((count, 0, 2)), self._at_ends(integrand)
        if features.size:
            places = np.nan_to_num(features, nan=reach[0])[..., None]
            cells = 2 * np.interp(places, reach[1:], np.diff(reach))
            nearest = np.maximum(cells * rule.ratio**-rule.times, 1e-10 * abs(places))
            is_new = np.diff(features, prepend=-np.inf)[..., None] > 2 * nearest
            lengths, inside = self._at_poles(integrand, places, nearest, cells, is_new, faint)
            has_pole = lengths.any(axis=(0, 2))
            total, gaps = total + inside, (places + _SIDES * lengths)[:, has_pole]
            is_graded = has_pole | (np.size(has_pole) <= rule.most)
            offsets = nearest * (cells / nearest) ** np.linspace(0, 1, rule.times + 1)
            edges += [places[..., 0], *((places + sign * offsets)[:, is_graded].reshape(count, -1) for sign in _SIDES)]
        ends = np.sort(np.hstack(edges).clip(reach[0], reach[-1]))
        (points, weights), lengths = _gauss(rule.order), np.diff(ends)[:, :, None]
        u = (ends[:, :-1, None] + lengths * points).reshape(len(ends), -1)
        shares = (lengths * weights).reshape(u.shape)
        for low, high in gaps.transpose(1, 2, 0)[..., None]:
            shares[(u >= low) & (u <= high)] = 0.0
        return total + integrand(u, self._density(u) * shares).sum(axis=-1)

    def _at_poles(
        self,
        integrand: Integrand,
        places: np.ndarray,
        nearest: np.ndarray,
        cells: np.ndarray,
        is_new: np.ndarray,
        faint: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the length that a pole takes from the quadrature on each side of each place, and the terms of all."""
        rule, (low, high) = self._rule, self._reach[[0, -1]]
        distances = np.concatenate([nearest * rule.ratio ** np.arange(3), cells], axis=-1)
        u = places[..., None] + _SIDES[:, None] * distances[:, :, None]
        flat = u.clip(low, high).reshape(len(u), -1)
        masses = abs(self._density(flat)) * cells.repeat(8, axis=-1).reshape(flat.shape)
        values, sizes, mass = integrand(flat, masses).reshape(3, *u.shape)
        near, far = (np.log(sizes[..., n] / sizes[..., n + 1]) / np.log(rule.ratio) for n in (0, 1))
        is_infinite = np.isinf(sizes[..., 0])
        is_pole = is_new & (u[..., 2] > low) & (u[..., 2] < high) & (((far > 0.1) & (near > 0.9 * far)) | is_infinite)
        diverges = is_infinite | (near > 1 - rule.doubt)
        is_left_out = diverges & (mass[..., 0] < faint)
        inside = np.array([values, sizes, mass])[..., 0] * (nearest / cells)
        inside[:2] /= np.where(diverges, 0.0, 1 - near)
        # A divisor that rounds to 0 has lost its sign, which shows further off.
        inside[0] = np.where(is_infinite, np.copysign(np.inf, values[..., -1]), inside[0])
        lengths = np.where(is_left_out | is_infinite, cells, nearest) * is_pole
        return lengths, np.where(is_pole & ~is_left_out, inside, 0.0).sum(axis=(2, 3))

    def _at_ends(self, integrand: Integrand) -> np.ndarray:
        total = np.zeros((3, 1))
        for end, mass in zip(self._ends, self._outer):
            if end.tail:
                left = mass[:, None] * end.tail.beyond(end.tail.rungs[-1])
                terms = end.tail.rest(integrand(end.tail.rungs[None], left * np.ones(4)))
                total = total + np.where(np.isfinite(terms) | (left.sum() > 1e-12), terms, 0.0)
            elif not end.is_stray:
                total = total + integrand(np.array([[end.place]]), mass[:, None])[..., 0]
        return total
