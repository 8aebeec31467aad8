"""The tuning of adaptive steps for a fineness. Doubling that halves the threshold, and the steps of the grid."""

from __future__ import annotations

from ..engines.run import Run
from ..ensembles.adaptation import piloted, tuning_of
from ..stepping.tuning import Tuning
from .search import FIRST

#: The threshold of the first trial at most, and of any. Above 1, explicit steps would be unstable.
_LAX, _LAXEST = 0.25, 1.0


def first_tuning(run: Run, patience: float) -> Tuning:
    """Return the tuning for the first fineness, at which the rule asks for no fewer steps than the grid has."""
    tuning = tuning_of(piloted(run, run.backend, patience=patience))
    steps = run.grid.span / tuning.full_step
    return tuning._replace(threshold=min(_LAX, tuning.threshold * steps / FIRST), full_step=0.0)


def tuning_for(first: Tuning, fineness: int) -> Tuning:
    """Return the tuning for any fineness."""
    threshold, most = min(_LAXEST, first.threshold * FIRST / fineness), first.most_steps * max(1, fineness / FIRST)
    return first._replace(threshold=threshold, most_steps=most)
