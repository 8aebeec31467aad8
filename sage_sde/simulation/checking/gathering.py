"""
What slow states and integrals gather from a mode that the steps fold, as a tracer in a narrow pipe gathers its speed.

No method is right about that in long steps. So one short stretch is crossed in long steps and in resolved ones, which
gives each state two speeds and two rates of spreading. Their differences are then carried over the whole interval.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Grid
from ..stepping.system import BoundSystem
from .pilots import FIRST_PATH, FIRST_SEED, HINT, Pilots, Sample, proved

#: A folded mode forgets its start well within so many of the steps that resolve it.
FORGETTING = 64

#: Resolved pilots cut such a step into so many parts, since a wall leaves an error of order 1.
PARTS = 4

#: In twice the time, the variance of a free state doubles, and that of a confined one grows by less than this.
_SATURATED = 1.4

_LEAST_PATHS, _MOST_PATHS, _ON_A_HINT = 64, 2**14, 8


class _Rates(NamedTuple):
    """On each path, the ``speed`` of the states and then of the functionals, and the growth of their ``variance``."""

    speed: np.ndarray
    variance: np.ndarray

    def without(self, columns: np.ndarray) -> _Rates:
        return _Rates(self.speed * ~columns, self.variance * ~columns)


class Gathering:
    """Pilots of about so many nominal ``seconds`` from the ``ends`` of a run, whose folds take the step ``folding``."""

    def __init__(self, pilots: Pilots, ends: Sample, folding: float, resolving: float, seconds: float) -> None:
        self._pilots, self._ends, self._run, self._walker = pilots, ends, pilots.run, pilots.walker
        self._stretch = min(FORGETTING * folding, self._run.grid.span / 2)
        self._steps = math.ceil(self._stretch / min(folding / PARTS, resolving))
        affordable = int(seconds / (4 * self._steps * pilots.step_seconds(_LEAST_PATHS)))
        self._paths = min(_MOST_PATHS, _LEAST_PATHS * max(1, affordable))
        self._is_alive = np.minimum(ends.exit_time, ends.blow_up) == math.inf

    def bias(self, *, with_spread: bool) -> np.ndarray:
        """Return a row for the means at the end, and perhaps one for the mean deviations."""
        own, true = self._both_rates(self._paths)
        if any((proved(a, b, HINT) != proved(a, b)).any() for a, b in zip(own, true)):
            own, true = self._both_rates(_ON_A_HINT * self._paths)
        speeds, variances = proved(true.speed, own.speed), abs(proved(true.variance, own.variance))
        if not (speeds.any() or variances.any()):
            return np.zeros((1, self._walker.outputs))
        span = self._run.grid.span
        damping = self._damping(abs(speeds) * span + np.sqrt(variances * span))
        shifts, kicks = speeds / (1 / span + damping), np.sqrt(variances / (1 / span + 2 * damping))
        moved, still = self._shown(shifts, kicks), self._shown(0 * shifts, 0 * kicks)
        spreads = [proved(*(abs(v - np.nanmean(v, axis=0)) for v in (moved, still)))] * with_spread
        return np.asarray(np.maximum(np.abs([proved(moved, still), *spreads]), self._of_history(own, true)))

    def _starts(self, paths: int) -> np.ndarray:
        living = self._ends.states[self._is_alive]
        states = living if len(living) else self._pilots.starts(paths)
        return states[np.arange(paths) % len(states)]

    def _cross(self, x: np.ndarray, steps: int, *, is_last: bool) -> Sample:
        """Cross the last stretch of the interval, or the one before it."""
        end = self._run.grid.end - self._stretch * (not is_last)
        grid, first = Grid(end - self._stretch, end, self._stretch / steps, steps), FIRST_PATH + is_last * len(x)
        return self._pilots.simulate(
            replace(self._run, grid=grid, x0=x, seed=FIRST_SEED + 1, paths=range(first, first + len(x)))
        )

    def _both_rates(self, paths: int) -> tuple[_Rates, _Rates]:
        """Return those of the run's steps and of resolved ones. A state that is truly confined gathers nothing."""
        x = self._starts(paths)
        own, _ = self._rates(x, math.ceil(self._stretch / self._run.grid.h))
        true, is_confined = self._rates(x, self._steps)
        return own.without(is_confined), true.without(is_confined)

    def _rates(self, x: np.ndarray, steps: int) -> tuple[_Rates, np.ndarray]:
        """Return the rates in the second of two stretches, and which states then move and spread no further."""
        first = self._cross(x, steps, is_last=False)
        second = self._cross(first.states, steps, is_last=True)
        is_integral = [not functional.side for functional in self._walker.functionals]
        early = np.c_[first.states - x, first.functionals * is_integral]
        late = np.c_[second.states - first.states, second.functionals * is_integral]
        before, after = ((move - np.nanmean(move, axis=0)) ** 2 for move in (early, early + late))
        is_confined = (after.mean(axis=0) < _SATURATED * before.mean(axis=0)) & (proved(late, 0 * late) == 0)
        return _Rates(late / self._stretch, (after - before) / self._stretch), is_confined

    def _damping(self, reaches: np.ndarray) -> np.ndarray:
        """Return the rates at which the drift undoes moves of these sizes. It undoes none over many wavelengths."""
        bound, t = BoundSystem(self._walker.system.untamed or self._walker.system, self._run.p), self._run.grid.end
        x, rates = self._ends.states.T, np.zeros(len(reaches))
        for r in map(int, np.flatnonzero(reaches[: len(x)])):
            move = np.outer(np.arange(len(x)) == r, reaches[r] * np.linspace(0.5, 1, x.shape[1]))
            below, above = (bound.drift(np.float64(t), x + side * move)[r] / (2 * move[r]) for side in (-1, 1))
            rates[r] = max(0.0, float(proved(below, above)))
        return rates

    def _shown(self, shifts: np.ndarray, kicks: np.ndarray) -> np.ndarray:
        """Return the values at the end after such moves, and after a stretch in which the fast modes settle again."""
        walker, ends, p, t = self._walker, self._ends, self._run.p, np.float64(self._run.grid.end)
        normals = np.random.default_rng(0).standard_normal((self._paths // 2, len(kicks)))
        rows = np.tile(np.arange(len(normals)) % len(ends.states), 2)
        moved = np.c_[ends.states, ends.functionals][rows] + shifts + kicks * np.r_[normals, -normals]
        x, y = np.split(moved, [walker.system.d], axis=1)
        registers = walker.start(t, self._cross(x, self._steps, is_last=True).states.T, p)
        for place, column in zip(walker.layout.places["y"], y.T):
            registers[place] = column
        return np.transpose([value + np.zeros(len(x)) for value in walker.observe(registers, t, p)])

    def _of_history(self, own: _Rates, true: _Rates) -> np.ndarray:
        """An exit or an extreme does not follow from the last state. It is taken to err as much as the motion does."""
        if self._is_alive.all() and not any(functional.side for functional in self._walker.functionals):
            return np.zeros(self._walker.outputs)
        grid = self._run.grid
        life = float(np.minimum(self._ends.exit_time, grid.end).mean()) - grid.start
        speeds, variances = (np.maximum(*(abs(proved(each, 0 * each)) for each in pair)) for pair in zip(own, true))
        errors = abs(proved(own.speed, true.speed)) * speeds * life + abs(proved(own.variance, true.variance))
        share = np.nan_to_num(errors / (speeds**2 * life + variances), posinf=0.0).max()
        return np.asarray(min(1.0, share) * np.nanmean(abs(self._ends.values[:, -1]), axis=0))
