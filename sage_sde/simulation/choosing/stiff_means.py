"""Choose how the levels of a multilevel mean are to step, where explicit steps would have to be very short."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..engines.run import Run
from .trials import Trial
from .ways import Way

#: The coarsest level may be this far off in law. The finer ones see to the rest.
_ROUGHLY = 0.03

_FINENESSES, _TRIAL_SECONDS = (64, 256, 1024), 0.02


def way_for_means(run_of: Callable[[Way, int], Run], ways: Sequence[Way], to_beat: float) -> tuple[Way, int] | None:
    """Return the first way, and its fineness, that gets the law roughly right in fewer nominal seconds a path."""
    with np.errstate(all="ignore"):
        for way in ways:
            for fineness in _FINENESSES:
                trial = Trial(run_of(way, fineness), _TRIAL_SECONDS)
                if trial.path_seconds > to_beat:
                    break
                if trial.law_error <= _ROUGHLY:
                    return way, fineness
    return None
