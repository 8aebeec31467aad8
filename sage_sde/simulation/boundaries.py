"""What walls do to a step."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from ..codegen.arithmetic import at_least, at_most, equal, floor, isfinite, logical_not, where
from ..codegen.graph import Value
from .bridge import Bridge, Track
from .system import Wall

#: The share of a step that stands for "no wall was hit".
MISSED = 2.0


def clamped(x: Sequence[Value], levels: Mapping[Wall, Value]) -> list[Value]:
    """Return the nearest point of the domain."""
    result = list(x)
    for wall, level in levels.items():
        result[wall.state] = (at_least if wall.side < 0 else at_most)(result[wall.state], level)
    return result


def visible(x: Sequence[Value], levels: Mapping[Wall, Value]) -> list[Value]:
    """Return the state as it is reported: inside the domain, but with no blow-up hidden by a wall."""
    result = clamped(x, levels)
    for r in {wall.state for wall in levels}:
        result[r] = where(isfinite(x[r]), result[r], math.nan)
    return result


def gap(wall: Wall, level: Value, x: Any) -> Value:
    """Return the distance from ``x`` to a wall; it is negative beyond the wall."""
    return x[wall.state] - level if wall.side < 0 else level - x[wall.state]


def reflected(x: Sequence[Value], levels: Mapping[Wall, Value]) -> list[Value]:
    """Return ``x`` mirrored at reflecting walls, which has weak order 1 where projection has 1/2."""
    result = list(x)
    for wall, level in levels.items():
        r, opposite = wall.state, wall._replace(side=-wall.side)
        if wall.kind != "reflect" or (opposite in levels and wall.side > 0):
            continue
        if opposite in levels:
            period = 2.0 * (levels[opposite] - level)
            turns = floor((x[r] - level) * (1.0 / period) + 0.5)
            mirror = level + abs(x[r] - level - turns * period)
            result[r] = where((x[r] < level) | (x[r] > levels[opposite]), mirror, x[r])
        else:
            result[r] = where(gap(wall, level, x) < 0.0, 2.0 * level - x[r], x[r])
    return result


def is_in_reach(bridge: Bridge, tracks: Mapping[Wall, Track], exponentials: Mapping[Wall, Value]) -> Value:
    """Tell whether exponentials up to these could take the path to a wall. NaN counts as in reach."""
    is_far = (math.prod(_gaps(bridge, wall)) > track.reach(exponentials[wall]) for wall, track in tracks.items())
    return logical_not(reduce(operator.and_, is_far))


def _gaps(bridge: Bridge, wall: Wall) -> tuple[Value, Value]:
    level = bridge.bound.levels[wall]
    return gap(wall, level, bridge.start), gap(wall, level, bridge.end)


def absorbed(
    bridge: Bridge, tracks: Mapping[Wall, Track], exponentials: Mapping[Wall, Value]
) -> tuple[Value, list[Value]]:
    """Return the share of the step at which the first wall is hit, or ``MISSED``; and where the path ends."""
    levels, shares, moves = bridge.bound.levels, {}, {}
    for wall, track in tracks.items():
        before, after = _gaps(bridge, wall)
        is_hit = ((before * after <= track.reach(exponentials[wall])) | (after <= 0.0)) & bridge.is_finite
        share, moves[wall] = track.visit(at_least(before, 0.0))
        shares[wall] = where(is_hit, share, MISSED)
    first = reduce(at_most, shares.values())
    offsets: dict[int, Value] = {}
    for wall, move in moves.items():
        offsets |= {r: where(equal(shares[wall], first), by, offsets.get(r, 0.0)) for r, by in move.items()}
    point = bridge.point(first, offsets)
    for wall in tracks:
        point[wall.state] = where(equal(shares[wall], first), levels[wall], point[wall.state])
    is_missed = logical_not(first < MISSED)
    return first, [where(is_missed, end, point[r]) for r, end in enumerate(bridge.end)]
