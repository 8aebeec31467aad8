"""The registers in which a path keeps track of its jumps and events."""

from __future__ import annotations

import math

import numpy as np

from ....codegen.arithmetic import equal, from_bits, where
from ....codegen.graph import Value
from ....codegen.loops import repeat
from ....codegen.numpy_source import evaluate
from ....noise.streams import FIRINGS, Draws
from ....schemes.contract import Vector
from ..move import Move, Part, Registers
from ..rules import Firings
from ..system import BoundSystem
from .instant import next_time, rounding, times_until


class Schedule(Part):
    """
    It only holds registers, which change between the legs of a step.

    ============= ==================================================================================================
    ``key``       The source of all that is random in the path's firings; 0 before the first step.
    ``counts``    The firings so far, by number.
    ``levels``    The level of each condition. It is exactly 0 for one that has just been reached.
    ``pieces``    The same for the plain inequalities of which conditions are made.
    ``passed``    How many of each event's given times are over; ``due`` is the next.
    ``arrivals``  The next time of each jump at a steady rate, or NaN if it is yet to be drawn.
    ``candidate`` The same for the other jumps, followed by its height and the bound on their rates.
    ``rest``      The end of the latest hold.
    ``wake``      Nothing is planned before this time.
    ``cuts``      The number of times that a step was cut.
    ``trouble``   Why the path was lost, if by a firing.
    ============= ==================================================================================================
    """

    def __init__(self, firings: Firings) -> None:
        self._firings, self.exponential_count = firings, len(firings.edges)
        self.sizes = {
            **dict.fromkeys(("key", "wake", "cuts", "trouble"), 1),
            **dict.fromkeys(("passed", "due"), len(firings.timed)),
            "counts": len(firings),
            "levels": len(firings.conditions),
            "pieces": sum(len(condition.pieces) for condition in firings.conditions.values()),
            "arrivals": len(firings.steady),
            "candidate": 3 * bool(firings.varying),
            "rest": int(firings.holds),
        }

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        """A condition that holds at the start has not turned true."""
        firings, p = self._firings, bound.p
        firsts = {"wake": -math.inf, "rest": -math.inf, "arrivals": math.nan, "candidate": math.nan}
        registers: Registers = {name: [np.float64(firsts.get(name, 0))] * size for name, size in self.sizes.items()}
        if not has_plans(firings):
            registers["wake"] = [np.float64(math.inf)]
        registers |= levels_at(firings, t, x, p)
        for place, (number, times) in enumerate(firings.timed.items()):
            last = t + (rounding(t) + 1e-300) * (1 if firings.event(number).skips_start else -1)
            passed = times_until(times, last, p)
            registers["passed"][place], registers["due"][place] = passed, next_time(times, passed, last, p)
        return registers

    def advance(self, move: Move) -> None:
        """Do nothing."""


def has_plans(firings: Firings) -> bool:
    """Tell whether anything happens at a time that is known ahead."""
    return bool(firings.jumps or firings.timed or firings.holds)


def levels_at(firings: Firings, t: Value, x: Vector, p: Vector) -> Registers:
    """Return the registers ``levels`` and ``pieces`` for a path that has not just reached an edge."""
    conditions = firings.conditions.values()
    return {
        "levels": [evaluate(each.level, t=[t], x=x, p=p)[0] for each in conditions],
        "pieces": [evaluate(piece.level, t=[t], x=x, p=p)[0] for each in conditions for piece in each.pieces],
    }


def first_key(key: Value, draws: Draws, is_twin: bool = False) -> Value:
    """Return a path's key, which it takes in its first step. An antithetic twin gains most from jumps of its own."""
    return where(equal(key, 0.0), key_of_word(draws.take(FIRINGS, 1)[0], is_twin), key)


def seldom_first_key(key: Value, draws: Draws, is_twin: bool) -> Value:
    """The same behind a branch, so that the later steps of a path need not write their key again."""
    fresh = first_key(key, draws, is_twin)
    return repeat(lambda _: (False, [fresh]), [key], limit=1, needed=equal(key, 0.0), is_seldom=True)[1][0]


def key_of_word(word: Value, is_twin: bool = False) -> Value:
    """Return a word without its top bits, which makes it a positive number."""
    return from_bits(((word >> 2) | 1 << 60) ^ int(is_twin) << 32)
