"""A leg is a stretch of a step in which nothing fires. It is an ordinary step, with the conditions watched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ....codegen.arithmetic import (
    Lazy,
    at_least,
    at_most,
    equal,
    isfinite,
    logical_not,
    multiply_add,
    sqrt,
    total,
    where,
)
from ....codegen.graph import Value
from ....noise.samplers import BrownianSampler, WeakSampler
from ....schemes.contract import Clock, Increments, Vector
from ....schemes.method import Method
from ..boundaries import clamped
from ..bridge import Bridge, Track, shared_exponentials
from ..move import Exponentials, Layout, Registers
from ..parts.exits import rescaled
from ..parts.functionals import Functional
from ..passage import Cubic
from ..region import pushed_inside
from ..system import BoundSystem, System, Wall
from .edges import Reading, View, is_noisy
from .foresight import is_blurred, is_in_reach
from .instant import any_of, holds_by
from .schedule import levels_at

#: A level that rises so many times further than its start foretells has run away.
_WILD = 16.0

#: A share of the move of a level, and of its gap, by which a leg may be wrong.
_BENT = 0.1

#: A level is 0 within this share of its terms.
_NEAR = 1e-9


class Glider(Protocol):
    """What legs need of a ``Walker``."""

    @property
    def system(self) -> System: ...

    @property
    def sampler(self) -> BrownianSampler | WeakSampler: ...

    @property
    def method(self) -> Method: ...

    @property
    def functionals(self) -> tuple[Functional, ...]: ...

    @property
    def antithetic(self) -> bool: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def absorbing_walls(self) -> list[Wall]: ...

    @property
    def glide(self) -> Callable[..., list[Value]]: ...


def _sense(method: Method) -> float:
    """Return the sign with which a step follows dW: -1 for RI5, and 0 for QE, whose normals are no such thing."""
    return 0.0 if method.family == "QE" else math.copysign(1.0, sum(getattr(method._table, "b1", [1])))


class Leg(View):
    """
    The registers are ``old`` before the leg, and ``new`` after it. ``landing`` may correct where the path ends.

    ``tracks`` follow the edges, by number, with their ``exponentials``. Those come first among the step's, so that
    a wall or a running extreme that rises with an edge shares its bridge.
    """

    def __init__(
        self,
        walker: Glider,
        old: Registers,
        clock: Clock,
        noise: Increments,
        exponentials: Exponentials,
        p: Vector,
        landing: Callable[[Leg, list[Value]], list[Value]] | None = None,
    ) -> None:
        super().__init__(BoundSystem(walker.system, p, clock), clock.t, old)
        self.clock, self._given, self._landing = clock, exponentials.given, landing
        self._uniforms, self.sense = exponentials.uniforms, _sense(walker.method)
        self._aim: list[Value] = []
        self.lasts: dict[int, Value] = {}
        self.ends: dict[int, Reading] = {}
        self.tracks: dict[int, Track] = {}
        self.exponentials: dict[int, Value] = {}
        own = exponentials._replace(given=self._exponentials_for)
        self.new = walker.layout.unpack(walker.glide(walker.layout.pack(old), clock, noise, own, p, self._land))

    def crosses_seam(self) -> Value:
        """Tell whether a periodic state wraps around, which makes the level of its condition leap."""
        states = {r for edge in self.edges.values() if edge.lifted for r in edge.states}
        if not states:
            return False
        region, old, new = self.bound.system.region, self.old["x"], self.new["x"]
        before, after = (region.shown(old, self.bound.p), region.shown(new, self.bound.p))
        leaps = ((after[r] - before[r] - (new[r] - old[r]), r) for r in states.intersection(region.periodic))
        return any_of(abs(leap) > 1e-9 * (abs(before[r]) + abs(after[r])) + 1e-14 * abs(new[r]) for leap, r in leaps)

    def track(self, number: int, reading: Reading, bridge: Bridge) -> Track:
        """Return the track of a condition, linearised at a reading."""
        return Track(bridge, reading.direction, -self.firsts[number])

    def _land(self, x: list[Value]) -> list[Value]:
        x = [where(self.is_resting, old, new) for old, new in zip(self.old["x"], x)] if self.old["rest"] else x
        x = self._landing(self, x) if self._landing else x
        self._aim, bridge = x, Bridge(self.bound, self.clock, self.old["x"], x)
        for number, start in self.starts.items():
            end = self.ends[number] = self.reading(number, self.clock.end, x)
            track = self.tracks[number] = self.track(number, start, bridge)
            self.lasts[number] = end.level
            if track.loadings and not self.edges[number].is_flat:
                self.lasts[number] = rescaled(end.level, track, self.track(number, end, bridge))
            track.rise = self.lasts[number] - self.firsts[number]
        return x

    def is_walled_off(self, number: int) -> Value:
        """Tell whether the leg was aimed at a point of an edge that a wall or a reflecting face keeps paths from."""
        bound, states = self.bound, {*self.edges[number].states}
        faces = [face for face in bound.system.region.faces_that("reflect") if states.intersection(face.states)]
        if not (faces or any(wall.state in states for wall in bound.levels)):
            return False
        inside = clamped(self._aim, bound.levels)
        inside = pushed_inside(faces, bound.time(self.clock.end), inside, bound.p, len(inside))
        there = self.reading(number, self.clock.end, inside)
        slack = _NEAR * (there.scale + abs(self.firsts[number]) + self.clock.h * abs(there.speed))
        return there.level < at_most(self.ends[number].level, 0.0) - slack

    def _exponentials_for(self, tracks: Sequence[Track]) -> Vector:
        watched = [*self.tracks.values(), *tracks]
        given = self._given(watched)
        shared = shared_exponentials(watched, given)
        self.exponentials, first = dict(zip(self.tracks, shared)), len(self.edges)
        return Lazy(lambda n: self.motion * (shared if n < len(tracks) else given)[first + n])

    def is_bridged(self, number: int) -> Value:
        """Tell whether the Brownian bridge of a noisy condition turns it true."""
        first, last = self.firsts[number], self.lasts[number]
        is_touched = first * last < self.tracks[number].reach(self.exponentials[number])
        is_armed = (first < 0.0) & logical_not(is_blurred(self, number, self.clock.h))
        return is_armed & ((is_touched & is_in_reach(self, number, self.clock.h)) | (last >= 0.0))

    def _is_screened(self, number: int) -> bool:
        return self._uniforms is not None and self.edges[number].is_flat and is_noisy(self.edges[number], self.bound)

    def _surely_stays_away(self, number: int) -> Value:
        """
        Tell whether a path surely keeps to its side of a flat edge with noise.

        As (1 + y/8)^8 < exp(y), a uniform variable can rule a crossing out with no logarithm. Few more pass.
        """
        uniform = dict(zip(self.tracks, shared_exponentials(list(self.tracks.values()), self._uniforms)))[number]
        slope = self.firsts[number] * (1.0 / at_least(self.tracks[number].reach(8.0), 1e-300))
        odds = at_least(multiply_add(slope, self.lasts[number], 1.0), 0.0)
        with np.errstate(over="ignore"):  # an edge that is never met has plain numbers here
            for _ in range(2):
                odds = odds * odds
            return (uniform * odds) * odds > 1.0

    def cubic(self, number: int) -> Cubic:
        """Return the course of a condition with no noise."""
        start, end, h = self.starts[number], self.ends[number], self.clock.h
        return Cubic(self.firsts[number], h * start.speed, end.level, h * end.speed)

    def is_tame(self) -> Value:
        """Tell whether the leg ends finite, and not far beyond a condition, as a spike does that runs away."""
        is_tame, h = isfinite(total(self.new["x"])), self.clock.h
        for number, first in self.firsts.items():
            foreseen = h * abs(self.starts[number].speed) + sqrt(self.tracks[number].variance * h) - first
            is_wild = ((first < 0.0) & (self.ends[number].level > _WILD * foreseen)) | self._is_unresolved(number)
            is_tame = is_tame & (logical_not(is_wild) | is_blurred(self, number, h))
        return is_tame & logical_not(self._has_lapped())

    def _has_lapped(self) -> Value:
        """Tell whether a path that began on an edge of a circle has come round to it again."""
        return any_of(equal(self.firsts[n], 0.0) & (self.ends[n].level >= lap) for n, lap in self.periods.items())

    def _is_unresolved(self, number: int) -> Value:
        """Tell whether the speed of a level is far from linear along the leg, as after a reset onto a steep slope."""
        h, first, last = self.clock.h, self.starts[number].speed, self.ends[number].speed
        middle = [(a + b) * 0.5 for a, b in zip(self.old["x"], self._aim)]
        bend = h * abs(self.reading(number, self.t + h * 0.5, middle).speed - (first + last) * 0.5)
        size = h * (abs(first) + abs(last)) + _WILD * sqrt(self.tracks[number].variance * h)
        return (self.firsts[number] < 0.0) & (bend > _BENT * (size - _BENT * self.firsts[number]))

    def last_levels(self) -> Registers:
        """Return the levels at the end, after the walls have acted."""
        return levels_at(self.bound.system.firings, self.bound.time(self.clock.end), self.new["x"], self.bound.p)

    def is_calm(self) -> Value:
        """Tell whether surely no condition has turned true, or lost its value."""
        firings, lasts, is_calm = self.bound.system.firings, self.last_levels(), logical_not(self.crosses_seam())
        is_calm = is_calm & logical_not(self._has_lapped())
        for place, (number, condition) in enumerate(firings.conditions.items()):
            last, edges = lasts["levels"][place], [n for n, owner in enumerate(firings.owners) if owner == number]
            still_holds = holds_by(firings, self.old, number) & equal(last, last)
            if len(edges) == 1 and self._speaks_for(edges[0], self.old["levels"][place], last):
                is_calm = is_calm & (self._surely_stays_away(edges[0]) | still_holds)
            else:
                fails = self._fails(number, lasts) & equal(last, last) if condition.pieces else last < 0.0
                is_calm = is_calm & logical_not(any_of(map(self._may_be_met, edges)))
                is_calm = is_calm & ((fails & self._fails_after_switch(number)) | still_holds)
        return is_calm

    def _speaks_for(self, number: int, first: Value, last: Value) -> bool:
        """Tell whether the levels of a screened edge are those of its condition, which then needs no more tests."""
        is_plain = not self.bound.system.firings.conditions[self.bound.system.firings.owners[number]].pieces
        return is_plain and self._is_screened(number) and self.firsts[number] is first and self.lasts[number] is last

    def _may_be_met(self, number: int) -> Value:
        if self._is_screened(number):
            return (self.firsts[number] < 0.0) & logical_not(self._surely_stays_away(number))
        if is_noisy(self.edges[number], self.bound):
            return self.is_bridged(number)
        return logical_not(self.cubic(number).keeps_its_side)

    def _fails(self, number: int, levels: Registers) -> Value:
        return logical_not(holds_by(self.bound.system.firings, levels, number))

    def _fails_after_switch(self, number: int) -> Value:
        """Tell whether a condition is false at the start, if a switch may have changed it there; else true."""
        bound, firings = self.bound, self.bound.system.firings
        if not (bound.system.is_switched and firings.conditions[number].level.reads("t")):
            return True
        return self._fails(number, levels_at(firings, bound.time(self.t), self.old["x"], bound.p))
