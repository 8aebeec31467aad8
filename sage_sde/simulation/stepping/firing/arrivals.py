"""
The times of jumps. They depend on a path's key and not on its grid, so a finer grid finds the same jumps again.

A jump at a steady rate waits for an exponential time. The others share a Poisson scatter of *candidates* in time and
height: one is a jump if it lies below the sum of the rates at its time (thinning). Only candidates below a
*cap* on that sum need a look. The scatter is laid out in bands of height, each four times as tall as the last, and each
band in cells of time that hold a candidate or two; so any part of it can be made from the key alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from ....codegen.arithmetic import at_least, at_most, floor, isfinite, isnan, logical_not, total, where
from ....codegen.graph import Value
from ....codegen.intervals import Interval, enclose_in_step
from ....codegen.loops import repeat
from ....codegen.numpy_source import evaluate
from ....noise.keyed import exponential, subkey, uniform
from ....schemes.contract import Clock, Vector
from ..system import BoundSystem
from .foresight import likely_states
from .instant import CANDIDATES, WAITS, Instant, any_of, drawn_if, key_for, rounding
from .troubles import Trouble

#: A cap has this much room, so that it lasts for some steps.
_ROOM = 1.25

#: A bound is taken over a time in which it expects at most so many candidates.
_MOST_CANDIDATES, _MOST_QUARTERINGS = 8.0, 12

#: A rate times the step: above the first it explodes, and above the second it is negative by rounding alone.
_MOST_JUMPS, _ROUNDING = 2.0**20, -1e-12

_MOST_LOOKS = 2**12


def varying_rates(bound: BoundSystem, t: Value, x: Vector) -> dict[int, Value]:
    """Return the rates that hold the state or the time, by number."""
    rates = bound.system.firings.varying
    return {n: evaluate(rate, t=[bound.time(t)], x=x, p=bound.p)[0] for n, rate in rates.items()}


def highest_rate(bound: BoundSystem, t: Value, x: Vector, h: Value) -> Value:
    """Return a bound on the sum of those rates, wherever the path is likely to go within the time ``h``."""
    banks = {"t": [Interval(bound.time(t), bound.time(t + h))], "x": likely_states(bound, t, x, h), "p": bound.p}
    return total(
        at_least(enclose_in_step(rate, **banks)[0].high, 0.0) for rate in bound.system.firings.varying.values()
    )


def does_cap_last(bound: BoundSystem, clock: Clock, start: Vector, end: Vector, cap: Value) -> Value:
    """Tell whether a cap can be trusted for a whole step, and the rates at its end are sound and below it."""
    rates = varying_rates(bound, clock.end, end).values()
    is_foreseen = (highest_rate(bound, clock.t, start, clock.h) <= cap) & (cap * clock.h <= _MOST_CANDIDATES / 2)
    return is_foreseen & (total(rates) <= cap) & logical_not(any_of(rate < 0.0 for rate in rates))


def check_rates(now: Instant, rates: dict[int, Value], h: Value, when: Value = True) -> None:
    """Lose a path on which a rate is negative, undefined, or too high for a step of ``h`` ever to end."""
    for number, rate in rates.items():
        now.lose(when & (rate * h < _ROUNDING), Trouble.NEGATIVE_RATE, number)
        now.lose(when & isnan(rate), Trouble.UNDEFINED_RATE, number)
        now.lose(when & ((rate * h > _MOST_JUMPS) | (rate * rounding(now.t) > 1.0)), Trouble.EXPLODING_RATE, number)


def draw_waits(now: Instant, h: Value) -> None:
    """Draw the next time of each jump at a steady rate, where it is not known."""
    registers, start = now.registers, _end_of_rest(now)
    rates = {n: evaluate(rate, p=now.bound.p)[0] for n, rate in now.firings.steady.items()}
    check_rates(now, rates, h)

    def draw(number: int, path_key: Value) -> list[Value]:
        wait = exponential(subkey(subkey(key_for({"key": [path_key]}, WAITS), number), registers["counts"][number]))
        return [start + wait / at_least(abs(rates[number]), 1e-300)]

    registers["arrivals"] = [
        drawn_if(isnan(known), registers["key"][0], partial(draw, number), [known])[0]
        for number, known in zip(rates, registers["arrivals"])
    ]


def _end_of_rest(now: Instant) -> Value:
    return at_least(now.t, now.registers["rest"][0]) if now.firings.holds else now.t


def find_candidate(now: Instant, left: Value, h: Value, least_cap: Value) -> Value:
    """
    Make sure of the next candidate, under a cap that is high enough, and return until when that cap can be trusted.

    The step of length ``h`` has the time ``left``. ``least_cap`` is positive if a lower cap has just failed.
    """
    rates, (time, _, cap) = varying_rates(now.bound, now.t, now.registers["x"]), now.registers["candidate"]
    check_rates(now, rates, h)
    span, needed = _span_and_bound(now, total(rates.values()), left)
    is_stale = (isnan(time) | (needed > cap) | (least_cap > 0.0)) & isfinite(needed)
    cap = where(is_stale, at_least(_ROOM * needed, least_cap), cap)
    now.registers["candidate"] = [*_scanned(now, cap, is_stale), cap]
    return where(span < left, now.t + at_least(span, rounding(now.t)), math.inf)


def _span_and_bound(now: Instant, rate: Value, left: Value) -> Sequence[Value]:
    """Shorten the time ahead until its bound is moderate: a steep rate is huge at the far end of a long step."""

    def shorten(values: list[Value]) -> tuple[Value, list[Value]]:
        span = values[0] * 0.25
        highest = highest_rate(now.bound, now.t, now.registers["x"], span)
        return isfinite(highest) & (highest * span > _MOST_CANDIDATES), [span, highest]

    first = where(rate * left > _MOST_CANDIDATES / 2, _MOST_CANDIDATES / 2 / rate, left)
    _, (span, highest) = repeat(shorten, [4.0 * first, rate], limit=_MOST_QUARTERINGS, needed=left > 0.0)
    most = _MOST_CANDIDATES / span
    return span, at_least(rate, where(highest <= most, highest, most))


def _scanned(now: Instant, cap: Value, needed: Value) -> Sequence[Value]:
    """Return the time and height of the next candidate below ``cap``; or a time up to which there is none."""
    start, lowest, key = _end_of_rest(now), 1 / now.firings.unit, key_for(now.registers, CANDIDATES)

    def look(values: list[Value]) -> tuple[Value, list[Value]]:
        # A band is known by the density of its cells in time. The place in a cell runs from 0 to 1.
        density, cell, index, place, best, best_height = values
        word, is_lowest = subkey(subkey(key, density), 64.0 * cell + index), density <= lowest
        bottom, tallness = where(is_lowest, 0.0, 0.5), where(is_lowest, 2.0, 1.5)
        place = place + exponential(word) / tallness
        time, height = (cell + at_most(place, 1.0)) / density, density * (bottom + tallness * uniform(subkey(word, 0)))
        is_inside, is_late = place < 1.0, logical_not(time < best)
        is_found = is_inside & logical_not(is_late) & (time > start) & (height < cap)
        found, ends_band = (where(is_found, time, best), where(is_found, height, best_height)), is_found | is_late
        onward = density, where(is_inside, cell, cell + 1.0), where(is_inside, index + 1.0, 0.0)
        upward = 4.0 * density, floor(start * (4.0 * density)), 0.0
        position = [where(ends_band, a, b) for a, b in zip([*upward, 0.0], [*onward, where(is_inside, place, 0.0)])]
        return logical_not(ends_band) | (2.0 * density < cap), [*position, *found]

    time, height, _ = now.registers["candidate"]
    limit = start + at_least(at_most(6.0 / cap, 8.0 / lowest), rounding(start))
    first = [lowest, floor(start * lowest), 0.0, 0.0, where(needed, limit, time), where(needed, math.inf, height)]
    return repeat(look, first, limit=_MOST_LOOKS, needed=needed)[1][-2:]


def higher_cap(rates: dict[int, Value], cap: Value, h: Value) -> Value:
    """Return the cap with which to take a leg of length ``h`` again, if ``rates`` at its end are above it; else 0."""
    rate = total(rates.values())
    return where((rate > cap) & (h > 0.0), at_most(2.0 * rate, at_least(4.0 * cap, 4.0 / h)), 0.0)


def fire_jumps(now: Instant, rates: dict[int, Value], when: Value) -> None:
    """Fire the jumps whose time has come, given the ``rates`` that vary."""
    registers = now.registers
    for place, number in enumerate(now.firings.steady):
        has_come = when & (registers["arrivals"][place] <= now.t)
        now.fire(number, has_come)
        registers["arrivals"][place] = where(has_come, math.nan, registers["arrivals"][place])
    if rates:
        (time, height, _), below = registers["candidate"], 0.0
        has_come = when & (time <= now.t)
        for number, rate in rates.items():
            bottom, below = below, below + at_least(rate, 0.0)
            now.fire(number, has_come & (bottom <= height) & (height < below))
        registers["candidate"][0] = where(has_come, math.nan, time)
