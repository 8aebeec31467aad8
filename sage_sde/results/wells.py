"""Find a stable state of the model that matters to a signal, but that the paths visit too seldom to weigh it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..symbolic.translation.mean_motion import MeanMotion
from .slow_parts import sizes_of, slopes_at

#: The search for equilibria: its starts, the spreads of the paths within which they lie, and its steps.
_STARTS, _REACH, _ROUNDS = 96, 60.0, 40

#: A barrier is about the square of its distance in spreads over this. It is 6 for a cubic and 8 for a quartic well.
_SHAPE = 7.0

#: A well that paths would not reach in so many times their length is no part of what they describe.
_NEVER = 1e4

#: So many visits tell the weight of a well.
_FEWEST_VISITS = 16


class _Pass(NamedTuple):
    """An unstable equilibrium, and the matrix of the noise there."""

    point: np.ndarray
    noise: np.ndarray


class _Well(NamedTuple):
    """A stable equilibrium, with the ``rate`` of the return to it, and the inverse of the covariance about it."""

    point: np.ndarray
    noise: np.ndarray
    rate: float
    precision: np.ndarray

    def height(self, top: _Pass) -> float:
        """Return about the logarithm of how much less likely a pass is than the bottom, with the noise half way up."""
        way, louder = top.point - self.point, (self.precision * top.noise).sum() / (self.precision * self.noise).sum()
        return float(way @ self.precision @ way / _SHAPE * 2 / (1 + louder))


def neglected_well(
    motion: MeanMotion, x: np.ndarray, values: np.ndarray, gap: float, bounds: np.ndarray
) -> tuple[np.ndarray, int] | None:
    """Return such a state and the number of visits to it. ``bounds`` has a row of low ends and one of high ends."""
    sizes = sizes_of(x)
    wells, passes = _wells_and_passes(motion, _equilibria(motion, x, sizes, bounds), sizes)
    if len(wells) < 2 or not passes:
        return None
    some = x.reshape(-1, x.shape[2])[:: 1 + values.size // 4096]
    nearest = np.argmin([(((some - well.point) / sizes) ** 2).sum(axis=1) for well in wells], axis=0)
    home = wells.pop(np.bincount(nearest).argmax())
    for well in wells:
        top = passes[np.argmin([home.height(each) + well.height(each) for each in passes])]
        way = (well.point - home.point) / sizes
        progress = (x - home.point) / sizes @ way / (way @ way)
        barrier = float(np.clip((top.point - home.point) / sizes @ way / (way @ way), 0.1, 0.9))
        visits = _visits(progress > (3 + barrier) / 4, progress < barrier / 4)
        if len(wells) > 1:  # where states hop each by itself, no one of their many patterns need come often
            moved = np.flatnonzero(np.abs(way) > np.abs(way).max() / 2)
            shares = ((x[:, :, r] - home.point[r]) / (well.point[r] - home.point[r]) for r in moved)
            visits = max(visits, min(_visits(share > 0.75, share < 0.25) for share in shares))
        is_in_reach = visits or min(map(home.height, passes)) < np.log(_NEVER * home.rate * gap * values.size)
        weight = max(np.mean(progress > barrier), np.exp(min(well.height(top) - home.height(top), 0)))
        change = np.ptp(motion.expr(np.array([home.point, well.point])))
        if visits < _FEWEST_VISITS and is_in_reach and weight * change**2 > values.var() / 2:
            return well.point, visits
    return None


def _visits(is_there: np.ndarray, is_home: np.ndarray) -> int:
    """Count the stays in a well. One ends only when the path is home again."""
    stays = (there[there | home].astype(int) for there, home in zip(is_there, is_home))
    return sum(int((np.diff(stay, prepend=0) > 0).sum()) for stay in stays)


def _equilibria(motion: MeanMotion, x: np.ndarray, sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Use Newton's method from points far around the paths. It keeps what the drift conserves."""
    every, random = x.reshape(-1, x.shape[2]), np.random.default_rng(0)
    centre, stretch = every.mean(axis=0), np.geomspace(1, _REACH, _STARTS)[:, None]
    offsets = (every[random.integers(len(every), size=_STARTS)] - centre) * random.choice([-1, 1], (_STARTS, 1))
    points = np.clip(centre + stretch * offsets, *bounds)
    for _ in range(_ROUNDS):
        matrices, speeds = _scaled_slopes(motion, points, sizes), np.nan_to_num(motion.drift(points) / sizes)
        # A long implicit step in time, unlike a least-squares solution, stays within the range of the matrix.
        damping = 1e-7 * np.abs(matrices).max(axis=(1, 2), keepdims=True) * np.eye(len(sizes))
        steps = (np.linalg.pinv(damping - matrices, 1e-13) @ speeds[:, :, None])[:, :, 0]
        points = np.clip(points + sizes * np.nan_to_num(steps).clip(-_REACH, _REACH), *bounds)
        if (is_found := np.abs(steps).max(axis=1) < 1e-4).all():
            break
    found = points[is_found & np.isfinite(motion.drift(points)).all(axis=1)]
    is_same = (np.abs(found[:, None] - found) < 1e-2 * sizes).all(axis=2)
    return found[~np.tril(is_same, -1).any(axis=1)]


def _scaled_slopes(motion: MeanMotion, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(slopes_at(motion.drift, points, sizes) * sizes / sizes[:, None], posinf=0, neginf=0)


def _wells_and_passes(motion: MeanMotion, points: np.ndarray, sizes: np.ndarray) -> tuple[list[_Well], list[_Pass]]:
    """Part the stable equilibria from the unstable. One without noise is an end, and no well."""
    wells, passes = list[_Well](), list[_Pass]()
    if len(points) < 3:
        return wells, passes
    for point, matrix, noise in zip(points, _scaled_slopes(motion, points, sizes), motion.covariance(points)):
        rates, units = -linalg.eigvals(matrix).real, np.outer(sizes, sizes)
        least = 1e-6 * np.abs(matrix).max()
        if rates.min() < -least:
            passes.append(_Pass(point, np.nan_to_num(noise)))
        elif rates.max() > least and np.isfinite(noise).all():
            spread = linalg.solve_continuous_lyapunov(matrix - 2 * least * np.eye(len(sizes)), -noise / units)
            if spread.trace() > 1e-6:
                wells.append(_Well(point, noise, rates[rates > least].min(), np.linalg.pinv(spread, 1e-9) / units))
    return wells, passes
