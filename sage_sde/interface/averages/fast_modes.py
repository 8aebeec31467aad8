"""Keep the levels of a mean from agreeing on a wrong answer, as they do if all of them pass over a noisy mode."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...simulation.checking.gathering import FORGETTING
from ...simulation.checking.plateau import Plateau, may_plateau, with_resolved_end
from ...simulation.choosing.stiff_means import COARSEST
from ...simulation.choosing.ways import eased_in
from ...simulation.engines.run import Run
from ...simulation.ensembles.cases import Cases
from ...simulation.ensembles.driver import ready
from ...simulation.exact.gillespie import Gillespie
from ...simulation.grids.grid import Grid
from ...simulation.levels.multilevel import Outcome
from ...simulation.stepping.resolution import RESOLVED, may_fold, resolving_step
from ...simulation.stepping.walker import Walker

#: The levels and their scouts see for themselves a mode that so many steps resolve.
_SEEN_STEPS = 512

#: In nominal seconds.
_SECONDS_A_PILOT = 0.05


def has_fast_noise(run: Run, backend: str) -> bool:
    """Tell whether the levels of an implicit run would all pass over large fluctuations."""
    with np.errstate(all="ignore"):
        return _plateau(replace(run, grid=run.grid.with_steps(_SEEN_STEPS)), backend).is_felt


def with_fast_modes_resolved(run: Run, backend: str) -> Run:
    """Return the coarsest level with its last steps short enough for all noisy modes. Adaptive ones already are."""
    walker, grid = run.process, run.grid
    if not isinstance(walker, Walker) or walker.tuning_at is not None:
        return run
    if plateau := _folded(run, backend):
        return with_resolved_end(run, plateau.resolving_step)
    if walker.method._is_implicit:
        shortest = _plateau(_with_at_least(run, COARSEST), backend).resolving_step
    elif walker.method._needs:  # the rate of what it takes exactly is known from the start
        case = _typical(run)
        shortest = resolving_step(walker.system, case.p, grid.end, case.x0, grid.span)
    else:
        return run
    return with_resolved_end(run, shortest) if _SEEN_STEPS * shortest < grid.span else run


class Hidden(NamedTuple):
    """The ``bias`` that slow states take from unresolved fast ones, and the ``steps`` from which on levels see it."""

    bias: np.ndarray
    steps: float

    def added_to(self, outcome: Outcome, tol: float) -> Outcome:
        """Return an outcome that tells of it."""
        outcome = outcome._replace(bias=np.maximum(outcome.bias, self.bias))
        is_missed = (np.hypot(outcome.stderr, self.bias) > tol) & (self.bias > np.minimum(outcome.stderr / 2, tol))
        return outcome._replace(shortfall="plateau") if is_missed.any() else outcome


def hidden_biases(run: Run, backend: str) -> Callable[[int], Hidden | None]:
    """Return what gives the hidden bias of the level that is ``run`` after some halvings."""
    is_folded = _folded(run, backend) is not None

    @cache
    def on(grid: Grid) -> Hidden | None:
        with np.errstate(all="ignore"):
            plateau = _plateau(replace(run, grid=grid), backend)
            bias = plateau.on_the_way()
        return Hidden(bias, grid.span * RESOLVED / plateau.resolving_step) if bias.any() else None

    def after(halvings: int) -> Hidden | None:
        walker, grid = run.process, run.grid.halved(halvings)
        if not (isinstance(walker, Walker) and may_plateau(walker.method)):
            return on(grid.with_steps(max(grid.count, COARSEST))) if is_folded else None
        return on(grid.with_steps(max(grid.count, _SEEN_STEPS)) if walker.tuning_at is None else grid)

    return after


def _folded(run: Run, backend: str) -> Plateau | None:
    """Return the plateau of a fold that the first levels would all pass over. Scouts are too few to see one."""
    walker = run.process
    if not isinstance(walker, Walker) or isinstance(walker, Gillespie) or not may_fold(walker.system):
        return None
    with np.errstate(all="ignore"):
        plateau = _plateau(_with_at_least(run, COARSEST), backend)
        return plateau if FORGETTING * plateau.folding_step < run.grid.span else None


def _with_at_least(run: Run, steps: int) -> Run:
    return replace(run, grid=run.grid.with_steps(max(run.grid.count, steps)))


def _typical(run: Run) -> Run:
    return Cases(run).typical if run.own or run.drawing else run


def _plateau(run: Run, backend: str) -> Plateau:
    return Plateau(ready(replace(_typical(eased_in(run)), paths=range(COARSEST)), backend), _SECONDS_A_PILOT)
