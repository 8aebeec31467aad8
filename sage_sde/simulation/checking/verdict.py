"""Decide whether the step of a run is grossly too long, and find one that is not."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines.run import Run
from ..ensembles.adaptation import proportional, typical_steps
from ..stepping.walker import Walker
from .course import Stretch
from .crossings import missed_crossings
from .examination import TOO_FAR, Examination, Fault
from .gathering import PARTS
from .pilots import PROOF, Pilots
from .plateau import Plateau, felt_plateau
from .trial import Trial

#: An advised step must move the answer by less than this, which leaves an error of about twice as much.
_NEAR_ENOUGH = 0.04

_SECONDS_FOR_ADVICE, _MAX_HALVINGS = 3.0, 30

# Nominal seconds; and the share of a run that its check may take beyond them.
_SECONDS_A_PILOT, _SECONDS_FOR_ADAPTIVE, _SHARE_FOR_ADAPTIVE = 0.03, 0.1, 0.03

#: The errors of adaptive steps may add up to a gross one from so many on.
_ADDS_UP = 512


class Finding(NamedTuple):
    """A fault, and a number of ``steps``: one that ``is_enough``, or else the largest that was found too small."""

    fault: Fault
    steps: int
    is_enough: bool


def diagnose(run: Run, *, has_failed: bool = False) -> Finding | None:
    """Return what is wrong with the step of ``run``, if anything. One that ``has_failed`` gets a closer look."""
    assert isinstance(run.process, Walker)
    with np.errstate(all="ignore"):
        examination = Examination(run, is_thorough=has_failed) if run.process.tuning_at is None else None
        seems_folded = bool(examination and examination.seems_folded)
        is_clear = has_failed or (examination and examination.is_plainly_resolved and not seems_folded)
        plateau = None if is_clear else felt_plateau(run, _SECONDS_A_PILOT, seems_folded=seems_folded)
        if plateau and (finding := _on_plateau(run, plateau)):
            return finding
        if examination is None:
            return _in_adaptive_steps(run)
        # Adaptive steps would have to resolve a plateau's fast mode, so they cannot serve as judge there.
        fault = examination.fault(has_judge=plateau is None)
        if fault and fault.kind in ("ringing", "scrambled"):  # the mend is another way of stepping
            return Finding(fault, run.grid.count, False)
        return _advice(run, fault) if fault else _between_steps(run, examination.visited)


def _between_steps(run: Run, visited: np.ndarray) -> Finding | None:
    if not (missed := missed_crossings(run, visited)):
        return None
    move, output, steps = missed
    return Finding(Fault("crossings", move, output), steps, True)


def _on_plateau(run: Run, plateau: Plateau) -> Finding | None:
    """Halving the step is no test, and no mend, while it passes over a noisy mode."""
    assert isinstance(run.process, Walker)
    is_shown = run.process.observables is None
    for bias in (plateau.at_end, plateau.on_the_way):
        moves = np.nan_to_num(bias(with_spread=is_shown) / plateau.sizes)
        if moves.max() > TOO_FAR:
            steps = math.ceil(run.grid.span / plateau.resolving_step) * (PARTS if plateau.is_folded else 1)
            fault = Fault("fold" if plateau.is_folded else "plateau", float(moves.max()), int(moves.argmax()))
            return Finding(fault, steps, True)
    return None


def _in_adaptive_steps(run: Run) -> Finding | None:
    """The rule bounds the error of each step, but not their sum. So pilots are run with all steps halved."""
    if (steps := typical_steps(run)) < _ADDS_UP or run.given:
        return None
    pilots = Pilots(proportional(run))
    trial, paths = Trial(pilots, Stretch(0, pilots.steps), None), pilots.least_paths
    seconds = 3 * steps * pilots.step_seconds(paths)
    if seconds > max(_SECONDS_FOR_ADAPTIVE, _SHARE_FOR_ADAPTIVE * seconds * len(run.paths) / paths):
        return None
    moves = trial.moves(trial.sample(paths, 1), trial.sample(paths, 2), is_doubted=False, is_last=True)
    if moves is None or not (proved := moves.beyond(TOO_FAR, PROOF)).any() or trial.is_chaotic:
        return None
    halvings = math.ceil(math.log2(min(proved.max(), 0.5) / _NEAR_ENOUGH))
    return Finding(Fault("inaccurate", float(proved.max()), int(proved.argmax())), round(steps) << halvings, True)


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
