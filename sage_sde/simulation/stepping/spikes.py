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


def spikes_in(system: System, programs: Iterable[Program]) -> tuple[Spike, ...]:
    """Return those that are read at states with no noise. A noisy path meets a spike as often as it should."""
    found = (spike for program in programs for spike in _spikes(program))
    return tuple(dict.fromkeys(each for each in found if not any(system.rows[r] for r in each.value.reads("x"))))


def _spikes(program: Program) -> Iterator[Spike]:
    for position, line in enumerate(program.instructions):
        if line.op == "interpolate" and (height := _height(program.instructions[line.args[0]].data)):
            value = Program(program.instructions, (position,)).select([0])
            if value.reads("x") and all(bank in ("t", "x", "p") for bank, _ in value.inputs):
                yield Spike(value, height)


@lru_cache(maxsize=32)
def _height(spline: Spline) -> float:
    """Return the height of the lowest spike, or 0 if there is none."""
    if len(spline.points) > 1 or any(spline.orders):
        return 0.0
    (points,), values = spline.points, spline.values
    width = (points[-1] - points[0]) / _CELLS
    before, after = spline(points - width / 2), spline(points + width / 2)
    heights = np.maximum(values - np.maximum(before, after), np.minimum(before, after) - values)
    if values[0] == values[-1] and len(points) <= _MOST_CELLS:  # the whole table may be one spike
        return float(np.ptp(values))
    is_spike = heights > _HEIGHT * np.ptp(values)
    cells = np.unique((points[is_spike] - points[0]) // width)
    return float(heights[is_spike].min()) if 0 < len(cells) <= _MOST_CELLS else 0.0
