"""
The maximum of a likelihood that has noise, from quadratic surfaces fitted to its values around a moving centre.

Differences would drown in the noise. A surface averages it out, and its curvature gives the standard errors. The work
is in coordinates that have no bounds, such as the logarithm of a positive parameter.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from .curvature import ON_BOUND, STALLED, UNIDENTIFIED, Maximum, collinearity_of
from .objective import Objective
from .search import ascend

_MAX_ROUNDS = 14

#: The distance of the points from the centre, and the longest move of the centre, in standard errors.
_RADIUS, _LONGEST = 1.4, 3.0

#: A coordinate that is a logarithm is never explored more widely than this.
_WIDEST = 1.0

#: A surface is flat along an axis if it bends less than this. So many flat ones in a row end the search.
_FLAT, _PATIENCE = 0.3, 4

#: The others inflate the variance of a parameter on a ridge by more than this.
_RIDGE = 1e6


class Unbounded:
    """Coordinates in which the bounds of an objective lie at infinity. A parameter with none is its own."""

    def __init__(self, objective: Objective) -> None:
        self._low, self._high, self._sizes = objective.low, objective.high, objective.sizes(objective.first)
        self._kinds = [
            np.isfinite(self._low) & np.isfinite(self._high),
            np.isfinite(self._low),
            np.isfinite(self._high),
        ]
        self.is_bounded = self._kinds[1] | self._kinds[2]

    def to(self, theta: np.ndarray) -> np.ndarray:
        """Return the coordinates of some parameters, moved a little off any bound."""
        least = 1e-6 * self._sizes
        with np.errstate(all="ignore"):
            share = ((theta - self._low) / (self._high - self._low)).clip(1e-6, 1 - 1e-6)
            above, below = np.fmax(theta - self._low, least), np.fmax(self._high - theta, least)
            return np.select(self._kinds, [logit(share), np.log(above), -np.log(below)], theta)

    def back(self, u: np.ndarray) -> np.ndarray:
        """Return the parameters at some coordinates."""
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            return np.select(self._kinds, [low + (high - low) * expit(u), low + np.exp(u), high - np.exp(-u)], u)

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative of each parameter in its coordinate."""
        with np.errstate(all="ignore"):
            return np.select(self._kinds, [(self._high - self._low) * expit(u) * expit(-u), np.exp(u), np.exp(-u)], 1.0)


def _value(objective: Objective, theta: np.ndarray) -> float:
    total = float(objective.likelihood.terms(objective.full(theta)).sum())
    return total if math.isfinite(total) else -math.inf


def roughly_maximised(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return parameters near a maximum, by Nelder and Mead's simplex. Where a series dies, the later the better."""
    chart = Unbounded(objective)

    def loss(u: np.ndarray) -> float:
        terms = objective.likelihood.terms(objective.full(chart.back(u)))
        return (
            -float(terms.sum()) if np.isfinite(terms).all() else 1e100 * (2 - np.isfinite(terms).argmin() / len(terms))
        )

    for _ in range(2):
        u, steps = chart.to(theta), np.where(chart.is_bounded, 1.0, 0.7 * objective.sizes(theta))
        options = {
            "initial_simplex": [u, *(u + np.diag(steps))],
            "maxfev": 30 * len(u),
            "fatol": 1.0,
            "xatol": math.inf,
        }
        theta = chart.back(minimize(loss, u, method="Nelder-Mead", options=options).x)
    return theta


def noisily_maximised(objective: Objective, theta: np.ndarray, covariance: np.ndarray | None, seed: int) -> Maximum:
    """Return the maximum near ``theta``, whose ``covariance`` may be roughly known."""
    chart, rng = Unbounded(objective), np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(24,)))
    u, size = chart.to(theta), len(theta)
    if covariance is None or not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance).min() <= 0:
        axes = np.diag(np.where(chart.is_bounded, 0.2, 0.2 * objective.sizes(theta)))
    else:
        axes = np.linalg.cholesky(covariance) / chart.slopes(u)[:, None]
    points, calm, flat = max(12, (size + 1) * (size + 2)), 0, 0
    for _ in range(_MAX_ROUNDS):
        axes = axes / np.maximum(1, chart.is_bounded * np.linalg.norm(axes, axis=1) / _WIDEST)[:, None]
        z = _design(points * (4 if calm else 1), size, rng)
        values = np.array([_value(objective, chart.back(u + axes @ point)) for point in z])
        if np.isfinite(values).mean() < 0.8:
            u, axes = u + axes @ z[values.argmax()] * np.isfinite(values.max()), axes / 2
            calm, flat = 0, -_MAX_ROUNDS  # beside a cliff, a flat surface says nothing
            continue
        gradient, (bends, vectors) = _surface(z, values)
        rises = gradient @ vectors
        step = vectors @ np.where((bends > _FLAT) | (abs(rises) > 0.25), rises / np.maximum(bends, _FLAT), 0.0)
        is_calm = (length := float(np.linalg.norm(step))) < 0.7 and bool(bends.min() > _FLAT and bends.max() < 3)
        u = u + axes @ step * min(1, _LONGEST / max(length, 1e-9))
        axes, calm = axes @ vectors / np.sqrt(bends.clip(0.15, 100)), (calm + 1) * is_calm
        flat = flat + 1 if bends.min() <= _FLAT and length < 1.5 else min(flat, 0)
        if calm == 2 or flat == _PATIENCE:
            break
    theta, spread = chart.back(u), chart.slopes(u)[:, None] * axes
    flaws = {} if calm else dict.fromkeys(range(size), STALLED)
    if flat > 0:
        flaws = _flaws(objective, theta, axes, bends <= _FLAT) or flaws
    for n in (n for n, flaw in flaws.items() if flaw == ON_BOUND):
        theta[n] = min(objective.low[n], objective.high[n], key=lambda bound: abs(bound - theta[n]))
    covariance = spread @ spread.T
    covariance[list(flaws)] = covariance[:, list(flaws)] = np.nan
    return Maximum(theta, math.nan, covariance, flaws)


def with_ridges(objective: Objective, rough: Objective, maximum: Maximum) -> Maximum:
    """
    Name the parameters on a ridge, which a quadratic surface takes for a peak if it is bent.

    A ``rough`` likelihood with no noise finds the ridge, and the true one must then be level along it.
    """
    theta, covariance, flaws = maximum.theta, maximum.covariance.copy(), dict(maximum.flaws)
    if rough.value(theta) == -math.inf:
        return maximum
    scores = rough.scores(theta, np.ones(len(theta), bool))
    for n in np.flatnonzero((collinearity_of(scores) > _RIDGE) & scores.any(axis=0)).tolist():
        held = np.arange(len(theta)) == n
        trials = (rough.clipped(np.where(held, theta * factor, theta)) for factor in (0.6, 1.7))
        ends = [ascend(rough, trial, held) for trial in trials]
        if n in flaws or not abs(rough.value(ends[0]) - rough.value(ends[1])) < 1e-3:
            continue
        low, high = (np.mean([_value(objective, end) for _ in range(6)]) for end in ends)
        if abs(low - high) < 0.4 and not rough.value(theta) > rough.value(ends[0]) + 1e-3:
            flaws[n], covariance[n], covariance[:, n] = UNIDENTIFIED, np.nan, np.nan
    return maximum._replace(covariance=covariance, flaws=flaws)


def _design(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return points at the centre, and at both ends of the axes of random frames."""
    frames = [np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(-(-3 * count // (8 * size)))]
    return np.vstack([np.zeros((count // 4, size)), _RADIUS * np.vstack(frames), -_RADIUS * np.vstack(frames)])


def _surface(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return the gradient of the fitted quadratic, and the eigenvalues and vectors of minus its Hessian."""
    (i, j), size, is_used = np.triu_indices(z.shape[1]), z.shape[1], np.isfinite(values)
    columns = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    weights = np.linalg.lstsq(columns[is_used], values[is_used] - values.max(), rcond=None)[0]
    half = np.zeros((size, size))
    half[i, j] = weights[1 + size :]
    return weights[1 : 1 + size], np.linalg.eigh(-(half + half.T))


def _flaws(objective: Objective, theta: np.ndarray, axes: np.ndarray, is_flat: np.ndarray) -> dict[int, str]:
    """Name the parameters that move along the axes in which the last surface was flat."""
    flaws, is_loose = {}, (axes[:, is_flat] ** 2).sum(axis=1) > 0.5 * (axes**2).sum(axis=1)
    centre = np.mean([_value(objective, theta) for _ in range(4)])
    for n in np.flatnonzero(is_loose).tolist():
        flaws[n], bound = UNIDENTIFIED, min(objective.low[n], objective.high[n], key=lambda own: abs(own - theta[n]))
        if math.isfinite(bound):
            near, far = theta.copy(), theta.copy()
            near[n] = bound + 1e-3 * (theta[n] - bound)
            far[n] += math.copysign(3 * max(abs(theta[n]), objective.sizes(objective.first)[n]), theta[n] - bound)
            if _value(objective, near) > centre - 1 > _value(objective, objective.clipped(far)):
                flaws[n] = ON_BOUND
    return flaws
