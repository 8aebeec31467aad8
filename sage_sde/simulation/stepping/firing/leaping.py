"""Tell an edge of a condition from a place where its level leaps."""

from __future__ import annotations

from ....codegen.arithmetic import at_most
from ....codegen.graph import Value
from .edges import Reading, is_noisy
from .instant import Instant
from .legs import Leg

#: A level has come to 0 within these shares of its values at the ends of a leg, and of its terms.
_NEAR, _ROUNDING = 1e-4, 1e-15


def is_met(now: Instant, leg: Leg, number: int) -> Value:
    """
    Tell whether a path that was cut at an edge lies on it, and not at a place where its level leaps over 0.

    Other pieces may leap there too, so that only the levels themselves can tell whether the condition holds.
    """
    if not (edge := leg.edges[number]).may_break:
        return True
    start, end, there = leg.starts[number], leg.ends[number], Reading(edge, now.bound, now.t, now.registers["x"])
    size = at_most(abs(start.level), abs(end.level))
    if not is_noisy(edge, now.bound):
        size = size + leg.clock.h * at_most(abs(start.speed), abs(end.speed))
    return abs(there.level) <= _NEAR * size + _ROUNDING * at_most(start.scale, end.scale)
