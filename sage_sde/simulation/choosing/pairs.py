"""Pilot paths, each taken in the steps of a run and in steps half as long, on the same noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, equal, minimum, where
from ...codegen.graph import Value
from ...noise.samplers import BrownianSampler
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..engines.run import Run
from ..ensembles.adaptation import tuned, tuning_of
from ..ensembles.driver import Paths, ready, simulate_block
from ..levels.coupling import Coupled
from ..stepping.walker import Walker

#: A pair takes three steps for each of the run's.
PAIR_COST = 3


class Pair(NamedTuple):
    """
    The ``fine`` paths and how far the coarse ones lie from them, by (path, time, state).

    ``is_running`` tells by (path, time) that neither is absorbed. ``steps`` is what a coarse path took, on average.
    """

    fine: np.ndarray
    gaps: np.ndarray
    is_running: np.ndarray
    steps: float
    exit_time: np.ndarray = np.empty(0)

    def at(self, places: np.ndarray) -> Pair:
        """Return it for some of its times."""
        if np.array_equal(places, np.arange(self.fine.shape[1])):
            return self
        return Pair(self.fine[:, places], self.gaps[:, places], self.is_running[:, places], *self[3:])


@dataclass(frozen=True)
class _Chords(BrownianSampler):
    """
    Noise that runs straight through each step, and so sweeps no area.

    Two such steps still sweep one together, so a method errs on this noise about as it does with all its areas.
    """

    def _areas(self, draws: Draws, clock: Clock, dW: Vector, I10: Vector) -> Vector:
        return Lazy(lambda _: 0.0)


class _Unaided(Walker):
    """A walker that is lost where an implicit solve fails. That tells against its steps, and compiles fast."""

    @property
    def halves(self) -> bool:
        return False


@dataclass(frozen=True)
class _Paired(Coupled):
    """A ``Process`` that saves the fine states less the coarse ones, the fine ones, and whether both paths run."""

    @property
    def outputs(self) -> int:
        return super().outputs + 1

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        first_exit = minimum(*(self.walker.fate(path)[1] for path in self._split(registers)))
        values, d = super().observe(registers, t, p), self.walker.outputs
        gaps = values[:d] if self.walker.observables else self.walker.system.region.shortest(values[:d], p)
        return [*gaps, *values[d:], where(equal(first_exit, math.inf), 1.0, 0.0)]


@lru_cache(maxsize=32)
def _paired(walker: Walker) -> _Paired:
    """A weak method is given true noise too. It then follows the path, and its law errs no more than that does."""
    sampler = walker.sampler
    pairs = sampler.pairs if isinstance(sampler, BrownianSampler) else tuple(combinations(range(sampler.m), 2))
    given = {field.name: getattr(walker, field.name) for field in fields(walker)}
    return _Paired(_Unaided(**given | {"sampler": _Chords(sampler.m, pairs)}), swapped=False)


def pair(run: Run) -> Pair:
    """Simulate ``run`` in its own steps and in halves of them."""
    assert isinstance(run.process, Walker)
    if run.process.tuning_at is not None:
        return _adaptive_pair(run)
    paths, d = simulated(replace(run, process=_paired(run.process))), run.process.outputs
    values = paths.values
    return Pair(values[..., d:-1], -values[..., :d], values[..., -1] > 0, run.grid.steps, paths.exit_time)


def _adaptive_pair(run: Run) -> Pair:
    """Every tuning walks the same Brownian path, so the run's own kernel serves for both."""
    coarse, fine = simulated(run), simulated(with_halved_tuning(run))
    is_running = np.minimum(coarse.exit_time, fine.exit_time)[:, None] > run.grid.saved_times()
    return Pair(fine.values, coarse.values - fine.values, is_running, mean_steps(run, coarse), coarse.exit_time)


def with_halved_tuning(run: Run) -> Run:
    """Return an adaptive run with steps half as long."""
    tuning = tuning_of(run)
    return tuned(run, tuning._replace(threshold=tuning.threshold / 2, least_depth=1, most_steps=2 * tuning.most_steps))


def simulated(run: Run) -> Paths:
    """Return the paths of a pilot, from this thread."""
    return simulate_block(ready(run, run.backend), None, lambda _: None)


def mean_steps(run: Run, paths: Paths) -> float:
    """Return the steps of an adaptive path; no fewer than the grid has, though a path may stop early."""
    return max(run.grid.steps, 0.0 if paths.steps is None else float(paths.steps.mean()))
