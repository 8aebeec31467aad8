"""
Find the maximum of a likelihood with SciPy's quasi-Newton methods.

From afar, the search is in the logarithms of the parameters. Nearby, it is in units of their standard errors, which the
scores give for nothing. Neither depends on the units of the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from .objective import Objective

#: The search ends within so many standard errors of the maximum, or when a round gains less than their square.
_CLOSE = 2e-3

_MAX_ROUNDS = 15

#: The far search changes no parameter by more than e to this power.
_REACH = 60.0

#: The parameters at a point of the search, and the derivatives in it of those that move.
Chart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _climbed(
    objective: Objective, chart: Chart, moving: np.ndarray, size: int, method: str, **options: float
) -> np.ndarray:
    """Return the best parameters that an optimiser meets, starting from the origin of the chart."""
    best = chart(np.zeros(size))[0]
    top = reference = objective.value(best)
    unit = 100.0 + len(objective.terms(best))

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        """Far from the maximum, a likelihood falls so steeply that only its logarithm can guide a line search."""
        nonlocal best, top
        wanted, jacobian = chart(u)
        value = objective.value(theta := objective.clipped(wanted))
        if value == -math.inf:
            return unit * (10 + (far := float(np.linalg.norm(u)))), unit * u / max(far, 1e-300)
        if value > top:
            best, top = theta, value
        slopes = objective.scores(theta, moving).sum(axis=0) * (theta == wanted)[moving]
        fall = (level - value) / unit
        return unit * math.asinh(fall), np.nan_to_num(-(slopes @ jacobian) / math.hypot(1, fall))

    level = max(reference, -unit) if method == "L-BFGS-B" else reference
    with np.errstate(all="ignore"):
        minimize(loss, np.zeros(size), jac=True, method=method, options=options)
    return best


def approach(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return parameters of about the right sizes. Each keeps its sign, and one that is zero stays so."""
    moving = theta != 0

    def chart(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = theta.copy()
        moved[moving] *= np.exp(u.clip(-_REACH, _REACH))
        return moved, np.diag(moved[moving] * (abs(u) < _REACH))

    if not moving.any() or objective.value(theta) == -math.inf:
        return theta
    return _climbed(objective, chart, moving, int(moving.sum()), "L-BFGS-B", maxiter=100, ftol=1e-10, gtol=1e-2)


def ascend(objective: Objective, theta: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """Return the nearest maximum within the bounds, over the parameters that are not ``held``."""
    moving = np.ones(len(theta), bool) if held is None else ~held
    for _ in range(_MAX_ROUNDS if moving.any() else 0):
        if (old := objective.value(theta)) == -math.inf:
            break
        scores = objective.scores(theta, moving)
        axes = _standard_axes(objective, theta, moving, scores)
        if np.linalg.norm(scores.sum(axis=0) @ axes) < _CLOSE:
            break

        def chart(u: np.ndarray, origin: np.ndarray = theta, axes: np.ndarray = axes) -> tuple[np.ndarray, np.ndarray]:
            moved = origin.copy()
            moved[moving] += axes @ u
            return moved, axes

        theta = _climbed(objective, chart, moving, axes.shape[1], "BFGS", maxiter=12, gtol=_CLOSE / 2)
        if objective.value(theta) - old < _CLOSE**2:
            break
    return theta


def _standard_axes(objective: Objective, theta: np.ndarray, moving: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return directions of about one standard error each. None moves a parameter that presses against its bound."""
    gradient, norms = scores.sum(axis=0), np.linalg.norm(scores, axis=0)
    is_pressed = np.where(gradient < 0, (theta <= objective.low)[moving], (theta >= objective.high)[moving])
    is_used = ~is_pressed & (norms > 0) & np.isfinite(norms)
    scaled = scores[:, is_used] / norms[is_used]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    axes = np.zeros((len(norms), len(values)))
    # Along a direction in which no term changes, a long step would only wander.
    axes[is_used] = vectors / np.sqrt(np.where(values > 1e-7, values, 1e-2)) / norms[is_used, None]
    return axes


def escape(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return a better point if a change of one parameter by powers of ten finds one, as it may on a plateau."""
    best, top = theta, objective.value(theta) + 1e-4
    for n, size in enumerate(objective.sizes(objective.first)):
        base = objective.low[n] if theta[n] <= objective.low[n] else 0.0
        for value in base + math.copysign(size, objective.first[n]) * 10.0 ** np.arange(-4, 3):
            trial = objective.clipped(np.where(np.arange(len(theta)) == n, value, theta))
            if (found := objective.value(trial)) > top:
                best, top = trial, found
    return best


def other_starts(objective: Objective, count: int) -> list[np.ndarray]:
    """Return starts whose parameters are up to 30 times as large or as small as the first. They are always the same."""
    first, rng = objective.first, np.random.default_rng(0)
    shifts = rng.uniform(-1.5, 1.5, (count // 2, len(first)))
    return [objective.clipped(objective.sizes(first) * np.where(first < 0, -1, 1) * 10**s) for s in (*shifts, *-shifts)]
