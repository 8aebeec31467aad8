"""Shear two coordinates whose noises are much alike. Their law is a thin ridge, which a mesh should lie along."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from .axes import REFLECT
from .field import Field
from .snapshots import Cloud

_Limits = tuple[tuple[float, float], ...]

#: A limit so far from the start, in a logarithm, is never met.
_FAR = 200.0


def sheared(field: Field, start: Cloud, limits: _Limits, times: np.ndarray) -> tuple[Field, Cloud, _Limits]:
    """Return all three with the shear that leaves the least correlation, in the noise and in the law that it makes."""
    if len(limits) == 1 or not field.shares_noise or any(axis.period for axis in field.axes):
        return field, start, limits
    centre = np.array([start.quantiles(k, np.array(0.5)) for k in (0, 1)])
    noise = _noise(field, times[1], centre)
    matrices = [noise, *_covariances(field, times, centre, noise)]
    best, least = field, 0.9 * max(map(_correlation, matrices))
    for k in (k for k in (1, 0) if _is_free(field, k, centre[k], limits[k]) and noise[1 - k, 1 - k] > 0):
        if _pushes(field, 1 - k, times, centre, limits[1 - k]):
            continue
        shear, change = noise[0, 1] / noise[1 - k, 1 - k], np.eye(2)
        change[k, 1 - k] = -shear
        candidate = replace(field, shear=(0.0, shear) if k else (shear, 0.0))
        reach = np.sqrt(np.minimum(*(each.diagonal() for each in (noise * np.ptp(times), matrices[-1]))))
        around = [(centre + reach * (i, j)).clip(*np.transpose(limits)) for i in (-1, 1) for j in (-1, 1)]
        noises = [_noise(candidate, t, np.array(candidate.sheared(u))) for t in times[[1, -1]] for u in around]
        worst = max(map(_correlation, [*noises, *(change @ each @ change.T for each in matrices[1:])]))
        best, least = (candidate, worst) if worst < least else (best, least)
    return with_shear(best, start, limits)


def with_shear(field: Field, start: Cloud, limits: _Limits) -> tuple[Field, Cloud, _Limits]:
    """Return a field, with a start and limits in the coordinates of its axes brought into its own."""
    limits = tuple((-1e140, 1e140) if shear else own for shear, own in zip(field.shear, limits))
    return field, Cloud(np.array(field.sheared(list(start.points))), start.weights), limits


def _is_free(field: Field, k: int, centre: float, limits: tuple[float, float]) -> bool:
    ends = zip(field.axes[k].ends, limits)
    is_far = (math.isinf(end.place) or (end.is_singular and abs(limit - centre) > _FAR) for end, limit in ends)
    return all(is_far) and not field.axes[k].pins


def _pushes(field: Field, k: int, times: np.ndarray, centre: np.ndarray, limits: tuple[float, float]) -> bool:
    """Tell whether paths can reach a mirror of a coordinate. A shear would turn its push away from the normal."""
    for end, limit, inward in zip(field.axes[k].ends, limits, (1, -1)):
        if end.kind == REFLECT:
            drift = field.along(k, times[1:], [np.array(limit if n == k else u) for n, u in enumerate(centre)])[0]
            if not end.is_singular or not (inward * drift >= 0).all():
                return True
    return False


def _noise(field: Field, t: float, u: np.ndarray) -> np.ndarray:
    first, second = (2 * field.along(k, t, list(u))[1] for k in (0, 1))
    return np.array([[first, shared := field.across(t, list(u))], [shared, second]])


def _correlation(matrix: np.ndarray) -> float:
    """Return a measure of how thin a ridge a covariance makes. It is 1 with no correlation, and NaN counts as worst."""
    product = matrix[0, 0] * matrix[1, 1]
    if not np.isfinite(matrix).all():
        return math.inf
    return float(1 / max(1 - matrix[0, 1] ** 2 / product, 1e-12)) if product > 0 else 1.0


def _covariances(field: Field, times: np.ndarray, centre: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
    """Return those of the model made linear at the start, at times that double up to the whole interval."""
    nudges = np.diag(np.sqrt(noise.diagonal() * (times[1] - times[0])) * 1e-3)
    drifts = [[field.along(k, times[1], (centre + sign * nudges).T)[0] for k in (0, 1)] for sign in (1, -1)]
    jacobian = np.nan_to_num(np.subtract(drifts[0], drifts[1]) / (2 * nudges.diagonal()))
    step = np.ptp(times) / 2**40
    found = [noise * step]
    for n in range(40):
        flow = expm(jacobian * step * 2**n)
        if not np.sqrt(abs(flow[0, 1] * flow[1, 0])) + abs(flow.diagonal()).max() < 10:
            break
        found.append(found[-1] + flow @ found[-1] @ flow.T)
    return found[-5:]
