"""Fire what is due at the end of a leg: first the jumps, and then the events."""

from __future__ import annotations

import math
from functools import reduce

from ....codegen.arithmetic import at_most, equal, isfinite, isnan, logical_not, total, where
from ....codegen.graph import Value
from ....schemes.contract import Clock
from ..parts.functionals import with_records
from ..system import BoundSystem
from . import arrivals
from .crossing import Crossing
from .instant import Instant, is_going
from .legs import Glider, Leg, is_noisy
from .troubles import Trouble

#: A level is on its edge within these shares of its value a leg earlier, and of its terms.
_NEAR, _ROUNDING = 1e-9, 1e-14


def end_of_leg(
    walker: Glider, step: Clock, start: Instant, leg: Leg, crossing: Crossing, slack: Value, is_dropped: Value
) -> tuple[Instant, Value]:
    """
    Return the path after those firings; and a higher cap on the rates with which to take the leg again, or else 0.

    A given time counts as reached within ``slack``. A leg of no length leaves the path where it was at its ``start``.
    Nothing fires after a leg that ``is_dropped``.
    """
    registers = {
        name: [where(leg.clock.end > start.t, new, old) for new, old in zip(values, start.registers[name])]
        for name, values in crossing.registers.items()
    }
    now = Instant(start.bound, reduce(at_most, registers.get("exit_time", ()), crossing.t), registers)
    rates, least_cap = arrivals.varying_rates(now.bound, now.t, registers["x"]), 0.0
    is_sound = isfinite(total(registers["x"])) & logical_not(is_dropped)
    if rates:
        least_cap = where(is_sound, arrivals.higher_cap(rates, registers["candidate"][2], now.t - start.t), 0.0)
        is_sound = is_sound & equal(least_cap, 0.0)
        arrivals.check_rates(now, rates, step.h, is_sound)
    for place, number in enumerate(leg.conditions):
        now.look(number, is_sound)
        now.lose(is_sound & isnan(now.registers["levels"][place]), Trouble.UNDEFINED_CONDITION, number)
        now.arrive(number, is_sound & crossing.reached[number])
    arrivals.fire_jumps(now, rates, is_sound & is_going(now.registers))
    _note_records(walker, step, now)
    now.settle(where(is_sound, now.t + slack, -math.inf))
    _note_records(walker, step, now)
    _check_release(now, leg, crossing)
    return now, least_cap


def _note_records(walker: Glider, step: Clock, now: Instant) -> None:
    registers = now.registers
    bound = BoundSystem(walker.system, now.bound.p, step, registers["counts"])
    registers["y"] = with_records(walker.functionals, bound, now.t, registers["x"], registers["y"])


def _check_release(now: Instant, leg: Leg, crossing: Crossing) -> None:
    """An update that acts on a noisy condition, but leaves the path on its edge, would fire again at once."""
    for number, condition in leg.conditions.items():
        event = now.firings.event(number)
        if is_noisy(condition, now.bound) and {*condition.states} & {*event.update.states} and not event.hold:
            after = leg.reading(number, now.t, now.registers["x"])
            is_on_edge = abs(after.level) <= _NEAR * abs(leg.firsts[number]) + _ROUNDING * after.scale
            is_shaken = (leg.tracks[number].variance > 0.0) & is_going(now.registers)
            now.lose(crossing.reached[number] & is_on_edge & is_shaken, Trouble.ENDLESS, number)
