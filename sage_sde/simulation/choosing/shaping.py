"""Extra points in a grid, where short steps do the most good."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..engines.run import Run
from ..grids.fitting import with_more
from .pairs import simulated
from .trials import LEAST_PATHS
from .ways import Tail, pilots_of

#: The steps of a tail: for each step of the grid, in all, and for one saved time at least and at most.
_PER_STEP, _ALL_TAILS, _LEAST_TAIL, _MOST_TAIL = 40, 2**17, 40, 4000

#: The steps that lead up to a tail shrink by this factor.
_LEAD_RATIO = 1.3

#: Paths stop early if a fifth of them do within this share of the interval.
_EARLY = 1 / 32

#: Graded steps shrink by this factor, as an exponent. Each is a share of the time that has passed: at most, at least.
_GRADED_RANGE, _COARSEST, _FINEST = 25, 64, 1024


def with_tails(run: Run, tail: Tail) -> Run:
    """
    Approach each saved time in ever shorter steps.

    Fast modes then forget what long steps did to them, and are saved as the last of the noise has left them.
    """
    grid = run.grid
    times = grid.saved_times()
    pieces = int(np.clip(min(_PER_STEP * grid.count, _ALL_TAILS) // len(times), _LEAST_TAIL, _MOST_TAIL))
    offsets = np.geomspace(tail.longest, tail.shortest * _LEAST_TAIL / pieces, pieces)
    # A long step can throw a state far beyond a clamp, from where it returns at a steady pace and not exponentially.
    lead = math.ceil(math.log(max(1.0, 2 * grid.h / tail.longest), _LEAD_RATIO))
    offsets = np.r_[tail.longest * _LEAD_RATIO ** np.arange(lead, 0, -1), offsets]
    room = np.diff(times, prepend=grid.start)[:, None]
    fits = (offsets < 0.9 * room) & (offsets / pieces > 8 * np.spacing(abs(times))[:, None])
    return replace(run, grid=with_more(grid, [(times[:, None] - offsets)[fits]]))


def stops_early(run: Run) -> bool:
    """Tell whether many paths are absorbed within the first few steps."""
    lives = simulated(pilots_of(run, LEAST_PATHS)).exit_time - run.grid.start
    return bool(np.mean((lives > 0) & (lives < _EARLY * run.grid.span)) > 0.2)


def graded(run: Run) -> Run:
    """Let the first steps grow with the time, so that an exit is timed to the same share of it however early."""
    grid = run.grid
    parts = min(int(np.clip(grid.count // 16, _COARSEST, _FINEST)), grid.count)
    offsets = parts * grid.h * np.exp(-(0.5 + np.arange(_GRADED_RANGE * parts)) / parts)
    return replace(run, grid=with_more(grid, [grid.start + offsets[offsets > 2**6 * parts * math.ulp(grid.start)]]))
