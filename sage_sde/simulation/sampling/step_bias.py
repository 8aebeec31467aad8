"""
Measure how far halving the step moves the means of a quasi-random run.

Pilots take the same skeletons on both grids, so each scramble gives a difference with little noise. They have a seed of
their own, and so the verdict is the same for every seed of the user's.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import special

from ...noise.sobol import SCRAMBLES
from ..engines.run import Run
from ..ensembles.workers import Workers
from ..stepping.walker import Walker
from .checkpoint import Checkpoint
from .monte_carlo import MonteCarlo, NotFinite
from .pilots import some_paths
from .summary import Wanted

_SEED = 0x50B01

#: The first and the last pilots have these shares of the paths. They take three steps for each one of the run's.
_FIRST_SHARE, _LAST_SHARE = 1 / 32, 1 / 2

#: A method of order 1 is likely to have a bias, and its differences are noisier, so it begins with more.
_FIRST_SHARE_AT_ORDER_1 = 1 / 8

#: A run with too few paths for these is judged by the ordinary check alone.
_LEAST_PATHS, _MOST_FIRST_PATHS = SCRAMBLES, 2**16

#: The chance that noise alone, in any of the means, calls for more pilots; and that it passes for a move.
_FALSE_HINT, _FALSE_PROOF = 0.15, 1e-4

_KEPT = 64
_moves: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}


def proven_moves(run: Run, bearable: np.ndarray, survivors_only: bool, workers: Workers) -> np.ndarray:
    """Return the move of each mean at each saved time, where it is proved to exceed the ``bearable``; and else 0."""
    assert isinstance(run.process, Walker)
    share = _FIRST_SHARE_AT_ORDER_1 if run.process.method.deterministic_order == 1 else _FIRST_SHARE
    count = min(1 << int(share * len(run.paths)).bit_length() >> 1, _MOST_FIRST_PATHS)
    hint, proof = -special.stdtrit(SCRAMBLES - 1, np.array([_FALSE_HINT, _FALSE_PROOF]) / (2 * bearable.size))
    while _LEAST_PATHS <= count <= _LAST_SHARE * len(run.paths):
        move, error = _remembered(some_paths(run, count, _SEED), survivors_only, workers)
        size = abs(move)
        if (is_proved := (size > proof * error) & (size - hint * error > bearable)).any():
            return np.where(is_proved, move, 0.0)
        if not np.any((size > bearable) & (size > hint * error)):
            break
        count *= 4
    return np.zeros(bearable.shape)


def _remembered(pilot: Run, survivors_only: bool, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """A loop over seeds needs its pilots only once."""
    if pilot.own or pilot.drawing or len(pilot.x0) > 1 or type(pilot) is not Run:
        return _measured(pilot, survivors_only, workers)
    key = pilot.process, pilot.grid, pilot.p.tobytes(), pilot.x0.tobytes(), pilot.paths, survivors_only
    move = _moves[key] = _moves.get(key) or _measured(pilot, survivors_only, workers)
    for old in list(_moves)[:-_KEPT]:
        _moves.pop(old, None)
    return move


def _measured(pilot: Run, survivors_only: bool, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """Return the moves, and their standard errors."""
    assert pilot.quasi
    finer = replace(pilot, grid=pilot.grid.halved(), quasi=pilot.quasi._replace(is_refined=True))
    sampler = MonteCarlo(workers, Checkpoint(None, {}, _SEED), Wanted(survivors_only))
    try:
        coarse, fine = (sampler._replace(part=n).sample(run).scrambles for n, run in enumerate((pilot, finer)))
    except NotFinite:  # the run itself had no such path, so there is nothing to tell of it
        return np.zeros(pilot.shape[1:]), np.zeros(pilot.shape[1:])
    assert coarse and fine
    moves = np.where((coarse.weight > 0) & (fine.weight > 0), fine.mean - coarse.mean, np.nan)
    return moves.mean(axis=-1), moves.std(axis=-1, ddof=1) / math.sqrt(SCRAMBLES)
