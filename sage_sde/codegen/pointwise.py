"""Compile a function of a state, to apply it to many states at a time."""

from __future__ import annotations

import ctypes
from functools import lru_cache
from typing import Any

import numpy as np

from .arithmetic import to_bits
from .context import Context
from .graph import Graph, Value
from .jit import Library, compiler_lock, host
from .llvm_text import Function, Module
from .numpy_source import evaluate
from .operations import REAL, WORD
from .program import Instruction, Program, hoist
from .splines import with_tables
from .tables import Table
from .tiles import Tile, map_tile

LANES, _POINTERS = 32, ("tile", "out", "scratch", "context", "states", "hoisted")


def aligned_zeros(rows: int, size: int) -> np.ndarray:
    """Return an array that starts at a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * size + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: rows * size].reshape(rows, size)


class _Compiled:
    def __init__(self, program: Program, bank: str) -> None:
        shared = {name for name, _ in program.inputs} - {bank}
        self.prepare, (rest,) = hoist([with_tables(_reading_doubles(program))], shared, "hoisted")
        self.tables = tuple(dict.fromkeys(line.data for line in rest.every_line() if isinstance(line.data, Table)))
        rest = rest.with_numbers({table: float(n) for n, table in enumerate(self.tables)})
        self.columns, module = 1 + max(rest.reads(bank), default=0), Module()
        function = module.function("apply", dict.fromkeys(_POINTERS, "ptr") | {"count": "i64", "stride": "i64"})
        with compiler_lock:
            with function.loop("%count", LANES) as first:
                _fill_tile(function, first, sorted(rest.reads(bank)))
                banks = {name: f"%{name}" for name in ("hoisted", "scratch", "context")} | {bank: "%tile"}
                out = function.offset("%out", first, len(rest.outputs))
                self.scratch_rows = map_tile(function, rest, Tile(LANES, 2 * host().width), banks, ["hoisted"], out)
            self._library = Library(module)
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), ctypes.c_int64, ctypes.c_int64)
        self.call = signature(self._library.address("apply"))


def _reading_doubles(program: Program) -> Program:
    """Return a program that takes each word as the bits of a double, which is all that a tile holds."""
    graph = Graph()

    def read(line: Instruction) -> Value:
        value = graph.input(line.data[0], line.data[1], REAL if line.kind == WORD else line.kind)
        return to_bits(value) if line.kind == WORD else value

    return Program.of(program.replay(read))


def _fill_tile(function: Function, first: str, columns: list[int]) -> None:
    """Transpose some columns of the states from ``first`` on. Lanes beyond the last state repeat it."""
    states, left = function.offset("%states", first, "%stride"), function.integer("sub", "%count", first)
    is_dense, is_full = function.integer("icmp eq", "%stride", 1), function.integer("icmp sge", left, LANES)
    is_vector, kind = function.let(f"and i1 {is_dense}, {is_full}"), f"<{LANES} x double>"
    with function.when(is_vector):
        function.store(kind, function.load(kind, states), "%tile")
    with function.when(function.let(f"xor i1 {is_vector}, true")), function.loop(LANES) as lane:
        state = function.offset(states, function.integer("min", lane, function.integer("sub", left, 1)), "%stride")
        for column in columns:
            value = function.load("double", state, column)
            function.store("double", value, function.offset("%tile", lane), column * LANES)


_compiled = lru_cache(maxsize=256)(_Compiled)


class Pointwise:
    """
    A ``program`` for ``count`` values of one ``bank``. Its other banks are the same for all.

    It writes in ``out``, if that is given, which must have room for whole tiles of ``LANES`` values.
    """

    def __init__(self, program: Program, count: int, bank: str = "x", out: np.ndarray | None = None) -> None:
        code = self._code = _compiled(program, bank)
        self._count, self._context = count, Context(code.tables, lambda: None)
        outputs, tile = len(program.outputs), aligned_zeros(code.columns, LANES)
        tiles = -(-count // LANES)
        out = aligned_zeros(tiles * outputs, LANES) if out is None else out
        self._out = out.reshape(tiles, outputs, LANES).transpose(1, 0, 2)
        self._arrays = tile, out, aligned_zeros(code.scratch_rows, LANES), self._context.words
        self._pointers = [array.ctypes.data for array in self._arrays]
        self._x, self._address = np.empty(0), 0

    def share(self, cases: int, **banks: Any) -> None:
        """Set the other banks for several ``cases`` at once. Each entry is a number, or has one for each case."""
        self._hoisted = np.empty((cases, len(self._code.prepare.outputs)))
        for n, column in enumerate(evaluate(self._code.prepare, **banks)):
            self._hoisted[:, n] = column
        self._cases = self._hoisted.ctypes.data + self._hoisted.strides[0] * np.arange(cases)

    def __call__(self, x: np.ndarray, case: int = 0) -> np.ndarray:
        """Return a row for each output, with its value for each row of ``x``. The next call may overwrite them."""
        if x is not self._x:
            assert x.flags.c_contiguous and x.itemsize == 8 and len(x) == self._count
            assert x.shape[1] >= self._code.columns
            self._x, self._address = x, x.ctypes.data
        self._code.call(*self._pointers, self._address, self._cases.item(case), self._count, x.shape[1])
        self._context.raise_if_stopped()
        return self._out.reshape(len(self._out), -1)[:, : self._count]
