"""The tuning of adaptive steps for a fineness. Doubling that halves the threshold, and the steps of the grid."""

from __future__ import annotations

from dataclasses import replace

from ..engines.run import Run
from ..ensembles.adaptation import piloted, tuning_of
from ..stepping.tuning import Tuning
from .pairs import mean_steps, simulated
from .search import FIRST
from .ways import pilots_of

#: The threshold of the first trial at most, and of any. Above 1, explicit steps would be unstable.
_LAX, _LAXEST = 0.25, 1.0

#: The paths whose steps are counted, and the share of them that may go missing by chance.
_COUNTED, _MISSING = 8, 0.25


def first_tuning(run: Run, patience: float) -> Tuning:
    """Return the tuning for the first fineness, at which the rule asks for no fewer steps than the grid has."""
    tuning = tuning_of(piloted(run, run.backend, patience=patience))
    steps = run.grid.span / tuning.full_step
    return tuning._replace(threshold=min(_LAX, tuning.threshold * steps / FIRST), full_step=0.0)


def tuning_for(first: Tuning, fineness: int) -> Tuning:
    """Return the tuning for any fineness."""
    threshold, most = min(_LAXEST, first.threshold * FIRST / fineness), first.most_steps * max(1, fineness / FIRST)
    return first._replace(threshold=threshold, most_steps=most)


def strides_over(coarser: Run, run: Run) -> bool:
    """
    Tell whether runs of steps on a ``coarser`` grid miss a place where ``run`` takes many short steps.

    The rule is asked only at the start of a run of steps, and so may not see a pulse within it.
    """
    return _counted_steps(coarser) < (1 - _MISSING) * _counted_steps(run)


def _counted_steps(run: Run) -> float:
    pilots = replace(pilots_of(run, _COUNTED), grid=replace(run.grid, save="end"), seed=0, paths=range(_COUNTED))
    return mean_steps(pilots, simulated(pilots))
