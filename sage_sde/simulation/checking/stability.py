"""
Linear stability in mean square.

At a visited state, each eigenvector of the drift's Jacobian is taken to obey dx = a x dt + b x dW. The method's own
step function, run on that equation, gives the factor by which the mean of |x|^2 grows in a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...codegen.graph import Value
from ...noise.samplers import WeakSampler
from ...schemes.contract import Clock, Increments
from ...schemes.stability import LinearEquation
from ..stepping.boundaries import gap
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from .pilots import Pilots
from .scouting import Visits

_MAX_STATES, _ENTRIES, _NUDGE = 48, 256, 1e-5

#: A rate below this share of a mode's speed is zero, as far as differences can tell.
_NEUTRAL = 1e-7

#: A mode that should shrink by this much in a step is stiff: no other mode can account for its growth.
_STIFF = 0.5


@cache
def _quadrature(nodes: int) -> tuple[Increments, np.ndarray]:
    """Return the noise of a unit step at Gauss's nodes, and their weights. Three nodes are a weak method's lattice."""
    (dW, first), (rest, second) = (np.polynomial.hermite_e.hermegauss(n) for n in (nodes, 3))
    dW, rest, weights = dW.repeat(3), np.tile(rest, nodes), np.outer(first, second).ravel()
    return Increments(1.0, [dW], [dW / 2 + rest / math.sqrt(12)]), weights / weights.sum()


def amplification(walker: Walker, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the mean of |x|^2 after one step of length 1 from x = 1."""
    noise, weights = _quadrature(3 if walker.sampler == WeakSampler(walker.system.m) else 7)
    equation = LinearEquation(a[..., None], b[..., None])
    [x] = walker.method._step(equation, Clock(0.0, 1.0, 1.0, 1.0), [1.0], noise, walker.system.is_rough)
    return (abs(x) ** 2 * weights).sum(axis=-1)


def false_growth(pilots: Pilots, visits: Visits, most_paths: int = 3) -> np.ndarray:
    """Return, by (visit, path), the logarithm of the growth in a step of what ought not to grow."""
    count, paths, d = visits.states.shape
    result = np.zeros((count, min(paths, most_paths, max(1, _ENTRIES // d**2))))
    if d > _MAX_STATES or pilots.walker.method._needs:  # such a method has no step for the test equation
        return result
    steps, x = visits.steps.repeat(result.shape[1]), visits.states[:, : result.shape[1]].reshape(-1, d)
    is_smooth, a, b = _modes(pilots, pilots.course.clocks(np.minimum(steps, pilots.steps - 1)), x)
    rate = 2 * a.real + abs(b) ** 2
    is_bounded = rate <= _NEUTRAL * (abs(a) + abs(b) ** 2)
    # Where growth and decay take turns along a path, as in chaos, frozen coefficients say nothing of slow modes.
    counts = is_bounded if is_bounded.all(axis=1).sum() >= 0.9 * len(rate) else rate < -_STIFF
    growth = np.log(amplification(pilots.walker, a, b)) - np.maximum(rate, 0)
    result.flat[is_smooth] = np.where(counts & (growth > 1e-14), growth, 0.0).max(axis=1)
    return result


def _modes(pilots: Pilots, clock: Clock, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which points are smooth, and their a and b by (point, mode), with the step as the unit of time."""
    walker, t, d = pilots.walker, clock.t + clock.h / 2, x.shape[1]
    bound, places = BoundSystem(walker.system, pilots.run.p, clock), walker.system.diffusion.places
    both = jacobians(lambda y: [*bound.drift(t, y), *bound.diffusion(t, y).values()], x)
    is_smooth = (abs(both) < 1e100).all(axis=(1, 2)) & ~_is_in_layer(bound, clock, x)
    both = both[is_smooth]
    a, vectors = np.linalg.eig(both[:, :d])
    loadings = np.zeros((walker.system.m, *a.shape), complex)
    if both[:, d:].any():
        inverse, moved = np.linalg.pinv(vectors), both[:, d:] @ vectors
        for n, (r, k) in enumerate(places):
            loadings[k] += inverse[:, :, r] * moved[:, n]
    # One noise stands for all, with their joint strength and their mean direction in the complex plane.
    b = np.sqrt((abs(loadings) ** 2).sum(axis=0)) * np.exp(0.5j * np.angle((loadings**2).sum(axis=0)))
    return is_smooth, a * clock.h[is_smooth, None], b * clock.root[is_smooth, None]


def _is_in_layer(bound: BoundSystem, clock: Clock, x: np.ndarray) -> np.ndarray:
    """Tell which points lie so near a singular wall that its layer takes the step, and not the method."""
    is_inside = np.zeros(len(x), bool)
    for wall, level in bound.levels.items():
        if wall.power is not None:
            entries = bound.diffusion(clock.t + clock.h / 2, x.T)
            variance = sum(entries[wall.state, k] ** 2 for k in bound.rows[wall.state])
            is_inside |= gap(wall, level, x.T) <= 4 * (2 - wall.power) * np.sqrt(variance * clock.h)
    return is_inside


def jacobians(function: Callable[[np.ndarray], list[Value]], x: np.ndarray) -> np.ndarray:
    """Return derivatives by (point, output, state). They are NaN where two lengths of difference disagree."""
    points, d = x.shape
    nudge = _NUDGE * (abs(x) + np.sort(abs(x), axis=0)[points // 2]).T
    nudge[nudge == 0] = _NUDGE
    moved = x.T[:, None, None] + np.arange(3)[:, None, None] * np.eye(d)[:, None, :, None] * nudge
    outputs = function(moved)
    values = np.empty((len(outputs), 3, d, points))
    for n, output in enumerate(outputs):
        values[n] = output
    near, far = values[:, 1] - values[:, 0], (values[:, 2] - values[:, 0]) / 2
    is_smooth = abs(near - far) <= 1e-2 * abs(near).max(axis=1, keepdims=True) + 1e-8 * abs(values[:, 0])
    return np.where(is_smooth, (2 * near - far) / nudge, np.nan).transpose(2, 0, 1)
