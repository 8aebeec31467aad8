"""
Notice equal implicit steps that scramble a sudden move, such as the jump of a relaxation oscillator.

Halving them does not show it, as far shorter ones scramble it too. Adaptive steps follow the move, and serve as judge.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engines.run import Run
from ..ensembles.adaptation import Hopeless, adaptive, piloted
from ..ensembles.driver import ready, simulate_block
from .pilots import Pilots

_PATHS, _MOST_STEPS, _JUDGES_STEPS = 256, 2**16, 256

#: A difference counts from this share of the answer's size on, and so many standard errors.
_SHARE, _PROOF = 0.2, 5.0


def is_scrambled(pilots: Pilots) -> bool:
    """Tell whether the mean of the answer at the end lies far from that of adaptive steps."""
    run = replace(pilots.run, x0=pilots.run.x0[:1], seed=0, paths=range(_PATHS))
    if run.given or not pilots.is_compiled or pilots.steps > _MOST_STEPS:
        return False
    try:
        judge = piloted(adaptive(replace(run, grid=run.grid.with_steps(_JUDGES_STEPS))), run.backend)
    except Hopeless:
        return False
    own, right = _ends(run), _ends(judge)
    error = np.sqrt((own.var(axis=0) + right.var(axis=0)) / _PATHS)
    size = np.maximum(abs(right).mean(axis=0), _SHARE * abs(own).mean(axis=0))
    is_apart = abs(own.mean(axis=0) - right.mean(axis=0)) > np.maximum(_SHARE * size, _PROOF * error)
    # Scrambled paths scatter. A spread that is too small is the mere damping of fast modes, which other tests judge.
    return bool((is_apart & (own.std(axis=0) > 3 * right.std(axis=0))).any())


def _ends(run: Run) -> np.ndarray:
    at_end = replace(run, grid=replace(run.grid, save="end"))
    return simulate_block(ready(at_end, run.backend), None, lambda _: None).values[:, -1]
