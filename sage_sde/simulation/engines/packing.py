"""
Keep the living paths of a block in its first lanes, so that no tile is stepped for the sake of a few.

Between two calls of the kernel, each path that has ended changes places with a living one from the back. Its registers,
streams and memories go with it, and so does its index, which tells the kernel where its output belongs.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...codegen.jit import Library, compiler_lock
from ...codegen.llvm_text import Function, Module
from ...codegen.program import Program
from ...codegen.tiles import Tile, map_tile
from .kernel import INFINITY, Kernel

_BANKS = ("registers", "states", "memory")
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64)

#: The share of the paths that should end between two packings. Half of it is the share of lanes that idle.
_ENDING = 0.2

#: A packing costs about as much as a step of its paths, and its call as much as so many units of the kernel's cost.
_LEAST_STEPS, _LEAST_COST = 8, 2**20

#: The same for a kernel that is dear to resume.
_LEAST_DEAR_STEPS = 256


class Lanes:
    """
    Where the paths of a block are. The first ``living`` lanes hold all that have not ended.

    ``banks`` are the registers, states and memories of whole tiles. Once paths are packed, ``order`` holds the path in
    each lane, and ``steps`` is the time to the next packing.
    """

    order: np.ndarray | None = None

    def __init__(self, kernel: Kernel, banks: Sequence[np.ndarray], paths: int, step_cost: int) -> None:
        self._kernel, self._banks, self._paths, self._step_cost = kernel, banks, paths, step_cost
        self._size, self.living = paths + -paths % kernel.tile.lanes, paths
        self.steps = self._least_steps()

    def _least_steps(self) -> int:
        fewest = _LEAST_DEAR_STEPS if self._kernel.is_dear_to_resume else _LEAST_STEPS
        return max(fewest, _LEAST_COST // (self._step_cost * max(self.living, 1)))

    def pack_by(self, end_time: Program) -> None:
        """From now on, let a path count as ended if this program finds a finite time in its registers."""
        with compiler_lock:
            self._library = _library(end_time, self._kernel.tile, tuple(len(b) // self._size for b in self._banks))
            self._pack = _SIGNATURE(self._library.address("pack"))
        self.order = np.arange(self._paths, dtype=np.int64) if self.order is None else self.order
        self._times = np.empty(self._size)
        self._pointers = [array.ctypes.data for array in (*self._banks, self.order, self._times)]

    def pack(self, steps: int) -> None:
        """Pack the paths, which have taken so many steps since the last time."""
        before, self.living = self.living, self._pack(*self._pointers, self.living)
        foreseen = _ENDING * steps * before / max(before - self.living, 0.5)
        self.steps = max(self._least_steps(), int(min(foreseen, 2 * self.steps)))

    def read(self, key: int | range | str) -> np.ndarray:
        """Return a register, a range of them, or a memory by name, with a row for each path."""
        lanes = self._kernel.tile.lanes
        shape = self._size // lanes, -1, lanes
        if isinstance(key, (range, str)):
            bank, rows = (0, key) if isinstance(key, range) else (2, self._kernel.trace.memories[key])
            own = self._banks[bank].reshape(shape)[:, rows.start : rows.stop]
            return self._in_order(own.swapaxes(1, 2).copy().reshape(-1, len(rows)))
        return self._in_order(self._banks[0].reshape(shape)[:, key].flatten())

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        if self.living == self._paths:
            return values[: self._paths]
        ordered = np.empty_like(values[: self._paths])
        ordered[self.order] = values[: self._paths]
        return ordered


@lru_cache(maxsize=64)
def _library(end_time: Program, tile: Tile, rows: tuple[int, ...]) -> Library:
    """Compile ``pack``, which returns the number of living paths among the first ``count``."""
    pointers = dict.fromkeys((*_BANKS, "order", "times"), "ptr")
    function = Module().function("pack", pointers | {"count": "i64"}, "i64")
    with function.loop("%count", tile.lanes) as base:
        banks = {"registers": function.offset("%registers", base, rows[0])}
        map_tile(function, end_time, tile, banks, (), function.offset("%times", base))
    with function.carrying_loop("%count", 1, "i64", ["0"]) as (lane, living):
        living[0] = function.integer("add", living[0], function.let(f"zext i1 {_is_alive(function, lane)} to i64"))
    function.ending = f"ret i64 {living[0]}"
    is_any = function.integer("icmp sgt", living[0], 0)
    with function.when(is_any), function.carrying_loop(living[0], 1, "i64", ["%count"]) as (lane, back):
        back[0] = _fill_gap(function, lane, back[0], tile.lanes, rows)
    return Library(function.module)


def _is_alive(function: Function, lane: str) -> str:
    return function.let(f"fcmp uge double {function.load('double', '%times', lane)}, {INFINITY}")


def _fill_gap(function: Function, lane: str, back: str, lanes: int, rows: Sequence[int]) -> str:
    """If ``lane`` has ended, swap it with the last living lane before ``back``. Return where the search has got to."""
    has_ended, before = function.let(f"xor i1 {_is_alive(function, lane)}, true"), function.block
    with function.when(has_ended):
        with function.repeat(back) as turn:
            turn.value = function.integer("sub", turn.value, 1)
            turn.is_last = _is_alive(function, turn.value)
        for bank, count in zip((*_BANKS, "order"), (*rows, 1)):
            if count:
                places = [_place(function, f"%{bank}", each, lanes, count) for each in (lane, turn.value)]
                with function.loop(count * lanes, lanes) as row:
                    for word, place in zip([function.load("i64", place, row) for place in places], places[::-1]):
                        function.store("i64", word, place, row)
        swapped = function.block
    return function.let(f"phi i64 [{back}, %{before}], [{turn.value}, %{swapped}]")


def _place(function: Function, bank: str, lane: str, lanes: int, rows: int) -> str:
    """Return the first entry of a lane, counted through all tiles. ``lanes`` is a power of 2."""
    return function.offset(function.offset(bank, lane), function.integer("and", lane, -lanes), rows - 1)
