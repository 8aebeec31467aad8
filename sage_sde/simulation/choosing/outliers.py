"""
Errors with a heavy tail, where one path of a run can err by more than all the pilots together.

The pilots tell whether that is to be feared. If so, every path of the run is taken again on its own noise, in steps
half as long. A large run is first screened with steps twice as long, which mostly spares it that.
A run that fails is not drawn afresh, since that would weed the rare paths out of the law.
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
from .doubling import Retracing, doubled, is_cheaper_doubled
from .errors import path_error
from .pairs import Pair, with_halved_tuning
from .trials import LEAST_PATHS, Trial
from .ways import step_seconds

#: The error of a run may be so many times the tolerance. It is measured if the chance of more is above the second.
_LEEWAY, _CHANCE = 2.0, 0.0005

#: The values that are held at a time.
_BLOCK = 2**23

#: Paths are screened in groups of so many, and so many of the worst groups are taken again.
_GROUP, _SUSPECTS = 32, 64

#: Screening clears a run below this share of the limit. Halving is trusted to shrink gaps to the second share at best.
_CLEAR, _LEAST_SHRINKING = 0.7, 0.25

#: The nominal seconds of a run from which on screening pays for its kernel.
_WORTH_COMPILING = 0.2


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
        finer = ready(_retraced(run), run.backend)
        coarser = doubled(run) if is_worth_screening(run, len(values), run.grid.steps) else None
        if coarser and self._is_cleared(ready(coarser, run.backend), finer, values, workers):
            return None
        squares, by_path = np.zeros((2, *values.shape[1:])), []
        for block in _blocks(values):
            fine, own = _retaken(finer, block, workers), values[block]
            # A path that has blown up has its own warning.
            both = np.where(np.isfinite(own) & np.isfinite(fine), [fine, own - fine], 0.0) ** 2
            squares += both.sum(axis=1)
            by_path.append(both[1].sum(axis=1))
        error, sizes = self._error(squares / len(values))
        if not error > self.limit:
            return None
        shares = (np.concatenate(by_path) / sizes**2).sum(axis=1)
        return Overrun(error, int(shares.argmax()), float(shares.max() / shares.sum()))

    def _error(self, mean_squares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the error and its units, given the mean squares of the values and the gaps by (time, state)."""
        (fine, gaps), times = np.sqrt(mean_squares)[:, None], mean_squares.shape[1]
        sizes = np.maximum(self.sizes, np.sqrt(np.mean(fine**2, axis=(0, 1))))
        error = path_error(Pair(fine, gaps, np.ones((1, times), bool), 0.0), np.full(times, 1 / times), sizes)
        return error, np.where(sizes > 0, sizes, 1.0)

    def _is_cleared(self, coarser: Run, finer: Run, values: np.ndarray, workers: Workers) -> bool:
        """
        Tell whether the error is well within the limit, from double steps and from half steps for the worst groups.

        Those groups also show how the gaps of the others would shrink. A gap that is not finite clears nothing.
        """
        gaps = np.concatenate([_grouped_gaps(coarser, block, values, workers) for block in _blocks(values)])
        scores = (gaps.sum(axis=1) / np.where(self.sizes > 0, self.sizes, 1.0) ** 2).sum(axis=1)
        worst = np.argsort(scores)[-_SUSPECTS:]  # NaN is sorted last
        blocks = [slice(_GROUP * int(group), _GROUP * (int(group) + 1)) for group in worst]
        exact = np.concatenate([_grouped_gaps(finer, block, values, workers) for block in blocks])
        # These groups were picked for their large gaps, so most of them shrink more than the rest would.
        ratios = exact.sum(axis=1) / np.maximum(gaps[worst].sum(axis=1), np.finfo(float).tiny)
        gaps *= np.maximum(np.quantile(ratios, 0.75, axis=0), _LEAST_SHRINKING**2)
        gaps[worst] = exact
        squares = np.array([np.einsum("ptr,ptr->tr", values, values), gaps.sum(axis=0)])
        return bool(np.isfinite(squares).all()) and self._error(squares / len(values))[0] <= _CLEAR * self.limit


def is_worth_screening(run: Run, paths: int, steps: float) -> bool:
    """Tell whether double steps make the check cheaper, for so many ``paths`` and ``steps`` of the kind of ``run``."""
    is_large = paths > 8 * _SUSPECTS * _GROUP and paths * steps * step_seconds(run) > _WORTH_COMPILING
    return is_large and is_cheaper_doubled(run)


def _blocks(values: np.ndarray) -> list[slice]:
    size = _GROUP * (_BLOCK // (_GROUP * values[0].size)) or _GROUP
    return [slice(first, first + size) for first in range(0, len(values), size)]


def _retaken(other: Run, block: slice, workers: Workers) -> np.ndarray:
    return simulate(other.part(block.start, block.stop), "the check of the error", "", workers).values


def _grouped_gaps(other: Run, block: slice, values: np.ndarray, workers: Workers) -> np.ndarray:
    """Return the squared gaps between the ``values`` of a block and those of another run, by (group, time, state)."""
    squares = (values[block] - _retaken(other, block, workers)) ** 2
    return np.add.reduceat(squares, np.arange(0, len(squares), _GROUP), axis=0)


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
class _InHalves(Retracing):
    """A ``Process`` that takes the steps of a walker in two halves, which add up to its own noise and areas."""

    @property
    def cost(self) -> int:
        return 2 * self.walker.cost

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        sampler, after = self.walker.sampler, list(registers)
        whole = sampler.increments(draws, clock)
        halves = split(whole, 0.5, draws.take(MIDPOINTS, 2 * sampler.m))
        swept = joined(*(half._replace(area=Lazy(lambda _: 0.0)) for half in halves)).area
        area = None if whole.area is None else Lazy(lambda pair: (whole.area[pair] - swept[pair]) / 2)
        for own, half in zip(clock.halves(), halves):
            after = self.walker.advance(after, own, half._replace(area=area), Exponentials(lambda _: ()), p)
        return after
