"""Absorbing walls, whose hits between grid points are sampled from the Brownian bridge."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce

from ....codegen.arithmetic import at_least, at_most, equal, isnan, logical_not, rarely, where
from ....codegen.graph import Value
from ....noise.laws import EXPONENTIAL_BOUND
from ....schemes.contract import Vector
from ..boundaries import gap
from ..bridge import Bridge, Track
from ..move import MISSED, Move, Part, Registers
from ..passage import Cubic
from ..system import BoundSystem, Wall


class Absorption(Part):
    """
    End the step at the first wall that it hits. The register ``exit_time`` says when, and is infinite until then.

    ``walls`` were declared absorbing, and have the first tracks. One that is out of reach keeps its track unused, so
    that the meaning of a seed rests on no proof.
    """

    def __init__(self, walls: Sequence[Wall]) -> None:
        self._walls, self.sizes = walls, {"exit_time": 1}

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        """A path that starts on a wall stays there."""
        exit_time = math.inf
        for wall in self._walls:
            exit_time = where(gap(wall, bound.levels[wall], x) <= 0.0, t, exit_time)
        return {"exit_time": [exit_time]}

    def advance(self, move: Move) -> None:
        """Most steps are too far from the walls for even the largest exponentials, and need no more than that test."""
        elsewhere = {barrier.wall for barrier in move.bound.system.firings.barriers}
        walls = [wall for wall in self._walls if wall.kind == "absorb" and wall[:2] not in elsewhere]
        tracks = {wall: track for wall, track in zip(self._walls, move.tracks) if wall in walls}
        if not tracks:
            return
        clock, bridge, exponentials = move.clock, move.bridge, dict(zip(self._walls, move.track_exponentials))
        courses = {wall: _course(bridge, wall) for wall in walls if _can_turn(move.bound, wall)}
        grazes = {wall: course.graze() for wall, course in courses.items()}
        hit, x = _absorbed(bridge, tracks, exponentials, move.hits | grazes)
        end = at_most(clock.t + hit * clock.h, clock.end)
        largest = dict.fromkeys(tracks, EXPONENTIAL_BOUND) if move.exponentials.are_drawn else exponentials
        is_near = reduce(
            operator.or_, (course.may_graze for course in courses.values()), _is_in_reach(move, tracks, largest)
        )
        is_near = _was_alive(move) & is_near
        stopped = [at_most(hit, 1.0), end, where(hit < MISSED, end, math.inf), *x]
        move.share, move.end, exit_time, *x = rarely(is_near, stopped, [1.0, clock.end, math.inf, *bridge.end])
        move.new |= {"exit_time": [exit_time], "x": x}


class Rest(Part):
    """Undo the whole step of a path that was absorbed before it."""

    def advance(self, move: Move) -> None:
        is_alive = _was_alive(move)
        for name, before in move.old.items():
            move.new[name] = [where(is_alive, new, old) for new, old in zip(move.new[name], before)]


def _was_alive(move: Move) -> Value:
    return equal(move.old["exit_time"][0], math.inf)


def _is_in_reach(move: Move, tracks: Mapping[Wall, Track], exponentials: Mapping[Wall, Value]) -> Value:
    """Tell whether exponentials up to these could take the path to a wall. NaN counts as in reach."""

    def is_far(wall: Wall) -> Value:
        if wall.is_extinction:  # its layer has settled every miss
            return equal(move.hits[wall], MISSED)
        return math.prod(_gaps(move.bridge, wall)) > tracks[wall].reach(exponentials[wall])

    return logical_not(reduce(operator.and_, map(is_far, tracks)))


def _can_turn(bound: BoundSystem, wall: Wall) -> bool:
    """Tell whether a state with no noise can turn back within a step, as a thrown ball does."""
    if bound.rows[wall.state]:
        return False
    drift = bound.system.drift.select([wall.state])
    return bool({*drift.reads("x")} - {wall.state} or drift.reads("t"))


def _course(bridge: Bridge, wall: Wall) -> Cubic:
    """Return how far such a state is beyond a wall in the course of a step."""
    clock, (before, after) = bridge.clock, _gaps(bridge, wall)
    ends = (clock.t, bridge.start), (clock.end, bridge.end)
    first, last = (wall.side * clock.h * bridge.bound.drift(t, x)[wall.state] for t, x in ends)
    return Cubic(-before, first, -after, last)


def _gaps(bridge: Bridge, wall: Wall) -> tuple[Value, Value]:
    level = bridge.bound.levels[wall]
    return gap(wall, level, bridge.start), gap(wall, level, bridge.end)


def _absorbed(
    bridge: Bridge, tracks: Mapping[Wall, Track], exponentials: Mapping[Wall, Value], known: Mapping[Wall, Value]
) -> tuple[Value, list[Value]]:
    """
    Return the share of the step at which the first wall is hit, or ``MISSED``; and where the path ends.

    ``known`` holds the shares that were settled in the layers of walls, and NaN where none was.
    """
    levels, shares, moves = bridge.bound.levels, {}, {}
    for wall, track in tracks.items():
        before, after = _gaps(bridge, wall)
        is_grazed = not wall.is_extinction and before * after <= track.reach(exponentials[wall])
        is_hit = (is_grazed | (after <= 0.0)) & bridge.is_finite
        share = track.share_at(at_least(before, 0.0))
        shares[wall] = where(is_hit, share, MISSED)
        if wall in known:
            share, shares[wall] = (where(isnan(known[wall]), own, known[wall]) for own in (share, shares[wall]))
        moves[wall] = track.offsets(at_least(before, 0.0) - share * track.rise)
    first = reduce(at_most, shares.values())
    offsets: dict[int, Value] = {}
    for wall, move in moves.items():
        offsets |= {r: where(equal(shares[wall], first), by, offsets.get(r, 0.0)) for r, by in move.items()}
    point = bridge.point(first, offsets)
    for wall in tracks:
        point[wall.state] = where(equal(shares[wall], first), levels[wall], point[wall.state])
    is_missed = logical_not(first < MISSED)
    return first, [where(is_missed, end, point[r]) for r, end in enumerate(bridge.end)]
