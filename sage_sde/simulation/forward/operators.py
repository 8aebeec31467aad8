"""
The Fokker-Planck operator on the meshes of one or two coordinates, as rates at which nodes pass on their mass.

Along a coordinate the rates are those of :mod:`.chains`, or else central ones. The former add noise of their own where
the drift outweighs the true noise over a cell, as it does for a state that has none; the latter may be negative.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .axes import ABSORB, EDGE, End
from .chains import Chain, Solver, closed
from .field import Field
from .meshes import Mesh

#: The kinds of fluxes: those of a chain, central ones, and central ones whose ripples are damped.
FITTED, CENTRAL, DAMPED = "fitted", "central", "damped"

#: An old factorisation is corrected so many times at most, before a new one is made.
_MOST_CORRECTIONS = 7

_NODES_AT_ONCE = 8000

#: The factors of a plane mesh have narrow blocks, on which SuperLU's wide panels waste a third of its time.
_SUPERLU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}


class Stage(NamedTuple):
    """A time, with the place and the velocity of each mesh. There may be several, along the last axis."""

    t: np.ndarray
    shift: np.ndarray
    velocity: np.ndarray

    def chosen(self, key: Any) -> Stage:
        """Return one or some of several."""
        return Stage(self.t[key], *(each[(slice(None), *np.index_exp[key])] for each in self[1:]))


class Operator:
    """That of one level of some meshes, with a kind of ``fluxes`` for each."""

    def __init__(
        self, field: Field, meshes: Sequence[Mesh], level: int, fluxes: Sequence[str], accuracy: float
    ) -> None:
        self._field, self._meshes, self._fluxes, self._accuracy = field, meshes, fluxes, accuracy
        self._nodes, self._faces = [mesh.nodes(level) for mesh in meshes], [mesh.faces(level) for mesh in meshes]
        self._factors: tuple[float, Solver] | None = None
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self.sticks = False, False

    def solvers(self, stages: Stage, steps: np.ndarray) -> Iterator[Solver]:
        """Yield the inverse of 1 - step A for each stage. Among several, one factorisation may serve many."""
        if len(self._meshes) == 1:
            size = _NODES_AT_ONCE // len(self._nodes[0]) + 1
            batch = (
                self._rings if self._meshes[0].is_ring else self._chains if self._fluxes[0] == FITTED else self._bands
            )
            for first in range(0, len(steps), size):
                yield from batch(stages.chosen(np.s_[first : first + size, None]), steps[first : first + size])
            return
        for n, step in enumerate(steps.tolist()):
            matrix = self._matrix(stages.chosen(n), step)
            is_like = self._factors is not None and 0.7 < step / self._factors[0] < 1.4
            can_correct = is_like and len(steps) > 1
            yield partial(self._corrected, matrix, step) if can_correct else self._factorised(matrix, step)

    def _chains(self, stages: Stage, steps: np.ndarray) -> Iterator[Solver]:
        low, high = self._meshes[0].ends
        for step, *rows in zip(steps.tolist(), *self._chain(0, stages)):
            chain = Chain(*rows)
            self.sticks = _sticks(low, chain.up[0]), _sticks(high, chain.down[-1])
            yield chain.solver(step)

    def _bands(self, stages: Stage, steps: np.ndarray) -> Iterator[Solver]:
        """Yield solvers for the central rates of one coordinate, from LAPACK's storage of five diagonals."""
        bands = np.zeros((len(steps), len(self._nodes[0]), 7))
        for hop, rates in self._hops(0, stages).items():
            bands[:, :, 4 + hop] = -steps[:, None] * rates * self._moving
        bands[:, :, 4] = 1 - bands.sum(axis=2)
        return (_banded_solver(band, 2) for band in bands)

    def _rings(self, stages: Stage, steps: np.ndarray) -> Iterator[Solver]:
        """Yield solvers for a ring. With its nodes taken from either side in turn, its matrix has nine diagonals."""
        nodes = np.arange(count := len(self._nodes[0]) - 1)
        places = np.append(np.minimum(2 * nodes, 2 * (count - nodes) - 1), count)
        bands, order = np.zeros((len(steps), count + 1, 13)), places.argsort()
        for hop, rates in self._hops(0, stages).items():
            bands[:, places[:-1], 8 + places[(nodes + hop) % count] - places[:-1]] = -steps[:, None] * rates[:, :-1]
        bands[:, :, 8] = 1 - bands.sum(axis=2)
        for band in bands:
            yield partial(_reordered, _banded_solver(band, 4), order, places)

    @cached_property
    def _moving(self) -> np.ndarray:
        """It is 1 at the nodes that pass mass on."""
        moving = np.ones([len(each) for each in self._nodes])
        for k, mesh in enumerate(self._meshes):
            for side, end in enumerate(mesh.ends):
                np.moveaxis(moving, k, 0)[-side] *= end.kind not in (ABSORB, EDGE) and not (side and mesh.is_ring)
        return moving

    def _factorised(self, matrix: sparse.coo_matrix, step: float) -> Solver:
        packed = matrix.tocsc()
        packed.eliminate_zeros()
        self._factors = step, splu(packed, **_SUPERLU).solve
        return self._factors[1]

    def _corrected(self, matrix: sparse.coo_matrix, step: float, masses: np.ndarray) -> np.ndarray:
        assert self._factors
        solve, last = self._factors[1], np.inf
        solution = solve(masses)
        for _ in range(_MOST_CORRECTIONS):
            change = solve(masses - matrix @ solution)
            solution += change
            if (size := abs(change).sum()) < self._accuracy:
                return solution
            if size > last / 2:
                break
            last = size
        return self._factorised(matrix, step)(masses)

    def _coefficients(self, k: int, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift against the mesh and D, in the middles of the cells along ``k``, which comes last."""
        u = [(self._faces[n] if n == k else each[:, None]) + stage.shift[n] for n, each in enumerate(self._nodes)]
        drift, D = self._field.along(k, stage.t, u)
        if not np.isfinite(total := drift + D).all():
            place = [np.broadcast_to(x, D.shape)[~np.isfinite(total)][0] for x in self._field.states(u)]
            t = np.broadcast_to(stage.t, D.shape)[~np.isfinite(total)][0]
            raise ValueError(
                f"the drift or the noise is not finite and real at the state {', '.join(f'{x:.6g}' for x in place)}"
                f" and the time {t:.6g}, which paths may reach; give the model a domain that keeps them away"
            )
        return drift - stage.velocity[k], D

    def _chain(self, k: int, stage: Stage) -> Chain:
        axis = None if self._field.shear[k] else self._field.axes[k]
        return closed(*self._coefficients(k, stage), self._nodes[k], self._meshes[k].ends, axis).chain()

    def _hops(self, k: int, stage: Stage) -> dict[int, np.ndarray]:
        """Return the rates from each node, by the number of nodes that they hop along coordinate ``k``."""
        is_ring = self._meshes[k].is_ring
        if self._fluxes[k] == FITTED:
            chain = self._chain(k, stage)
            return {1: _ahead(chain.up), -1: _behind(chain.down, is_ring)}
        up, down = _central(*self._coefficients(k, stage), np.diff(self._nodes[k]), is_ring)
        return _damped(up, down, is_ring) if self._fluxes[k] == DAMPED else {1: up, -1: down}

    def _moves(self, stage: Stage) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        count = len(self._meshes)
        for k in range(count):
            for hop, rates in self._hops(k, stage).items():
                yield tuple(hop * (n == k) for n in range(count)), np.moveaxis(rates, -1, k)
        u = np.ix_(*(each + shift for each, shift in zip(self._nodes, stage.shift)))
        if count == 2 and self._field.shares_noise:
            shared = self._field.across(stage.t, u)
            # A wall reflects along its normal, so on it the mixed derivative of the backward equation vanishes.
            first, second = (_inverse_spans(each, mesh.is_ring) for each, mesh in zip(self._nodes, self._meshes))
            rates = np.where(np.outer(first, second) > 0, shared * np.outer(first, second), 0.0)
            yield from (((i, j), i * j * rates) for i in (-1, 1) for j in (-1, 1))

    def _matrix(self, stage: Stage, step: float) -> sparse.coo_matrix:
        hops, rates = zip(*self._moves(stage))
        moving = self._moving
        data = np.array([*rates, moving]) * (-step * moving)
        data[-1] = 1 - data[:-1].sum(axis=0)
        if self._pattern is None:
            self._pattern = self._places([*hops, (0,) * moving.ndim], moving.shape)
        return sparse.coo_matrix((data.ravel(), self._pattern), shape=(moving.size, moving.size))

    def _places(self, hops: Sequence[tuple[int, ...]], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each rate."""

        def target(k: int, hop: int) -> np.ndarray:
            places = np.arange(shape[k]) + hop
            return places % (shape[k] - 1) if self._meshes[k].is_ring and hop else places.clip(0, shape[k] - 1)

        index = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        rows = [index[np.ix_(*(target(k, each) for k, each in enumerate(hop)))] for hop in hops]
        return np.ravel(rows), np.tile(index.ravel(), len(hops))


def _sticks(end: End, leaving: float) -> bool:
    return end.is_singular and (end.is_sticky or leaving == 0)


def _banded_solver(band: np.ndarray, width: int) -> Solver:
    factors, pivots, _ = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
    return lambda masses: lapack.dgbtrs(factors, width, width, masses, pivots)[0]


def _reordered(solver: Solver, order: np.ndarray, places: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return solver(masses[order])[places]


def _ahead(values: np.ndarray) -> np.ndarray:
    """Give each node the value of the cell that follows it."""
    return np.concatenate([values, 0 * values[..., :1]], axis=-1)


def _behind(values: np.ndarray, is_ring: bool) -> np.ndarray:
    """Give each node the value of the cell before it."""
    return np.concatenate([values[..., -1:] * is_ring, values], axis=-1)


def _inverse_spans(nodes: np.ndarray, is_ring: bool) -> np.ndarray:
    """Return 1 over the distance between the two neighbours of each node, and 0 where it has only one."""
    ahead, behind = _ahead(np.diff(nodes)), _behind(np.diff(nodes), is_ring)
    return (ahead * behind > 0) / (ahead + behind)


def _central(drift: np.ndarray, D: np.ndarray, h: np.ndarray, is_ring: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates up and down that have the right mean and variance."""
    width = (_ahead(h) + _behind(h, is_ring)) / 2
    slowness = h / np.maximum(D, 1e-150 * h * h)
    noise = 2 * width / (_ahead(slowness) + _behind(slowness, is_ring))
    up = (noise * _ahead(1 / h) + _ahead(drift) / 2) / width
    down = (noise * _behind(1 / h, is_ring) - _behind(drift, is_ring) / 2) / width
    if not is_ring:
        # Beside an end no rate may be negative, or a wall would give back mass that it never took.
        for node, against, other, ratio in ((1, down, up, h[0] / h[1]), (-2, up, down, h[-1] / h[-2])):
            other[..., node] -= np.minimum(against[..., node], 0.0) * ratio
            against[..., node] = np.maximum(against[..., node], 0.0)
        up[..., 0], down[..., -1] = np.maximum(up[..., 0], 0.0), np.maximum(down[..., -1], 0.0)
    return up, down


def _damped(up: np.ndarray, down: np.ndarray, is_ring: bool) -> dict[int, np.ndarray]:
    """Add a fourth difference, which fades smoothly as the noise takes over, so that the levels converge evenly."""
    speed = abs(up - down)
    damping = speed / 16 / (1 + (2 * (up + down) / (speed + 1e-300)) ** 2) ** 1.5
    if is_ring:
        damping[..., -1] = damping[..., 0]
    else:
        damping[..., :2] = damping[..., -2:] = 0.0
    following, previous = _ahead(damping[..., 1:]), _behind(damping[..., :-1], is_ring)
    return {1: up + 2 * (damping + following), -1: down + 2 * (damping + previous), 2: -following, -2: -previous}
