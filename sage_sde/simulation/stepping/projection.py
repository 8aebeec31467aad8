"""Put a path back into its region from afar, where a jump has thrown it or a face has leapt over it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...codegen.arithmetic import at_most, equal, isfinite, logical_not, ratio, total, where
from ...codegen.graph import Value
from ...codegen.loops import repeat
from ...schemes.contract import Vector
from .region import Face, Region, is_outside

_MOST_ROUNDS, _MOST_SWEEPS = 200, 500

#: Shares of a distance: a foot is settled, a point is on its face, and a start with no normal is moved.
_SETTLED, _ON_FACE, _NUDGE = 1e-7, 1e-9, 1e-3

#: The slack of a point inside, as a share of the terms of a level.
_SLACK = 1e-13


def nearest_inside(
    faces: Sequence[Face], t: Value, x: Sequence[Value], before: Sequence[Value], p: Vector, when: Value
) -> list[Value]:
    """
    Return the nearest point of the region, by Dykstra's projections. If none is found, return the state ``before``.

    Each face in turn takes back its last push, and pushes anew.
    """
    if not faces:
        return list(x)
    d = len(x)

    def sweep(values: list[Value]) -> tuple[Value, list[Value]]:
        point, pushes, change = values[:d], [], 0.0
        for n, face in enumerate(faces, 1):
            old = values[n * d : (n + 1) * d]
            free = [a - b for a, b in zip(point, old)]
            point = _foot(face, t, free, before, p)
            pushes += [a - b for a, b in zip(point, free)]
            change = change + _distance(pushes[-d:], old)
        return len(faces) > 1 and change > _SLACK**2 * _distance(point, x), [*point, *pushes]

    needed = when & is_outside(faces, t, x, p) & isfinite(total(x))
    found = repeat(sweep, [*x, *[0.0] * (d * len(faces))], limit=_MOST_SWEEPS, needed=needed)[1][:d]
    is_lost: Value = False
    for face in faces:
        normal = face.gradient(t, found, p).values()
        level, square = face.level_at(t, found, p), total(slope * slope for slope in normal)
        is_lost = is_lost | logical_not((level >= 0.0) | (level * level <= _SETTLED**2 * square * _distance(found, x)))
    return [where(needed & is_lost & face.excludes(t, found, p), old, new) for old, new in zip(before, found)]


def after_leaps(region: Region, t: Value, x: Sequence[Value], p: Vector, exit_time: Value) -> list[Value]:
    """Return the state to show at the very time at which a reflecting face leaps."""
    faces = region.faces_that("reflect")
    moves = any(face.level.reads("t") for face in faces)
    return nearest_inside(faces, t, x, x, p, equal(exit_time, math.inf)) if moves else list(x)


def _distance(a: Sequence[Value], b: Sequence[Value]) -> Value:
    """Return its square."""
    return total((u - v) * (u - v) for u, v in zip(a, b))


def _foot(face: Face, t: Value, x: list[Value], before: Sequence[Value], p: Vector) -> list[Value]:
    """Return the nearest point on the inner side of a face: go to it, and slide along it while that leads nearer."""
    is_beyond, size = face.level_at(t, x, p) < 0.0, total(map(abs, face.gradient(t, x, p).values()))
    has_normal = (size > 0.0) & isfinite(size)
    start = [
        where(has_normal, a, a + _NUDGE * (b - a)) if r in face.states else a for r, (a, b) in enumerate(zip(x, before))
    ]

    def slide(values: list[Value]) -> tuple[Value, list[Value]]:
        stride, best, *foot = values
        normal = face.gradient(t, foot, p)
        along = ratio(total(s * (x[r] - foot[r]) for r, s in normal.items()), total(s * s for s in normal.values()))
        tangent = {r: x[r] - foot[r] - along * slope for r, slope in normal.items()}
        is_first = equal(best, math.inf)
        moved = [a + where(is_first, 0.0, stride) * tangent[r] if r in tangent else a for r, a in enumerate(foot)]
        tried = _onto(face, t, moved, x, p)
        is_nearer = (distance := _distance(tried, x)) < best
        again = is_first | (stride * stride * total(a * a for a in tangent.values()) > _SETTLED**2 * 1e-4 * best)
        kept = [where(is_nearer, a, b) for a, b in zip([distance, *tried], [best, *foot])]
        return again & isfinite(kept[0]), [where(is_nearer, at_most(1.3 * stride, 1.0), 0.4 * stride), *kept]

    foot = repeat(slide, [1.0, math.inf, *start], limit=_MOST_ROUNDS, needed=is_beyond)[1][2:]
    return [where(is_beyond, a, b) for a, b in zip(foot, x)]


def _onto(face: Face, t: Value, point: list[Value], origin: list[Value], p: Vector) -> list[Value]:
    """Return a point of the face, by Newton's method."""

    def correct(values: list[Value]) -> tuple[Value, list[Value]]:
        normal = face.gradient(t, values, p)
        length = ratio(-face.level_at(t, values, p), total(slope * slope for slope in normal.values()))
        new = [a + length * normal[r] if r in normal else a for r, a in enumerate(values)]
        return _distance(new, values) > _ON_FACE**2 * _distance(new, origin), new

    is_unsettled, found = repeat(correct, point, limit=_MOST_ROUNDS)
    return [where(is_unsettled, math.nan, value) for value in found]
