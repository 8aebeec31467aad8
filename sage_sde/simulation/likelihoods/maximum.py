"""From a start to an examined maximum: search, refine the likelihood there, and try other starts if it looks wrong."""

from __future__ import annotations

import math

import numpy as np

from .curvature import ON_BOUND, STALLED, Maximum, examined
from .objective import Objective
from .search import approach, ascend, escape, other_signs, other_starts

_MAX_REFINEMENTS, _OTHER_STARTS = 5, 6

#: In standard errors: where a search ends if each call is dear.
_NEAR_ENOUGH = 0.015

#: A grid that was laid within this much of the highest log-likelihood is kept.
_SMALL_GAIN = 2.0

#: After so many calls of the likelihood, no other start is tried.
_PATIENCE = 600


def maximised(objective: Objective, theta: np.ndarray, is_near: bool = False) -> Maximum:
    """Return the best maximum that is found from ``theta``, which may be near one, with a grid laid there."""
    patience = _PATIENCE if objective.is_cheap else _PATIENCE // 3
    best = _settled(objective, theta if is_near else approach(objective, theta), is_near)
    if np.count_nonzero(objective.terms(best.theta)) <= len(theta):  # no start would make up for so few readings
        return best
    for _ in range(3):
        if not best.flaws or objective.calls > patience or (better := escape(objective, best.theta)) is best.theta:
            break
        best = _settled(objective, approach(objective, better))
    if best.flaws and objective.calls <= patience:
        others = other_starts(objective, _OTHER_STARTS if objective.is_cheap else 0 if is_near else 2)
        starts = [best.theta, *(approach(objective, own) for own in others)]
        found = max((ascend(objective, start) for start in starts), key=objective.value)
        gain = objective.value(found) - objective.value(best.theta)
        if gain > 1e-3 or (gain > 0 and STALLED in best.flaws.values()):
            best = _settled(objective, found)
    adrift = [n for n, flaw in best.flaws.items() if flaw != ON_BOUND]
    if (better := other_signs(objective, best.theta, adrift)) is not best.theta:
        best = _settled(objective, approach(objective, better))
    return best


def _settled(objective: Objective, theta: np.ndarray, is_refined: bool = False) -> Maximum:
    for _ in range(_MAX_REFINEMENTS):
        old = objective.value(theta)
        theta = ascend(objective, theta) if objective.is_cheap else ascend(objective, theta, close=_NEAR_ENOUGH)
        if (is_refined and objective.value(theta) - old < _SMALL_GAIN) or not objective.refine(theta):
            break
    if (value := objective.value(theta)) == -math.inf:
        return Maximum(theta, value, np.full((len(theta),) * 2, np.nan), dict.fromkeys(range(len(theta)), STALLED))
    return examined(objective, theta)
