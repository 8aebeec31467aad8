"""Compile a function of a state, to apply it to many states at a time."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .context import Context
from .jit import Library, compiler_lock, host
from .llvm_text import Module
from .numpy_source import evaluate
from .program import Program, hoist
from .splines import with_tables
from .tables import Table
from .tiles import Tile, map_tile

_LANES, _POINTERS = 32, ("states", "out", "hoisted", "scratch", "context")


def aligned_zeros(rows: int, size: int) -> np.ndarray:
    """Return an array that starts at a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * size + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: rows * size].reshape(rows, size)


class _Compiled:
    def __init__(self, program: Program) -> None:
        self.prepare, (rest,) = hoist([with_tables(program)], {bank for bank, _ in program.inputs} - {"x"}, "hoisted")
        self.tables = tuple(dict.fromkeys(line.data for line in rest.every_line() if isinstance(line.data, Table)))
        rest = rest.with_numbers({table: float(n) for n, table in enumerate(self.tables)})
        self.columns, module = 1 + max(rest.reads("x"), default=0), Module()
        function = module.function("apply", dict.fromkeys(_POINTERS, "ptr") | {"count": "i64"})
        with compiler_lock:
            with function.loop("%count", _LANES) as first:
                banks = {name: f"%{name}" for name in ("hoisted", "scratch", "context")}
                banks["x"], out = function.offset("%states", first, self.columns), function.offset("%out", first)
                self.scratch_rows = map_tile(function, rest, Tile(_LANES, 2 * host().width), banks, ["hoisted"], out)
            self._library = Library(module)
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), ctypes.c_int64)
        self.call = signature(self._library.address("apply"))


_compiled = lru_cache(maxsize=256)(_Compiled)


class Pointwise:
    """A ``program`` with one output, for ``count`` values of its bank ``x``. Its other banks are the same for all."""

    def __init__(self, program: Program, count: int) -> None:
        code = self._code = _compiled(program)
        tiles, self._context = -(-count // _LANES), Context(code.tables, lambda: None)
        states = aligned_zeros(tiles * code.columns, _LANES).reshape(tiles, -1, _LANES).transpose(0, 2, 1)
        self._full, self._last = states[: count // _LANES], states[count // _LANES :, : count % _LANES]
        self._out, self._hoisted = aligned_zeros(tiles, _LANES).ravel()[:count], np.empty(len(code.prepare.outputs))
        self._arrays = states, self._out, self._hoisted, aligned_zeros(code.scratch_rows, _LANES), self._context.words
        self._pointers = [array.ctypes.data for array in self._arrays]

    def __call__(self, x: np.ndarray, **banks: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the value for each row of ``x``. The next call overwrites them."""
        code, cut = self._code, len(self._full) * _LANES
        self._full[:], self._last[:] = x[:cut, : code.columns].reshape(self._full.shape), x[cut:, : code.columns]
        self._hoisted[:] = evaluate(code.prepare, **banks)
        code.call(*self._pointers, len(x))
        self._context.raise_if_stopped()
        return self._out
