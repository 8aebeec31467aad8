"""
Quasi-random noise for any process: it asks for the normals of its Wiener processes, and gets those of a skeleton.

Where the steps outnumber the coordinates, random bridges fill the gaps between the knots, one step after another.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, at_least, sqrt, where
from ...codegen.graph import Value
from ...codegen.memory import Memory
from ...noise.skeleton import Skeleton, turned
from ...noise.sobol_stream import Recipe
from ...noise.streams import SOBOL, TIME_INTEGRAL, WIENER, Draws, Series, Stream
from ...schemes.contract import Clock, Vector
from ..grids.grid import Grid

#: The coordinates that are used. Further ones would hold next to none of the variance.
_COORDINATES = 256

#: The knots are chosen from so many points of the grid at most.
_CANDIDATES = 4096


class Quasi(NamedTuple):
    """
    The noise of a process that has ``m`` Wiener processes, and takes each step of its grid in so many ``parts``.

    It may read their time ``integrals`` too. One that ``is_refined`` follows the paths of the grid of twice the step.
    The first coordinates go to so many random ``inputs``: starts and parameters.
    """

    m: int
    integrals: bool
    inputs: int = 0
    parts: int = 1
    is_refined: bool = False

    def on(self, grid: Grid) -> Bridge:
        """Return how the noise is made on a grid."""
        noises, steps = min(self.m, _COORDINATES), grid.steps * self.parts >> self.is_refined
        has_gaps = steps > 1 and steps * noises > _COORDINATES
        has_integrals = self.integrals and 2 * steps * noises <= _COORDINATES
        return Bridge(self.m, noises, self.parts, has_gaps, noises * has_integrals)

    def recipe(self, grid: Grid) -> Recipe:
        """Return what the stream needs on a grid."""
        return _recipe(self, grid)


@lru_cache(maxsize=64)
def _recipe(quasi: Quasi, grid: Grid) -> Recipe:
    bridge, grid = quasi.on(grid), grid.halved(quasi.parts // 2)
    count = min(last := grid.steps >> quasi.is_refined, _CANDIDATES)
    steps = np.arange(count + 1) * last // count
    points = steps << quasi.is_refined
    times = np.maximum.accumulate(grid.times_at(points, grid.segment_of(points)) - grid.start).clip(0)
    skeleton = Skeleton.on(steps.tolist(), times.tolist(), _COORDINATES // bridge.noises)
    skeleton = skeleton.halved(with_knots=not bridge.has_gaps) if quasi.is_refined else skeleton
    return Recipe(skeleton, bridge.noises, bridge.has_gaps, bridge.spare, quasi.inputs)


@dataclass(frozen=True)
class Bridge:
    """
    The first ``noises`` of ``m`` follow a skeleton, and so many ``spare`` time integrals take coordinates too.

    If it ``has_gaps``, a path keeps the time of the next knot, the time until then, and the standardised increment that
    each noise has yet to make.
    """

    m: int
    noises: int
    parts: int
    has_gaps: bool
    spare: int

    @property
    def first_registers(self) -> list[Value]:
        """What a path keeps, at the start."""
        return [-1.0, 0.0, *[0.0] * self.noises] if self.has_gaps else []

    def drawn(self, registers: Sequence[Value], clock: Clock, draws: Draws) -> tuple[Draws, Sequence[Value]]:
        """Return the draws that the process is to see in a step, and the registers after it."""
        width = self.noises + self.has_gaps + self.spare
        rows, random = draws.take(SOBOL, self.parts * width), draws.take(WIENER, self.parts * self.m)
        own: dict[Stream, dict[int, Value]] = {WIENER: {}, TIME_INTEGRAL: {}}
        for part in range(self.parts):
            row, first = [rows[part * width + n] for n in range(width)], part * self.m
            if self.has_gaps:
                fresh = [random[first + k] for k in range(self.noises)]
                row, registers = _across_gap(row, fresh, registers, clock.h / self.parts)
            own[WIENER].update(enumerate(row[: self.noises], first))
            own[TIME_INTEGRAL].update(enumerate(row[self.noises :], first))
        return _Replaced(draws, own, self.parts * self.m), registers


def _across_gap(
    row: Sequence[Value], fresh: Sequence[Value], registers: Sequence[Value], h: Value
) -> tuple[list[Value], list[Value]]:
    """Return the normals of a step, and the registers. Each is a turn, so no rounding of the times changes its law."""
    (*increments, knot), (reached, left, *owed) = row, registers
    is_new = knot > reached
    left = where(is_new, knot - at_least(reached, 0.0), left)
    share = h / at_least(left, h)
    weights = sqrt(share), sqrt(1.0 - share)
    pairs = [turned(where(is_new, new, old), z, *weights) for new, old, z in zip(increments, owed, fresh)]
    return [step for step, _ in pairs], [knot, left - h, *(rest for _, rest in pairs)]


class _Replaced(NamedTuple):
    """Draws in which some of the ``count`` numbers of some streams are given."""

    whole: Draws
    own: dict[Stream, dict[int, Value]]
    size: int

    def take(self, stream: Stream, count: int) -> Vector:
        numbers = self.whole.take(stream, count)
        if not (own := self.own.get(stream)):
            return numbers
        assert count == self.size
        return Lazy(lambda index: own[index] if index in own else numbers[index])

    def summed(self, series: Series) -> Sequence[Value]:
        return self.whole.summed(series)

    def memory(self, name: str, size: int) -> Memory:
        return self.whole.memory(name, size)
