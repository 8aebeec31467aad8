"""
A step of a model with jumps or events: legs, with an instant at the end of each.

Most steps are one leg and nothing else, so that is tried first, and the loop is entered only where it may not be so.
The loop begins the step anew, on the same random numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

from ....codegen.arithmetic import Lazy, at_least, at_most, isfinite, logical_not, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ....noise.keyed import exponential, subkey
from ....schemes.contract import Clock, Increments, Vector
from ..bridge import Track
from ..move import Exponentials, Registers
from ..system import BoundSystem
from . import arrivals
from .crossing import Crossing, crossing_of
from .edges import View, is_noisy
from .foresight import is_too_long, longest_leg
from .instant import CUTS, Instant, drawn_if, is_going, key_for, rounding
from .leftover import Leftover, glued, normals_of, with_area
from .leg_ends import end_of_leg
from .legs import Glider, Leg
from .schedule import has_plans
from .troubles import Trouble

_MOST_LEGS, _MOST_SHORTENED = 2**23, 2.0**10

#: Events that fire so many times in a row, each within this share of a step of the last, fire without end.
_MOST_STALLS, _STALL = 1000.0, 1e-9

#: A leg that takes a condition across the seam of a periodic state is at most this share of a step.
_SEAM = 2.0**-10

#: The uses of the key of a cut.
_SPLIT, _CROSSING, _FIRST_LEG, _LATER_LEG, _RETAKEN_LEG, _MIDDLE = range(6)


def cut_at_firings(
    walker: Glider, registers: Sequence[Value], clock: Clock, noise: Increments, exponentials: Exponentials, p: Vector
) -> list[Value]:
    """Return the registers after a step on given random numbers. Those of the firings come from the path's key."""
    layout, step = walker.layout, _Step(walker, clock, noise, exponentials, p)
    leg = Leg(walker, layout.unpack(registers), clock, noise, exponentials, p)
    is_quiet, after = _is_quiet(leg, step.horizon), leg.new | leg.last_levels()
    if not (walker.system.walls or walker.system.region.faces):  # a blow-up is left to the loop, which saves a store
        is_quiet, after["blow_up"] = is_quiet & isfinite(total(after["x"])), leg.old["blow_up"]
    needed, quiet = is_going(leg.old) & logical_not(is_quiet), layout.pack(after)
    first = [*(where(needed, old, new) for old, new in zip(registers, quiet)), *step.first_values()]
    return repeat(step.take_leg, first, limit=_MOST_LEGS + 1, needed=needed, is_seldom=True)[1][: layout.size]


def _is_quiet(leg: Leg, horizon: Value) -> Value:
    # With no plans, a path is woken only by a cut at the very end of a step, where noise does not put one.
    may_wake = has_plans(leg.bound.system.firings) or not all(is_noisy(edge, leg.bound) for edge in leg.edges.values())
    is_asleep = leg.old["wake"][0] > horizon if may_wake else True
    is_quiet = is_asleep & leg.is_calm() & logical_not(is_too_long(leg, leg.clock, leg.clock.h))
    if not leg.bound.system.firings.varying:
        return is_quiet
    return is_quiet & arrivals.does_cap_last(leg.bound, leg.clock, leg.old["x"], leg.new["x"], leg.old["candidate"][2])


class _Progress(NamedTuple):
    """
    How far a step has come: the time, the ``legs`` that were tried, and the ``stalls`` in a row.

    ``least_cap`` is positive while a leg is taken again, since the cap on the rates has failed; and ``longest``
    limits the next leg, after one that ran away.
    """

    t: Value
    is_first: Value
    legs: Value
    stalls: Value
    least_cap: Value
    longest: Value


class _Step:
    """``horizon`` is the last given time that belongs to this step."""

    def __init__(self, walker: Glider, clock: Clock, noise: Increments, exponentials: Exponentials, p: Vector) -> None:
        self._walker, self._clock, self._noise, self._exponentials, self._p = walker, clock, noise, exponentials, p
        self._firings, self._m = walker.system.firings, walker.sampler.m
        self._bound = BoundSystem(walker.system, p, clock)
        self._slack = _STALL * clock.h + rounding(clock.end) if self._firings.timed else 0.0
        self.horizon = clock.end + self._slack
        pieces = [
            piece if walker.method._reads_time_integral else piece._replace(I10=None)
            for piece in noise.halves or [noise]
        ]
        self._leftover = Leftover(pieces, [clock.t + pieces[0].h, clock.end][-len(pieces) :])

    def first_values(self) -> list[Value]:
        """Return what the loop carries beside the registers."""
        return [*_Progress(self._clock.t, True, 0.0, 0.0, 0.0, math.inf), *self._leftover.flat(self._m)]

    def take_leg(self, values: list[Value]) -> tuple[Value, list[Value]]:
        """Go on to the next firing, candidate or end of a rest, or to the end of the step."""
        layout, size = self._walker.layout, self._walker.layout.size + len(_Progress._fields)
        done, noises = _Progress(*values[layout.size : size]), values[size:]
        start = Instant(self._bound, done.t, layout.unpack(values))
        target = self._plan(start, done)
        key = subkey(key_for(start.registers, CUTS), start.registers["cuts"][0])
        noise, leftover = self._noise_until(target, self._leftover.at(done.t, noises), key)
        leg = self._leg(start.registers, done, target, noise, key)
        is_wild = self._is_wild(leg, done)
        crossing = self._crossing(leg, noise, key, (target > done.t) & logical_not(is_wild))
        is_wild = is_wild | (crossing.skips_edge & self._may_shorten(leg, done))
        now, least_cap = end_of_leg(self._walker, self._clock, start, leg, crossing, self._slack, is_wild)
        is_redone, onward = (least_cap > 0.0) | is_wild, self._unused(leftover, crossing, key)
        longest = where(is_wild, (target - done.t) * 0.25, done.longest)
        stalls = self._check_progress(now, done, crossing)
        is_cut = (now.t < self._clock.end) | crossing.is_cut
        now.registers["cuts"] = [now.registers["cuts"][0] + where(is_cut, 1.0, 0.0)]
        now.registers["wake"] = [where(crossing.is_cut, -math.inf, now.registers["wake"][0])]
        after = [
            *layout.pack(now.registers),
            *_Progress(now.t, False, done.legs + 1.0, stalls, 0.0, 2.0 * longest),
            *onward,
        ]
        redone = done._replace(legs=done.legs + 1.0, least_cap=least_cap, longest=longest)
        before = [*layout.pack(start.registers), *redone, *noises]
        again = is_redone | ((now.t < self._clock.end) & is_going(now.registers))
        return again, [_chosen(is_redone, old, new) for old, new in zip(before, after)]

    def _is_wild(self, leg: Leg, done: _Progress) -> Value:
        """Tell whether to take a shorter leg, for the path may have met a condition before it ran away or wrapped."""
        if not leg.edges:
            return False
        is_leaping = leg.crosses_seam() & (leg.clock.end - done.t > _SEAM * self._clock.h)
        return self._may_shorten(leg, done) & (logical_not(leg.is_tame()) | is_leaping)

    def _may_shorten(self, leg: Leg, done: _Progress) -> Value:
        return (leg.clock.end - done.t > _STALL * self._clock.h + rounding(done.t)) & (done.legs < _MOST_SHORTENED)

    def _plan(self, now: Instant, done: _Progress) -> Value:
        """Return the time at which the next leg ends, unless a condition turns true before."""
        clock, registers = self._clock, now.registers
        arrivals.draw_waits(now, clock.h)
        trusted = (
            [arrivals.find_candidate(now, clock.end - now.t, clock.h, done.least_cap)] if self._firings.varying else []
        )
        due = [where(time >= clock.end - self._slack, at_least(time, clock.end), time) for time in registers["due"]]
        rests = [where(time > now.t, time, math.inf) for time in registers["rest"]]
        wake = reduce(at_most, [*due, *rests, *registers["arrivals"], *registers["candidate"][:1]], math.inf)
        registers["wake"] = [wake]
        for number, condition in self._firings.conditions.items():
            if self._bound.system.is_switched and condition.level.reads("t"):
                probe = Instant(self._bound, now.t, registers)
                probe.look(number)
                wake = where(probe.pending[number], now.t, wake)
        foreseen = at_least(longest_leg(View(self._bound, now.t, registers), clock, clock.end - now.t), rounding(now.t))
        return where(
            is_going(registers),
            at_least(reduce(at_most, [wake, *trusted, now.t + done.longest, now.t + foreseen], clock.end), now.t),
            now.t,
        )

    def _noise_until(self, target: Value, leftover: Leftover, key: Value) -> tuple[Increments, Leftover]:
        """Normals are drawn only if some lane stops short of the end."""
        m, as_leg = self._m, Leftover([leftover.whole()], [target])

        def divide(own_key: Value) -> list[Value]:
            first, rest = leftover.until(
                target, normals_of(subkey(own_key, _SPLIT), -1.0 if self._walker.antithetic else 1.0)
            )
            return [*Leftover([first], [target]).flat(m), *rest.flat(m)]

        size = len(as_leg.flat(m))
        first = [*as_leg.flat(m), *(0.0 for _ in leftover.flat(m))]
        values = drawn_if(target < self._clock.end, key, divide, first)
        return as_leg.at(target, values[:size]).pieces[0], leftover.at(target, values[size:])

    def _leg(self, registers: Registers, done: _Progress, target: Value, noise: Increments, key: Value) -> Leg:
        """A leg that is the whole step takes the step's own numbers. One of no length is thrown away afterwards."""
        whole, is_whole = self._clock, done.is_first & (target >= self._clock.end)
        h = where(is_whole | logical_not(target > done.t), whole.h, target - done.t)
        key = subkey(key, where(done.is_first, float(_FIRST_LEG), float(_LATER_LEG)))

        def given(tracks: Sequence[Track]) -> Vector:
            own = self._exponentials.given(tracks)
            return Lazy(lambda n: where(is_whole, own[n], exponential(subkey(key, n))))

        clock = Clock(done.t, target, h, sqrt(h), whole.piece)
        noise = with_area(noise._replace(h=h), self._noise, key, is_whole)
        return Leg(self._walker, registers, clock, noise, self._exponentials._replace(given=given), self._p)

    def _crossing(self, leg: Leg, noise: Increments, key: Value, has_length: Value) -> Crossing:
        if not leg.edges:
            return Crossing(False, leg.clock.end, leg.new, noise, {}, {})
        retake = partial(self._retaken, leg.old, subkey(key, _RETAKEN_LEG))
        return crossing_of(leg, noise._replace(h=leg.clock.h), self._m, subkey(key, _CROSSING), retake, has_length)

    def _retaken(
        self,
        old: Registers,
        key: Value,
        clock: Clock,
        noise: Increments,
        landing: Callable[..., list[Value]],
        of_edges: Mapping[int, Value],
    ) -> Leg:
        """It is known that no wall was hit. The exponentials ``of_edges`` are given, and 0 for the others."""
        known = len(self._firings.edges) + len(self._walker.absorbing_walls)
        known += len(self._walker.system.region.faces_that("absorb"))
        given = Lazy(lambda n: of_edges.get(n, 0.0) if n < known else exponential(subkey(key, n)))
        exponentials = Exponentials(lambda _: given)
        return Leg(self._walker, old, clock, with_area(noise, self._noise, key), exponentials, self._p, landing)

    def _unused(self, leftover: Leftover, crossing: Crossing, key: Value) -> list[Value]:
        """Return the noise that is left. A crossing knows only its sum, so any middle of the step is drawn anew."""
        if crossing.is_cut is False:
            return leftover.flat(self._m)
        unused, kept = glued(crossing.unused, leftover.whole()), leftover.flat(self._m)
        fresh = Leftover([unused], [self._clock.end])
        if len(leftover.pieces) > 1:
            first, rest = fresh.until(leftover.ends[0], normals_of(subkey(key, _MIDDLE), 1.0))
            fresh = leftover._replace(pieces=[first, *rest.pieces])
        return [where(crossing.is_cut, a, b) for a, b in zip(fresh.flat(self._m), kept)]

    def _check_progress(self, now: Instant, done: _Progress, crossing: Crossing) -> Value:
        """Return the stalls in a row, and give up a path that gets nowhere."""
        is_stalled = now.t - done.t <= _STALL * self._clock.h + rounding(now.t)
        stalls = where(is_stalled & crossing.is_cut, done.stalls + 1.0, 0.0)
        for number, is_reached in crossing.reached.items():
            is_stuck = crossing.stuck.get(number, False) if self._firings.owners[number] < len(self._firings) else False
            is_endless = is_stuck | (is_reached & (stalls > _MOST_STALLS))
            now.lose(is_endless & is_going(now.registers), Trouble.ENDLESS, self._firings.owners[number])
        now.lose(done.legs >= _MOST_LEGS - 1.0, Trouble.TOO_MANY, 0)
        return stalls


def _chosen(condition: Value, chosen: Value, other: Value) -> Value:
    """``where``, which keeps a plain truth value what it is."""
    return condition & chosen if other is False else where(condition, chosen, other)
