"""
Errors with a heavy tail, where one path of a run can err by more than all the pilots together.

The pilots tell whether that is to be feared. If so, every path of the run is taken again on its own noise, in steps
half as long. A run that fails is not drawn afresh, since that would weed the rare paths out of the law.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...noise.samplers import BrownianSampler, joined
from ...noise.splitting import split
from ...noise.streams import MIDPOINTS, Draws
from ...schemes.contract import Clock, Vector
from ..engines.run import Run
from ..ensembles.driver import ready, simulate
from ..ensembles.workers import Workers
from ..stepping.move import Exponentials
from ..stepping.walker import Walker
from .errors import path_error
from .pairs import Pair, with_halved_tuning
from .trials import LEAST_PATHS, Trial

#: The error of a run may be so many times the tolerance. It is measured if the chance of more is above the second.
_LEEWAY, _CHANCE = 2.0, 0.003

#: The values that are held at a time.
_BLOCK = 2**23


class Overrun(NamedTuple):
    """The ``error`` of a run, and the path that has the largest ``share`` of its square."""

    error: float
    path: int
    share: float


class Outliers(NamedTuple):
    """A run may have them. Its error is too large above ``limit``, against states of at least these ``sizes``."""

    limit: float
    sizes: np.ndarray

    @classmethod
    def feared(cls, trial: Trial, error: float, tol: float, paths: int) -> Outliers | None:
        """Return ``None`` if a run whose pilots foretell this ``error`` is safe, or its paths cannot be retraced."""
        if not (0 < error <= tol and trial.window is None and not trial.has_tails and _can_retrace(trial.run)):
            return None
        limit = _LEEWAY * tol * math.sqrt(max(1.0, LEAST_PATHS / paths))  # a few paths are no root mean square
        errors = trial.errors_by_path * (error / trial.error)
        return cls(limit, trial.sizes) if paths * _chance_above(errors, limit * math.sqrt(paths)) > _CHANCE else None

    def overrun(self, run: Run, values: np.ndarray, workers: Workers) -> Overrun | None:
        """Return how far the ``values`` of a run are off, if that is too far."""
        paths, times, _ = values.shape
        finer, block = ready(_retraced(run), run.backend), max(1, _BLOCK // values[0].size)
        squares, by_path = np.zeros((2, *values.shape[1:])), []
        for first in range(0, paths, block):
            own = values[first : first + block]
            fine = simulate(finer.part(first, first + block), "the check of the error", "", workers).values
            # A path that has blown up has its own warning.
            both = np.where(np.isfinite(own) & np.isfinite(fine), [fine, own - fine], 0.0) ** 2
            squares += both.sum(axis=1)
            by_path.append(both[1].sum(axis=1))
        fine, gaps = np.sqrt(squares / paths)[:, None]
        sizes = np.maximum(self.sizes, np.sqrt(np.mean(fine**2, axis=(0, 1))))
        error = path_error(Pair(fine, gaps, np.ones((1, times), bool), 0.0), np.full(times, 1 / times), sizes)
        if not error > self.limit:
            return None
        shares = (np.concatenate(by_path) / np.where(sizes > 0, sizes, 1.0) ** 2).sum(axis=1)
        return Overrun(error, int(shares.argmax()), float(shares.max() / shares.sum()))


def _chance_above(samples: np.ndarray, level: float) -> float:
    """Continue the largest samples as a power law, with Hill's estimate of its exponent."""
    count = math.isqrt(len(samples)) + 2
    *top, base = np.sort(samples)[::-1][: count + 1]
    if len(top) < count or not top[0] > base:
        return 0.0
    if not 0 < base < level:
        return 1.0
    return float(count / len(samples) * (base / level) ** (1 / np.mean(np.log(np.array(top) / base))))


def _can_retrace(run: Run) -> bool:
    """Firings, and what happens at a wall between steps, take random numbers that cannot be split."""
    walker = run.process
    assert isinstance(walker, Walker)
    has_more = walker.system.firings or walker.exponential_count or "exit_time" in walker.layout.places
    return isinstance(walker.sampler, BrownianSampler) and not has_more


def _retraced(run: Run) -> Run:
    assert isinstance(run.process, Walker)
    return (
        with_halved_tuning(run) if run.process.tuning_at is not None else replace(run, process=_InHalves(run.process))
    )


@dataclass(frozen=True)
class _InHalves:
    """A ``Process`` that takes the steps of a walker in two halves, which add up to its own noise and areas."""

    walker: Walker

    @property
    def outputs(self) -> int:
        return self.walker.outputs

    @property
    def cost(self) -> int:
        return 2 * self.walker.cost

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return self.walker.start(t, x, p)

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        sampler, after = self.walker.sampler, list(registers)
        whole = sampler.increments(draws, clock)
        halves = split(whole, 0.5, draws.take(MIDPOINTS, 2 * sampler.m))
        swept = joined(*(half._replace(area=Lazy(lambda _: 0.0)) for half in halves)).area
        area = None if whole.area is None else Lazy(lambda pair: (whole.area[pair] - swept[pair]) / 2)
        for own, half in zip(clock.halves(), halves):
            after = self.walker.advance(after, own, half._replace(area=area), Exponentials(lambda _: ()), p)
        return after

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        return self.walker.observe(registers, t, p)

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        return self.walker.fate(registers)
