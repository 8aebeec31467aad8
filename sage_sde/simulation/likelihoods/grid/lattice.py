"""The mesh on which transitions with like gaps are worked out."""

from __future__ import annotations

import math

import numpy as np

from ...forward.axes import REFLECT
from ...forward.field import Field
from ...forward.landmarks import floor_of
from ...forward.meshes import OPEN, Mesh, cells_up_to

#: A cell of level 0 is this share of the spread of a transition, and has at most these odds where the readings lie.
_SHARE, _ODDS = 0.5, 1.5

#: The mesh ends where the chance of getting there and back has fallen by this power of e.
_REACH = 24.0

#: Towards a singular wall it ends where a gap holds so many relaxations, and the power has all but settled.
_RELAXATIONS, _CHANGE_OF_POWER = 3e6, 1e-5

_MOST_CELLS = 200_000
OUTWARD = np.cumsum(0.1 * 1.02 ** np.arange(900))


class Unfit(ArithmeticError):
    """The model has no meaning, or no noise, where the readings lie."""


def lattice(field: Field, u: np.ndarray, gaps: tuple[float, float], times: np.ndarray, is_swept: bool = False) -> Mesh:
    """
    Return a mesh around the readings ``u``, for gaps from the shortest to the longest, which may be infinite.

    If it ``is_swept``, it suits the drift at the calmest of the times, and otherwise at all of them.
    """
    axis, (shortest, longest) = field.axes[0], gaps
    limits = [_limit(field, side, shortest, times) for side in (0, 1)]
    u = np.clip(u, limits[0], limits[1])
    inner = np.union1d(np.linspace(u.min(), u.max(), 257), np.sort(u)[:: len(u) // 256 + 1])
    inner = inner[np.diff(inner, prepend=-math.inf) > 1e-9 * (inner[-1] - inner[0])]
    (below, low), (above, high) = (_margin(field, inner[-side], limits[side], side, longest, times) for side in (0, 1))
    probes = np.concatenate([below[::-1], inner, above])
    drift, D = field.along(0, times[:, None], [probes])
    if len(probes) < 3 or not (np.isfinite(drift + D).all() and D.any()):
        raise Unfit
    D, over_times = D.mean(axis=0), np.min if is_swept else np.max
    # What follows is in units of the noise, in which the drift lacks the part that a changing D accounts for.
    slope = np.gradient(np.log(D + 1e-300), probes)
    pull = drift / np.sqrt(2 * D) - np.sqrt(D / 8) * slope
    rate = over_times(abs(np.gradient(pull, probes, axis=1)), axis=0) * np.sqrt(2 * D)
    is_margin = (probes < inner[0]) | (probes > inner[-1])
    spacing = np.fmin(
        _SHARE * np.sqrt(2 * D / (1 / shortest + rate)), _ODDS * (1 + is_margin) * D / over_times(abs(drift), axis=0)
    )
    spacing = np.fmin(np.where(D > 0, spacing, math.inf), np.fmin(0.5 / abs(slope), (probes[-1] - probes[0]) / 16))
    spacing = np.maximum(spacing, (probes[-1] - probes[0]) * (1e-12 if is_swept else 1e-7))
    if not cells_up_to(probes, spacing)[-1] < _MOST_CELLS:
        raise Unfit
    ends = axis.low if low else OPEN, axis.high if high else OPEN
    if math.isinf(longest):
        ends = tuple(end._replace(kind=REFLECT) if end is OPEN else end for end in ends)  # type: ignore[assignment]
    return Mesh.spaced(probes, spacing, axis.pins_within(probes[0], probes[-1]), ends)


def _limit(field: Field, side: int, gap: float, times: np.ndarray) -> float:
    """Return how far a mesh may reach. Readings beyond that are so near a singular wall that a power serves."""
    if not field.axes[0].ends[side].is_singular:
        return field.axes[0].limits[side]
    return floor_of(field, 0, side, [0.0], times, (_RELAXATIONS / gap, _CHANGE_OF_POWER))[0]


def _margin(
    field: Field, start: float, limit: float, side: int, gap: float, times: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return points from the outermost reading outward, as far as paths matter, and whether they end on a wall."""
    axis, sign = field.axes[0], 2 * side - 1
    drift, D = (abs(each).max() for each in field.along(0, times, [np.array(start)]))
    unit = np.fmin(np.sqrt(2 * D * gap), D / drift) / 16
    unit = np.fmin(unit, 1e-3 * (abs(start) or 1.0) if axis.is_plain else 0.1)
    if not unit > 0:
        raise Unfit
    points = start + sign * unit * OUTWARD
    if meets_limit := sign * (points[-1] - limit) >= 0:
        points = np.append(points[sign * (limit - points) > 0.01 * unit], limit)
    if limit == start:
        return points[:0], True
    drift, D = field.along(0, times[:, None], [points])
    lengths = abs(np.diff(points, prepend=start))
    distance = np.cumsum(lengths / np.sqrt(2 * D.max(axis=0)))
    climb = np.cumsum(lengths * (-sign * drift / D).min(axis=0))
    carried = np.maximum.accumulate(np.maximum(sign * drift / np.sqrt(2 * D), 0.0).max(axis=0))
    is_far = (climb - np.minimum.accumulate(climb) > _REACH) | ~np.isfinite(drift + D).all(axis=0)
    if math.isfinite(gap):
        is_far |= distance > math.sqrt(_REACH * gap / 2) + np.minimum(carried * gap, 2 * math.sqrt(_REACH * gap))
    if not is_far.any():
        if math.isinf(gap) and not (meets_limit and math.isfinite(axis.ends[side].place)):
            raise Unfit
        return points, bool(meets_limit)
    last = int(is_far.argmax())
    last -= not np.isfinite(drift + D)[:, last].all()
    return points[: last + 1], bool(meets_limit and last == len(points) - 1)
