"""The NumPy back end: a process runs as it is written, on arrays over the paths."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...codegen.loops import each_round
from ...codegen.memory import ArrayMemory
from ...noise.sobol_stream import SobolNumbers
from ...noise.streams import AREA_SERIES, SOBOL, Numbers, Series, Stream, sum_of_terms
from ...schemes.contract import Clock, Piece, Vector
from ..grids.grid import Grid
from .absorption import are_all_absorbed, saved_after
from .carrying import carrier
from .run import Pulse, Run

#: Numbers made at once: enough to spread NumPy's cost per call, few enough to stay in cache.
_NOISE_BLOCK = 65536
_WINDOW = 4096

#: So many steps pass between two looks at whether any path is left.
_STEPS_PER_LOOK = 8

#: The paths that are stepped together. More would leave the cache, and fewer pay NumPy's cost per call too often.
_MAX_PATHS = 8192

#: Paths times operations. About one operation in six holds an array at the same time; but a step that may be halved
#: also keeps the noise of its halves, and an implicit one its Jacobian.
_MAX_VALUES, _MAX_VALUES_IF_HALVED = 2**25, 2**22


class _ArrayDraws:
    def __init__(self, run: Run) -> None:
        self._run, self.step = run, 0
        self._streams = Lazy(lambda stream: Numbers(run.seed, stream, run.paths))
        if run.quasi and run.quasi.m:
            self._streams[SOBOL] = SobolNumbers(run.quasi.recipe(run.grid), run.seed, run.paths)
        self._blocks: dict[Stream, tuple[range, np.ndarray]] = {}
        self.memories: dict[str, ArrayMemory] = {}

    def take(self, stream: Stream, count: int) -> Vector:
        first = self.step * count
        return Lazy(lambda index: self._number(stream, first, count, index))

    def summed(self, series: Series) -> Sequence[Value]:
        terms = series.terms(self._run.grid.h, self._run.grid.span)
        return sum_of_terms(series, self.take(AREA_SERIES, terms * series.normals), terms)

    def memory(self, name: str, size: int) -> ArrayMemory:
        if name not in self.memories:
            self.memories[name] = ArrayMemory(len(self._run.paths), size)
        return self.memories[name]

    def _number(self, stream: Stream, first: int, count: int, index: int) -> np.ndarray:
        run = self._run
        if stream.law == "given":
            return run.given[stream][:, first + index]
        if stream not in self._blocks or first + index not in self._blocks[stream][0]:
            steps = min(max(1, _NOISE_BLOCK // (count * len(run.paths))), run.grid.steps - self.step)
            numbers = range(first, first + steps * count)
            self._blocks[stream] = numbers, self._streams[stream].take(len(numbers))
        numbers, block = self._blocks[stream]
        return block[first + index - numbers.start]


def part_size(run: Run) -> int:
    """Return the paths that are stepped together. The parts of a run are about equal."""
    room = _MAX_VALUES_IF_HALVED if _halves(run.process) else _MAX_VALUES
    most, paths = max(16, min(_MAX_PATHS, room // run.process.cost)), len(run.paths)
    return math.ceil(paths / math.ceil(paths / most))


def _halves(process: Any) -> bool:
    """Ask a process, or the one that it wraps."""
    inner = (getattr(process, name) for name in ("process", "level", "walker") if hasattr(process, name))
    return getattr(process, "halves", False) is True or any(map(_halves, inner))


def simulate(run: Run, out: np.ndarray, pulse: Pulse) -> Vector:
    """Fill ``out``, and return the last registers, and memories by name."""
    size = part_size(run)
    starts = range(0, len(run.paths), size)
    with np.errstate(all="ignore"), each_round(lambda: pulse(0)):
        parts = [_simulate_part(run.part(start, start + size), out[start : start + size], pulse) for start in starts]
    return Lazy(lambda index: np.concatenate([registers[index] for registers in parts]))


def _length_and_piece(grid: Grid, row: int) -> tuple[Value, Value, Piece]:
    h = grid.lengths[row]
    return h, np.sqrt(h), Piece(*(column[row] for column in grid.pieces))


def _simulate_part(run: Run, out: np.ndarray, pulse: Pulse) -> dict[int | str, np.ndarray]:
    process, grid, draws = carrier(run), run.grid, _ArrayDraws(run)
    registers = run.first_registers()

    def record(slot: int, t: float) -> None:
        if slot >= 0:
            for index, value in enumerate(process.observe(registers, t, run.p)):
                out[:, slot, index] = value

    def steps() -> Iterator[tuple[Clock, int]]:
        for first in range(0, grid.steps, _WINDOW):
            times, rows, slots = grid.window(first, min(first + _WINDOW, grid.steps))
            record(slots[0], times[0])
            lengths = Lazy(partial(_length_and_piece, grid))
            for t, end, row, slot in zip(times, times[1:], rows.tolist(), slots[1:].tolist()):
                yield Clock(t, end, *lengths[row]), slot

    for done, (clock, slot) in enumerate(steps()):
        if done % _STEPS_PER_LOOK == 0 and are_all_absorbed(process, registers):
            for window in saved_after(grid, done, _WINDOW):
                for later, t in zip(window.slots, window.times):
                    record(later, t)
                pulse(0)
            pulse(len(out) * (grid.steps - done))
            break
        draws.step = done
        registers = process.step(registers, clock, draws, run.p)
        record(slot, clock.end)
        pulse(len(out))
    last: dict[int | str, np.ndarray] = {name: memory.values for name, memory in draws.memories.items()}
    return last | {index: np.broadcast_to(register, len(out)) for index, register in enumerate(registers)}
