"""Look for a narrow feature of a coefficient that all the levels of a mean pass over."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...simulation.choosing.narrows import Narrow, passed_over
from ...simulation.choosing.tracks import signals_of
from ...simulation.engines.run import Run
from ...simulation.exact.gillespie import Gillespie
from ...simulation.stepping.walker import Walker

#: The tolerance is taken as a share of the mean, within these bounds.
_SHARES = 1e-4, 0.04


def missed_by_levels(run: Run, halvings: int, tol: float, means: np.ndarray) -> Narrow | None:
    """
    Scout in the steps of the finest level, which lies so many ``halvings`` below ``run``.

    That takes a kernel of its own, so it is done only if a state with no noise can carry paths past.
    """
    walker = run.process
    if isinstance(walker, Gillespie) or not isinstance(walker, Walker) or not (signals := signals_of(walker.system)):
        return None
    if all(walker.system.rows[r] for r in signals.program.reads("x")):
        return None
    share = np.clip(tol / max(float(abs(means).max()), tol), *_SHARES)
    of_states = replace(walker, observables=None, functionals=())
    return passed_over(replace(run, process=of_states, grid=run.grid.halved(halvings)), float(share))
