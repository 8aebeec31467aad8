"""A leg is a stretch of a step in which nothing fires. It is an ordinary step, with the conditions watched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from ....codegen.arithmetic import Lazy, at_least, equal, isfinite, logical_not, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.numpy_source import evaluate
from ....noise.samplers import BrownianSampler, WeakSampler
from ....schemes.contract import Clock, Increments, Vector
from ....schemes.method import Method
from ..bridge import Bridge, Track, shared_exponentials
from ..move import Exponentials, Layout, Registers
from ..parts.functionals import Functional
from ..rules import Condition
from ..system import BoundSystem, System, Wall
from .instant import any_of
from .passage import Cubic

#: A level that rises so many times further than its start foretells has run away.
_WILD = 16.0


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


def is_noisy(condition: Condition, bound: BoundSystem) -> bool:
    """Tell whether noise drives a state that the condition reads."""
    return any(bound.rows[r] for r in condition.states)


def _sense(method: Method) -> float:
    """Return the sign with which a step follows dW: -1 for RI5, and 0 for QE, whose normals are no such thing."""
    return 0.0 if method.family == "QE" else math.copysign(1.0, sum(getattr(method._table, "b1", [1])))


class Reading:
    """A condition at one time and state. ``motion`` is 0 for a path at rest, and else 1."""

    def __init__(self, condition: Condition, bound: BoundSystem, t: Value, x: Vector, motion: Value) -> None:
        self._bound, self._t, self._x = bound, t, x
        (self.level,), (*slopes, self._in_time) = (
            evaluate(program, t=[bound.time(t)], x=x, p=bound.p) for program in (condition.level, condition.slopes)
        )
        self.direction = {r: motion * slope for r, slope in zip(condition.states, slopes)}

    @property
    def speed(self) -> Value:
        """The rate at which the drift and the time change the level."""
        drift = self._bound.drift(self._t, self._x)
        return total([self._in_time, *(slope * drift[r] for r, slope in self.direction.items())])

    @property
    def scale(self) -> Value:
        """The size of the terms of the level, which sets its rounding."""
        return total([abs(self._in_time * self._t), *(abs(slope * self._x[r]) for r, slope in self.direction.items())])


class Leg:
    """
    The registers are ``old`` before the leg, and ``new`` after it. ``landing`` may correct where the path ends.

    ``tracks`` follow the conditions, by number, with their ``exponentials``. Those come first among the step's, so that
    a wall or a running extreme that rises with a condition shares its bridge.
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
        self.old, self.clock, self.bound = old, clock, BoundSystem(walker.system, p, clock)
        self.conditions, self._given, self._landing = walker.system.firings.conditions, exponentials.given, landing
        self._uniforms = exponentials.uniforms
        self.sense = _sense(walker.method)
        self.is_resting: Value = old["rest"][0] > clock.t if old["rest"] else False
        self.motion = where(self.is_resting, 0.0, 1.0) if old["rest"] else 1.0
        self.starts = {n: self.reading(n, clock.t, old["x"]) for n in self.conditions}
        self.firsts = {n: self._first_level(n, level) for n, level in zip(self.conditions, old["levels"])}
        self.ends: dict[int, Reading] = {}
        self.tracks: dict[int, Track] = {}
        self.exponentials: dict[int, Value] = {}
        own = exponentials._replace(given=self._exponentials_for)
        self.new = walker.layout.unpack(walker.glide(walker.layout.pack(old), clock, noise, own, p, self._land))

    def reading(self, number: int, t: Value, x: Vector) -> Reading:
        """Return a condition at some point. A periodic state is counted on from the start, even across its seam."""
        condition = self.conditions[number]
        if condition.lifted:
            x = [value - turns for value, turns in zip(x, self._turns(self.old["x"]))]
        return Reading(condition.lifted or condition, self.bound, t, x, self.motion)

    def _turns(self, x: list[Value]) -> list[Value]:
        """Return the whole periods in each state."""
        region = self.bound.system.region
        return [x[r] - own if r in region.periodic else 0.0 for r, own in enumerate(region.shown(x, self.bound.p))]

    def crosses_seam(self) -> Value:
        """Tell whether a periodic state wraps around, which makes the level of its condition leap."""
        states = {r for condition in self.conditions.values() if condition.lifted for r in condition.states}
        if not states:
            return False
        region, old, new = self.bound.system.region, self.old["x"], self.new["x"]
        before, after = (region.shown(old, self.bound.p), region.shown(new, self.bound.p))
        leaps = ((after[r] - before[r] - (new[r] - old[r]), r) for r in states.intersection(region.periodic))
        return any_of(abs(leap) > 1e-9 * (abs(before[r]) + abs(after[r])) + 1e-14 * abs(new[r]) for leap, r in leaps)

    def track(self, number: int, reading: Reading, bridge: Bridge) -> Track:
        """Return the track of a condition, linearised at a reading."""
        return Track(bridge, reading.direction, -self.firsts[number])

    def _first_level(self, number: int, kept: Value) -> Value:
        """After a switch, a level that holds the time is not what the last step left."""
        is_stale = self.bound.system.is_switched and self.conditions[number].level.reads("t")
        return where(equal(kept, 0.0), kept, self.starts[number].level) if is_stale else kept

    def _land(self, x: list[Value]) -> list[Value]:
        x = [where(self.is_resting, old, new) for old, new in zip(self.old["x"], x)] if self.old["rest"] else x
        x = self._landing(self, x) if self._landing else x
        bridge = Bridge(self.bound, self.clock, self.old["x"], x)
        for number, start in self.starts.items():
            self.ends[number], self.tracks[number] = (
                self.reading(number, self.clock.end, x),
                self.track(number, start, bridge),
            )
            self.tracks[number].rise = self.ends[number].level - self.firsts[number]
        return x

    def _exponentials_for(self, tracks: Sequence[Track]) -> Vector:
        watched = [*self.tracks.values(), *tracks]
        given = self._given(watched)
        shared = shared_exponentials(watched, given)
        self.exponentials, first = dict(zip(self.tracks, shared)), len(self.conditions)
        return Lazy(lambda n: self.motion * (shared if n < len(tracks) else given)[first + n])

    def is_bridged(self, number: int) -> Value:
        """Tell whether the Brownian bridge of a noisy condition turns it true."""
        first, last = self.firsts[number], self.ends[number].level
        return (first < 0.0) & ((first * last < self.tracks[number].reach(self.exponentials[number])) | (last >= 0.0))

    def _may_be_bridged(self, number: int) -> Value:
        """As (1 + y/8)^8 < exp(y), a uniform variable can rule a crossing out with no logarithm. Few more pass."""
        if self._uniforms is None:
            return self.is_bridged(number)
        first, tracks = self.firsts[number], list(self.tracks.values())
        uniform = dict(zip(self.tracks, shared_exponentials(tracks, self._uniforms)))[number]
        odds = 1.0 + first * self.ends[number].level * (1.0 / at_least(self.tracks[number].reach(8.0), 1e-300))
        for _ in range(3):
            odds = odds * odds
        return (first < 0.0) & ((uniform * odds <= 1.0) | (self.ends[number].level >= 0.0))

    def cubic(self, number: int) -> Cubic:
        """Return the course of a condition with no noise."""
        start, end, h = self.starts[number], self.ends[number], self.clock.h
        return Cubic(self.firsts[number], h * start.speed, end.level, h * end.speed)

    def is_tame(self) -> Value:
        """Tell whether the leg ends finite, and not far beyond a condition, as a spike does that runs away."""
        is_tame, h = isfinite(total(self.new["x"])), self.clock.h
        for number, first in self.firsts.items():
            foreseen = h * abs(self.starts[number].speed) + sqrt(self.tracks[number].variance * h) - first
            is_tame = is_tame & logical_not((first < 0.0) & (self.ends[number].level > _WILD * foreseen))
        return is_tame

    def last_levels(self) -> list[Value]:
        """Return the levels at the end, after the walls have acted."""
        banks = {"t": [self.bound.time(self.clock.end)], "x": self.new["x"], "p": self.bound.p}
        return [evaluate(condition.level, **banks)[0] for condition in self.conditions.values()]

    def is_calm(self) -> Value:
        """Tell whether surely no condition has turned true, or lost its value."""
        is_calm = logical_not(self.crosses_seam())
        for (number, condition), kept, last in zip(self.conditions.items(), self.old["levels"], self.last_levels()):
            is_smooth = not is_noisy(condition, self.bound)
            is_calm = is_calm & (
                self.cubic(number).keeps_its_side if is_smooth else logical_not(self._may_be_bridged(number))
            )
            is_calm = is_calm & (((last < 0.0) & (self.firsts[number] < 0.0)) | ((kept >= 0.0) & equal(last, last)))
        return is_calm
