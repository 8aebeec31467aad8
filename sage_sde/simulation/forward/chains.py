"""
The Fokker-Planck operator along one coordinate, as a chain that hops between neighbouring nodes.

The fluxes are those of Scharfetter and Gummel. With the coefficients frozen in each cell, the chain has the very
chances of reaching either neighbour first, and the very mean time, of the diffusion. So no rate is negative, however
strong the drift, and no derivative of a coefficient is needed. Arrays hold the coordinate along their last axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .axes import PERIODIC, REFLECT, Axis, End

#: Where the noise vanishes it is taken as this share of what the drift does over a cell, which leaves pure transport.
_LEAST_NOISE = 1e-9

#: LAPACK's pivots lose the slow rates of a chain once a step holds this many of its fastest hops.
_MOST_HOPS = 1e6

#: The stretch of u beside a singular wall over which the power of D is measured.
_BASELINE = 0.3

Solver = Callable[[np.ndarray], np.ndarray]


class Chain(NamedTuple):
    """
    For each cell, the rates at which mass crosses it upward and downward, and the logarithm of the odds of that.

    A node's mass is its ``weight`` times D times the density.
    """

    up: np.ndarray
    down: np.ndarray
    odds: np.ndarray
    weight: np.ndarray

    def solver(self, step: float) -> Solver:
        """Return the inverse of 1 - step A, where A is the operator."""
        up, down = step * self.up, step * self.down
        if max(up.max(), down.max()) < _MOST_HOPS:
            return tridiagonal_solver(up, down, 1 + np.append(up, 0.0) + np.append(0.0, down))
        # The columns sum to 1, from which each pivot follows with no subtraction (Grassmann, Taksar and Heyman).
        pivots, rest = [], 1.0
        for forth, back in zip(up.tolist(), down.tolist()):
            pivots.append(rest + forth)
            rest = 1.0 + back * (rest / pivots[-1])
        diagonal = np.array([*pivots, rest])
        factors = -up / diagonal[:-1], diagonal, -down, np.zeros(len(up) - 1), np.arange(1, len(up) + 2, dtype=np.int32)
        return lambda masses: lapack.dgttrs(*factors, masses)[0]


def tridiagonal_solver(up: np.ndarray, down: np.ndarray, diagonal: np.ndarray) -> Solver:
    """Return the inverse of the matrix that has ``-up`` below its diagonal and ``-down`` above."""
    factors = lapack.dgttrf(-up, diagonal, -down)[:-1]
    return lambda masses: lapack.dgttrs(*factors, masses)[0]


class Cells(NamedTuple):
    """What each cell adds to a chain: its conductance in either direction, and its share of the weight of each end."""

    up: np.ndarray
    down: np.ndarray
    odds: np.ndarray
    low_weight: np.ndarray
    high_weight: np.ndarray

    @classmethod
    def of(cls, drift: np.ndarray, D: np.ndarray, h: np.ndarray) -> Cells:
        """Take the coefficients in the middles of cells of length ``h``."""
        D = np.maximum(D, _LEAST_NOISE * abs(drift) * h + 1e-150 * h * h)
        odds = drift * h / D
        size = np.maximum(abs(odds), 1e-300)
        against = size / np.expm1(np.minimum(size, 700.0))
        up, down = against + np.maximum(odds, 0.0), against - np.minimum(odds, 0.0)
        share = np.where(size < 1e-3, 0.5 + odds / 12, (up - 1) / odds)
        return cls(up / h, down / h, odds, share * h / D, (1 - share) * h / D)

    def chain(self) -> Chain:
        """Join the cells."""
        weight = np.zeros((*self.up.shape[:-1], self.up.shape[-1] + 1))
        weight[..., :-1] = self.low_weight
        weight[..., 1:] += self.high_weight
        return Chain(self.up / weight[..., :-1], self.down / weight[..., 1:], self.odds, weight)


def closed(
    drift: np.ndarray, D: np.ndarray, nodes: np.ndarray, ends: tuple[End, End], axis: Axis | None = None
) -> Cells:
    """
    Return the cells of a mesh, with what happens at its ends. Mass that is absorbed or lost stays on the last node.

    A singular end lies infinitely far beyond the last node, and the last cell stands for all of that stretch. There
    the density is an exponential in u: either the last node holds the integral of it, or it carries a steady flux out.
    The ``axis`` tells where the middles of the cells lie once their states are rounded.
    """
    h = np.diff(nodes)
    cells = Cells.of(drift, D, h)
    sides = (0, 1, cells.up, cells.down, cells.low_weight), (-1, -1, cells.down, cells.up, cells.high_weight)
    for end, (last, sign, inward, outward, weight) in zip(ends, sides):
        rise = sign * cells.odds[..., last] / h[last]
        if end.kind == REFLECT and end.is_singular and not end.is_trap:
            fade = _fade(D[..., ::sign], (nodes[:-1] + h / 2)[::sign], axis)
            power, outer = rise + fade, D[..., last] * np.exp(fade * h[last] / 2)
            is_spread = power > 1e-6 * np.maximum(abs(fade), 1.0)  # otherwise paths that come here never return
            if end.is_sticky:  # the wall's own mass is D times the density over the drift, all in the state itself
                push = np.exp(h[last] / 2) * (sign * drift[..., last] + D[..., last])
                is_spread &= push > 1e-14 * D[..., last]
                weight[..., last] += np.where(is_spread, 1 / push, 0.0)
            inward[..., last] *= is_spread
            weight[..., last] += np.where(is_spread & (outer > 0), 1 / (outer * power), 0.0)
        elif end.is_trap or end.kind not in (REFLECT, PERIODIC):
            inward[..., last] = 0.0
            if end.is_singular:
                outward[..., last] = np.maximum(-rise, 0.0)
    if ends[0].kind == PERIODIC:
        low, high = cells.low_weight[..., 0].copy(), cells.high_weight[..., -1].copy()
        cells.low_weight[..., 0] = cells.high_weight[..., -1] = low + high
    return cells


def _fade(D: np.ndarray, u: np.ndarray, axis: Axis | None) -> np.ndarray:
    """Return the rate at which log D falls from the first place on, where a distance has few digits left."""
    second = max(int((abs(u - u[0]) < _BASELINE).sum()) - 1, 1)
    pair = u[[0, second]] if axis is None else axis.coordinate(axis.state(u[[0, second]]))
    return np.nan_to_num(np.log(D[..., 0] / D[..., second]) / abs(pair[1] - pair[0]), posinf=0, neginf=0)


#: Hairer and Wanner's diagonally implicit method of order 4. It is L-stable, and its stages share one matrix.
DIAGONAL = 1 / 4
_STAGES = (
    (1 / 4, np.array([])),
    (3 / 4, np.array([1 / 2]) / DIAGONAL),
    (11 / 20, np.array([17 / 50, -1 / 25]) / DIAGONAL),
    (1 / 2, np.array([371 / 1360, -137 / 2720, 15 / 544]) / DIAGONAL),
    (1.0, np.array([25 / 24, -49 / 48, 125 / 16, -85 / 12]) / DIAGONAL),
)
STAGE_SHARES = np.array([share for share, _ in _STAGES])

#: For a fixed A, a step sums these times the powers of the inverse of 1 - DIAGONAL step A, from the fifth down.
_POWERS = tuple(
    np.linalg.solve(
        [[math.comb(k + n - 1, n) for k in range(5, 0, -1)] for n in range(5)],
        [DIAGONAL**-n / math.factorial(n) for n in range(5)],
    ).tolist()
)


def stepped_steadily(masses: np.ndarray, solver: Solver) -> np.ndarray:
    """Take the step of :func:`stepped` for an operator that never changes, by Horner's rule."""
    result = _POWERS[0] * masses
    for weight in _POWERS[1:]:
        result = blas.daxpy(masses, solver(result), a=weight)
    return solver(result)


def stepped(masses: np.ndarray, solver_at: Callable[[float], Solver]) -> np.ndarray:
    """Take one step. ``solver_at`` inverts 1 - DIAGONAL step A, with A taken at some share of the step."""
    changes, stage = np.empty((len(_STAGES), len(masses))), masses
    for n, (share, row) in enumerate(_STAGES):
        known = masses + row @ changes[:n]
        stage = solver_at(share)(known)
        np.subtract(stage, known, out=changes[n])
    return stage
