"""
Ask the model for slow parts of a signal that a few paths do not show.

A path cannot tell a part that is slower than itself from a shift of the mean, nor know of a well that it never visits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from ..symbolic.translation.mean_motion import MeanMotion
from .time_series import FADED, Peak, memory_of

#: Slopes are averaged over so many points, from at least so many paths.
_POINTS, _PATHS = 1024, 32

#: Modes are parted only where their rates differ by this factor.
_APART = 1.5

#: A slow part matters if its error is the first of these shares of that of the rest, and it holds the second of the
#: variance.
_MATTERS, _FAINTEST = 0.5, 1e-3


def slopes_at(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return forward differences, with the states along the last axis. ``sizes`` are their typical changes."""
    here, steps = function(points), 1e-6 * sizes + 1e-11 * np.abs(points).max(axis=0)
    return np.stack([(function(points + shift) - here) / step for shift, step in zip(np.diag(steps), steps)], axis=-1)


def sizes_of(x: np.ndarray) -> np.ndarray:
    """Return a positive scale for each state."""
    spread, size = x.std(axis=(0, 1)), np.abs(x[0, 0])
    return np.where(spread > 1e-14 * size, spread, np.where(size > 0, size, 1.0))


class SlowParts(NamedTuple):
    """
    The longest ``memory`` that matters to an autocovariance, and the ``peak`` that slow modes add to a spectrum.

    Paths are ``unmixed`` if they have yet to spread out over such a mode.
    """

    memory: int
    peak: Peak | None = None
    is_unmixed: bool = False


class _Modes(NamedTuple):
    """
    The slowest modes, which are this ``projection`` of a state. The quickest of them has this ``memory``.

    ``area`` is the integral of their ``covariance`` over the lags.
    """

    memory: float
    projection: np.ndarray
    covariance: np.ndarray
    area: np.ndarray

    def along(self, direction: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the variance that they give to a combination of the states, and their part of it on the paths."""
        return direction @ self.covariance @ direction, x @ (direction @ self.projection)


def slow_parts(motion: MeanMotion, x: np.ndarray, values: np.ndarray, gap: float, memory: int) -> SlowParts:
    """
    Return what outlasts the given ``memory`` of the values.

    The model is made linear along the paths ``x``. Its modes may move the values, or the size of their noise.
    """
    n, count, found = x.shape[1], values.size, SlowParts(memory)
    x, values = (each[: max(_PATHS, 2**20 // n)] for each in (x, values))
    sizes = sizes_of(x)
    matrix, noise, gradient, loud = _linearized(motion, x.reshape(-1, x.shape[2]), sizes, memory)
    scaled, usual = (x - x.mean(axis=(0, 1))) / sizes, _MATTERS * np.sqrt(memory / count)
    for modes in _slowest_modes(gap * matrix, gap * noise, n):
        if modes.memory <= memory:
            break
        own = min(modes.memory, n)
        least = max(min(usual / np.sqrt(own / count), FADED), _FAINTEST)
        (variance, part), (swell, course) = (modes.along(each, scaled) for each in (gradient, loud))
        if variance > 0 and _is_slow(part, variance, own) and _is_in(part, values, memory):
            if found.peak is None or modes.memory > 2 * memory:
                found = found._replace(peak=Peak(variance, gradient @ modes.area @ gradient / variance))
            if variance > least * values.var():
                is_unmixed = modes.memory > n / 2 and part.var() < variance * _least_share(len(x))
                found = SlowParts(max(found.memory, int(own)), found.peak, found.is_unmixed or is_unmixed)
        if swell > 2 * least**2 and _is_slow(course, swell, own):
            found = found._replace(memory=max(found.memory, int(own)))
    return found


def _linearized(motion: MeanMotion, every: np.ndarray, sizes: np.ndarray, memory: int) -> tuple[np.ndarray, ...]:
    """Return the slopes of the drift, the noise, and the slopes of the values and of the log of their noise."""
    points = every[np.random.default_rng(0).integers(len(every), size=_POINTS)]  # a stride might keep time with a wave

    def mean_slopes(function: Callable[[np.ndarray], np.ndarray], doubt: float = 0.0) -> np.ndarray:
        slopes = np.nan_to_num(slopes_at(function, points, sizes), posinf=0, neginf=0) * sizes
        return np.where(np.abs(mean := slopes.mean(axis=0)) >= doubt * slopes.std(axis=0), mean, 0.0)

    chance = 4 * np.sqrt(1 / _POINTS + memory / len(every))
    gradient = mean_slopes(motion.expr, chance)
    noise = np.nan_to_num(motion.covariance(points[::4])).mean(axis=0) / np.outer(sizes, sizes)
    nudge = np.nan_to_num(1e-2 * sizes * gradient / np.linalg.norm(gradient))

    def loudness(at: np.ndarray) -> np.ndarray:
        return motion.noise_along(gradient / sizes, at) * (motion.expr(at + nudge) - motion.expr(at)) ** 2

    loud = np.nan_to_num(mean_slopes(loudness, chance) / loudness(points).mean(), posinf=0, neginf=0)
    return mean_slopes(motion.drift) / sizes[:, None], noise, gradient, loud


def _least_share(paths: int) -> float:
    """Return the least share of a variance that the scatter of so many paths is likely to show."""
    return min(float(stats.chi2.ppf(1e-3, max(paths - 1, 1))) / paths, 0.9)


def _slowest_modes(matrix: np.ndarray, noise: np.ndarray, n: int) -> Iterator[_Modes]:
    """Yield ever more of the modes. One that does not decay is given a rate far below that of ``n`` times."""
    if not (np.isfinite(matrix).all() and np.isfinite(noise).all()):
        return
    least = 1e-4 / n
    rates = np.sort(np.maximum(-linalg.eigvals(matrix).real, least))
    for count in (*(np.flatnonzero(rates[1:] > _APART * rates[:-1]) + 1), len(rates)):
        cut = rates[count - 1] * np.sqrt(_APART)
        form, basis, k = linalg.schur(matrix, sort=lambda real, _, cut=cut: -real < cut)
        if k != count:
            continue
        own, into = form[:k, :k], basis[:, :k].T
        if k < len(rates):
            into = into - linalg.solve_sylvester(own, -form[k:, k:], -form[:k, k:]) @ basis[:, k:].T
        own = own - max(np.diag(own).max() + least, 0) * np.eye(k)
        covariance = linalg.solve_continuous_lyapunov(own, -into @ noise @ into.T)
        back, area = basis[:, :k], np.linalg.solve(-own, covariance)
        yield _Modes(3 / rates[k - 1], back @ into, back @ covariance @ back.T, back @ area @ back.T)


def _is_slow(part: np.ndarray, variance: float, memory: float) -> bool:
    """Walls, events and curvature can make a mode quicker than its mean slopes say."""
    lag = max(int(memory / 50), 1)
    change = ((part[:, lag:] - part[:, :-lag]) ** 2).mean()
    return bool(change <= max(part.var(), 1e-14 * variance)) or memory_of(part) > memory / 20


def _is_in(part: np.ndarray, values: np.ndarray, memory: int) -> bool:
    """Tell whether the values may hold a part. A cosine does not follow its angle, whatever its mean slope."""
    chance = 6 * values.std() * part.std() * np.sqrt(memory / values.size)
    return bool((values - part).var() <= values.var() + chance and part.var() <= 2 * values.var())
