"""Find the first condition that turns true along a leg, and take the leg again, as far as that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

from ....codegen.arithmetic import Lazy, at_least, at_most, equal, logical_not, ratio, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ....noise.keyed import exponential, normal, subkey, uniform
from ....schemes.contract import Clock, Increments, Vector
from ..bridge import Bridge, shared_exponentials
from ..move import MISSED, Registers
from ..passage import Rise, bridge_passage, newton_or_middle
from .edges import is_noisy, noisy_speeds, pairs_of
from .foresight import is_blurred
from .instant import any_of, drawn_if, rounding
from .leftover import cut, normals_of, pushed
from .legs import Leg

#: Takes a leg from the same start, on a clock and noise, with a landing and the exponentials of some edges.
Retake = Callable[[Clock, Increments, Callable[[Leg, list[Value]], list[Value]], dict[int, Value]], Leg]

#: Edges rise or fall together if the square of their correlation is above this.
_TIED = 0.8

#: Shares of a leg: crossings this close are simultaneous, and a crossing with no noise is placed this well.
_TOGETHER, _CLOSE = 1e-9, 1e-10

#: Once the search has closed in, a path within this share of a leg from the edge is put on it.
_NEAR = 1e-5

#: A method divides by the length of its step.
_LEAST_SHARE = 1e-30

#: A level that dips by this share of its terms has not left 0.
_ROUNDING = 1e-13

_MOST_TRIES, _NEWTON_ROUNDS = 120, 4


class Crossing(NamedTuple):
    """
    The path at the time ``t`` at which a leg was cut, and the noise that the leg has not used.

    ``reached`` tells by number which edges the path has met, and ``stuck`` which of them it had barely left.
    """

    is_cut: Value
    t: Value
    registers: Registers
    unused: Increments
    reached: dict[int, Value]
    stuck: dict[int, Value]
    skips_edge: Value = False


class _Try(NamedTuple):
    """A share to try, a bracket of the crossing, and whether the condition was seen to hold at its upper end."""

    share: Value
    low: Value
    high: Value
    is_sure: Value

    #: How far the last try was from this one.
    stride: Value = math.inf

    @property
    def slack(self) -> Value:
        """The share of the leg within which a path counts as on the edge."""
        return where(self.high - self.low <= 4.0 * _CLOSE, _NEAR, _CLOSE)


def crossing_of(leg: Leg, noise: Increments, m: int, key: Value, retake: Retake, when: Value) -> Crossing:
    """Return the first crossing along a leg with ``m`` noises. Where there is none, the registers are the leg's."""
    search, names = _Search(leg, noise, key, retake, when), list(leg.new)
    vectors, size = 1 if noise.I10 is None else 2, 1 + len(_Try._fields)
    flat = [value for name in names for value in leg.new[name]]
    first = [key, *search.first_try, False, leg.clock.end, *[0.0] * (vectors * m), *flat]

    def attempt(values: list[Value]) -> tuple[Value, list[Value]]:
        again, onward, is_reached, shorter, unused = search.attempt(_Try(*values[1:size]), values[0])
        noises = [vector[k] for vector in unused[1 : 1 + vectors] for k in range(m)]
        is_redrawn = logical_not(again) & search.meets_bystander(shorter)
        return again | is_redrawn, [
            where(is_redrawn, subkey(values[0], -0.25), values[0]),
            *(where(is_redrawn, a, b) for a, b in zip(search.first_try, onward)),
            is_reached,
            shorter.clock.end,
            *noises,
            *(v for n in names for v in shorter.new[n]),
        ]

    is_reached, t, *rest = repeat(attempt, first, limit=_MOST_TRIES, needed=search.is_cut)[1][size:]
    values = iter(rest[vectors * m :])
    registers = {name: [next(values) for _ in leg.new[name]] for name in names}
    unused = Increments(leg.clock.end - t, rest[:m], rest[m : 2 * m] if vectors == 2 else None)
    reached = {number: is_reached & is_first for number, is_first in search.is_first.items()}
    return Crossing(
        search.is_cut, t, registers, unused, reached, search.stuck(reached), search.skips_edge(t, registers["x"])
    )


class _Search:
    """The ``share`` of a leg at which the first crossing is sampled, or foreseen if its condition has no noise."""

    def __init__(self, leg: Leg, noise: Increments, key: Value, retake: Retake, when: Value) -> None:
        self._leg, self._noise, self._key, self._retake = leg, noise, key, retake
        self._noisy = [number for number, edge in leg.edges.items() if is_noisy(edge, leg.bound)]
        self._rises = {n: leg.cubic(n).first_rise() for n in leg.edges if n not in self._noisy}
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
        # The noise in a speed can take the path over the edge where the cubic is still short of it.
        self._is_armed = any_of(self._leads[n] & leg.is_armed(n) for n in self._rises)
        self.first_try = _Try(share, where(self._is_armed, 0.0, rise.low), rise.high, is_sure)
        self._bystanders = self._free_of_lead() if len(shares) > 1 else {}

    def _free_of_lead(self) -> dict[int, Value]:
        """Tell which noisy edges are not met at the cut, and have a bridge of their own up to it."""
        tracks = {n: self._leg.tracks[n] for n in self._noisy}
        is_free = {n: logical_not(self.is_first[n]) for n in tracks}
        for one, other, product in pairs_of(tracks):
            is_tied = product * product > _TIED * tracks[one].variance * tracks[other].variance
            for lead, n in ((one, other), (other, one)):
                is_free[n] = is_free[n] & logical_not(is_tied & self._leads[lead])
        return is_free

    def meets_bystander(self, shorter: Leg) -> Value:
        """
        Tell whether the way to the cut meets another edge, and so must be drawn again.

        It is known that none was met before, and a path must not get a second chance at one.
        """
        return any_of(is_free & shorter.is_bridged(n) for n, is_free in self._bystanders.items())

    def _of_lead(self, values: dict[int, Value]) -> Value:
        """Return the value for the condition that comes first; 0 if it has none."""
        return reduce(lambda other, n: where(self._leads[n], values[n], other), values, 0.0)

    def _parallels(self) -> Iterator[tuple[int, int, Value]]:
        """Yield pairs of edges, and whether one bridge rises to both."""
        tracks = {n: self._leg.tracks[n] for n in self._noisy}
        for one, other, product in pairs_of(tracks):
            variances = tracks[one].variance * tracks[other].variance
            yield one, other, (product > 0.0) & (product * product >= (1 - _TOGETHER) * variances)

    def _nearest_hits(self) -> dict[int, Value]:
        """Tell which noisy edges the bridge meets before any other that lies in the same direction."""
        tracks, hits = self._leg.tracks, {n: self._leg.is_bridged(n) for n in self._noisy}
        nearest = dict(hits)
        for one, other, is_parallel in self._parallels():
            gaps = {n: ratio(tracks[n].gap, sqrt(tracks[n].variance)) for n in (one, other)}
            for near, far in ((one, other), (other, one)):
                is_behind = is_parallel & hits[near] & (gaps[near] * (1 + _TOGETHER) < gaps[far])
                nearest[far] = nearest[far] & logical_not(is_behind)
        return nearest

    def skips_edge(self, t: Value, x: Vector) -> Value:
        """Tell whether the path, where it was cut, lies beyond an edge that it must then have met before."""
        leg, suspects = self._leg, dict.fromkeys(self._rises, True) if len(self._leads) > 1 else {}
        for one, other, is_parallel in self._parallels():
            for lead, n in ((one, other), (other, one)):
                suspects[n] = suspects.get(n, False) | (is_parallel & self._leads[lead])
        readings = {n: leg.reading(n, t, x) for n in suspects}
        return self.is_cut & any_of(
            suspects[n]
            & leg.is_armed(n)
            & logical_not(self.is_first[n] | is_blurred(leg, n, leg.clock.h))
            & (there.level > _TOGETHER * (there.scale + abs(leg.firsts[n]) + leg.clock.h * abs(there.speed)))
            for n, there in readings.items()
        )

    def _sampled_shares(self, when: Value) -> dict[int, Value]:
        leg, numbers = self._leg, self._noisy
        tracks, hits = [leg.tracks[n] for n in numbers], [when & hit for hit in self._nearest_hits().values()]

        def sample(own_key: Value) -> list[Value]:
            keys = [subkey(own_key, -1 - n) for n in numbers]
            normals = shared_exponentials(tracks, [normal(key) for key in keys])
            uniforms = shared_exponentials(tracks, [uniform(subkey(key, 0)) for key in keys])
            return [
                where(hit, bridge_passage(track.gap, abs(leg.lasts[n]), track.variance * leg.clock.h, z, u), MISSED)
                for n, track, hit, z, u in zip(numbers, tracks, hits, normals, uniforms)
            ]

        return dict(zip(numbers, drawn_if(any_of(hits), self._key, sample, [MISSED] * len(numbers))))

    def attempt(self, tried: _Try, key: Value) -> tuple[Value, _Try, Value, Leg, Increments]:
        """Return whether and where to try again; whether the crossing is reached; the shorter leg; its leftover."""
        whole, share = self._leg.clock, at_least(tried.share, _LEAST_SHARE)
        h = share * whole.h
        clock = Clock(whole.t, where(share < 1.0, at_most(whole.t + h, whole.end), whole.end), h, sqrt(h), whole.piece)
        first, rest = cut(self._noise, share, normals_of(key, 1.0))
        push, landing = self._push_to_edge(first, tried.share), _Landing(self._leads, self._noisy, whole.h, tried.slack)
        fresh = {n: where(when, exponential(subkey(key, -1.5 - n)), 0.0) for n, when in self._bystanders.items()}
        shorter = self._retake(clock, pushed(first, push), landing, fresh)
        owed = self._along_lead({n: landing.rises[n] + self._detour(n, share, shorter) for n in self._noisy})
        rest = pushed(rest, {k: -(by + owed[k]) for k, by in push.items()})
        if self._noisy and not self._leg.sense:  # the noise that is left is not known, but does not depend on the past
            normals = normals_of(subkey(key, -0.5), 1.0)
            rest = rest._replace(dW=Lazy(lambda k: sqrt((1.0 - share) * whole.h) * normals[k]))
        is_open = logical_not(any_of(leads & shorter.is_walled_off(n) for n, leads in self._leads.items()))
        if not self._rises:
            return False, tried, is_open, shorter, rest
        level, slope = (self._of_lead(values) for values in (landing.levels, landing.slopes))
        # Short of a pole, the level falls so steeply that 0 would seem to be within reach.
        may_break = any_of(self._leads[n] for n in self._rises if self._leg.edges[n].may_break)
        slope = where(may_break & (level < 0.0) & (slope < 0.0), 0.0, slope)
        again, onward, is_reached = _next_try(tried, level, slope)
        # The cubic may dip out of a condition that holds where the path does not. Then no try finds it outside.
        has_left = self._is_armed | (onward.low > self.first_try.low) | (abs(level) < tried.slack * abs(slope))
        is_reached, is_smooth = is_reached & has_left, any_of(self._leads[n] for n in self._rises)
        return again & is_smooth, onward, is_open & (is_reached | logical_not(is_smooth)), shorter, rest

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
            if not noisy_speeds(leg.edges[n], leg.bound):  # noise makes a tiny bounce now and then
                stuck[n] = reached[n] & equal(leg.firsts[n], 0.0) & (is_brief | is_shallow)
        return stuck


def _next_try(tried: _Try, level: Value, slope: Value) -> tuple[Value, _Try, Value]:
    """Go on by Newton's method, or by halving where the level is not smooth. A near miss ends with no crossing."""
    share, holds = tried.share, level >= 0.0
    low, high, is_sure = where(holds, tried.low, share), where(holds, share, tried.high), tried.is_sure | holds
    is_narrow = high - low <= _CLOSE
    is_reached = (abs(level) < tried.slack * abs(slope)) | (is_narrow & holds)
    is_missed = logical_not(is_sure) & (is_narrow | logical_not(slope * (high - share) > -level))
    guess = newton_or_middle(share, level, slope, low, high)
    # With noise in the speed, the slope is not that of the tries, and Newton's method may crawl.
    onward = where(is_narrow, high, where(abs(guess - share) <= 0.6 * tried.stride, guess, (low + high) * 0.5))
    is_over = is_reached | is_missed | (share >= 1.0) & logical_not(holds)
    return logical_not(is_over), _Try(onward, low, high, is_sure, abs(onward - share)), is_reached


class _Landing:
    """
    Put the end of a leg on the edge of the condition that leads: along the noise, or along the drift if there is none.

    Afterwards ``rises`` tells how far noisy conditions were moved. For the others, ``levels`` and ``slopes`` are what
    was found, the latter for a leg of length ``h``.
    """

    def __init__(self, leads: dict[int, Value], noisy: list[int], h: Value, slack: Value) -> None:
        self._leads, self._noisy, self._h, self._slack = leads, noisy, h, slack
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
        bridge, offsets = Bridge(leg.bound, leg.clock, leg.old["x"], x), dict[int, Value]()
        for _ in range(1 if leg.edges[number].is_flat else _NEWTON_ROUNDS):
            end = leg.reading(number, leg.clock.end, [value + offsets.get(r, 0.0) for r, value in enumerate(x)])
            track = leg.track(number, end, bridge)
            # Where the noise all but vanishes, its move would be no small correction, and the drift lands the path.
            rise = where(end.level * end.level <= 64.0 * track.variance * self._h, -end.level, 0.0)
            self.rises[number] = self.rises.get(number, 0.0) + rise
            offsets = {r: offsets.get(r, 0.0) + by for r, by in track.offsets(rise).items()}
        drift = leg.bound.drift(leg.clock.end, x)
        speed = total(slope * drift[r] for r, slope in end.direction.items())
        time = where(equal(rise, 0.0) & (abs(end.level) <= self._h * abs(speed)), ratio(-end.level, speed), 0.0)
        return offsets | {r: offsets.get(r, 0.0) + time * drift[r] for r in end.direction}

    def _along_drift(self, leg: Leg, number: int, x: list[Value]) -> Vector:
        end = leg.reading(number, leg.clock.end, x)
        self.levels[number], self.slopes[number] = end.level, end.speed * self._h
        time = where(abs(end.level) < self._slack * abs(self.slopes[number]), ratio(-end.level, end.speed), 0.0)
        drift = leg.bound.drift(leg.clock.end, x)
        return {r: leg.motion * time * drift[r] for r in end.direction}
