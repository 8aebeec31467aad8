"""Read out the noise that drives a run, by running it with no equation attached."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ...codegen.graph import Value
from ...noise.samplers import BrownianSampler
from ...noise.streams import GIVEN, HALVES, Draws, Stream
from ...schemes.contract import Clock, Vector
from ..engines.run import Run
from ..ensembles.driver import ready, simulate
from ..grids.grid import Grid
from ..stepping.tree import Tree


@dataclass(frozen=True)
class _Recorder:
    """A ``Process`` that saves ``quantity``: W itself, or the dW, I10 or I2 of the step just taken."""

    sampler: BrownianSampler
    quantity: str

    @property
    def outputs(self) -> int:
        return self.sampler.m ** (2 if self.quantity == "I2" else 1)

    @property
    def cost(self) -> int:
        return 40 * self.outputs

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return [0.0] * self.outputs

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        noise, noises = self.sampler.increments(draws, clock), range(self.sampler.m)
        if self.quantity == "W":
            return [registers[k] + noise.dW[k] for k in noises]
        if self.quantity == "I2":
            return [noise.double(l, k) for l, k in product(noises, noises)]
        return [getattr(noise, self.quantity)[k] for k in noises]

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        return list(registers)

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        return math.inf, math.inf


@dataclass(frozen=True)
class _LeafRecorder(_Recorder):
    """It saves dW and I10 of each part of a step that is halved ``depth`` times, as adaptive steps find them."""

    depth: int

    @property
    def outputs(self) -> int:
        return int(2**self.depth * 2 * self.sampler.m)

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        tree = Tree(clock, draws, draws.take(HALVES, 1)[0], self.sampler.m, self.depth, 1.0)
        leaves = tree.leaves(tree.root(self.sampler.increments(draws, clock), has_I10=True), self.depth)
        return [value for leaf in leaves for value in (*leaf.dW, *leaf.I10)]


def given_streams(arrays: Mapping[str, np.ndarray]) -> dict[Stream, np.ndarray]:
    """Return arrays of dW, I10 and I2 as a run reads them, with one row a path."""
    return {GIVEN[name]: array.reshape(len(array), -1) for name, array in arrays.items()}


@dataclass(frozen=True, eq=False)
class NoiseSource:
    """All that it takes to make ``m`` noises again: a seed and a grid, and whichever arrays were ``given``."""

    m: int
    grid: Grid
    seed: int
    backend: str = "auto"
    given: Mapping[str, np.ndarray] = field(default_factory=dict)

    def wiener(self, paths: range) -> np.ndarray:
        """Return W at the saved times, with shape (paths, times, m)."""
        return self._record("W", self.grid, paths)

    def increments(self, quantity: str, paths: range) -> np.ndarray:
        """Return dW or I10 of every step, with shape (paths, steps, m), or I2, with shape (paths, steps, m, m)."""
        every = self.grid.saving_every_step()
        values = np.ascontiguousarray(self._record(quantity, every, paths)[:, 1:])
        return values.reshape(len(paths), -1, self.m, self.m) if quantity == "I2" else values

    def in_parts(self, depth: int, paths: range) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return all times, dW, I10 and the indices of the saved times, with each step halved ``depth`` times."""
        times, saved, parts = self.grid.times(), self.grid.saved_indices(), 2**depth
        if not depth:
            return times, self.increments("dW", paths), self.increments("I10", paths), saved
        process = _LeafRecorder(BrownianSampler(self.m, (), tuple(self.given)), "the noise", depth)
        values = self._simulated(process, self.grid.saving_every_step(), paths)[:, 1:]
        dW, I10 = np.moveaxis(values.reshape(len(paths), -1, 2, self.m), 2, 0)
        inner = times[:-1, None] + np.diff(times)[:, None] * (np.arange(parts) / parts)
        return np.append(inner, times[-1]), dW, I10, saved * parts

    def _record(self, quantity: str, grid: Grid, paths: range) -> np.ndarray:
        pairs = tuple((l, k) for l in range(self.m) for k in range(l + 1, self.m)) if quantity == "I2" else ()
        return self._simulated(_Recorder(BrownianSampler(self.m, pairs, tuple(self.given)), quantity), grid, paths)

    def _simulated(self, process: _Recorder, grid: Grid, paths: range) -> np.ndarray:
        given = given_streams({name: array[paths.start : paths.stop] for name, array in self.given.items()})
        run = Run(process, grid, np.empty(0), np.empty((1, 0)), self.seed, paths, self.backend, given=given)
        return simulate(ready(run, self.backend), process.quantity, "Use fewer paths or steps.").values
