"""Cut a run into blocks of paths, simulate them, and gather the results."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arguments import choice
from ...schemes.contract import Vector
from ..engines import llvm_engine, numpy_engine
from ..engines.absorption import exit_program
from ..engines.lifetimes import lived_steps
from ..engines.run import Pulse, Run, require_hope
from ..stepping.tally import cause_of_halt, steps_taken
from ..stepping.walker import Walker
from .causes import cause_in_model, cause_of_loss, loss
from .memory import require_memory
from .progress import Progress
from .workers import Workers, fall_back

#: With fewer paths than this, most lanes of a tile would idle.
_MIN_PATHS_FOR_LANES = 10

# The work of a block, in paths times steps times ``Process.cost``: from a few to tens of milliseconds.
_MIN_BLOCK_WORK, _MAX_BLOCK_WORK = 2**26, 2**28
_MAX_BLOCK_PATHS, _MAX_BLOCK_VALUES, _TILE = 2**16, 2**20, 32

# Many blocks keep many workers evenly busy, but each costs some tenths of a millisecond of Python.
_BLOCKS, _BLOCKS_PER_THREAD = 64, 8

#: Paths that end, halve their steps or fire hand their lanes to others of their block, which should have this many.
_MIN_UNEVEN_BLOCK = 1024


class BlowUps(NamedTuple):
    """How many paths left the finite numbers, and when the first did."""

    paths: int = 0
    first_time: float = math.inf
    cause: str = ""

    def merged(self, other: BlowUps) -> BlowUps:
        """Return the tally of both."""
        return BlowUps(self.paths + other.paths, min(self.first_time, other.first_time), self.cause or other.cause)

    def describe(self, total: int) -> str:
        """Return the cause and the mend, as a message."""
        if self.cause:
            return loss(self.paths, total, self.first_time, self.cause)
        return (
            f"{self.paths:,} of {total:,} paths blew up (became infinite or NaN), "
            f"the first at t = {self.first_time:.6g}. Take smaller steps; or, if a coefficient is undefined somewhere "
            "(a root or logarithm of a negative number, "
            "a covariance that is not positive semidefinite), give the model a domain"
        )


class Paths(NamedTuple):
    """
    Simulated paths: what was saved, with shape (paths, times, values), and how each path ended.

    ``fallback`` says why they could not be compiled, if they should have been. ``overshoot``, with a row for each
    path, is how far its hidden state ended beyond the clamps, if there are any. ``steps`` counts adaptive steps.
    """

    values: np.ndarray
    exit_time: np.ndarray
    blow_ups: BlowUps
    fallback: str = ""
    overshoot: np.ndarray | None = None
    steps: np.ndarray | None = None


def ready(run: Run, backend: Any) -> Run:
    """Return ``run`` with its back end chosen and, on the calling thread, its kernel compiled."""
    backend = choice(backend, "backend", ("auto", "llvm", "numpy"))
    run = replace(
        run,
        backend="numpy" if backend == "numpy" else "llvm",
        one_by_one=len(run.paths) < _MIN_PATHS_FOR_LANES,
    )
    if fault := _fault_in_compiling(run):
        fall_back(backend, "here", fault)
        return replace(run, backend="numpy")
    return run


def _fault_in_compiling(run: Run) -> str:
    """Compile the kernel, if one is wanted, and return why that failed, if it did."""
    try:
        if run.backend == "llvm":
            llvm_engine.compiled_for(run, _register_count(run))
    except (ImportError, OSError) as error:
        return str(error) or type(error).__name__
    return ""


def _register_count(run: Run) -> int:
    if type(run.process) is Walker and not run.quasi:
        return run.process.layout.size + len(run.own)
    return len(run.part(0, 1).first_registers())


def block_size(run: Run, blocks: int = _BLOCKS) -> int:
    """
    Return the paths in a block: enough for about that many ``blocks``, within limits of work and memory.

    Where sums are merged block by block, this must not depend on the workers.
    """
    paths, times, outputs = run.shape
    work = lived_steps(run, lambda scouts, pulse: simulate_block(scouts, None, pulse).exit_time) * run.process.cost
    size = min(max(paths // blocks, _MIN_BLOCK_WORK // work), _MAX_BLOCK_WORK // work)
    has_loops = isinstance(run.process, Walker) and (run.process.halves or run.process.system.firings)
    if size < _MIN_UNEVEN_BLOCK and (has_loops or exit_program(run.process)):
        size = max(size, min(_MIN_UNEVEN_BLOCK, paths // blocks))
    size = min(size, _MAX_BLOCK_PATHS, _MAX_BLOCK_VALUES // (times * outputs + run.x0.shape[1]))
    if isinstance(run.process, Walker) and run.process.halves:  # each path keeps up to 50 halves of its noise
        size = min(size, _MAX_BLOCK_VALUES // (25 * run.process.sampler.m + 1))
    unit = 1 if run.one_by_one else _TILE
    return max(unit, size - size % unit)


def summed_block_size(run: Run, *, is_sketched: bool) -> int:
    """Blocks with firings are dear to start, so they are fewer. The quantiles of a seed depend on the blocks."""
    has_firings = isinstance(run.process, Walker) and bool(run.process.system.firings)
    size = block_size(run, _BLOCKS // 4 if has_firings and not is_sketched else _BLOCKS)
    return size if is_sketched else _widened(run, size, holds_values=True)


def _widened(run: Run, size: int, *, holds_values: bool) -> int:
    """NumPy pays for each call, however short its arrays, so its blocks are as wide as their own memory allows."""
    if run.backend != "numpy":
        return size
    paths, times, outputs = run.shape
    room = _MAX_BLOCK_VALUES // (times * outputs + run.x0.shape[1]) if holds_values else paths
    return max(size, min(numpy_engine.part_size(run), room))


def simulate_block(run: Run, out: np.ndarray | None, pulse: Pulse) -> Paths:
    """Simulate all paths of ``run`` here and now, into ``out`` if it is given."""
    if simulated := getattr(run, "simulated", None):  # a bundle of runs, for derivatives
        return simulated(pulse)
    run, values = run.drawn(), np.empty(run.shape) if out is None else out
    engine, fallback = llvm_engine if run.backend == "llvm" else numpy_engine, ""
    try:
        registers = engine.simulate(run, values, pulse)
    except (ImportError, OSError):
        if not (fallback := _fault_in_compiling(run)):  # a worker may lack the compiler that the caller has
            raise
        registers = numpy_engine.simulate(run, values, pulse)
    require_hope(run.process, registers)
    blow_up, exit_time = run.process.fate(registers)
    first = float(np.minimum.reduce(blow_up, axis=None))
    count = int(np.count_nonzero(blow_up < math.inf)) if first < math.inf else 0
    blow_ups = BlowUps(count, first, cause_of_loss(run.process, registers) or cause_of_halt(registers) if count else "")
    if count and not blow_ups.cause:
        blow_ups = blow_ups._replace(cause=cause_in_model(run, int(np.argmin(blow_up)), first))
    ends = _overshoot(run, registers), _steps(run, registers)
    return Paths(values, np.full(len(values), exit_time), blow_ups, fallback, *ends)


def _steps(run: Run, registers: Vector) -> np.ndarray | None:
    if type(run.process) is Walker and not run.process.halves:
        return None
    return getattr(run.process, "rounds", steps_taken)(registers)


def _overshoot(run: Run, registers: Vector) -> np.ndarray | None:
    if not (isinstance(run.process, Walker) and run.process.can_overshoot):
        return None
    with np.errstate(all="ignore"):
        columns = run.process.overshoot(registers, run.parameters)
    return None if columns is None else np.nan_to_num(np.transpose(columns), posinf=0.0, neginf=0.0)


def simulate(run: Run, what: str, alternatives: str, workers: Workers | None = None) -> Paths:
    """Return all paths of ``run``. ``what`` and ``alternatives`` word the refusal of too large a result."""
    paths, times, outputs = run.shape
    require_memory(run.shape if times * outputs > 8 else (paths, times * outputs + 1), what, alternatives)
    workers = workers or Workers(None, None, Progress(False))
    values, exit_time, blow_ups = np.empty(run.shape), np.empty(paths), BlowUps()
    overshoot: np.ndarray | None = None
    is_uneven = getattr(run.process, "tuning_at", None) is not None or hasattr(run.process, "rounds")
    steps = np.zeros(paths, np.int64) if is_uneven else None
    is_local = workers.executor is None
    size = block_size(run, _BLOCKS_PER_THREAD * workers.threads if is_local else _BLOCKS)
    size = _widened(run, size, holds_values=not is_local)
    blocks = [slice(start, min(start + size, paths)) for start in range(0, paths, size)]
    tasks = (
        (
            partial(simulate_block, run.part(b.start, b.stop), values[b] if is_local else None),
            (b.stop - b.start) * run.grid.steps,
        )
        for b in blocks
    )
    workers.progress.total += paths * run.grid.steps
    with workers.results(tasks, len(blocks), heavy=times > 16) as results:
        for block, result in zip(blocks, results):
            workers.report_fallback(result.fallback)
            if not is_local:
                values[block] = result.values
            exit_time[block] = result.exit_time
            blow_ups = blow_ups.merged(result.blow_ups)
            if steps is not None and result.steps is not None:
                steps[block] = result.steps
            if result.overshoot is not None and result.overshoot.any():
                overshoot = np.zeros((paths, outputs)) if overshoot is None else overshoot
                overshoot[block] = result.overshoot
    return Paths(values, exit_time, blow_ups, overshoot=overshoot, steps=steps)
