"""How a solution begins: where the meshes stop short of singular walls, and a first guess at a slab."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from .field import Field
from .landmarks import floor_of
from .outlines import Outline
from .slabs import Task
from .snapshots import Cloud

_OFFSETS = np.exp(np.arange(-200, 200, 0.2))
_MOST_CUTS = 60


class NoDensity(ValueError):
    """No noise reaches the coordinate ``args[0]`` at the start."""


def floors(field: Field, start: Cloud, times: np.ndarray, tol: float) -> tuple[Cloud, tuple[tuple[float, float], ...]]:
    """Return a start that is given in the states as coordinates, and the range that each coordinate may take."""
    points = np.array([axis.coordinate(x) for axis, x in zip(field.axes, start.points)])
    limits = [list(axis.limits) for axis in field.axes]
    middle = [float(Cloud(points, start.weights).quantiles(k, np.array(0.5))) for k in range(len(points))]
    middle = [np.clip(u, -30, 30) if math.isinf(u) else u for u in middle]
    for k, axis in enumerate(field.axes):
        for side, sign in ((side, 2 * side - 1) for side in (0, 1) if axis.ends[side].is_singular):
            speed = (3e4 if len(middle) == 1 else 1e3) / tol / np.ptp(times)
            floor, is_returned_to = floor_of(field, k, side, middle, times, (speed, tol / 100))
            own = sign * points[k][np.isfinite(points[k]) & (start.weights > tol * 1e-3)]
            points[k][sign * points[k] == math.inf] = floor
            floor = max(sign * floor + 5 * (not is_returned_to), own.max(initial=-math.inf) + 3)
            limits[k][side] = sign * min(floor, sign * limits[k][side])
        points[k] = points[k].clip(*limits[k])
    return Cloud(points, start.weights), tuple((low, high) for low, high in limits)


def is_pinned(task: Task) -> bool:
    """Tell whether a drift has a pole at the last time that draws all paths to one place, as that of a bridge does."""
    field, span = task.field, np.ptp(task.times)
    if not field.reads_time:
        return False
    left = np.array([[1e-5], [1e-8]]) * span
    centre = [task.start.quantiles(k, np.array(0.5)) for k in range(len(task.limits))]
    for k, limits in enumerate(task.limits):
        pair = np.clip(centre[k] + (1 + abs(centre[k])) * np.array([-1e-3, 1e-3]), *limits)
        drift = field.along(k, task.times[-1] - left, [pair if n == k else u for n, u in enumerate(centre)])[0]
        early, late = -np.diff(drift)[:, 0] / np.diff(pair) * left[:, 0]
        if late > 0.9 * early > 1e-3:
            return True
    return False


def first_guess(task: Task) -> tuple[float, list[Outline], np.ndarray]:
    """Return a time over which the drift changes little across the law, outlines for it, and the width of the law."""
    length, count = task.times[1] - task.times[0], len(task.limits)
    centre = [float(task.start.quantiles(k, np.array(0.5))) for k in range(count)]
    if count == 2 and _is_degenerate(task, centre):
        length /= 16  # noise is slow to smooth the start along some direction, so the law must outgrow it first
    scores = math.sqrt(-2 * math.log(task.tol * 1e-4))
    for _ in range(_MOST_CUTS):
        reaches, is_heavy = _reaches(task, centre, length, scores)
        if not (is_heavy or _is_bent(task, centre, length, reaches / scores)) or length < 1e-9 * abs(task.times[0]):
            break
        length /= 4
    outlines, widths = [], []
    for k, (below, above) in enumerate(reaches):
        marks = task.start.quantiles(k, ndtr(np.arange(-scores, scores + 0.2, 0.33 * count)))
        width = max(below, above) / scores
        if max(width, np.ptp(marks)) <= 1e-13 * abs(centre[k]) + 1e-80:
            raise NoDensity(k)
        least = width * 0.25 * count if task.field.axes[k].is_plain else min(width * 0.25 * count, 0.5 * count)
        u = np.concatenate([marks[0] - np.linspace(below, 0, 24), marks, marks[-1] + np.linspace(0, above, 24)])
        spacing = np.maximum(np.pad(np.gradient(marks), 24, "edge"), max(least, np.ptp(marks) * 1e-14))
        outlines.append(Outline(u[:0], u[:0]).joined(Outline(u, spacing)))
        widths.append(max(width, np.ptp(task.start.quantiles(k, np.array([0.16, 0.84]))) / 2))
    return length, outlines, np.array(widths)


def _is_degenerate(task: Task, centre: list[float]) -> bool:
    field, t, u = task.field, task.times[:2].mean(), [np.array(each) for each in centre]
    shared, (first, second) = field.across(t, u), (field.along(k, t, u)[1] for k in (0, 1))
    return not shared**2 < 2 * first * second


def _reaches(task: Task, centre: list[float], length: float, scores: float) -> tuple[np.ndarray, bool]:
    """
    Return how far the noise takes each coordinate down and up, by itself or by way of the other coordinate.

    Also tell whether it grows so fast that rare paths go very much further than the others.
    """
    field, count, times = task.field, len(centre), task.times[0] + length * np.array([0.1, 0.5, 0.9])[:, None, None]
    reaches, is_heavy = np.zeros((count, 2)), False
    for k in [*range(count)] * count:
        u = [np.clip(c + r[[0, 0, 1]] * [[-0.3, 0, 0.3]], *ends).T for c, r, ends in zip(centre, reaches, task.limits)]
        u[k] = np.array([centre[k]])
        drift = field.along(k, times, u)[0]
        carried = np.nan_to_num(np.ptp(drift, axis=1).max() * length)
        for side, sign in enumerate((-1, 1)):
            u[k] = np.clip(centre[k] + sign * _OFFSETS, *task.limits[k])
            D = field.along(k, times, u)[1].mean(axis=(0, 1))
            distance = np.cumsum(np.diff(_OFFSETS, prepend=0.0) / np.sqrt(2 * D))
            is_far = ~(distance < scores * math.sqrt(length) * np.array([[0.5], [1]])) | (u[k] == task.limits[k][side])
            is_far[:, -1] = True
            half, whole = _OFFSETS[is_far.argmax(axis=1)]
            reaches[k, side] = max(whole, carried)
            is_heavy |= whole > 20 * half or whole == _OFFSETS[-1]
    return reaches, is_heavy


def _is_bent(task: Task, centre: list[float], length: float, widths: np.ndarray) -> bool:
    """Tell whether the drift draws paths together or apart by much within a time, or makes them run off."""
    field, t = task.field, task.times[0] + length / 2
    for k, (below, above) in enumerate(widths):
        u = [np.array(each) for each in centre]
        u[k] = np.clip(centre[k] + np.array([-3 * below, -1.5 * below, 1.5 * above, 3 * above]), *task.limits[k])
        x = field.states(u)
        # From a singular wall, the drift of the coordinate is steep at every scale, though that of the state is not.
        pair = (field.in_states(k, t, x)[0], x[k]) if centre[k] in task.limits[k] else (field.along(k, t, u)[0], u[k])
        changes, distances = (abs(np.diff(each))[[0, 2]] for each in pair)
        if (~(changes * length <= 0.7 * distances) & (distances > 0)).any():
            return True
    return False
