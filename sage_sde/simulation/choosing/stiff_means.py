"""Choose how the levels of a multilevel mean are to step, where explicit steps would have to be very short."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engines.run import Run
from ..ensembles.adaptation import Hopeless
from .pairs import mean_steps, simulated
from .trials import LEAST_PATHS, Trial
from .ways import Way

#: The coarsest level may be this far off in law. The finer ones see to the rest.
_ROUGHLY = 0.03

#: The fewest steps of that level.
COARSEST = 32

_FINENESSES, _TRIAL_SECONDS = (COARSEST, 4 * COARSEST, 16 * COARSEST), 0.02


class Found(NamedTuple):
    """A way, its fineness, and the nominal seconds that a path then takes."""

    way: Way
    fineness: int
    seconds: float


def way_for_means(run_of: Callable[[Way, int], Run], ways: Sequence[Way]) -> Found | None:
    """Return the first way that gets the law of the states roughly right in few steps."""
    with np.errstate(all="ignore"):
        for way in ways:
            for fineness in _FINENESSES:
                try:
                    trial = Trial(run_of(way, fineness), _TRIAL_SECONDS)
                except Hopeless:
                    break
                if trial.plain_law_error <= _ROUGHLY:
                    return Found(way, fineness, trial.path_seconds)
    return None


def adaptive_steps(run: Run, backend: str) -> int:
    """Return the steps that a path of an adaptive run takes, on average."""
    return round(mean_steps(run, simulated(replace(run, seed=0, paths=range(LEAST_PATHS), backend=backend))))
