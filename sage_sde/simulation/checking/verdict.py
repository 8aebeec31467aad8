"""Decide whether the step of a run is grossly too long, and find one that is not."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines.run import Run
from .examination import Examination, Fault

#: An advised step must move the answer by less than this, which leaves an error of about twice as much.
_NEAR_ENOUGH = 0.04

_SECONDS_FOR_ADVICE, _MAX_HALVINGS = 3.0, 30


class Finding(NamedTuple):
    """A fault, and a number of ``steps``: one that ``is_enough``, or else the largest that was found too small."""

    fault: Fault
    steps: int
    is_enough: bool


def diagnose(run: Run, *, has_failed: bool = False) -> Finding | None:
    """Return what is wrong with the step of ``run``, if anything. One that ``has_failed`` gets a closer look."""
    with np.errstate(all="ignore"):
        fault = Examination(run, is_thorough=has_failed).fault()
        if fault and fault.kind in ("ringing", "scrambled"):  # the mend is another way of stepping
            return Finding(fault, run.grid.count, False)
        return _advice(run, fault) if fault else None


def _move_of(fault: Fault) -> float:
    """An instability ends abruptly, and leaves a step two halvings from good. Larger moves follow no order."""
    return min(fault.move, 0.5) if fault.kind == "inaccurate" else 4 * _NEAR_ENOUGH


def _advice(run: Run, fault: Fault) -> Finding | None:
    """
    Halve the step until it passes a stricter examination. A blow-up that no step cures is the equation's own.

    Where pilots are too noisy or too short to clear a step, the last move that they did measure is halved with it.
    """
    grid, spent, expected = run.grid, 0.0, _move_of(fault)
    steps = max(grid.count, grid.steps // 2)  # saved times and switches may set the step
    only_blows_up = fault.kind == "blow-up"
    found: Fault | None = fault
    for _ in range(_MAX_HALVINGS):
        if spent > _SECONDS_FOR_ADVICE or grid.span / steps < 2**12 * math.ulp(max(abs(grid.start), abs(grid.end))):
            break
        steps *= 2
        trial = Examination(replace(run, grid=grid.with_steps(steps)), is_thorough=True, limit=_NEAR_ENOUGH)
        found = trial.fault()
        spent += trial.spent
        if only_blows_up and not found and not trial.has_seen_all:
            break
        only_blows_up = only_blows_up and found is not None and found.kind == "blow-up"
        expected = _move_of(found) if found else expected / 2
        is_cleared = trial.has_seen_all and trial.at_most < 1.5 * _NEAR_ENOUGH
        if not found and (is_cleared or expected <= _NEAR_ENOUGH):
            return Finding(fault, steps, True)
    return None if only_blows_up else Finding(fault, steps, found is None)
