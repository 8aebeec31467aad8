"""Find the tables in which a narrow spike could lie between two points of a path, where no check would see it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ...codegen.program import Program
from ...codegen.splines import Spline
from .rules import Spike
from .system import System

#: A table is looked at in so many cells. A spike leaves both ends of its cell by this share of the table's range.
_CELLS, _HEIGHT = 200, 0.1

#: A table with spikes in more cells than this is rough all over, which a path cannot fail to notice.
_MOST_CELLS = 10

#: A point is passed by a leg of this share of the distance to the next.
_STRIDE = 2.0**-12


def spikes_in(system: System, programs: Iterable[Program]) -> tuple[Spike, ...]:
    """Return those that are read at states with no noise. A noisy path meets a spike as often as it should."""
    found = (spike for program in programs for spike in _spikes(program))
    return tuple(dict.fromkeys(each for each in found if not any(system.rows[r] for r in each.program.reads("x"))))


def _spikes(program: Program) -> Iterator[Spike]:
    for position, line in enumerate(program.instructions):
        if line.op == "interpolate" and (shape := _shape(program.instructions[line.args[0]].data)):
            own = Program(program.instructions, (position, line.args[1])).select([0, 1])
            if own.reads("x") and all(bank in ("t", "x", "p") for bank, _ in own.inputs):
                yield Spike(own, *shape)


@lru_cache(maxsize=32)
def _shape(spline: Spline) -> tuple[float, Spline, float] | None:
    """Return the last fields of a ``Spike``, if there is one."""
    if len(spline.points) > 1 or any(spline.orders) or not np.ptp(spline.values):
        return None
    (points,), values = spline.points, spline.values
    # A short table that comes back to its first value may be all one spike.
    is_bump = values[0] == values[-1] and len(points) <= 5
    width = (points[-1] - points[0]) * (2.0 if is_bump else 1 / _CELLS)
    before, after = spline(points - width / 2), spline(points + width / 2)
    heights = np.maximum(values - np.maximum(before, after), np.minimum(before, after) - values)
    places = np.flatnonzero(heights > _HEIGHT * np.ptp(values))
    if not 0 < len(np.unique((points[places] - points[0]) // width)) <= _MOST_CELLS:
        return None
    knots = points[np.unique(np.clip([places - 1, places, places + 1], 0, len(points) - 1))]
    passed = Spline([np.append(2 * knots[0] - knots[-1], knots)], np.arange(len(knots) + 1.0), ["previous"])
    return float(heights[places].min()), passed, float(_STRIDE * np.diff(knots).min())
