"""
Find the maximum of a likelihood with SciPy's quasi-Newton methods.

From afar, the search is in the logarithms of the parameters. Nearby, it is in units of their standard errors, which the
scores give for nothing. Neither depends on the units of the data.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import minimize

from .objective import Objective

#: The search ends within so many standard errors of the maximum, or when a round gains less than their square.
_CLOSE = 2e-3

_MAX_ROUNDS, _MAX_CALLS = 15, {"L-BFGS-B": 150, "BFGS": 30}

#: A line search that changes nothing in more calls than these is chasing the error of a difference.
_MAX_IDLE = 2

#: The far search changes no parameter by more than e to this power: if the likelihood is cheap, and if not.
_REACH, _SHORT_REACH = 60.0, 5.0

#: A parameter that has changed by e to this power is running away, and is left where it is.
_RUNAWAY = 65.0

#: The parameters at a point of the search, and the derivatives in it of those that move.
Chart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Spent(Exception):
    """An optimiser has had its share of calls, which line searches that fail would not respect."""


def _climbed(
    objective: Objective, chart: Chart, moving: np.ndarray, size: int, method: str, **options: float
) -> np.ndarray:
    """Return the best parameters that an optimiser meets, starting from the origin of the chart."""
    best = chart(np.zeros(size))[0]
    top = reference = objective.value(best)
    calls, idle = itertools.count(), 0
    unit = 100.0 + len(objective.terms(best))

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        """Far from the maximum, a likelihood falls so steeply that only its logarithm can guide a line search."""
        nonlocal best, top, idle
        if next(calls) > _MAX_CALLS[method] or idle > _MAX_IDLE:
            raise _Spent
        wanted, jacobian = chart(u)
        value = objective.value(theta := objective.clipped(wanted))
        if value == -math.inf:
            return unit * (10 + (far := float(np.linalg.norm(u)))), unit * u / max(far, 1e-300)
        idle = idle + 1 if method == "BFGS" and abs(value - top) < _CLOSE**2 / 20 else 0
        if value > top:
            best, top = theta, value
        slopes = objective.scores(theta, moving).sum(axis=0) * (theta == wanted)[moving]
        fall = (level - value) / unit
        return unit * math.asinh(fall), np.nan_to_num(-(slopes @ jacobian) / math.hypot(1, fall))

    level = max(reference, -unit) if method == "L-BFGS-B" else reference
    with np.errstate(all="ignore"), suppress(_Spent):
        minimize(loss, np.zeros(size), jac=True, method=method, options=options)
    return best


def with_value(theta: np.ndarray, n: int, value: float) -> np.ndarray:
    """Return the parameters with one of them changed."""
    return np.where(np.arange(len(theta)) == n, value, theta)


def approach(objective: Objective, theta: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """Return parameters of about the right sizes. Each keeps its sign, and one that is zero or ``held`` stays so."""
    moving = theta != 0 if held is None else (theta != 0) & ~held
    reach = _REACH if objective.is_cheap else _SHORT_REACH

    def chart(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = theta.copy()
        moved[moving] *= np.exp(u.clip(-reach, reach))
        return moved, np.diag(moved[moving] * (abs(u) < reach))

    if not moving.any() or objective.value(theta) == -math.inf:
        return theta
    return _climbed(objective, chart, moving, int(moving.sum()), "L-BFGS-B", maxiter=100, ftol=1e-10, gtol=1e-2)


def ascend(
    objective: Objective, theta: np.ndarray, held: np.ndarray | None = None, close: float = _CLOSE
) -> np.ndarray:
    """Return a point within ``close`` standard errors of a maximum over the parameters that are not ``held``."""
    moving = np.ones(len(theta), bool) if held is None else ~held
    for _ in range(_MAX_ROUNDS):
        moving = moving & (abs(np.log(objective.sizes(theta) / objective.sizes(objective.first))) < _RUNAWAY)
        if (old := objective.value(theta)) == -math.inf or not moving.any():
            break
        scores = objective.scores(theta, moving)
        axes = _standard_axes(objective, theta, moving, scores)
        if np.linalg.norm(scores.sum(axis=0) @ axes) < close:
            break

        chart = partial(_along, theta, moving, axes)
        theta = _climbed(objective, chart, moving, axes.shape[1], "BFGS", maxiter=12, gtol=close / 2)
        if objective.value(theta) - old < close**2:
            break
    return theta


def _along(origin: np.ndarray, moving: np.ndarray, axes: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = origin.copy()
    moved[moving] += axes @ u
    return moved, axes


def _standard_axes(objective: Objective, theta: np.ndarray, moving: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return directions of about one standard error each. None moves a parameter that presses against its bound."""
    gradient, norms = scores.sum(axis=0), np.linalg.norm(scores, axis=0)
    is_pressed = np.where(gradient < 0, (theta <= objective.low)[moving], (theta >= objective.high)[moving])
    is_used = ~is_pressed & (norms > 0) & np.isfinite(norms)
    scaled = scores[:, is_used] / norms[is_used]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    axes = np.zeros((len(norms), len(values)))
    # Along a direction in which no term changes, a long step would only wander.
    axes[is_used] = vectors / np.sqrt(np.where(values > 1e-6, values, 1.0)) / norms[is_used, None]
    room = np.maximum(objective.sizes(theta)[moving], 10 / np.where(is_used, norms, np.inf))
    # The score of a parameter that one reading alone feels vanishes at the maximum, and tells nothing of its error.
    is_lone = abs(scores).max(axis=0, initial=0) > 0.999 * norms
    room = np.where(is_lone, np.maximum(objective.sizes(theta), objective.sizes(objective.first))[moving], room)
    return axes if objective.is_cheap else axes / np.maximum(1, (abs(axes) / room[:, None]).max(axis=0, initial=0))


def escape(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return a better point if a change of one parameter by powers of ten finds one, as it may on a plateau."""
    best, top = theta, objective.value(theta) + 1e-4
    for n, size in enumerate(objective.sizes(objective.first)):
        base = objective.low[n] if (is_low := theta[n] <= objective.low[n]) else 0.0
        powers = np.arange(-4, 3) if objective.is_cheap else np.arange(-3, 1) if is_low else np.empty(0)
        for value in base + math.copysign(size, objective.first[n]) * 10.0**powers:
            trial = objective.clipped(with_value(theta, n, value))
            if (found := objective.value(trial)) > top:
                best, top = trial, found
    return best


def other_signs(objective: Objective, theta: np.ndarray, suspects: Collection[int]) -> np.ndarray:
    """
    Return a better point if one of some parameters, which have run to 0 or to infinity, does better beyond that.

    In k*(a - x), the way from a positive k to a negative one leads through an infinite a, so no search goes there.
    The other suspects are carried along, so as to keep their products or their ratios with the parameter.
    """
    best, top, sizes = theta, objective.value(theta) + 1e-4, objective.sizes(objective.first)
    growth, is_suspect = objective.sizes(theta) / sizes, np.isin(np.arange(len(theta)), list(suspects))
    shrunk = sorted(suspects, key=lambda n: growth[n])[: 3 if objective.is_cheap else 1]
    for n, sign in itertools.product(shrunk, (-1, 1)):
        place = sign * sizes[n] * (100 if growth[n] > 1 else 0.01)
        # A long step may have crossed already, and run away on the other side.
        if place * theta[n] > 0 < place * objective.first[n] or not objective.low[n] < place < objective.high[n]:
            continue
        factors = 1.0, theta[n] / place, place / (theta[n] or place)
        guesses = (objective.clipped(np.where(is_suspect, theta * factor, theta)) for factor in factors)
        start = max((with_value(guess, n, place) for guess in guesses), key=objective.value)
        found = ascend(objective, start, np.arange(len(theta)) == n)
        if objective.is_cheap and objective.value(found) < top:
            found = ascend(objective, approach(objective, found))
        if (value := objective.value(found)) > top:
            best, top = found, value
    return best


def other_starts(objective: Objective, count: int) -> list[np.ndarray]:
    """Return starts whose parameters are up to 30 times as large or as small as the first. They are always the same."""
    first, rng = objective.first, np.random.default_rng(0)
    shifts = rng.uniform(-1.5, 1.5, (count // 2, len(first)))
    return [objective.clipped(objective.sizes(first) * np.where(first < 0, -1, 1) * 10**s) for s in (*shifts, *-shifts)]
