"""Fire what is due at the end of a leg: first the jumps, and then the events."""

from __future__ import annotations

import math
from functools import reduce

from ....codegen.arithmetic import at_most, equal, isfinite, isnan, logical_not, total, where
from ....codegen.graph import Value
from ....schemes.contract import Clock
from ..boundaries import gap
from ..parts.functionals import with_records
from ..rules import JUST_BELOW, Condition, Edge
from ..system import BoundSystem
from . import arrivals
from .crossing import Crossing
from .edges import Reading, is_bounce, is_noisy
from .instant import Instant, any_of, is_going
from .leaping import is_met
from .legs import Glider, Leg
from .troubles import Trouble

#: A level is on its edge within these shares of its value a leg earlier, and of its terms.
_NEAR, _ROUNDING = 1e-9, 1e-14

#: Beside a huge offset, a window may be only a few doubles wide. There a level is off by just this share of its terms.
_LAST_BITS = 2.0**-51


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
    _note_conditions(now, start, leg, crossing, is_sound)
    arrivals.fire_jumps(now, rates, is_sound & is_going(now.registers))
    _note_records(walker, step, now)
    now.settle(where(is_sound, now.t + slack, -math.inf))
    _note_records(walker, step, now)
    _check_release(now, leg, crossing)
    return now, least_cap


def _note_conditions(now: Instant, start: Instant, leg: Leg, crossing: Crossing, is_sound: Value) -> None:
    """Make the events pending whose conditions have turned true along the leg."""
    firings = now.firings

    def is_stale(inequality: Condition | Edge) -> Value:
        return is_sound & (bool(inequality.level.reads("t")) or now.has_moved(start.registers["x"], inequality))

    for edge, is_reached in crossing.reached.items():  # rounding may have put the path a little beyond a clamp
        for wall, level in now.bound.levels.items():
            if wall.kind == "clamp" and leg.edges[edge].states == (wall.state,):
                x = now.registers["x"]
                x[wall.state] = where(is_reached & (gap(wall, level, x) < 0.0), level, x[wall.state])
    for place, number in enumerate(firings.conditions):
        reached = {n: is_sound & crossing.reached[n] for n, owner in enumerate(firings.owners) if owner == number}
        reached = {n: when & is_met(now, leg, n) for n, when in reached.items()}
        now.look(number, is_stale)
        now.lose(is_sound & isnan(now.registers["levels"][place]), Trouble.UNDEFINED_CONDITION, number)
        _round_pieces(now, leg, number, is_sound & crossing.is_cut)
        now.arrive(number, reached)
        now.pending[number] = now.pending[number] & logical_not(
            any_of(when & _is_turned_already(now, leg, edge) for edge, when in reached.items())
        )


def _round_pieces(now: Instant, leg: Leg, number: int, when: Value) -> None:
    """Pieces may share an edge, as those of x == 1 do. A path that has met one of them is on the others too."""
    for (name, place), piece in zip(now.firings.homes[number], now.firings.conditions[number].pieces):
        there, levels = Reading(piece, now.bound, now.t, now.registers["x"]), now.registers[name]
        way = abs(there.level - Reading(piece, now.bound, leg.clock.t, leg.old["x"]).level)
        slack = at_most(_ROUNDING * there.scale, _LAST_BITS * there.scale + _NEAR * way)
        is_there = when & (abs(there.level) < slack + 1e-299) & (abs(levels[place]) > -JUST_BELOW)
        levels[place] = where(is_there, JUST_BELOW if piece.is_strict else 0.0, levels[place])


def _is_turned_already(now: Instant, leg: Leg, edge: int) -> Value:
    """
    Tell whether noise has turned a path back just as it met an edge, whose event acts on its speed.

    A bounce would then send it through the wall.
    """
    return is_bounce(edge, now.bound) and leg.reading(edge, now.t, now.registers["x"]).speed < 0.0


def _note_records(walker: Glider, step: Clock, now: Instant) -> None:
    registers = now.registers
    bound = BoundSystem(walker.system, now.bound.p, step, registers["counts"])
    registers["y"] = with_records(walker.functionals, bound, now.t, registers["x"], registers["y"])


def _check_release(now: Instant, leg: Leg, crossing: Crossing) -> None:
    """An update that acts on a noisy condition, but leaves the path on its edge, would fire again at once."""
    for number, edge in leg.edges.items():
        if (owner := now.firings.owners[number]) >= len(now.firings):
            continue
        event, has_fired = now.firings.event(owner), now.registers["counts"][owner] > leg.old["counts"][owner]
        if is_noisy(edge, now.bound) and {*edge.states} & {*event.update.states} and not event.hold:
            after = leg.reading(number, now.t, now.registers["x"])
            is_on_edge = abs(after.level) <= _NEAR * abs(leg.firsts[number]) + _ROUNDING * after.scale
            is_shaken = (leg.tracks[number].variance > 0.0) & is_going(now.registers)
            now.lose(crossing.reached[number] & has_fired & is_on_edge & is_shaken, Trouble.ENDLESS, owner)
