"""The compiled back end: it lays out memory, and calls the kernel in pieces short enough to interrupt."""

from __future__ import annotations

import copy
import math
from functools import lru_cache

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.collector import collector_paused
from ...codegen.context import Context
from ...codegen.drafts import Outgrown
from ...codegen.hasty import MISSED, hasty
from ...codegen.jit import compiler_lock
from ...codegen.numpy_source import evaluate
from ...codegen.phases import long_loops
from ...codegen.program import Program
from ...codegen.tables import Table
from ...noise.fillers import PADDING
from ...noise.sobol_stream import header_address
from ...noise.streams import WIENER, stream_key
from ...noise.xoshiro import STATE_SIZE
from ...schemes.contract import Vector
from ..grids.grid import Grid, Window
from .absorption import are_all_absorbed, exit_program, saved_after
from .blow_ups import end_program
from .carrying import carrier
from .kernel import Kernel
from .packing import Lanes
from .pooled_kernel import PooledKernel
from .run import Process, Pulse, Run, require_hope
from .trace import Trace, trace
from .workspace import workspace

#: The work of one call, in the kernel's units of cost: some tens of milliseconds.
_CALL_COST = 2**29
_MAX_WINDOW = 2**14

#: Paths that have ended look at no more than so many points for each one that is saved.
_SPARSE = 16

#: Paths that blow up are looked for after so many steps, and each time that the steps have grown by this factor.
_FIRST_LOOK, _LOOK_GROWTH = 256, 8


@lru_cache(maxsize=2)
def _traced(process: Process, register_count: int, is_hasty: bool, with_strips: bool = True) -> Trace:
    """Scouts and pilots may need a run's step at another width."""
    with hasty(is_hasty):
        return trace(process, register_count, with_strips)


@lru_cache(maxsize=128)
@collector_paused()
def _compile(process: Process, register_count: int, one_by_one: bool, is_hasty: bool) -> Kernel:
    with hasty(is_hasty):
        traced, exit_time = _traced(process, register_count, is_hasty), exit_program(process)
    kind = PooledKernel if long_loops(traced.step) and not one_by_one else Kernel
    if not traced.tables and not any(isinstance(line.data, Table) for line in traced.prepare.every_line()):
        return kind(traced, one_by_one, exit_time)
    sizes = len(traced.prepare.outputs), *traced.streams.items(), *traced.memories.items()
    known = _kernels_of_shape(traced.step, traced.strips, traced.observe, traced.series, sizes, one_by_one, exit_time)
    if not known:
        known.append(kind(traced, one_by_one, exit_time))
    kernel = copy.copy(known[0])
    kernel.trace = traced
    return kernel


@lru_cache(maxsize=32)
def _kernels_of_shape(*shape: object) -> list[Kernel]:
    """Return the place of the kernel that processes share if they differ only in the data of their tables."""
    return []


def kernel_for(run: Run, register_count: int) -> Kernel:
    """Return the kernel, written on first use. Parameters, times and initial values are its arguments."""
    with compiler_lock:
        kernel = _compile(carrier(run), register_count, run.one_by_one, True)
        return _compile(carrier(run), register_count, run.one_by_one, False) if kernel.has_missed else kernel


def compiled_for(run: Run, register_count: int) -> Kernel:
    """Return the kernel, compiled with the care that the length of the run deserves."""
    kernel = kernel_for(run, register_count)
    # One path of exact reactions takes three times as long in a draft, and no count foretells its firings.
    is_chain = run.one_by_one and WIENER not in kernel.trace.streams and "loop" in kernel.trace.step.counts
    kernel.code.prepare(math.inf if is_chain else kernel.usual_cost * max(len(run.paths), 4) * run.grid.steps)
    return kernel


def tiled(memory: np.ndarray, values: list[np.ndarray], paths: int, lanes: int) -> np.ndarray:
    """Return the registers with the axes (tile, register, lane). Spare lanes repeat the last path."""
    registers = memory.reshape(-1, len(values), lanes)
    shared = [value if type(value) is not np.ndarray else value.item() if value.size == 1 else None for value in values]
    if None not in shared:
        registers[:] = np.array(shared, float)[:, None]
        return registers
    for index, (value, own) in enumerate(zip(values, shared)):
        registers[:, index] = _padded(value, -paths % lanes).reshape(-1, lanes) if own is None else own
    return registers


def _padded(column: np.ndarray, spare: int) -> np.ndarray:
    return np.concatenate([column, column[-1:].repeat(spare)]) if spare else column


def hoisted_values(kernel: Kernel, run: Run) -> np.ndarray:
    """Return what depends on the parameters, the step size and the piece alone, a row for each segment."""
    return _hoisted(kernel.trace.prepare, run.grid, np.asarray(run.p, float).tobytes())


@lru_cache(maxsize=2)
def _hoisted(prepare: Program, grid: Grid, p: bytes) -> np.ndarray:
    """The blocks of a run share this table, which a grid with many breaks makes as dear as a block itself."""
    lengths = grid.lengths
    steps = [column if len(lengths) > 1 else column[0] for column in (lengths, *grid.pieces)]
    table = np.empty((len(lengths), len(prepare.outputs)))
    with np.errstate(all="ignore"):
        values = evaluate(prepare, p=np.frombuffer(p), h=steps)
    for index, value in enumerate(values):
        table[:, index] = value
    return table


def stream_sources(kernel: Kernel, run: Run) -> np.ndarray:
    sources = np.zeros((len(kernel.sources), STATE_SIZE), dtype=np.uint64)
    for row, stream in zip(sources, kernel.sources):
        if stream.law == "given":
            array = run.given[stream]
            _require_layout(array, (len(run.paths), run.grid.steps * kernel.trace.streams[stream]))
            row[:] = array.ctypes.data, array.shape[1], run.paths[0], run.paths[-1]
        elif run.quasi and stream.law == "sobol":
            row[0] = header_address(run.quasi.recipe(run.grid), run.seed, run.paths, kernel.tile.lanes)
        else:
            row[:] = stream_key(run.seed, stream)
    return sources


def _require_layout(array: np.ndarray, shape: tuple[int, ...]) -> None:
    """The last line of defence: the kernel trusts its pointers."""
    if array.shape != shape or array.dtype != np.float64 or not array.flags.c_contiguous:
        raise RuntimeError(f"the kernel needs contiguous doubles of shape {shape}, not {array.shape}")


def simulate(run: Run, out: np.ndarray, pulse: Pulse) -> Vector:
    """Fill ``out``, and return the last registers, and memories by name. Read them before this thread runs again."""
    _require_layout(out, run.shape)
    block, grid, paths, point = _Block(run, out, pulse), run.grid, len(run.paths), 0
    while point < grid.steps and not block.has_ended():
        first, point = point, min(point + block.window_size(block.lanes.living), grid.steps)
        if not block.passes(first, grid.window(first, point)):
            pulse(-paths * first)
            return simulate(run, out, pulse)
        pulse(paths * (point - first))
    if point < grid.steps:
        for window in saved_after(grid, point, block.window_size(paths)):
            block.call(point, [array.ctypes.data for array in window], len(window.times) - 1, paths)
            pulse(0)
        pulse(paths * (grid.steps - point))
    return Lazy(block.lanes.read)


class _Block:
    """The paths of a run in the memory of its kernel."""

    def __init__(self, run: Run, out: np.ndarray, pulse: Pulse) -> None:
        first = run.first_registers()
        kernel = self.kernel = compiled_for(run, len(first))
        paths, lanes, series = len(run.paths), kernel.tile.lanes, kernel.trace.series
        terms = series.terms(run.grid.h, run.grid.span) if series else 0
        own = len(first), len(kernel.sources) * STATE_SIZE, kernel.trace.memory_rows
        shared = kernel.work_rows, kernel.scratch_rows, terms * series.normals + PADDING if series else 0
        memory = workspace([rows * lanes for rows in (*(-(-paths // lanes) * rows for rows in own), *shared)])
        memory[2].fill(0.0)
        self._run, self._paths, self._has_begun = run, paths, False
        self._cost, self._sizes = kernel.usual_cost + terms * kernel.term_cost, (out[0].size, terms)
        tiled(memory[0], first, paths, lanes)
        self.lanes = Lanes(kernel, memory[:3], paths, self._cost)
        if kernel.end_time and paths > lanes:
            self.lanes.pack_by(kernel.end_time)
        self._next_look = _FIRST_LOOK if run.grid.steps >= 4 * _FIRST_LOOK and paths >= lanes > 1 else run.grid.steps
        read, code = self.lanes.read, kernel.code

        def look() -> None:
            pulse(0)
            require_hope(run.process, Lazy(read))
            code.leave_if_outgrown()

        self._context = Context(kernel.trace.tables, look) if kernel.needs_context else None
        words = self._context.words if self._context else out
        self._arrays = [*memory, out, hoisted_values(kernel, run), stream_sources(kernel, run), words]
        self._pointers = [array.ctypes.data for array in self._arrays]

    def has_ended(self) -> bool:
        """Tell whether the kernel has been called, and no path has a step left to take."""
        if self.lanes.order is not None or not (self._has_begun and self.kernel.end_time):
            return not self.lanes.living
        return are_all_absorbed(self._run.process, Lazy(self.lanes.read))

    def window_size(self, paths: int) -> int:
        """Return the steps that so many paths may take before Python has to look."""
        lanes = self.kernel.tile.lanes
        return max(1, min(_MAX_WINDOW, _CALL_COST // (self._cost * -(-paths // lanes) * max(lanes, 4))))

    def call(self, first: int, window: list[int], steps: int, paths: int) -> None:
        """Take the first lanes through some steps from the point ``first`` on, given the addresses of a window."""
        integers = self._run.paths[0], paths, first, steps, *self._sizes
        order = None if self.lanes.order is None else self.lanes.order.ctypes.data
        self.kernel.call(*self._pointers, *window, *integers, order=order)
        self._has_begun = True
        if self._context:
            self._context.raise_if_stopped()

    def passes(self, first: int, window: Window) -> bool:
        """Go through a window. Return false if the block has to begin again, with a better kernel."""
        try:
            self.advance(first, window)
        except Outgrown:
            return False
        if MISSED in self.kernel.trace.memories and self.lanes.read(MISSED).any():
            self.kernel.has_missed = True
            return False
        return True

    def advance(self, first: int, window: Window) -> None:
        """Go through a window. Paths that have ended are called only where something is saved."""
        lanes, size, done = self.lanes, len(window.times) - 1, 0
        addresses = [array.ctypes.data for array in window]
        while done < size:
            steps, paths = min(size, self._next_look - first) - done, self._paths
            if lanes.order is not None:
                steps = min(steps, lanes.steps) if lanes.living > self.kernel.tile.lanes else steps
                steps, saves = _stretch(window.slots[done + 1 : done + 1 + steps])
                paths = paths if saves else lanes.living
            if paths:
                self.call(first + done, [address + 8 * done for address in addresses], steps, paths)
            done += steps
            if first + done == self._next_look < self._run.grid.steps:
                self._look_for_blow_ups()
            if lanes.order is not None and lanes.living and first + done < self._run.grid.steps:
                lanes.pack(steps)

    def _look_for_blow_ups(self) -> None:
        process, steps = self._run.process, self._run.grid.steps
        has_found = np.any(process.fate(Lazy(self.lanes.read))[0] < math.inf)
        self._next_look = steps if has_found else min(steps, _LOOK_GROWTH * self._next_look)
        if has_found and (end_time := end_program(process, self._whole_step())):
            self.lanes.pack_by(end_time)

    def _whole_step(self) -> Program:
        """Return a step in which NaN can be followed from state to state."""
        traced = self.kernel.trace
        with compiler_lock:
            return (
                _traced(carrier(self._run), len(traced.step.outputs), True, False) if traced.strips else traced
            ).step


def _stretch(slots: np.ndarray) -> tuple[int, bool]:
    """Return how many of the steps to these slots to take at once, and whether they save. If so, they save often."""
    (saved,) = (slots >= 0).nonzero()
    if not len(saved):
        return len(slots), False
    return (int(saved[0]), False) if saved[0] >= _SPARSE else (min(len(slots), _SPARSE * len(saved)), True)
