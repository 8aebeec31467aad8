"""What the shape of a likelihood about its maximum says: standard errors, intervals, and which estimates are none."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .objective import Objective
from .search import ascend, with_value

ON_BOUND, UNIDENTIFIED, STALLED = "on a bound", "not identified", "not converged"
ON_KINK = "on a kink"

#: The fall of the log-likelihood over a difference, and one that counts as none.
_FALL, _FLAT = 2e-4, 1e-4

#: A maximum must be within so many standard errors.
CONVERGED = 0.03

#: An estimate whose variance the other parameters inflate by so much may lie on a ridge.
_INFLATED = 300.0


class Maximum(NamedTuple):
    """Estimates, their covariance, and what is wrong with some of them, by position. Those have NaN for a variance."""

    theta: np.ndarray
    value: float
    covariance: np.ndarray
    flaws: dict[int, str]


def examined(objective: Objective, theta: np.ndarray) -> Maximum:
    """Return the estimates with the inverse of the Hessian, after naming those that have none."""
    top, scores, flaws = objective.value(theta), objective.scores(theta, np.ones(len(theta), bool)), dict[int, str]()
    steps = np.minimum(
        math.sqrt(2 * _FALL) / np.fmax(np.linalg.norm(scores, axis=0), 1e-300), 0.3 * objective.sizes(theta)
    )
    theta, size = theta.copy(), len(theta)
    for n, bound in itertools.chain(enumerate(objective.low), enumerate(objective.high)):
        is_near = math.isfinite(bound) and abs(theta[n] - bound) <= 10 * steps[n]
        if is_near and n not in flaws and (value := objective.value(with_value(theta, n, bound))) >= top - _FLAT:
            is_idle = _is_flat_beside(objective, theta, n, top)
            theta[n], top, flaws[n] = (theta[n], top, UNIDENTIFIED) if is_idle else (bound, value, ON_BOUND)
    sides = {n: _sides(objective, theta, n, steps[n], top) for n in range(size) if n not in flaws}
    flaws |= {n: UNIDENTIFIED for n, side in sides.items() if side is None}
    found = {n: side for n, side in sides.items() if side is not None}
    inner, covariance = list(found), np.full((size, size), np.nan)
    if inner:
        axes = np.eye(size)[:, inner] * [step for step, _, _ in found.values()]
        ends = np.array([side[1:] for side in found.values()])
        covariance[np.ix_(inner, inner)] = _inverse(
            objective, theta, top, axes, ends, collinearity_of(scores), inner, flaws
        )
    covariance[list(flaws)] = covariance[:, list(flaws)] = np.nan
    return Maximum(theta, top, covariance, flaws)


def with_kinks(objective: Objective, maximum: Maximum, suspects: Iterable[int]) -> Maximum:
    """Name the estimates on a corner of the likelihood. It bends sharply there, but hardly falls further on."""
    theta, covariance, flaws = maximum.theta, maximum.covariance.copy(), dict(maximum.flaws)
    sound = [n for n in range(len(theta)) if n not in flaws]
    for n in (n for n in suspects if n in sound):
        inner = maximum.covariance[np.ix_(sound, sound)]
        spread = np.sqrt(inner.diagonal())
        step = (spread / np.sqrt(np.linalg.pinv(inner / np.outer(spread, spread)).diagonal()))[sound.index(n)]
        trials = (objective.clipped(with_value(theta, n, theta[n] + shift)) for shift in (step, -step))
        if maximum.value - sum(map(objective.value, trials)) / 2 < 0.2:  # a parabola falls by a half
            flaws[n], covariance[n], covariance[:, n] = ON_KINK, np.nan, np.nan
    return maximum._replace(covariance=covariance, flaws=flaws)


def collinearity_of(scores: np.ndarray) -> np.ndarray:
    """Return how far the others inflate each variance, by the scores. Unlike differences, they see a bent ridge."""
    scaled = np.nan_to_num(scores / np.fmax(np.linalg.norm(scores, axis=0), 1e-300))
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    return vectors**2 @ (1 / np.maximum(values, 1e-9))


def _is_flat_beside(objective: Objective, theta: np.ndarray, n: int, top: float) -> bool:
    """Tell whether a parameter could as well be anywhere."""
    far = (100 if objective.is_cheap else 3) * max(objective.sizes(theta)[n], abs(objective.first[n]))
    trials = (objective.clipped(with_value(theta, n, theta[n] + shift)) for shift in (far, -far))
    return all(objective.value(trial) >= top - _FLAT for trial in trials)


def _sides(objective: Objective, theta: np.ndarray, n: int, step: float, top: float) -> tuple[float, ...] | None:
    """Return a step over which the likelihood bends measurably, and its values on either side; or ``None``."""
    room, too_long = min(theta[n] - objective.low[n], objective.high[n] - theta[n]) / 2, math.inf
    room = room if objective.is_cheap else min(room, 1e3 * step)
    for _ in range(24):
        step = min(step, room)
        above, below = (objective.value(with_value(theta, n, theta[n] + shift)) for shift in (step, -step))
        fall = abs(top - (above + below) / 2)
        if _FALL / 20 < fall < 20 * _FALL or (step == room and 1e-9 < fall < _FALL):
            return step, above, below
        if fall < _FALL and (step == room or step > too_long / 1.5):
            return None
        too_long = step if fall > _FALL else too_long
        step *= min(max(math.sqrt(_FALL / max(fall, 1e-300)), 0.03), 30.0)
        step = step if step < too_long else too_long / 1.4
    return None


def _differences(
    objective: Objective, theta: np.ndarray, top: float, axes: np.ndarray, ends: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian along some axes, at whose ``ends`` the values may be known."""

    def both(shift: np.ndarray) -> list[float]:
        return [objective.value(objective.clipped(theta + sign * shift)) for sign in (1, -1)]

    ends = np.array(list(map(both, axes.T))) if ends is None else ends
    hessian = np.diag(2 * top - ends.sum(axis=1))
    for i, j in itertools.combinations(range(len(ends)), 2):
        bend = 2 * top - sum(both(axes[:, i] + axes[:, j]))
        hessian[i, j] = hessian[j, i] = (bend - hessian[i, i] - hessian[j, j]) / 2
    return (ends[:, 0] - ends[:, 1]) / 2, hessian


def _inverse(
    objective: Objective,
    theta: np.ndarray,
    top: float,
    axes: np.ndarray,
    ends: np.ndarray,
    collinearity: np.ndarray,
    inner: list[int],
    flaws: dict[int, str],
) -> np.ndarray:
    """Return the covariance of the parameters ``inner``, and add to ``flaws``."""
    with np.errstate(invalid="ignore"):
        gradient, hessian = _differences(objective, theta, top, axes, ends)
    if not np.isfinite(hessian).all():
        flaws |= dict.fromkeys(inner, STALLED)
        return hessian * np.nan
    scale = np.sqrt(abs(hessian.diagonal()))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    inflation = vectors**2 @ (1 / np.maximum(values, 1e-9))
    lean = abs(gradient) / hessian.diagonal()  # on the edge of a plateau, the likelihood falls on one side only
    held = np.isin(np.arange(len(theta)), list(flaws))
    for k in np.flatnonzero((np.fmax(inflation, collinearity[inner]) > _INFLATED) | ~(abs(lean) < 0.4)):
        gain = _best_far_off(objective, theta, inner[k], abs(axes[inner[k], k]), held) - top
        if gain > -10 * _FLAT:
            flaws[inner[k]] = UNIDENTIFIED if gain < 100 * _FLAT else STALLED
    is_sound = np.array([n not in flaws for n in inner])
    is_kept = values > (0.0 if is_sound.all() else 1e-4)
    directions = vectors[:, is_kept] / np.sqrt(values[is_kept]) / scale[:, None]
    pull, whitened = gradient @ directions, axes @ directions
    if is_sound.all() and is_kept.all() and inflation.max() > 30:  # thin ellipses are measured along their own axes
        with np.errstate(invalid="ignore"):
            again, bend = _differences(objective, theta, top, whitened * (step := math.sqrt(_FALL)))
        if np.isfinite(bend).all() and np.linalg.eigvalsh(bend).min() > 0:
            factor = np.linalg.inv(np.linalg.cholesky(bend)).T
            pull, whitened = again @ factor, step * whitened @ factor
    distance = abs(whitened @ pull)[inner] / np.fmax(np.linalg.norm(whitened, axis=1)[inner], 1e-300)
    is_saddle = is_sound & (vectors[:, ~is_kept] ** 2 @ np.ones(int(np.sum(~is_kept))) > 1e-2)
    flaws |= {inner[k]: STALLED for k in np.flatnonzero(is_saddle | (is_sound & (distance > CONVERGED)))}
    return (whitened @ whitened.T)[np.ix_(inner, inner)]


def _best_far_off(objective: Objective, theta: np.ndarray, n: int, step: float, held: np.ndarray) -> float:
    """Return the best log-likelihood with a parameter moved far to either side, once the others have followed."""
    held, reach = held | (np.arange(len(theta)) == n), max(0.3 * abs(theta[n]), 30 * step)
    places = (own for own in (theta[n] + reach, theta[n] - reach) if objective.low[n] <= own <= objective.high[n])
    values = (objective.value(ascend(objective, with_value(theta, n, place), held)) for place in places)
    return max(values, default=-math.inf)


def sandwich(objective: Objective, maximum: Maximum) -> np.ndarray:
    """Return the covariance that holds even if the likelihood is not the true one."""
    is_sound = np.isfinite(maximum.covariance.diagonal())
    covariance, inner = maximum.covariance.copy(), np.ix_(is_sound, is_sound)
    pulls = objective.scores(maximum.theta, is_sound) @ covariance[inner]
    # A parameter that only a few readings feel, such as a start, has scores that vanish at the maximum by themselves.
    shares = pulls**2 / np.fmax((pulls**2).sum(axis=0), 1e-300)
    is_few = ((shares**2).sum(axis=0) > 1 / 5) & ((pulls**2).sum(axis=0) < covariance[inner].diagonal())
    robust = pulls.T @ pulls
    covariance[inner] = robust + np.diag(is_few * (covariance[inner].diagonal() - robust.diagonal()))
    return covariance
