"""A law at one time: as weighted points at the start, and as masses on the nodes of a mesh from then on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from .axes import ABSORB, EDGE, Axis
from .field import Field
from .meshes import Mesh

#: A function of the states, each an array, which broadcast against each other.
Function = Callable[[Sequence[np.ndarray]], np.ndarray]

#: So many points, in order and of unequal weight, are a table of a continuous law.
_TABLE = 10_000


class Cloud(NamedTuple):
    """Weighted points, with a row for each state or coordinate."""

    points: np.ndarray
    weights: np.ndarray

    def quantiles(self, k: int, probabilities: np.ndarray) -> np.ndarray:
        """Return those of one row."""
        order = self.points[k].argsort()
        totals = np.cumsum(self.weights[order])
        return self.points[k][order[np.minimum(totals.searchsorted(probabilities * totals[-1]), len(order) - 1)]]

    def thinned(self, count: int) -> Cloud:
        """Return about so many points of equal weight with much the same law, and with the same mean."""
        totals = np.cumsum(self.weights)
        points = self.points[:, totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])]
        return Cloud(points, np.full(count, 1 / count))

    @property
    def is_table(self) -> bool:
        """Whether the points are the quantiles of a continuous law of one state, in order."""
        steps = np.diff(self.points[0])
        is_ordered = (steps >= 0).all() or (steps <= 0).all()
        return bool(len(self.points) == 1 and len(steps) >= _TABLE and is_ordered and np.ptp(self.weights))

    def _in_cells(self, edges: np.ndarray) -> Cloud:
        """Return a table as one point in each cell. Its own points would beat against the nodes of a fine mesh."""
        u, places = np.unique(self.points[0], return_inverse=True)
        weights = np.bincount(places, self.weights)
        shares = np.cumsum(weights) - weights / 2
        shares[[0, -1]] = 0.0, 1.0
        edges = np.union1d(edges.clip(u[0], u[-1]), u[[0, -1]])
        return Cloud((edges[None, 1:] + edges[:-1]) / 2, np.diff(PchipInterpolator(u, shares)(edges)))

    def on(self, meshes: tuple[Mesh, ...], level: int, field: Field) -> Snapshot:
        """Share each point among the nodes around it, so that the means of smooth functions are kept."""
        is_table = self.is_table and not meshes[0].is_ring
        (points, weights), shares = self._in_cells(meshes[0].nodes(level + 2)) if is_table else self, []
        for mesh, u, axis in zip(meshes, points, field.axes):
            u = mesh.base[0] + (u - mesh.base[0]) % axis.period if mesh.is_ring else np.clip(u, *mesh.base[[0, -1]])
            distinct, rows = np.unique(u, return_inverse=True)
            shares.append(mesh.stencil(level, distinct).matrix(len(mesh.nodes(level)))[rows])
        last = shares[-1].multiply(weights[:, None])
        masses = (shares[0].T @ last).toarray() if len(meshes) == 2 else np.asarray(last.sum(axis=0))[0]
        for k, mesh in enumerate(meshes):
            _join_ends(np.moveaxis(masses, k, 0), mesh)
        return Snapshot(meshes, level, np.zeros(len(meshes)), masses)


def _join_ends(masses: np.ndarray, mesh: Mesh) -> None:
    if mesh.is_ring:
        masses[0] += masses[-1]
        masses[-1] = 0.0


def between(masses: np.ndarray, mesh: Mesh, level: int, points: np.ndarray) -> np.ndarray:
    """
    Return the mass below the first point, between each two, and above the last, along the first axis.

    The distribution function is interpolated from the faces. It is summed from the nearer end, so tails keep their
    digits, and whatever the end nodes hold beyond a smooth density stays at the ends.
    """
    stencil = mesh.stencil(level, np.clip(points, *mesh.base[[0, -1]]), of_faces=True)
    forward, backward = np.cumsum(masses, axis=0), np.cumsum(masses[::-1], axis=0)[::-1]
    below, above, total = stencil(forward[:-1]), stencil(backward[1:]), forward[-1:]
    is_under, is_over = points < mesh.base[0], points > mesh.base[-1]
    below[is_under], above[is_under], below[is_over], above[is_over] = 0.0, total, total, 0.0
    below, above = np.concatenate([0 * total, below, total]), np.concatenate([total, above, 0 * total])
    return np.where(abs(below[1:]) < abs(above[:-1]), np.diff(below, axis=0), -np.diff(above, axis=0))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """
    Masses on one level of the meshes, which stand moved by ``shift``.

    Nodes at an end that absorbs or loses hold what has come there on this mesh. ``held`` has what was absorbed on
    earlier ones, in the states, and ``lost`` what was lost. ``sticks`` tells the singular ends that keep their mass.
    """

    meshes: tuple[Mesh, ...]
    level: int
    shift: np.ndarray
    masses: np.ndarray
    held: tuple[Cloud, ...] = ()
    lost: float = 0.0
    sticks: tuple[bool, bool] = (False, False)

    def nodes(self) -> list[np.ndarray]:
        """Return the coordinates of the nodes, shaped to broadcast against the masses."""
        return list(np.ix_(*(mesh.nodes(self.level) + shift for mesh, shift in zip(self.meshes, self.shift))))

    def line(self, k: int, side: int) -> tuple[slice, ...]:
        """Return the index of the nodes on one end of a coordinate."""
        return (*[slice(None)] * k, slice(-1, None) if side else slice(1))

    def _ends(self, *kinds: str) -> list[tuple[int, int]]:
        return [(k, n) for k, mesh in enumerate(self.meshes) for n, end in enumerate(mesh.ends) if end.kind in kinds]

    def inside(self, kinds: Sequence[str] = (ABSORB, EDGE)) -> np.ndarray:
        """Return the masses without those on ends of these kinds."""
        masses = self.masses.copy()
        for k, side in self._ends(*kinds):
            masses[self.line(k, side)] = 0.0
        return masses

    def settled(self, field: Field) -> Snapshot:
        """Return the same law, with nothing on the nodes that absorb or lose."""
        masses, held = self.masses.copy(), list(self.held)
        for k, side in self._ends(ABSORB):
            states = np.array(np.broadcast_arrays(*field.states(self.nodes())))
            states[k], line = self.meshes[k].ends[side].place, self.line(k, side)
            held.append(Cloud(states[(slice(None), *line)].reshape(len(states), -1), masses[line].ravel().copy()))
            masses[line] = 0.0
        inside = self.inside()
        return replace(self, masses=inside, held=tuple(held), lost=self.lost + float((masses - inside).sum()))

    @property
    def survival(self) -> float:
        """The mass that no wall has absorbed."""
        left = self.inside([ABSORB])
        absorbed = float((self.masses - left).sum() + sum(cloud.weights.sum() for cloud in self.held))
        return 1 - absorbed if absorbed < 0.5 else float(left.sum()) + self.lost

    def on(self, meshes: tuple[Mesh, ...], level: int, field: Field) -> Snapshot:
        """Return the same law on other meshes, which stand at rest."""
        if meshes == self.meshes and level == self.level and not self.shift.any():
            return self
        settled = self.settled(field)
        masses = settled.masses
        for k, (old, new, axis) in enumerate(zip(self.meshes, meshes, field.axes)):
            own, faces = np.moveaxis(masses, k, 0), new.faces(level) - self.shift[k]
            if new.is_ring and (self.shift[k] or not old.is_ring):
                turns = self._turns(k, axis)
                moved = np.sum([between(own, old, self.level, faces + turn) for turn in turns], axis=0)
                moved[0], moved[-1] = own.sum(axis=0) - moved[1:-1].sum(axis=0), 0.0
            else:
                _join_ends(moved := between(own, old, self.level, faces), new)
            masses = np.moveaxis(moved, 0, k)
        return Snapshot(meshes, level, np.zeros(len(meshes)), masses, settled.held, settled.lost)

    def _turns(self, k: int, axis: Axis) -> np.ndarray:
        """Return the multiples of the period by which the circle must move to cover the mesh."""
        first, last = (self.meshes[k].base[[0, -1]] + self.shift[k] - axis.low.place) // axis.period
        return axis.period * np.arange(first, last + 1)

    def density(self, axes: Sequence[Axis], u: Sequence[np.ndarray]) -> np.ndarray:
        """Return the density of the coordinates at some points, given as flat arrays."""
        table = self.masses
        for k in range(len(axes)):
            table = np.delete(np.cumsum(table, axis=k), -1, axis=k)
        first, *others = (self._reading(k, axis, each) for k, (axis, each) in enumerate(zip(axes, u)))
        if others:
            values = table[first[0][:, :, None], others[0][0][:, None, :]]
            return np.einsum("ni,nj,nij->n", first[1], others[0][1], values)
        from_above = -np.cumsum(self.masses[::-1])[-2::-1]
        values = np.where(table[first[0][:, :1]] < -from_above[first[0][:, :1]], table[first[0]], from_above[first[0]])
        return (first[1] * values).sum(axis=1)

    def _reading(self, k: int, axis: Axis, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places and the weights that give a density from the distribution function."""
        mesh = self.meshes[k]
        low, high = mesh.base[[0, -1]]
        u = u - self.shift[k]
        u = low + (u - low) % axis.period if axis.period else u
        stencil = mesh.stencil(self.level, np.clip(np.nan_to_num(u, nan=low), low, high), of_faces=True, slope=True)
        return stencil.places, stencil.weights * ((u >= low) & (u <= high))[:, None]

    def marginal(self, k: int) -> Snapshot:
        """Return the law of one of two coordinates, among the paths that still move."""
        return Snapshot(self.meshes[k : k + 1], self.level, self.shift[k : k + 1], self.inside().sum(axis=1 - k))

    def cloud(self) -> Cloud:
        """Return the nodes that paths are still moving on, with their masses."""
        points = np.array(np.broadcast_arrays(*self.nodes())).reshape(len(self.meshes), -1)
        return Cloud(points, np.maximum(self.inside(), 0.0).ravel())
