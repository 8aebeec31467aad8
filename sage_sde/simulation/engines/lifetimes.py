"""How many of its steps a path takes before it ends, which tells how many paths make a block."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .absorption import exit_program
from .run import Pulse, Run

#: A run of so many paths sends its first few ahead, if its grid has so many steps.
_SCOUTS, _LEAST_PATHS, _LEAST_STEPS = 32, 2048, 128

#: The scouts are given up after so many pulses of progress. One that only looks for Ctrl-C counts for less.
_MOST_PULSES, _LOOK = 4, 1 / 16

#: Starting a path and reading its results cost about as much as so many steps.
_OVERHEAD = 8


class _TooLong(Exception):
    pass


def lived_steps(run: Run, exit_times: Callable[[Run, Pulse], np.ndarray]) -> int:
    """Return about the mean, given a way to simulate. It depends on the run alone, and never on a clock."""
    grid, pulses = run.grid, 0.0
    is_worth_it = len(run.paths) >= _LEAST_PATHS and grid.steps >= _LEAST_STEPS and run.backend == "llvm"
    if not (is_worth_it and exit_program(run.process)):
        return grid.steps

    def pulse(amount: int) -> None:
        nonlocal pulses
        if (pulses := pulses + (1 if amount else _LOOK)) > _MOST_PULSES:
            raise _TooLong

    try:
        lives = np.clip(exit_times(run.part(0, _SCOUTS), pulse) - grid.start, 0.0, grid.span)
    except _TooLong:
        return grid.steps
    return min(grid.steps, int(grid.steps * lives.mean() / grid.span) + _OVERHEAD)
