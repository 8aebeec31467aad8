"""
Compiled functions that fill a buffer with a piece of a stream.

Each is ``fill(buffer, source, path, first, count, lanes)``: row n of the buffer gets number ``first`` + n of
the ``lanes`` paths from ``path`` on. ``first`` is even, and up to ``PADDING`` more rows may be written.
"""

from __future__ import annotations

from functools import cache

from ..codegen.graph import Graph
from ..codegen.jit import Library, host
from ..codegen.llvm_printer import Printer, Register, spread
from ..codegen.llvm_text import Function, Module
from ..codegen.operations import WORD
from ..codegen.program import Instruction, Program
from .philox import ROUNDS
from .streams import random_pair

PADDING = 64
_PARAMETERS = {
    "buffer": "ptr",
    "source": "ptr",
    "path": "i64",
    "first": "i64",
    "count": "i64",
    "lanes": "i64",
}


def filler_width() -> int:
    """Return the paths that one pass handles. Two registers at once hide the latency of Philox's rounds."""
    return 2 * host().width


@cache
def filler(law: str, single_path: bool) -> Library:
    """Return the library with the function ``fill``. Unless for a single path, ``lanes`` is a multiple of the width."""
    module = Module()
    function = module.function("fill", _PARAMETERS)
    if law == "given":
        _gather(function)
    else:
        (_along_time if single_path else _across_paths)(function, law, filler_width())
    return Library(str(module))


def _consecutive(function: Function, start: str, width: int) -> Register:
    first = spread(function, Register(start, WORD, 1), width)
    return first._replace(name=function.let(f"add {first}, <{', '.join(f'i64 {n}' for n in range(width))}>"))


def _pair(function: Function, law: str, path: Register, pair: Register) -> list[Register]:
    """Write the generator. ``source`` points at the result of ``stream_key``."""
    graph = Graph()
    key = graph.inputs("key", 2 * ROUNDS + 1, WORD)
    program = Program.of(random_pair(law, key, graph.input("path", 0, WORD), graph.input("pair", 0, WORD)))

    def read(line: Instruction) -> Register:
        bank, index = line.data
        return {"path": path, "pair": pair}.get(bank) or Register(function.load("i64", "%source", index), WORD, 1)

    printer = Printer(function, program, read)
    printer.compute(range(len(program.instructions)))
    return [printer.value(position) for position in program.outputs]


def _across_paths(function: Function, law: str, width: int) -> None:
    with function.loop("%count", 2) as row:
        pair = Register(function.integer("lshr", function.integer("add", "%first", row), 1), WORD, 1)
        with function.loop("%lanes", width) as lane:
            paths = _consecutive(function, function.integer("add", "%path", lane), width)
            place = function.offset(function.offset("%buffer", row, "%lanes"), lane)
            for value, distance in zip(_pair(function, law, paths, pair), ("0", "%lanes")):
                function.store(value.type, value.name, place, distance)


def _along_time(function: Function, law: str, width: int) -> None:
    """One path has no neighbours to share a vector with, so the lanes hold consecutive counters."""
    with function.loop("%count", 2 * width) as row:
        pairs = _consecutive(function, function.integer("lshr", function.integer("add", "%first", row), 1), width)
        even, odd = _pair(function, law, Register("%path", WORD, 1), pairs)
        order = ", ".join(f"i32 {n}, i32 {n + width}" for n in range(width))
        both = function.let(f"shufflevector {even}, {odd}, <{2 * width} x i32> <{order}>")
        function.store(f"<{2 * width} x double>", both, "%buffer", row)


def _gather(function: Function) -> None:
    """Copy from an array with a row a path. ``source`` holds its address, row length, and first and last path."""
    address = function.load("ptr", "%source", 0)
    length, first_path, last_path = (function.load("i64", "%source", n) for n in (1, 2, 3))
    with function.loop("%lanes") as lane:
        # Lanes beyond the last path repeat it; their results are dropped.
        path = function.integer("min", function.integer("add", "%path", lane), last_path)
        numbers = function.offset(function.offset(address, function.integer("sub", path, first_path), length), "%first")
        with function.loop("%count") as row:
            place = function.offset("%buffer", row, "%lanes")
            function.store("double", function.load("double", numbers, row), place, lane)
