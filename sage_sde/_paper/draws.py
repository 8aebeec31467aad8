"""The core's noise for one path, as arrays over the steps. A seed means here what it means to ``SDE.solve``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any, NoReturn

import numpy as np

from ..codegen.arithmetic import Lazy
from ..codegen.graph import Value
from ..noise.areas import AreaSeries
from ..noise.fillers import first_path_numbers
from ..noise.samplers import BrownianSampler, WeakSampler
from ..noise.streams import AREA_SERIES, GIVEN, Series, Stream, sum_of_terms
from ..schemes.contract import Clock, Increments, Vector
from ..simulation.ensembles.memory import require_memory

#: The most steps in a block, and the most values held for it.
_CHUNK, _BLOCK_VALUES = 2**14, 2**22


def stream_numbers(seed: int, stream: Stream, count: int) -> np.ndarray:
    """Return the first numbers of the first path."""
    require_memory((count,), "the random numbers", "Ask for fewer.")
    return first_path_numbers(seed, stream).take(count)[:, 0]


def clock_of(h: float) -> Clock:
    """Return the clock of any step: the coefficients do not read the time."""
    return Clock(0.0, h, h, math.sqrt(h))


@dataclass(frozen=True)
class PathNoise:
    """
    The noise of ``steps`` steps: weak variables if nothing is ``given``, else what goes with dW and I10.

    ``terms`` overrides the length of the series for the areas.
    """

    h: float
    steps: int
    m: int
    seed: int
    given: dict[str, np.ndarray] = field(default_factory=dict)
    with_areas: bool = False
    terms: int | None = None

    @classmethod
    def along(cls, dW: np.ndarray, h: float, seed: int, I10: np.ndarray | None = None, **options: Any) -> PathNoise:
        """Return the noise of a Wiener path."""
        given = {"dW": dW} if I10 is None else {"dW": dW, "I10": I10}
        return cls(h, len(dW), dW.shape[1], seed, given, **options)

    def blocks(self) -> Iterator[tuple[slice, Increments]]:
        """Yield stretches of steps with their increments. The numbers do not depend on where the cuts fall."""
        m = self.m
        pairs = tuple(combinations(range(m), 2)) if self.with_areas else ()
        sampler = BrownianSampler(m, pairs, tuple(self.given)) if self.given else WeakSampler(m)
        per_step = 4 * m * m if pairs or not self.given else m
        if pairs:
            per_step += 2 * m * (self.terms or AreaSeries(m, pairs).terms(self.h, self.h * self.steps))
        size = max(1, min(_CHUNK, _BLOCK_VALUES // per_step))
        streams = Lazy(lambda stream: first_path_numbers(self.seed, stream))
        for start in range(0, self.steps, size):
            block = slice(start, min(start + size, self.steps))
            yield block, sampler.increments(_Draws(self, block, streams), clock_of(self.h))

    def integrals(self) -> np.ndarray:
        """Return all double integrals, with shape (steps, m + 1, m + 1); index 0 is time."""
        shape, noises = (self.steps, self.m + 1, self.m + 1), range(self.m)
        require_memory(shape, "the double integrals", "Ask for fewer steps at a time.")
        result = np.full(shape, self.h**2 / 2)
        for block, noise in self.blocks():
            for l, k in product(noises, noises):
                result[block, l + 1, k + 1] = noise.double(l, k)
            for k in noises:
                result[block, k + 1, 0] = noise.I10[k]
                result[block, 0, k + 1] = self.h * noise.dW[k] - noise.I10[k]
        return result

    def weak_variables(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the stand-ins for dW and for the double integrals."""
        shape, noises = (self.steps, self.m, self.m), range(self.m)
        require_memory(shape, "the weak variables", "Ask for fewer steps at a time.")
        single, double = np.empty(shape[:2]), np.empty(shape)
        for block, noise in self.blocks():
            single[block] = np.transpose([noise.dW[k] for k in noises])
            for l, k in product(noises, noises):
                double[block, l, k] = noise.double(l, k)
        return single, double


@dataclass(frozen=True)
class _Draws:
    """``Draws`` for a block of steps at once. Blocks must be read in order, since they share ``streams``."""

    noise: PathNoise
    block: slice
    streams: Lazy

    def take(self, stream: Stream, count: int) -> Vector:
        made = Lazy(lambda _: self._rows(stream, count))
        return Lazy(lambda index: made[None][index])

    def memory(self, name: str, size: int) -> NoReturn:
        raise NotImplementedError("the paper's solvers keep nothing between steps")

    def summed(self, series: Series) -> Sequence[Value]:
        terms = self.noise.terms or series.terms(self.noise.h, self.noise.h * self.noise.steps)
        return sum_of_terms(series, self._rows(AREA_SERIES, terms * series.normals), terms)

    def _rows(self, stream: Stream, count: int) -> np.ndarray:
        for name, array in self.noise.given.items():
            if GIVEN[name] == stream:
                return array[self.block].T
        numbers = self.streams[stream].take((self.block.stop - self.block.start) * count)
        return np.ascontiguousarray(numbers.reshape(-1, count).T)
