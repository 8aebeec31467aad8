"""
Look ahead in time from a state that rests, by interval arithmetic.

Over a *window*, the rates that hold the time have a bound, at which candidates for a jump are drawn; and no condition
that holds the time changes. A window shrinks until that is so, down to the spacing of doubles, and grows where it can.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...codegen.arithmetic import at_least, logical_not, total, where
from ...codegen.graph import Value
from ...codegen.intervals import Interval, enclose_in_step
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...schemes.contract import Vector
from ..stepping.firing.instant import any_of

#: The candidates that a window may waste. It doubles at a quarter of this, since the waste goes as its square.
_MAX_WASTE = 2.0

#: So much of a time, added to it, gives the next double. Near 0 those lie needlessly close.
_SPACING, _LEAST_WINDOW = 0.6 * 2.0**-52, 1e-100


class Outlook(NamedTuple):
    """When to look again; the bound on the total rate if that is a candidate, and else infinity; the next window."""

    due: Value
    bound: Value
    window: Value
    is_undefined: Value


def look_ahead(
    rates: Sequence[Program],
    conditions: Sequence[tuple[Program, Value]],
    now: Value,
    window: Value,
    steady: Value,
    wait: Value,
    x: Vector,
    p: Vector,
) -> Outlook:
    """``conditions`` come with their last levels. ``steady`` is the sum of the other rates; ``wait`` is exponential."""
    least = abs(now) * _SPACING + _LEAST_WINDOW
    window = at_least(window, least)
    edge = now + window

    def range_of(program: Program) -> Interval:
        return enclose_in_step(program, t=[Interval(now, edge)], x=x, p=p)[0]

    def has_value(time: Value) -> Value:
        return total([0.0, *(evaluate(rate, t=[time], x=x, p=p)[0] for rate in rates)]) < math.inf

    found = list(map(range_of, rates))
    low, high = (total([0.0, *(at_least(each[side], 0.0) for each in found)]) for side in (0, 1))
    waste, is_least = (high - low) * window, window <= least
    may_turn = any_of(
        ((last < 0.0) & (level.high >= 0.0)) | ((last >= 0.0) & (level.low < 0.0))
        for level, last in ((range_of(program), last) for program, last in conditions)
    )
    is_taken = ((waste <= _MAX_WASTE) & logical_not(may_turn)) | is_least
    # A pole within the least window is stepped over: no double lies there at which a jump could happen.
    bound = steady + where(high < math.inf, high, 0.0)
    candidate = now + wait / bound
    is_candidate = is_taken & (candidate < edge)
    growth = where(is_taken, where(logical_not(is_candidate | (waste > _MAX_WASTE / 4)), 2.0, 1.0), 0.25)
    due = where(is_candidate, candidate, where(is_taken, edge, now))
    is_undefined = logical_not(has_value(now) | has_value(edge)) & is_least
    return Outlook(due, where(is_candidate, bound, math.inf), window * growth, is_undefined)
