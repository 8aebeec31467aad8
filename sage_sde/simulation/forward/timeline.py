"""The times at which steps must end, because a coefficient switches or pulses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...codegen.program import Program
from ..grids.fitting import with_pulses_resolved
from ..grids.grid import Grid
from ..grids.switches import find_breaks, sides_of

_NONE = np.empty(0)


class Timeline(NamedTuple):
    """``breaks`` lie inside the interval. No coefficient is read within ``blur`` of the end of a step."""

    breaks: np.ndarray = _NONE
    blur: float = 0.0

    @classmethod
    def of(cls, programs: tuple[Program, ...], p: np.ndarray, start: float, end: float, steps: int) -> Timeline:
        """Find the switches and kinks, and the pulses that so many even steps would miss."""
        if not programs:
            return cls()
        sides = sides_of(programs)
        times, blurs = find_breaks(sides._replace(switches=sides.switches + sides.kinks, kinks=()), p, start, end, 1)
        blur = 2 * blurs[np.isfinite(blurs)].max(initial=np.spacing(max(abs(start), abs(end))))
        is_inside = (times > start + blur) & (times < end - blur)
        h = (end - start) / steps
        grid = Grid(start, end, h, steps, breaks=tuple(times[is_inside]), blurs=tuple(blurs[is_inside]))
        breaks = np.array(with_pulses_resolved(grid, programs, p, h).breaks)
        return cls(breaks[(breaks > start) & (breaks < end)], float(blur))

    def within(self, start: np.ndarray | float, step: np.ndarray | float, share: np.ndarray | float) -> np.ndarray:
        """Return the time of a stage, on the step's own side of a switch at its end."""
        return start + step * share - np.minimum(self.blur, step / 2) * (share == 1)
