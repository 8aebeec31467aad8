"""Arrive at an edge of a condition whose pieces may leap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ....codegen.arithmetic import at_most, where
from ....codegen.graph import Value
from ....codegen.numpy_source import evaluate
from .edges import Reading, is_noisy

if TYPE_CHECKING:
    from .instant import Instant
    from .legs import Leg

#: A level has come to 0 within these shares of its values at the ends of a leg, and of its terms.
_NEAR, _ROUNDING = 1e-4, 1e-13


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


def put_beside_seams(now: Instant, number: int, reached: Mapping[int, Value], is_past: bool) -> None:
    """Give the pieces of a condition their levels just before the seams that were ``reached``, or just past them."""
    for edge, when in reached.items():
        if seam := now.firings.edges[edge].seam:
            program = seam.after if is_past else seam.before
            levels = evaluate(program, t=[now.bound.time(now.t)], x=now.registers["x"], p=now.bound.p)
            for piece, level in zip(seam.pieces, levels):
                name, place = now.firings.homes[number][piece]
                now.registers[name][place] = where(when, level, now.registers[name][place])
