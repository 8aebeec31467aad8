"""Find the coarsest grid from which on the steps are stable, also where a wall keeps unstable paths finite."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import equal, isfinite, maximum, minimum, sqrt, total, where
from ...codegen.graph import Value
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ...schemes.langevin import Langevin
from ...schemes.square_roots import SquareRoots
from ..stepping.boundaries import clamped
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker

#: The share of the drift's move over which its slope is taken.
_NUDGE = 1e-6

#: Noise may explain a move of this many standard deviations.
_DEVIATIONS = 3.0

#: A grid is unstable if more than this share of the paths are. Rarer trouble shows in the variance of a level.
_UNSTABLE_SHARE = 0.25

#: The halvings between the grids that are tried on the way down.
_STRIDE = 4


class _Record(NamedTuple):
    """Of one state so far: its range, its largest move that the equation does not explain, its largest noise."""

    low: Value
    high: Value
    excess: Value
    noise: Value


@dataclass(frozen=True)
class Strained:
    """
    A ``Process`` that saves whether a path was unstable, and then whether each state felt any noise.

    A step is to blame if the drift is stiff there, and the state shoots past the point where the drift turns, or
    moves otherwise than the drift at either end would have it. Stiffness alone would also blame a pole, and the move
    alone a jump in the drift. The path is unstable if such an error is large beside the state's whole range.
    """

    walker: Walker

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return 1 + self.walker.system.d

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        return 2 * self.walker.cost

    @property
    def _exact(self) -> set[int]:
        """The states whose relaxation a method that is read off the model takes exactly."""
        form = self.walker.system.form if self.walker.method._needs else None
        if isinstance(form, Langevin):
            return {r for group in form.kicks for r in group}
        return {factor.state for factor in form.factors} if isinstance(form, SquareRoots) else set()

    def _split(self, registers: Sequence[Value]) -> tuple[Sequence[Value], list[_Record]]:
        size, width = self.walker.layout.size, len(_Record._fields)
        return registers[:size], [_Record(*registers[n : n + width]) for n in range(size, len(registers), width)]

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        records = (_Record(x[r], x[r], 0.0, 0.0) for r in range(self.walker.system.d))
        return [*self.walker.start(t, x, p), *(value for record in records for value in record)]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""
        walker, bound, h = self.walker, BoundSystem(self.walker.system, p, clock), clock.h
        (before, records), middle = self._split(registers), clock.t + h / 2
        after = walker.step(before, clock, draws, p)
        was_alive, is_alive = (equal(walker.fate(path)[1], math.inf) for path in (before, after))
        old, new = (clamped(path[: len(records)], bound.levels) for path in (before, after))
        first, last, G = bound.drift(middle, old), bound.drift(middle, new), bound.diffusion(middle, old)

        def pushed(drift: Sequence[Value], time: Value) -> list[Value]:
            return clamped([x + time * f for x, f in zip(old, drift)], bound.levels)

        # The slope is taken just ahead of the state, which may sit on a jump of the drift.
        near, far = (bound.drift(middle, pushed(first, n * _NUDGE * h)) for n in (1, 2))
        # A jump is no error of the step.
        is_smooth = equal(*(total(walker.layout.read(path, "counts")) for path in (before, after)))
        result = list(after)
        for r, (record, *ends) in enumerate(zip(records, pushed(first, h), pushed(last, h))):
            astray = where(is_alive, maximum(new[r] - maximum(*ends), minimum(*ends) - new[r]), 0.0)
            has_overshot = (first[r] * last[r] <= 0.0) & (first[r] * (new[r] - old[r]) > 0.0)
            error = where(has_overshot, h * abs(last[r] - first[r]), astray)
            is_stiff = r not in self._exact and abs(far[r] - near[r]) > _NUDGE * abs(first[r])
            noise = where(was_alive, clock.root * sqrt(total(G[r, k] * G[r, k] for k in bound.rows[r])), 0.0)
            excess = where(was_alive & is_stiff & is_smooth, error - _DEVIATIONS * noise, 0.0)
            result += [minimum(record.low, new[r]), maximum(record.high, new[r])]
            result += [where(a > b, a, b) for a, b in ((excess, record.excess), (noise, record.noise))]
        return result

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return ones and zeros."""
        path, records = self._split(registers)
        is_finite = equal(self.walker.fate(path)[0], math.inf)

        def is_unstable(record: _Record) -> Value:
            room = (record.high - record.low) / 2 + 1e-9 * abs(record.high)
            return where(record.excess > where(is_finite & isfinite(room), room, 0.0), 1.0, 0.0)

        return [reduce(maximum, map(is_unstable, records)), *(where(r.noise > 0.0, 1.0, 0.0) for r in records)]

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the time of absorption, but no blow-up: here that is an answer, not a failure."""
        return math.inf, self.walker.fate(registers)[1]


class Survey(NamedTuple):
    """How often to halve the grid for stable steps, or ``None`` if nothing will do; and which states feel noise."""

    halvings: int | None
    is_noisy: np.ndarray


def is_stable(means: np.ndarray) -> bool:
    """Judge a grid by the means of :class:`Strained`."""
    return bool(means[0] <= _UNSTABLE_SHARE)


def survey(means_after: Callable[[int], np.ndarray], first: int, last: int) -> Survey:
    """
    Search from ``first`` halvings down to none, or else up to ``last``, given the means of :class:`Strained`.

    The search starts on a fine grid, since a very coarse one can step over all that is stiff.
    """
    means = cache(means_after)

    def first_stable(candidates: range) -> int | None:
        return next((n for n in candidates if is_stable(means(n))), None)

    finest = first_stable(range(first, max(first, last) + 1))
    if finest is None or finest > first:
        return Survey(finest, means(finest or first)[1:] > 0)
    unstable = next((n for n in [*range(first, 0, -_STRIDE), 0] if not is_stable(means(n))), -1)
    return Survey(first_stable(range(unstable + 1, first + 1)), means(first)[1:] > 0)
