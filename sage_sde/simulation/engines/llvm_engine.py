"""The compiled back end: it lays out memory, and calls the kernel in pieces short enough to interrupt."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import Any

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.collector import collector_paused
from ...codegen.context import Context
from ...codegen.jit import compiler_lock
from ...codegen.numpy_source import evaluate
from ...codegen.seldom import MISSED, hasty
from ...codegen.tables import Table
from ...noise.fillers import PADDING
from ...noise.sobol_stream import header_address
from ...noise.streams import stream_key
from ...noise.xoshiro import STATE_SIZE
from ...schemes.contract import Vector
from ..grids.grid import Window
from .absorption import are_all_absorbed, exit_program, saved_after
from .carrying import carrier
from .kernel import Kernel
from .run import Process, Pulse, Run, require_hope
from .trace import Trace, trace
from .workspace import workspace

#: The work of one call, in the kernel's units of cost: some tens of milliseconds.
_CALL_COST = 2**29
_MAX_WINDOW = 2**14


@lru_cache(maxsize=2)
def _traced(process: Process, register_count: int, is_hasty: bool) -> Trace:
    """Scouts and pilots may need a run's step at another width."""
    with hasty(is_hasty):
        return trace(process, register_count)


@lru_cache(maxsize=128)
@collector_paused()
def _compile(process: Process, register_count: int, one_by_one: bool, is_hasty: bool) -> Kernel:
    with hasty(is_hasty):
        traced, exit_time = _traced(process, register_count, is_hasty), exit_program(process)
    if not traced.tables and not any(isinstance(line.data, Table) for line in traced.prepare.every_line()):
        return Kernel(traced, one_by_one, exit_time)
    sizes = len(traced.prepare.outputs), *traced.streams.items(), *traced.memories.items()
    known = _kernels_of_shape(traced.step, traced.observe, traced.series, sizes, one_by_one, exit_time)
    if not known:
        known.append(Kernel(traced, one_by_one, exit_time))
    kernel = copy.copy(known[0])
    kernel.trace = traced
    return kernel


@lru_cache(maxsize=32)
def _kernels_of_shape(*shape: object) -> list[Kernel]:
    """Return the place of the kernel that processes share if they differ only in the data of their tables."""
    return []


def kernel_for(run: Run, register_count: int) -> Kernel:
    """Return the kernel, compiled on first use. Parameters, times and initial values are its arguments."""
    with compiler_lock:
        kernel = _compile(carrier(run), register_count, run.one_by_one, True)
        return _compile(carrier(run), register_count, run.one_by_one, False) if kernel.has_missed else kernel


def tiled(memory: np.ndarray, values: list[np.ndarray], paths: int, lanes: int) -> np.ndarray:
    """Return the registers with the axes (tile, register, lane). Spare lanes repeat the last path."""
    registers = memory.reshape(-1, len(values), lanes)
    for index, value in enumerate(values):
        is_shared = np.size(value) == 1
        registers[:, index] = value if is_shared else np.pad(value, (0, -paths % lanes), "edge").reshape(-1, lanes)
    return registers


#: The blocks of a run share this table, which a grid with many breaks makes as dear as a block itself.
_latest_hoisted: list[tuple[Any, ...]] = [(None, None, None)]


def hoisted_values(kernel: Kernel, run: Run) -> np.ndarray:
    """Return what depends on the parameters, the step size and the piece alone, a row for each segment."""
    (grid, key, known), own = _latest_hoisted[0], (kernel.trace.prepare, run.p.tobytes())
    if grid is run.grid and key == own:
        return known
    lengths = run.grid.lengths
    steps = [column if len(lengths) > 1 else column[0] for column in (lengths, *run.grid.pieces)]
    table = np.empty((len(lengths), len(kernel.trace.prepare.outputs)))
    with np.errstate(all="ignore"):
        values = evaluate(kernel.trace.prepare, p=run.p, h=steps)
    for index, value in enumerate(values):
        table[:, index] = value
    _latest_hoisted[0] = run.grid, own, table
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
    first_registers = run.first_registers()
    kernel = kernel_for(run, len(first_registers))
    grid, paths, lanes, series = run.grid, len(run.paths), kernel.tile.lanes, kernel.trace.series
    terms = series.terms(grid.h, grid.span) if series else 0
    tiles = -(-paths // lanes)
    per_tile = len(first_registers), len(kernel.sources) * STATE_SIZE, kernel.trace.memory_rows
    shared = kernel.work_rows, kernel.scratch_rows, terms * series.normals + PADDING if series else 0
    memory = workspace([rows * lanes for rows in (*(tiles * rows for rows in per_tile), *shared)])
    registers = tiled(memory[0], first_registers, paths, lanes)
    memory[2].fill(0.0)

    def look() -> None:
        pulse(0)
        require_hope(run.process, current())

    context = Context(kernel.trace.tables, look) if kernel.needs_context else None
    arrays = [*memory, out, hoisted_values(kernel, run), stream_sources(kernel, run), context.words if context else out]
    pointers = [array.ctypes.data for array in arrays]
    cost = (kernel.usual_cost + terms * kernel.term_cost) * tiles * max(lanes, 4)
    size = max(1, min(_MAX_WINDOW, _CALL_COST // cost))

    def call(first: int, window: Window) -> None:
        where = (array.ctypes.data for array in window)
        kernel.call(*pointers, *where, run.paths[0], paths, first, len(window.times) - 1, out[0].size, terms)
        if context:
            context.raise_if_stopped()

    def read(key: int | str) -> np.ndarray:
        if not isinstance(key, str):
            return registers[:, key].flatten()[:paths]
        rows = kernel.trace.memories[key]
        own = memory[2].reshape(tiles, -1, lanes)[:, rows.start : rows.stop]
        return own.swapaxes(1, 2).copy().reshape(-1, len(rows))[:paths]

    def current() -> Vector:
        return Lazy(read)

    for first in range(0, grid.steps, size):
        last = min(first + size, grid.steps)
        call(first, grid.window(first, last))
        if MISSED in kernel.trace.memories and read(MISSED).any():
            kernel.has_missed = True
            pulse(-paths * first)
            return simulate(run, out, pulse)
        pulse(paths * (last - first))
        if kernel.exit_time and last < grid.steps and are_all_absorbed(run.process, current()):
            for window in saved_after(grid, last, size):
                call(last, window)
                pulse(0)
            pulse(paths * (grid.steps - last))
            break
    return current()
