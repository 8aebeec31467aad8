"""The edges of all conditions, as a path sees them from the start of a leg."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import TypeVar

from ....codegen.arithmetic import equal, floor, isfinite, logical_not, total, where
from ....codegen.graph import Value
from ....codegen.numpy_source import evaluate
from ....schemes.contract import Vector
from ..boundaries import gap
from ..bridge import Track
from ..move import Registers
from ..rules import JUST_BELOW, Edge
from ..system import BoundSystem

#: Keeps the cost linear in the number of edges.
_MOST_COMPARISONS = 16

#: A state is on its seam within this share of its size and its period.
_SEAM_WIDTH = 1e-14

_Key = TypeVar("_Key", bound=Hashable)


def is_noisy(edge: Edge, bound: BoundSystem) -> bool:
    """Tell whether noise drives a state that the edge reads."""
    return any(bound.rows[r] for r in edge.states)


def noisy_speeds(edge: Edge, bound: BoundSystem) -> set[int]:
    """Return the noisy states that set the speed of an edge, as a particle's velocity does."""
    return {r for r in bound.system.drift.select(edge.states).reads("x") if bound.rows[r]}


def is_bounce(number: int, bound: BoundSystem) -> bool:
    """Tell whether the event of an edge with no noise leaves the path on it, and acts on its noisy speed."""
    firings = bound.system.firings
    edge, owner = firings.edges[number], firings.owners[number]
    if owner >= len(firings) or is_noisy(edge, bound) or firings.event(owner).stop:
        return False
    moved = {*firings.event(owner).update.states}
    return moved.isdisjoint(edge.states) and not moved.isdisjoint(noisy_speeds(edge, bound))


class Reading:
    """An edge at one time and state. ``motion`` is 0 for a path at rest, and else 1."""

    def __init__(self, edge: Edge, bound: BoundSystem, t: Value, x: Vector, motion: Value = 1.0) -> None:
        self._bound, self._t, self._x = bound, t, x
        (self.level,), (*slopes, self._in_time) = (
            evaluate(program, t=[bound.time(t)], x=x, p=bound.p) for program in (edge.level, edge.slopes)
        )
        self.direction = {r: motion * slope for r, slope in zip(edge.states, slopes)}

    @property
    def speed(self) -> Value:
        """The rate at which the drift and the time change the level."""
        drift = self._bound.drift(self._t, self._x)
        return total([self._in_time, *(slope * drift[r] for r, slope in self.direction.items())])

    @property
    def scale(self) -> Value:
        """The size of the terms of the level, which sets its rounding."""
        return total([abs(self._in_time * self._t), *(abs(slope * self._x[r]) for r, slope in self.direction.items())])


class View:
    """
    Levels that go on smoothly from the state in ``old``, even beyond a wall or the seam of a periodic state.

    ``firsts`` are those at the start. One is exactly 0 if the path has just reached that edge.
    """

    def __init__(self, bound: BoundSystem, t: Value, old: Registers) -> None:
        self.bound, self.t, self.old, self.edges = bound, t, old, bound.system.firings.edges
        self.is_resting: Value = old["rest"][0] > t if old["rest"] else False
        self.motion = where(self.is_resting, 0.0, 1.0) if old["rest"] else 1.0
        banks = {"t": [t], "x": old["x"], "p": bound.p}
        self.periods = {n: evaluate(edge.period, **banks)[0] for n, edge in self.edges.items() if edge.period}
        self._laps = {n: self._lap(n) for n in self.periods}
        self.starts = {n: self.reading(n, t, old["x"], is_start=True) for n in self.edges}
        self.firsts = {n: self._first_level(n) for n in self.edges}

    def reading(self, number: int, t: Value, x: Vector, *, is_start: bool = False) -> Reading:
        """Return an edge at some point."""
        edge = self.edges[number]
        reading = Reading(edge.lifted or edge, self.bound, t, self.lifted(x) if edge.lifted else x, self.motion)
        if edge.period:
            reading.level = reading.level - self._laps[number][0]
        for wall, level in self.bound.levels.items():
            if (slope := reading.direction.get(wall.state)) is None:
                continue
            # Beyond a clamp, a state that moves further out changes nothing.
            is_hidden = gap(wall, level, self.old["x"]) < 0.0 if wall.kind == "clamp" else False
            reading.direction[wall.state] = where(is_hidden & (wall.side * slope > 0.0), 0.0, slope)
            if not is_start:
                more = slope * (x[wall.state] - level)
                goes_on = (gap(wall, level, x) < 0.0) & isfinite(more) & logical_not(is_hidden)
                reading.level = where(goes_on, reading.level + more, reading.level)
        return reading

    def lifted(self, x: Vector) -> list[Value]:
        """Return a state less the whole periods in that of the start."""
        return [x[r] - self._turns[r] if r in self._turns else x[r] for r in range(self.bound.system.d)]

    @cached_property
    def _turns(self) -> dict[int, Value]:
        """Those periods, by state. One without noise that starts on its seam is on the side to which it is going."""
        bound, ahead = self.bound, list(self.old["x"])
        region, drift = bound.system.region, bound.drift(self.t, self.old["x"])
        ends = evaluate(region.periods, p=bound.p) if region.periods else []
        for r, low, high in zip(region.periodic, ends[0::2], ends[1::2]):
            if not bound.rows[r]:
                hair = self.motion * _SEAM_WIDTH * (abs(ahead[r]) + high - low)
                ahead[r] = ahead[r] + where(drift[r] < 0.0, -hair, where(drift[r] > 0.0, hair, 0.0))
        shown = region.shown(ahead, bound.p)
        return {r: ahead[r] - shown[r] for r in region.periodic}

    def is_armed(self, number: int) -> Value:
        """Tell whether the path is short of an edge, or is on one with no noise and is turning back from it."""
        first = self.firsts[number]
        if is_noisy(self.edges[number], self.bound):
            return first < 0.0
        return (first < 0.0) | (equal(first, 0.0) & (self.starts[number].speed < 0.0))

    def _kept(self, number: int) -> Value:
        name, place = self.bound.system.firings.home(number)
        return self.old[name][place]

    def _is_on_edge(self, number: int) -> Value:
        return equal(self._kept(number), 0.0) | equal(self._kept(number), JUST_BELOW)

    def _lap(self, number: int) -> tuple[Value, Value]:
        """Return the level at which a path next meets an edge on a circle, and whether it has just met that one."""
        edge, banks = self.edges[number], {"t": [self.t], "x": self.old["x"], "p": self.bound.p}
        (level,), period = evaluate(edge.level, **banks), self.periods[number]
        nearest = period * floor(level / period + 0.5)
        is_there = self._is_on_edge(number) & (abs(level - nearest) <= 1e-9 * period + 1e-14 * abs(level))
        if edge.seam:  # the drift may point at a seam from both sides, and a path there must still get on
            return where(logical_not(is_there) & (level < nearest), nearest, nearest + period), False
        return where(is_there | (level < nearest), nearest, nearest + period), is_there

    def _first_level(self, number: int) -> Value:
        edge, fresh = self.edges[number], self.starts[number].level
        if edge.period:
            return where(self._laps[number][1], 0.0, fresh)
        # After a switch, a level that holds the time is not what the last step left.
        is_stale = self.bound.system.is_switched and edge.level.reads("t")
        if is_stale or self.bound.system.firings.home(number)[0] != "levels":
            return where(self._is_on_edge(number), 0.0, fresh)
        return self._kept(number)


def pairs_of(tracks: Mapping[_Key, Track]) -> Iterator[tuple[_Key, _Key, Value]]:
    """Yield the pairs of tracks that share a noise, with their covariance."""
    users: dict[int, list[_Key]] = defaultdict(list)
    for key, track in tracks.items():
        for other in list(dict.fromkeys(user for k in track.loadings for user in users[k]))[-_MOST_COMPARISONS:]:
            loadings = tracks[other].loadings
            yield other, key, total(own * loadings[k] for k, own in track.loadings.items() if k in loadings)
        for k in track.loadings:
            users[k].append(key)
