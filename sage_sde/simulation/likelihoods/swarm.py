"""Particles in the registers of a compiled kernel, which stop at each saved time and may be resampled there."""

from __future__ import annotations

import ctypes
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.context import Context
from ...codegen.hasty import MISSED
from ...codegen.jit import Library, compiler_lock
from ...codegen.llvm_text import Module
from ...noise.fillers import PADDING
from ...noise.xoshiro import STATE_SIZE
from ..engines.llvm_engine import hoisted_values, kernel_for, stream_sources, tiled
from ..engines.run import Run, require_hope
from ..engines.workspace import workspace
from ..stepping.walker import Walker

#: The registers that tell where a path is. The others of a model with firings hold what it has drawn of its future.
_PRESENT = ("x", "exit_time", "blow_up", "levels", "passed", "due", "rest", "trouble")

_INHERIT = {"old": "ptr", "new": "ptr", "ancestors": "ptr", "count": "i64"}


class KernelChanged(Exception):
    """The kernel lacked a branch that a particle needed. A new swarm gets the whole one."""


class Swarm:
    """The paths of a run, whose first saved time is its start. This thread must run no other until it is done."""

    def __init__(self, run: Run) -> None:
        assert isinstance(run.process, Walker)
        self._run, self._walker, first = run, run.process, run.first_registers()
        kernel = self._kernel = kernel_for(replace(run, one_by_one=False), len(first))
        paths, lanes, series = len(run.paths), kernel.tile.lanes, kernel.trace.series
        self._terms = series.terms(run.grid.h, run.grid.span) if series else 0
        own = len(first), len(kernel.sources) * STATE_SIZE, kernel.trace.memory_rows
        shared = kernel.work_rows, kernel.scratch_rows, self._terms * series.normals + PADDING if series else 0
        memory = workspace([rows * lanes for rows in (*(-(-paths // lanes) * rows for rows in own), *shared)])
        self._registers, self._memory = tiled(memory[0], first, paths, lanes), memory[2]
        self._memory.fill(0.0)
        self._heirs = np.empty_like(self._registers)
        with compiler_lock:
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
            self._copier = _library(len(first), lanes)
            self._inherit = signature(self._copier.address("inherit"))
        self.x = np.empty((paths, run.process.outputs))
        self._context = Context(kernel.trace.tables, self._require_hope)
        self._arrays = [*memory, self.x, hoisted_values(kernel, run), stream_sources(kernel, run), self._context.words]
        self._pointers = [array.ctypes.data for array in self._arrays]
        self._window, self._stops = run.grid.window(0, run.grid.steps), iter(run.grid.saved_indices()[1:].tolist())
        self._window.slots.fill(-1)
        self._addresses, self._point = [array.ctypes.data for array in self._window], 0

    def _register(self, place: int) -> np.ndarray:
        return self._registers[:, place].ravel()[: len(self.x)]

    def _require_hope(self) -> None:
        require_hope(self._walker, Lazy(self._register))

    def advance(self) -> np.ndarray:
        """Go to the next saved time, and return the states there, with a row for each particle."""
        first, last, slots = self._point, next(self._stops), self._window.slots
        slots[first], slots[last], self._point = -1, 0, last
        window = [address + 8 * first for address in self._addresses]
        self._kernel.call(*self._pointers, *window, 0, len(self.x), first, last - first, self.x.shape[1], self._terms)
        self._context.raise_if_stopped()
        if rows := self._kernel.trace.memories.get(MISSED):
            tiles, _, lanes = self._registers.shape
            if self._memory.reshape(tiles, -1, lanes)[:, rows.start].any():
                self._kernel.has_missed = True
                raise KernelChanged
        if self._walker.system.firings:
            self._require_hope()
        return self.x

    def finish(self) -> np.ndarray:
        """Go to the end, and return the states there."""
        while self._point < self._run.grid.steps:
            self.advance()
        return self.x

    def resample(self, ancestors: np.ndarray) -> None:
        """Let each particle take the place of its ancestor, with a future of its own."""
        registers, walker = self._registers, self._walker
        self._inherit(self._pointers[0], self._heirs.ctypes.data, ancestors.ctypes.data, len(self.x))
        registers[:] = self._heirs
        if walker.system.firings:
            with np.errstate(all="ignore"):
                x = [registers[:, place] for place in walker.layout.places["x"]]
                fresh = walker.start(self._window.times[self._point], x, self._run.p)
            for name, places in walker.layout.places.items():
                for place in () if name in _PRESENT else places:
                    registers[:, place] = fresh[place]
            self._memory.fill(0.0)


@lru_cache(maxsize=64)
def _library(rows: int, lanes: int) -> Library:
    """Compile the copying of each ancestor's registers. ``lanes`` is a power of 2; spare ones repeat the last."""
    function = Module().function("inherit", _INHERIT)
    last = function.integer("sub", "%count", 1)
    size = function.integer("and", function.integer("add", last, lanes), -lanes)

    def place(registers: str, particle: str) -> str:
        first = function.integer("and", particle, -lanes)
        return function.offset(function.offset(registers, particle), first, rows - 1)

    with function.loop(size) as n:
        ancestor = function.load("i64", "%ancestors", function.integer("min", n, last))
        old, new = place("%old", ancestor), place("%new", n)
        for row in range(rows):
            function.store("double", function.load("double", old, row * lanes), new, row * lanes)
    return Library(function.module)
