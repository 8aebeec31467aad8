"""
The absorbing faces of a region, which may be curved and may move.

Near a face its level is a Brownian bridge, as the distance to a flat wall is, and a hit between grid points is sampled
in the same way. That has weak order 1 (Gobet, 2000). The place of a hit is then found on the face itself.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce

from ....codegen.arithmetic import at_least, at_most, equal, isfinite, isnan, logical_not, minimum, ratio, sqrt, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ....schemes.contract import Vector
from ..bridge import Bridge, Track
from ..move import MISSED, Move, Registers
from ..region import Face
from ..system import BoundSystem, Wall
from .absorption import Absorption

#: The search for the place of an exit usually takes six rounds. It ends at this share of its first bracket.
_MAX_ROUNDS, _PRECISION = 80, 1e-14

#: A share of the step, and then a state.
_Point = list[Value]


def face_track(bridge: Bridge, face: Face) -> Track:
    """Return the track of the fall of a face's level."""
    first, last = (_track_at(bridge, face, point) for point in ([0.0, *bridge.start], [1.0, *bridge.end]))
    after = rescaled(last.gap, first, last) if first.loadings else last.gap
    first.rise = first.gap - where(isnan(after), -abs(first.gap), after)
    return first


def rescaled(level: Value, first: Track, last: Track) -> Value:
    """
    Return the level at the end of a step, scaled by how its noise has changed.

    Then it hardly matters how an inequality was written: as r < 1, r^2 < 1 or 1/r > 1.
    """
    scale = ratio(sqrt(first.variance), sqrt(last.variance))
    return level * where(isfinite(scale) & (scale > 0.0), scale, 1.0)


def _time(bridge: Bridge, point: _Point) -> Value:
    return bridge.bound.time(bridge.clock.t + point[0] * bridge.clock.h)


def _track_at(bridge: Bridge, face: Face, point: _Point) -> Track:
    place = _time(bridge, point), point[1:], bridge.bound.p
    return Track(bridge, {r: -slope for r, slope in face.gradient(*place).items()}, face.level_at(*place))


class Exits(Absorption):
    """End the step at the first of the ``walls`` and ``faces`` that it hits. Their tracks come in that order."""

    def __init__(self, walls: Sequence[Wall], faces: Sequence[Face]) -> None:
        super().__init__(walls)
        self._faces = faces

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        """A path that starts on a face stays there."""
        (exit_time,) = super().start(bound, t, x)["exit_time"]
        for face in self._faces:
            exit_time = where(face.level_at(t, x, bound.p) <= 0.0, t, exit_time)
        return {"exit_time": [exit_time]}

    def advance(self, move: Move) -> None:
        super().advance(move)
        if not self._faces or any(barrier.face is not None for barrier in move.bound.system.firings.barriers):
            return
        own, clock = slice(len(self._walls), len(self._walls) + len(self._faces)), move.clock
        shares = list(map(_share_of_hit, move.tracks[own], move.track_exponentials[own]))
        needed = equal(move.old["exit_time"][0], math.inf) & move.bridge.is_finite & (reduce(at_most, shares) < MISSED)

        def find(values: list[Value]) -> tuple[Value, list[Value]]:
            return False, [*values[: len(shares)], *self._exit(move.bridge, values[: len(shares)])]

        share, *x = repeat(find, [*shares, MISSED, *move.new["x"]], limit=1, needed=needed)[1][len(shares) :]
        is_first, end = share <= move.share, at_most(clock.t + share * clock.h, clock.end)
        move.share, move.end = where(is_first, share, move.share), where(is_first, end, move.end)
        move.new["exit_time"] = [where(is_first, end, move.new["exit_time"][0])]
        move.new["x"] = [where(is_first, new, old) for new, old in zip(x, move.new["x"])]

    def _exit(self, bridge: Bridge, shares: Sequence[Value]) -> _Point:
        """Return the point at which the path leaves, or a share of ``MISSED``."""

        def level(point: _Point) -> Value:
            time = _time(bridge, point)
            return reduce(minimum, (face.level_at(time, point[1:], bridge.bound.p) for face in self._faces))

        (near, far), *others = (_bracket(bridge, face, share) for face, share in zip(self._faces, shares))
        for other_near, other_far in others:
            is_earlier = other_near[0] < near[0]
            near, far = _chosen(is_earlier, other_near, near), _chosen(is_earlier, other_far, far)
        is_hit, is_inside = near[0] < MISSED, level(near) > 0.0
        inside, outside = _chosen(is_inside, near, [0.0, *bridge.start]), _chosen(is_inside, far, near)
        share, *x = _crossing(level, inside, outside, is_hit)
        return [where(is_hit, at_most(share, 1.0), MISSED), *x]


def _share_of_hit(track: Track, exponential: Value) -> Value:
    before, after = at_least(track.gap, 0.0), track.gap - track.rise
    return where((before * after <= track.reach(exponential)) | (after <= 0.0), track.share_at(before), MISSED)


def _bracket(bridge: Bridge, face: Face, share: Value) -> tuple[_Point, _Point]:
    """
    Return the point of the chord at a hit, and one beyond the face.

    A level that is steep far from its zero, as 1/r is near 0, can feign a hit. It is dropped if the face is not there.
    """
    chord, end = bridge.point(share, {}), [1.0, *bridge.end]
    near = [share, *(chord[r] for r in range(len(bridge.end)))]
    track = _track_at(bridge, face, near)
    aside = bridge.point(share, track.offsets(2.0 * track.gap))
    ends_inside = face.level_at(_time(bridge, end), bridge.end, bridge.bound.p) > 0.0
    far = _chosen(ends_inside, [share, *(aside[r] for r in range(len(bridge.end)))], end)
    is_far_inside = face.level_at(_time(bridge, far), far[1:], bridge.bound.p) > 0.0
    is_false = (track.gap > 0.0) & (is_far_inside | logical_not(reduce(operator.and_, map(isfinite, far))))
    return [where(is_false, MISSED, share), *near[1:]], far


def _crossing(level: Callable[[_Point], Value], inside: _Point, outside: _Point, needed: Value) -> _Point:
    """Return the point between two at which the level has just reached 0, by the Illinois form of regula falsi."""

    def point(u: Value) -> _Point:
        return [a + u * (b - a) for a, b in zip(inside, outside)]

    def narrow(values: list[Value]) -> tuple[Value, list[Value]]:
        low, above, high, below, was_inside = values
        weight = above / (above - below)
        u = at_most(low + at_least(where(weight > 0.0, weight, 0.5) * (high - low), _PRECISION / 2), high)
        value = level(point(u))
        is_inside = value > 0.0
        low, above = where(is_inside, u, low), where(is_inside, value, where(was_inside, above, above / 2))
        high, below = where(is_inside, high, u), where(is_inside, where(was_inside, below / 2, below), value)
        is_found = (high - low <= _PRECISION) | ((value <= 0.0) & (value >= -_PRECISION * first))
        return logical_not(is_found), [low, above, high, below, is_inside]

    first = level(inside)
    start = [0.0, first, 1.0, level(outside), False]
    _, (low, _, high, below, _) = repeat(narrow, start, limit=_MAX_ROUNDS, needed=needed & (first > 0.0))
    return point(where(isnan(below) | (first <= 0.0), low, high))


def _chosen(condition: Value, chosen: _Point, other: _Point) -> _Point:
    return [where(condition, a, b) for a, b in zip(chosen, other)]
