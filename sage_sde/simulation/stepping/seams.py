"""Where a step meets the seam of a periodic state."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from ...codegen.arithmetic import equal, floor, where
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from .bridge import Track
from .move import Move
from .region import wrapped

#: The two sides of a seam are read this share of the state and of its period away from it.
_ASIDE = 1e-14


class Seam(NamedTuple):
    """A path may meet it at a ``share`` of its way, at the time ``t``. ``sides`` are the states before and after."""

    is_met: Value
    share: Value
    t: Value
    sides: list[list[Value]]


def seams_of(move: Move, states: Collection[int], exponential: Value) -> Iterator[Seam]:
    """Yield the nearest seam of each periodic one of ``states``. The ``exponential`` decides a touch by the bridge."""
    region, start, end = move.bound.system.region, move.old["x"], move.new["x"]
    ends = evaluate(region.periods, p=move.bound.p) if region.periods else []
    for r, low, high in zip(region.periodic, ends[0::2], ends[1::2]):
        if r not in states:
            continue
        period, shown = high - low, wrapped(start[r], low, high)
        turn, last_turn = (floor((x[r] - low) * (1.0 / period)) for x in (start, end))
        is_upper = (
            where(equal(turn, last_turn), shown + shown + (end[r] - start[r]) - (low + high), last_turn - turn) > 0.0
        )
        sign, gap = where(is_upper, 1.0, -1.0), where(is_upper, high - shown, shown - low)
        track = Track(move.bridge, {r: sign}, gap)
        track.rise = sign * (end[r] - start[r])
        is_touched = gap * (gap - track.rise) < move.share * track.reach(exponential)
        share, aside = track.share_at(gap), _ASIDE * (abs(start[r]) + period)
        point = [a + share * (b - a) for a, b in zip(start, end)]
        sides = [[*point[:r], start[r] + sign * (gap + by), *point[r + 1 :]] for by in (-aside, aside)]
        is_met = (turn < last_turn) | (turn > last_turn) | (is_touched & (track.variance > 0.0))
        yield Seam(is_met, share, move.clock.t + share * move.share * move.clock.h, sides)
