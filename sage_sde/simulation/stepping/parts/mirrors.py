"""Reflecting walls, and the reflecting faces of a region."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

from ....codegen.arithmetic import at_most, floor, logical_not, ratio, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ..bridge import Bridge, Track
from ..cliffs import off_cliffs
from ..move import Move, Part
from ..region import Face, is_outside, pushed_inside
from ..system import Wall

#: A step into a corner of the angle pi/n needs up to n images.
_MAX_IMAGES = 64

#: A path rebounds by at most so many spreads of the noise of a step.
_SPREADS = 6.0


class Mirrors(Part):
    """
    Mirror the end of a step in the walls, which has weak order 1 where projection has 1/2.

    In a curved face it is mirrored along the normal through its nearest point (Bossy, Gobet and Talay, 2004).
    """

    def advance(self, move: Move) -> None:
        move.new["x"] = _in_walls(move.new["x"], move.bound.levels)
        if faces := move.bound.system.region.faces_that("reflect"):
            _in_faces(move, faces)


def _in_walls(point: Sequence[Value], levels: Mapping[Wall, Value]) -> list[Value]:
    x = list(point)
    mirrors = {(wall.state, wall.side): level for wall, level in levels.items() if wall.kind == "reflect"}
    for (r, side), level in mirrors.items():
        if (r, -side) not in mirrors:
            x[r] = where(x[r] < level if side < 0 else x[r] > level, 2.0 * level - x[r], x[r])
        elif side < 0:
            period = 2.0 * (mirrors[r, 1] - level)
            turns = floor((x[r] - level) * (1.0 / period) + 0.5)
            mirror = level + abs(x[r] - level - turns * period)
            x[r] = where((x[r] < level) | (x[r] > mirrors[r, 1]), mirror, x[r])
    return x


def _rebound(bridge: Bridge, way: Mapping[int, Value]) -> Value:
    """Return 1 for a mirror image, or less where the noise is too weak for it, as before a piston that only pushes."""
    spread = sqrt(Track(bridge, way, 0.0).variance * bridge.clock.h)
    return at_most(ratio(_SPREADS * spread, total(each * each for each in way.values())), 1.0)


def _in_faces(move: Move, faces: Sequence[Face]) -> None:
    """A step with no image inside is not taken. If the region has left its start too, the path is lost."""
    bound, start, x = move.bound, move.old["x"], move.new["x"]
    t, p, d = bound.time(move.end), bound.p, len(x)
    if bound.system.is_switched:  # a face that leaps over a path pushes it ahead, and throws it no further
        pushed = pushed_inside(faces, bound.time(move.clock.t), start, p, d)
        x, start = [end + (new - old) for end, new, old in zip(x, pushed, start)], pushed
    for face in faces:
        x = off_cliffs(face, t, start, x, p, partial(_rebound, move.bridge))

    def mirror(point: list[Value]) -> tuple[Value, list[Value]]:
        image = _in_walls(pushed_inside(faces, t, point, p, d, partial(_rebound, move.bridge)), bound.levels)
        return is_outside(faces, t, image, p), image

    is_stuck, x = repeat(mirror, x, limit=_MAX_IMAGES, needed=move.bridge.is_finite & is_outside(faces, t, x, p))
    is_lost = is_stuck & is_outside(faces, t, start, p) if any(face.level.reads("t") for face in faces) else False
    move.new["x"] = [where(is_stuck, where(is_lost, math.nan, old), new) for old, new in zip(start, x)]
    move.bridge.is_finite = move.bridge.is_finite & logical_not(is_lost)
