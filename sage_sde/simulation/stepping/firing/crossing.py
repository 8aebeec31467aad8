"""Find the first condition that turns true along a leg, and take the leg again, as far as that."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from ....codegen.arithmetic import Lazy, at_least, at_most, equal, logical_not, ratio, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ....noise.keyed import normal, subkey, uniform
from ....schemes.contract import Clock, Increments, Vector
from ..bridge import Bridge, shared_exponentials
from ..move import MISSED, Registers
from .instant import any_of, drawn_if, rounding
from .leftover import cut, normals_of, pushed
from .legs import Leg, is_noisy
from .passage import Rise, bridge_passage, newton_or_middle

#: Takes a leg from the same start, on a clock and noise, with a landing.
Retake = Callable[[Clock, Increments, Callable[[Leg, list[Value]], list[Value]]], Leg]

#: Shares of a leg: crossings this close are simultaneous, and a crossing with no noise is placed this well.
_TOGETHER, _CLOSE = 1e-9, 1e-10

#: A method divides by the length of its step.
_LEAST_SHARE = 1e-30

#: A level that dips by this share of its terms has not left 0.
_ROUNDING = 1e-13

_MOST_TRIES = 80


class Crossing(NamedTuple):
    """
    The path at the time ``t`` at which a leg was cut, and the noise that the leg has not used.

    ``reached`` tells by number which conditions have turned true, and ``stuck`` which had barely left their edge.
    """

    is_cut: Value
    t: Value
    registers: Registers
    unused: Increments
    reached: dict[int, Value]
    stuck: dict[int, Value]


class _Try(NamedTuple):
    """A share to try, a bracket of the crossing, and whether the condition was seen to hold at its upper end."""

    share: Value
    low: Value
    high: Value
    is_sure: Value


def crossing_of(leg: Leg, noise: Increments, m: int, key: Value, retake: Retake, when: Value) -> Crossing:
    """Return the first crossing along a leg with ``m`` noises. Where there is none, the registers are the leg's."""
    search, names = _Search(leg, noise, key, retake, when), list(leg.new)
    vectors = 1 if noise.I10 is None else 2
    flat = [value for name in names for value in leg.new[name]]
    first = [key, *search.first_try, False, leg.clock.end, *[0.0] * (vectors * m), *flat]

    def attempt(values: list[Value]) -> tuple[Value, list[Value]]:
        again, onward, is_reached, shorter, unused = search.attempt(_Try(*values[1:5]), values[0])
        noises = [vector[k] for vector in unused[1 : 1 + vectors] for k in range(m)]
        return again, [
            values[0],
            *onward,
            is_reached,
            shorter.clock.end,
            *noises,
            *(v for n in names for v in shorter.new[n]),
        ]

    is_reached, t, *rest = repeat(attempt, first, limit=_MOST_TRIES, needed=search.is_cut)[1][5:]
    values = iter(rest[vectors * m :])
    registers = {name: [next(values) for _ in leg.new[name]] for name in names}
    unused = Increments(leg.clock.end - t, rest[:m], rest[m : 2 * m] if vectors == 2 else None)
    reached = {number: is_reached & is_first for number, is_first in search.is_first.items()}
    return Crossing(search.is_cut, t, registers, unused, reached, search.stuck(reached))


class _Search:
    """The ``share`` of a leg at which the first crossing is sampled, or foreseen if its condition has no noise."""

    def __init__(self, leg: Leg, noise: Increments, key: Value, retake: Retake, when: Value) -> None:
        self._leg, self._noise, self._key, self._retake = leg, noise, key, retake
        self._noisy = [number for number, condition in leg.conditions.items() if is_noisy(condition, leg.bound)]
        self._rises = {n: leg.cubic(n).first_rise() for n in leg.conditions if n not in self._noisy}
        shares = dict(sorted((self._sampled_shares(when) | {n: r.share for n, r in self._rises.items()}).items()))
        share = reduce(at_most, shares.values())
        (exit_time,) = leg.new.get("exit_time", [math.inf])
        self.is_cut = when & (share < MISSED) & (leg.clock.t + share * leg.clock.h <= exit_time)
        self.is_first = {n: self.is_cut & (own <= share * (1 + _TOGETHER)) for n, own in shares.items()}
        self._leads, is_taken = {}, False
        for number, is_first in self.is_first.items():
            self._leads[number], is_taken = is_first & logical_not(is_taken), is_first | is_taken
        rise = Rise(*(self._of_lead({n: rise[i] for n, rise in self._rises.items()}) for i in range(4)))
        is_sure = any_of(self._leads[n] & (leg.ends[n].level >= 0.0) for n in self._rises) & (rise.high >= 1.0)
        self.first_try = _Try(share, rise.low, rise.high, is_sure)

    def _of_lead(self, values: dict[int, Value]) -> Value:
        """Return the value for the condition that comes first; 0 if it has none."""
        return reduce(lambda other, n: where(self._leads[n], values[n], other), values, 0.0)

    def _sampled_shares(self, when: Value) -> dict[int, Value]:
        leg, numbers = self._leg, self._noisy
        tracks, hits = [leg.tracks[n] for n in numbers], [when & leg.is_bridged(n) for n in numbers]

        def sample(own_key: Value) -> list[Value]:
            keys = [subkey(own_key, -1 - n) for n in numbers]
            normals = shared_exponentials(tracks, [normal(key) for key in keys])
            uniforms = shared_exponentials(tracks, [uniform(subkey(key, 0)) for key in keys])
            return [
                where(
                    hit, bridge_passage(track.gap, abs(leg.ends[n].level), track.variance * leg.clock.h, z, u), MISSED
                )
                for n, track, hit, z, u in zip(numbers, tracks, hits, normals, uniforms)
            ]

        return dict(zip(numbers, drawn_if(any_of(hits), self._key, sample, [MISSED] * len(numbers))))

    def attempt(self, tried: _Try, key: Value) -> tuple[Value, _Try, Value, Leg, Increments]:
        """Return whether and where to try again; whether the crossing is reached; the shorter leg; its leftover."""
        whole, share = self._leg.clock, at_least(tried.share, _LEAST_SHARE)
        h = share * whole.h
        clock = Clock(whole.t, where(share < 1.0, at_most(whole.t + h, whole.end), whole.end), h, sqrt(h), whole.piece)
        first, rest = cut(self._noise, share, normals_of(key, 1.0))
        push, landing = self._push_to_edge(first, tried.share), _Landing(self._leads, self._noisy, whole.h)
        shorter = self._retake(clock, pushed(first, push), landing)
        owed = self._along_lead({n: landing.rises[n] + self._detour(n, share, shorter) for n in self._noisy})
        rest = pushed(rest, {k: -(by + owed[k]) for k, by in push.items()})
        if self._noisy and not self._leg.sense:  # the noise that is left is not known, but does not depend on the past
            fresh = normals_of(subkey(key, -0.5), 1.0)
            rest = rest._replace(dW=Lazy(lambda k: sqrt((1.0 - share) * whole.h) * fresh[k]))
        if not self._rises:
            return False, tried, True, shorter, rest
        level, slope = (self._of_lead(values) for values in (landing.levels, landing.slopes))
        again, onward, is_reached = _next_try(tried, level, slope)
        is_smooth = any_of(self._leads[n] for n in self._rises)
        return again & is_smooth, onward, is_reached | logical_not(is_smooth), shorter, rest

    def _push_to_edge(self, first: Increments, share: Value) -> dict[int, Value]:
        """Return what to add to the first part of the noise, for the bridge to be at the edge of the condition then."""
        rises = {}
        for number in self._noisy:
            track = self._leg.tracks[number]
            sag = total(loading * (first.dW[k] - share * self._noise.dW[k]) for k, loading in track.loadings.items())
            rises[number] = track.gap - share * track.rise - self._leg.sense * sag
        return self._along_lead(rises)

    def _along_lead(self, rises: dict[int, Value]) -> dict[int, Value]:
        """Return the least noise that raises the leading condition by its entry of ``rises``."""
        push: dict[int, Value] = {}
        for number, rise in rises.items():
            track = self._leg.tracks[number]
            pull = self._leg.sense * ratio(rise, track.variance)
            push |= {k: where(self._leads[number], pull * g, push.get(k, 0.0)) for k, g in track.loadings.items()}
        return push

    def _detour(self, number: int, share: Value, shorter: Leg) -> Value:
        """
        Return what the drift adds to a level as the path goes by way of the edge, and not along the chord.

        The crossing was drawn given the end of the leg, so the noise that is left must still lead there.
        """
        leg, track = self._leg, self._leg.tracks[number]
        on_chord = (1.0 - share) * leg.starts[number].speed + share * leg.ends[number].speed
        added, most = leg.clock.h * 0.5 * (shorter.ends[number].speed - on_chord), abs(track.gap - share * track.rise)
        return where(abs(added) < at_most(most, sqrt(track.variance * leg.clock.h)), added, 0.0)

    def stuck(self, reached: dict[int, Value]) -> dict[int, Value]:
        """Tell which conditions with no noise came back to their edge before rounding let them leave it."""
        leg, stuck = self._leg, {}
        for n, rise in self._rises.items():
            is_brief = rise.share * leg.clock.h <= _TOGETHER * leg.clock.h + 8.0 * rounding(leg.clock.t)
            is_shallow = -rise.depth <= _ROUNDING * leg.starts[n].scale
            stuck[n] = reached[n] & equal(leg.firsts[n], 0.0) & (is_brief | is_shallow)
        return stuck


def _next_try(tried: _Try, level: Value, slope: Value) -> tuple[Value, _Try, Value]:
    """Go on by Newton's method, or by halving where the level is not smooth. A near miss ends with no crossing."""
    share, holds = tried.share, level >= 0.0
    low, high, is_sure = where(holds, tried.low, share), where(holds, share, tried.high), tried.is_sure | holds
    is_narrow = high - low <= _CLOSE
    is_reached = (abs(level) < _CLOSE * slope) | (is_narrow & holds)
    is_missed = logical_not(is_sure) & (is_narrow | logical_not(slope * (high - share) > -level))
    onward = where(is_narrow, high, newton_or_middle(share, level, slope, low, high))
    is_over = is_reached | is_missed | (share >= 1.0) & logical_not(holds)
    return logical_not(is_over), _Try(onward, low, high, is_sure), is_reached


class _Landing:
    """
    Put the end of a leg on the edge of the condition that leads: along the noise, or along the drift if there is none.

    Afterwards ``rises`` tells how far noisy conditions were moved. For the others, ``levels`` and ``slopes`` are what
    was found, the latter for a leg of length ``h``.
    """

    def __init__(self, leads: dict[int, Value], noisy: list[int], h: Value) -> None:
        self._leads, self._noisy, self._h = leads, noisy, h
        self.rises: dict[int, Value] = {}
        self.levels: dict[int, Value] = {}
        self.slopes: dict[int, Value] = {}

    def __call__(self, leg: Leg, x: list[Value]) -> list[Value]:
        landed = list(x)
        for number, leads in self._leads.items():
            offsets = (self._along_noise if number in self._noisy else self._along_drift)(leg, number, x)
            for r, offset in offsets.items():
                landed[r] = where(leads, x[r] + offset, landed[r])
        return landed

    def _along_noise(self, leg: Leg, number: int, x: list[Value]) -> Vector:
        end = leg.reading(number, leg.clock.end, x)
        track = leg.track(number, end, Bridge(leg.bound, leg.clock, leg.old["x"], x))
        # Where the noise all but vanishes, the move that it would take is no small correction.
        self.rises[number] = where(end.level * end.level <= 64.0 * track.variance * self._h, -end.level, 0.0)
        return track.offsets(self.rises[number])

    def _along_drift(self, leg: Leg, number: int, x: list[Value]) -> Vector:
        end = leg.reading(number, leg.clock.end, x)
        self.levels[number], self.slopes[number] = end.level, end.speed * self._h
        time = where(abs(end.level) <= _CLOSE * self.slopes[number], ratio(-end.level, end.speed), 0.0)
        drift = leg.bound.drift(leg.clock.end, x)
        return {r: leg.motion * time * drift[r] for r in end.direction}
