"""Paths on shared noise: the levels of a multilevel estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, logical_not, maximum, minimum, sqrt, total, where
from ...codegen.graph import Value
from ...codegen.memory import Memory
from ...codegen.strips.vectors import shifted
from ...noise.samplers import WeakSampler, joined
from ...noise.streams import BRIDGE, Draws, Series, Stream
from ...schemes.contract import Clock, Increments, Vector
from ..stepping.bridge import Track, coarse_exponentials
from ..stepping.move import Exponentials
from ..stepping.tuning import finer as finer_tuning
from ..stepping.walker import Walker


class _HalfDraws(NamedTuple):
    """The first (0) or the second (1) half of a step's random numbers."""

    whole: Draws
    half: int

    def take(self, stream: Stream, count: int) -> Vector:
        return shifted(self.whole.take(stream, 2 * count), self.half * count)

    def summed(self, series: Series) -> Sequence[Value]:
        raise NotImplementedError("coupled paths use no Levy areas")

    def memory(self, name: str, size: int) -> Memory:
        return self.whole.memory(name, size)


@dataclass(frozen=True)
class Level:
    """
    The base of a ``Process`` that walks several paths on shared noise.

    It saves first its term of the multilevel sum, and last the plain value on its finest grid.
    """

    walker: Walker

    @property
    def paths(self) -> int:
        """The number of paths."""
        return 2

    @property
    def steps_per_step(self) -> int:
        """The steps that all the paths take in one step of the process."""
        return 2

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return 2 * self.walker.outputs

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        return self.steps_per_step * self.walker.cost

    def _split(self, registers: Vector) -> list[list[Value]]:
        size = self.walker.layout.size
        return [[registers[path * size + n] for n in range(size)] for path in range(self.paths)]

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        return self.walker.start(t, x, p) * self.paths

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the first time at which any of the paths blew up, and the time by which all were absorbed."""
        return reduce(minimum, [self.walker.fate(x)[0] for x in self._split(registers)]), self._exit_time(registers)

    def _exit_time(self, registers: Vector) -> Value:
        return reduce(maximum, [self.walker.fate(path)[1] for path in self._split(registers)])


@dataclass(frozen=True)
class Mirrored(Level):
    """
    The coarsest level, which takes most of the samples: the mean of two paths on opposite noise.

    That cancels what is odd in the noise. For the even part there is a control variate, |W|^2 less its mean;
    the registers of the paths are followed by W and by the time that has passed.

    Once both paths are absorbed, the noise of one more step stands for that of all the others, so that the pair can
    rest. The last registers hold that noise in units of its deviation, and the time at which it was drawn.
    """

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return 3 * self.walker.outputs + 1

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        m = self.walker.sampler.m
        return super().start(t, x, p) + [0.0] * (m + 1) + ([*[0.0] * m, math.inf] if self._can_rest else [])

    @property
    def _can_rest(self) -> bool:
        return bool(self.walker.layout.places.get("exit_time"))

    def _own(self, registers: Vector, first: int) -> list[Value]:
        """Return a value for each noise and a time, from place ``first`` after the registers of the paths."""
        start = self.paths * self.walker.layout.size + first
        return [registers[start + n] for n in range(self.walker.sampler.m + 1)]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""
        (first, second), (*W, elapsed) = self._split(registers), (old := self._own(registers, 0))
        twin, dW = replace(self.walker, antithetic=True), self.walker.sampler.increments(draws, clock).dW
        paths = self.walker.step(first, clock, draws, p) + twin.step(second, clock, draws, p)
        new = [*(w + dW[k] for k, w in enumerate(W)), elapsed + clock.h]
        if not self._can_rest:
            return paths + new
        has_ended, rest = self._exit_time(registers) < math.inf, self._own(registers, len(new))
        drawn = [*(dW[k] * (1.0 / clock.root) for k in range(len(W))), clock.t]
        is_last = has_ended & logical_not(rest[-1] < math.inf)
        kept = [where(has_ended, a, b) for a, b in zip(old, new)]
        return paths + kept + [where(is_last, a, b) for a, b in zip(drawn, rest)]

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return the means of the pair, their products with the control, the control, and the values of one path."""
        first, second = (self.walker.observe(path, t, p) for path in self._split(registers))
        *W, elapsed = self._own(registers, 0)
        if self._can_rest:
            *normals, since = self._own(registers, len(W) + 1)
            left = where(since < t, t - since, 0.0)
            W, elapsed = [w + sqrt(left) * normal for w, normal in zip(W, normals)], elapsed + left
        means, control = [(a + b) / 2 for a, b in zip(first, second)], total(w * w for w in W) / elapsed - len(W)
        return [*means, *(mean * control for mean in means), control, *first]

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the first time at which a path blew up, and the time since which the pair rests."""
        since = self._own(registers, self.walker.sampler.m + 1)[-1] if self._can_rest else math.inf
        return super().fate(registers)[0], since

    @staticmethod
    def controlled(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pair's mean and variance less their regression on the control, given those of what is saved."""
        width = len(mean) // 3
        plain, products, control = mean[:width], mean[width : 2 * width], mean[2 * width]
        with np.errstate(all="ignore"):
            # The covariance is a difference, which rounding can push beyond the bound of Cauchy and Schwarz.
            bound = np.sqrt(variance[:width] * variance[2 * width])
            covariance = np.clip(products - plain * control, -bound, bound)
            slope = covariance / variance[2 * width]
            return plain - slope * control, np.maximum(variance[:width] - slope * covariance, 0.0)


@dataclass(frozen=True)
class Coupled(Level):
    """
    A fine path less a coarse one. A step of the process is one coarse step and two fine ones.

    With ``swapped``, the fine value is the mean over two paths that take the halves of each step in opposite
    orders: their Levy areas cancel, so the differences are as small as if areas had been simulated
    (Giles and Szpruch, 2014).
    """

    swapped: bool

    @property
    def paths(self) -> int:
        """The coarse path, and then each fine one."""
        return 2 + self.swapped

    @property
    def steps_per_step(self) -> int:
        """The steps that all the paths take in one coarse step."""
        return 2 * self.paths - 1

    @property
    def parts(self) -> int:
        """The parts in which the noise of a coarse step is drawn."""
        return 2 if self.walker.tuning_at is None else 1

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one coarse step."""
        walker, clocks = self.walker, clock.halves()
        if walker.tuning_at is not None:  # adaptive paths share the whole tree of the coarse step
            pairs = zip(self._split(registers), (p, finer_tuning(p, walker.tuning_at)), strict=True)
            return [value for path, own in pairs for value in walker.step(path, clock, draws, own)]
        sources = [_HalfDraws(draws, half) for half in (0, 1)]
        halves = [walker.sampler.increments(source, half) for source, half in zip(sources, clocks)]
        exponentials = [source.take(BRIDGE, walker.exponential_count) for source in sources]

        def fine(path: list[Value], noises: Sequence[Increments]) -> list[Value]:
            path = walker.cross(path, clocks[0], noises[0], Exponentials(lambda _: exponentials[0]), sources[0], p)
            return walker.cross(path, clocks[1], noises[1], Exponentials(lambda _: exponentials[1]), sources[1], p)

        def following(tracks: Sequence[Track]) -> Vector:
            # A step that reads I10 has seen the midpoint, which then is no longer that of a bridge.
            return coarse_exponentials(tracks, halves, exponentials, not walker.method._reads_time_integral)

        coarse, *finer = (walker.keyed(path, draws) for path in self._split(registers))
        whole = joined(*halves)._replace(halves=halves)
        if isinstance(walker.sampler, WeakSampler):  # its stand-ins for areas must keep their law, which no sum has
            whole = whole._replace(area=Lazy(lambda pair: 2.0 * halves[0].area[pair]))
        result = walker.cross(coarse, clock, whole, Exponentials(following, are_drawn=False), sources[0], p)
        return result + [value for path, order in zip(finer, (halves, halves[::-1])) for value in fine(path, order)]

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return the differences, and then the fine values."""
        coarse, fine, *other = (self.walker.observe(path, t, p) for path in self._split(registers))
        if other:
            fine = [(a + b) / 2 for a, b in zip(fine, other[0])]
        return [*(a - b for a, b in zip(fine, coarse)), *fine]
