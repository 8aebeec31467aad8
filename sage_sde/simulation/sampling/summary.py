"""What is kept of a block of paths once the paths themselves are dropped."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..engines.run import Pulse, Run
from ..ensembles.driver import BlowUps, simulate_block
from .moments import Moments
from .profiles import Profiles
from .quantiles import Sketch, pushed
from .scrambles import Scrambles

#: So many more quasi-random paths might have crossed a jump than the spread of the scrambles shows.
_UNSEEN = 2


class Wanted(NamedTuple):
    """What to gather beside the moments."""

    survivors_only: bool = False
    quantiles: bool = False


class Fault(NamedTuple):
    """
    The first saved time and value that were not finite, and whether that was so on living and on absorbed paths.

    If on neither, the values were finite and their sum overflowed.
    """

    time: float
    column: int
    on_living: bool
    on_absorbed: bool

    def merged(self, other: Fault) -> Fault:
        """Return the earlier fault, or what both know of the same one."""
        if self[:2] != other[:2]:
            return min(self, other)
        return Fault(*self[:2], self.on_living or other.on_living, self.on_absorbed or other.on_absorbed)


class Summary(NamedTuple):
    """
    Statistics with the axes (time, expression), and the number of paths ``alive`` at each time.

    ``pairs`` is for antithetic sampling: the moments of each pair's mean, weighted by the square of the
    number of its paths that count. ``not_finite`` counts paths on which an expression was not finite,
    and ``fault`` is the first case. ``fallback`` is that of :class:`Paths`; ``steps`` sums adaptive steps.
    ``scrambles`` and ``profiles`` are for quasi-random noise.
    """

    paths: int
    alive: np.ndarray
    moments: Moments
    pairs: Moments | None = None
    sketches: tuple[Sketch, ...] = ()
    blow_ups: BlowUps = BlowUps()
    not_finite: int = 0
    fault: Fault | None = None
    fallback: str = ""
    steps: int = 0
    scrambles: Scrambles | None = None
    profiles: Profiles | None = None

    @property
    def is_sound(self) -> bool:
        """Whether every path and every value was finite."""
        return not (self.blow_ups.paths or self.not_finite)

    def merged(self, other: Summary) -> Summary:
        """Return the summary of both."""
        with np.errstate(all="ignore"):
            return Summary(
                self.paths + other.paths,
                self.alive + other.alive,
                self.moments.merged(other.moments),
                self.pairs.merged(other.pairs) if self.pairs and other.pairs else None,
                reduce(pushed, other.sketches, self.sketches),
                self.blow_ups.merged(other.blow_ups),
                self.not_finite + other.not_finite,
                self.fault.merged(other.fault) if self.fault and other.fault else self.fault or other.fault,
                self.fallback or other.fallback,
                self.steps + other.steps,
                self.scrambles.merged(other.scrambles) if self.scrambles and other.scrambles else None,
                self.profiles.merged(other.profiles) if self.profiles and other.profiles else None,
            )

    @property
    def mean(self) -> np.ndarray:
        """The mean; NaN where no path counts."""
        return np.where(self.moments.weight > 0, self.moments.mean, np.nan)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of the mean. A scramble is one observation, and so is an antithetic pair."""
        count = np.maximum(self.moments.weight, 1)
        clusters = self.scrambles.clusters if self.scrambles else self.pairs
        if clusters is None:
            return np.sqrt(self.moments.variance / count)
        squares = clusters.squares + clusters.weight * (clusters.mean - self.moments.mean) ** 2
        # The effective number of clusters; it is their number unless some paths do not count.
        effective = count**2 / np.maximum(clusters.weight, 1)
        correction = np.where(effective > 1, effective / np.maximum(effective - 1, 1e-9), np.nan)
        return np.hypot(np.sqrt(squares * correction), np.sqrt(_UNSEEN) * self._jump) / count

    @property
    def _jump(self) -> np.ndarray | float:
        if not (self.scrambles and self.profiles):
            return 0.0
        return np.maximum(self.scrambles.jump, self.profiles.jump(self.moments.mean))


def summarise(runs: tuple[Run, ...], wanted: Wanted, pulse: Pulse) -> Summary:
    """Simulate one run, or two that are each other's antithetic twins, and return their summary."""
    results = [simulate_block(run, None, pulse) for run in runs]
    values = _side_by_side([result.values.transpose(1, 2, 0) for result in results])
    is_alive = _side_by_side([result.exit_time > runs[0].grid.reached_times[:, None, None] for result in results])
    counted = is_alive if wanted.survivors_only else None
    with np.errstate(all="ignore"):
        moments = Moments.of(values, counted)
        is_finite = np.isfinite(moments.mean)
        return Summary(
            values.shape[-1],
            np.count_nonzero(is_alive[:, 0], axis=-1),
            moments,
            _pair_moments(values, counted) if len(runs) == 2 and not runs[0].quasi else None,
            (_sketch(values, counted),) if wanted.quantiles else (),
            reduce(BlowUps.merged, [result.blow_ups for result in results]),
            0 if is_finite.all() else _count_not_finite(values, counted),
            None if is_finite.all() else _first_fault(runs[0], values, is_finite, is_alive, wanted),
            results[0].fallback,
            sum(int(result.steps.sum()) for result in results if result.steps is not None),
            Scrambles.of(values, counted, runs[0].paths) if runs[0].quasi else None,
            Profiles.of(values, counted, runs[0]) if runs[0].quasi else None,
        )


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    """Join along the last axis, and make that contiguous: sums along it are then pairwise, and quick."""
    return np.ascontiguousarray(np.concatenate(arrays, axis=-1) if len(arrays) > 1 else arrays[0])


def _pair_moments(values: np.ndarray, counted: np.ndarray | None) -> Moments:
    weights = np.ones((1, 1, values.shape[-1])) if counted is None else counted.astype(float)
    sums, counts = (np.add(*np.split(array, 2, axis=-1)) for array in (np.where(weights > 0, values, 0.0), weights))
    return Moments.of(sums / np.maximum(counts, 1), counts**2)


def _sketch(values: np.ndarray, counted: np.ndarray | None) -> Sketch:
    rows = values.reshape(-1, values.shape[-1])
    return Sketch.of(rows, None if counted is None else np.broadcast_to(counted, values.shape).reshape(rows.shape))


def _first_fault(run: Run, values: np.ndarray, is_finite: np.ndarray, is_alive: np.ndarray, wanted: Wanted) -> Fault:
    row, column = np.argwhere(~is_finite)[0]
    is_bad, is_living = ~np.isfinite(values[row, column]), is_alive[row, 0]
    on_absorbed = not wanted.survivors_only and bool(is_bad[~is_living].any())
    return Fault(float(run.grid.saved_times()[row]), int(column), bool(is_bad[is_living].any()), on_absorbed)


def _count_not_finite(values: np.ndarray, counted: np.ndarray | None) -> int:
    """Count the paths to blame for a mean that is not finite; a sum can also overflow with none."""
    is_bad = ~np.isfinite(values) if counted is None else ~np.isfinite(values) & counted
    return max(1, int(np.count_nonzero(is_bad.any(axis=(0, 1)))))
