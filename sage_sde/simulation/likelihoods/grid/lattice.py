"""The mesh on which transitions with like gaps are worked out."""

from __future__ import annotations

import math

import numpy as np

from ...forward.axes import REFLECT
from ...forward.field import Field
from ...forward.meshes import OPEN, Mesh, cells_up_to

#: A cell of level 0 is this share of the spread of a transition, and has at most these odds where the readings lie.
_SHARE, _ODDS = 0.5, 1.5

#: The mesh ends where the chance of getting there and back has fallen by this power of e.
_REACH = 24.0

#: Towards a singular wall it ends where a gap holds so many relaxations.
_RELAXATIONS = 3e6

_MOST_CELLS = 200_000
_OUTWARD = np.cumsum(0.1 * 1.02 ** np.arange(900))


class Unfit(ArithmeticError):
    """The model has no meaning, or no noise, where the readings lie."""


def lattice(field: Field, u: np.ndarray, gaps: tuple[float, float], times: np.ndarray) -> Mesh:
    """Return a mesh around the readings ``u``, for gaps from the shortest to the longest, which may be infinite."""
    axis, (shortest, longest) = field.axes[0], gaps
    u = np.clip(u, *(_floor(field, u, side, shortest, times) for side in (0, 1)))
    inner = np.union1d(np.linspace(u.min(), u.max(), 257), np.sort(u)[:: len(u) // 256 + 1])
    inner = inner[np.diff(inner, prepend=-math.inf) > 1e-9 * (inner[-1] - inner[0])]
    (below, low), (above, high) = (_margin(field, inner[-side], side, longest, times) for side in (0, 1))
    probes = np.concatenate([below[::-1], inner, above])
    drift, D = field.along(0, times[:, None], [probes])
    if len(probes) < 3 or not (np.isfinite(drift + D).all() and D.any()):
        raise Unfit
    D = D.mean(axis=0)
    # What follows is in units of the noise, in which the drift lacks the part that a changing D accounts for.
    slope = np.gradient(np.log(D + 1e-300), probes)
    pull = drift / np.sqrt(2 * D) - np.sqrt(D / 8) * slope
    rate = abs(np.gradient(pull, probes, axis=1)).max(axis=0) * np.sqrt(2 * D)
    is_margin = (probes < inner[0]) | (probes > inner[-1])
    spacing = np.fmin(
        _SHARE * np.sqrt(2 * D / (1 / shortest + rate)), _ODDS * (1 + is_margin) * D / abs(drift).max(axis=0)
    )
    spacing = np.fmin(np.where(D > 0, spacing, math.inf), np.fmin(0.5 / abs(slope), (probes[-1] - probes[0]) / 16))
    spacing = np.maximum(spacing, (probes[-1] - probes[0]) * 1e-7)
    if not cells_up_to(probes, spacing)[-1] < _MOST_CELLS:
        raise Unfit
    ends = axis.low if low else OPEN, axis.high if high else OPEN
    if math.isinf(longest):
        ends = tuple(end._replace(kind=REFLECT) if end is OPEN else end for end in ends)  # type: ignore[assignment]
    return Mesh.spaced(probes, spacing, axis.pins_within(probes[0], probes[-1]), ends)


def _floor(field: Field, u: np.ndarray, side: int, gap: float, times: np.ndarray) -> float:
    """Return the place beyond which readings are so near a singular wall that the density is a plain power."""
    ordered = np.linspace(u.min(), u.max(), 1000)[:: 1 if side else -1]
    if not field.axes[0].ends[side].is_singular or math.isinf(gap):
        return float(ordered[-1])
    drift, D = field.along(0, times[:, None], [ordered])
    is_flat = ~((D + abs(drift)).min(axis=0) * gap < _RELAXATIONS)
    return float(ordered[-max(int(np.logical_and.accumulate(is_flat[::-1]).sum()), 1)])


def _margin(field: Field, start: float, side: int, gap: float, times: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return points from the outermost reading outward, as far as paths matter, and whether they end on a wall."""
    axis, sign = field.axes[0], 2 * side - 1
    limit, is_singular = axis.limits[side], axis.ends[side].is_singular
    drift, D = (abs(each).max() for each in field.along(0, times, [np.array(start)]))
    unit = np.fmin(np.sqrt(2 * D * gap), D / drift) / 16
    unit = np.fmin(unit, 1e-3 * (abs(start) or 1.0) if axis.is_plain else 0.1)
    if not unit > 0:
        raise Unfit
    points = start + sign * unit * _OUTWARD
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
    relaxations = (D + abs(drift)).min(axis=0) * gap if math.isfinite(gap) else D[0] / D[0, 0] * 1e-2
    is_floor = is_singular & (relaxations > _RELAXATIONS) & (abs(points - start) > 2)
    if not (is_last := is_far | is_floor).any():
        if not (meets_limit and math.isfinite(axis.ends[side].place)) and math.isinf(gap):
            raise Unfit
        return points, bool(meets_limit)
    last = int(is_last.argmax())
    last -= not np.isfinite(drift + D)[:, last].all()
    # A wall that the noise reaches in a finite distance stands at the end, however near that is.
    return points[: last + 1], bool(is_floor[last] or (meets_limit and last == len(points) - 1))
