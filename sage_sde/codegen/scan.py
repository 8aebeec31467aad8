"""Compile a program that goes through the rows of an array, and carries some values from each row to the next."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from .context import Context
from .jit import Library, compiler_lock
from .llvm_text import Module
from .numpy_source import evaluate
from .program import Program, hoist
from .splines import with_tables
from .tables import Table
from .tiles import Tile, cost, map_tile

_POINTERS = ("carried", "scratch", "context", "hoisted", "shared", "choices", "rows", "out")
_INTEGERS = ("count", "row_size", "shared_size", "kept")

#: The work of one call, in the units of ``cost``. Ctrl-C is heard between calls.
_CALL_COST = 2**27


class Scan:
    """
    ``program`` reads the banks ``carried``, ``row``, ``shared`` and ``p``.

    Its first ``size`` outputs are the next ``carried``, and the others are its results for the row.
    """

    def __init__(self, program: Program, size: int) -> None:
        self._size, self._outputs = size, len(program.outputs)
        self._prepare, (step,) = hoist([with_tables(program)], ("p",), "hoisted")
        self._tables = tuple(dict.fromkeys(line.data for line in step.every_line() if isinstance(line.data, Table)))
        step = step.with_numbers({table: float(n) for n, table in enumerate(self._tables)})
        self._chunk = max(1, _CALL_COST // cost(step))
        with compiler_lock:
            self._library = Library(self._written(step))
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), *[ctypes.c_int64] * len(_INTEGERS))
        self._call = signature(self._library.address("scan"))

    def _written(self, step: Program) -> Module:
        module = Module()
        function = module.function("scan", dict.fromkeys(_POINTERS, "ptr") | dict.fromkeys(_INTEGERS, "i64"))
        with function.loop("%count") as n:
            banks = {name: f"%{name}" for name in ("carried", "scratch", "context", "hoisted")}
            banks["row"] = function.offset("%rows", n, "%row_size")
            banks["shared"] = function.offset("%shared", function.load("i64", "%choices", n), "%shared_size")
            self._scratch = map_tile(function, step, Tile(1, 1), banks, ("hoisted", "row", "shared"), "%carried")
            results, out = function.offset("%carried", self._size), function.offset("%out", n, "%kept")
            with function.loop("%kept") as index:
                function.store("double", function.load("double", results, index), out, index)
        return module

    def __call__(
        self,
        rows: np.ndarray,
        p: np.ndarray,
        kept: int,
        shared: tuple[np.ndarray, np.ndarray] | None = None,
        first: Sequence[float] | np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """
        Return the first ``kept`` results of each row, and what is carried in the end.

        ``shared`` is a table, and for each row the position of the line of it that the row reads.
        """
        table, choices = shared or (np.zeros((1, 1)), np.zeros(len(rows), np.int64))
        rows, table = np.ascontiguousarray(rows, float), np.ascontiguousarray(table, float)
        choices, kept = np.ascontiguousarray(choices, np.int64), min(kept, self._outputs - self._size)
        carried, out, context = (
            np.zeros(self._outputs),
            np.empty((len(rows), kept)),
            Context(self._tables, lambda: None),
        )
        carried[: self._size] = first
        with np.errstate(all="ignore"):
            hoisted = np.array([*evaluate(self._prepare, p=p), 0.0], float)
        fixed = carried, np.empty(self._scratch + 1), context.words, hoisted, table
        for start in range(0, len(rows), self._chunk):
            own = [array[start : start + self._chunk] for array in (choices, rows, out)]
            self._call(*(a.ctypes.data for a in (*fixed, *own)), len(own[0]), rows.shape[1], table.shape[1], kept)
            context.raise_if_stopped()
        return out, carried[: self._size]
