"""
Compiled functions that fill a buffer with the next numbers of a stream, for ``lanes`` paths side by side.

``start(state, source, path, first, lanes)`` readies the state, which has ``STATE_SIZE`` rows, for the paths
from ``path`` on, if ``first`` is 0. A state that is under way is left alone, as paths may since have changed lanes and
taken their states along. ``fill(buffer, state, count, lanes)`` writes a row for each number.
Up to ``PADDING`` more rows may be overwritten.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..codegen.drafts import Code
from ..codegen.graph import Value
from ..codegen.jit import compiler_lock, host
from ..codegen.llvm_printer import Register, print_formula, spread
from ..codegen.llvm_text import Function, Module
from ..codegen.operations import WORD
from .compiled_laws import WIDTH, convert
from .sobol_stream import write_filler
from .streams import Numbers, Stream
from .xoshiro import STATE_SIZE, first_state, next_word

PADDING = WIDTH

#: ``lanes`` is 1, or a multiple of this.
LANE_UNIT = 16

_START = {"state": "ptr", "source": "ptr", "path": "i64", "first": "i64", "lanes": "i64"}
_FILL = {"buffer": "ptr", "state": "ptr", "count": "i64", "lanes": "i64"}


@cache
def filler(law: str, single_path: bool) -> Code:
    """Return the functions ``start`` and ``fill``. The law ``"word"`` leaves the raw bits."""
    module = Module()
    start, fill = module.function("start", _START), module.function("fill", _FILL)
    if law == "given":
        _point_at_rows(start)
        _copy_rows(fill)
    elif law == "sobol":
        write_filler(start, fill, single_path)
    else:
        _seed(start, 1 if single_path else host().width)
        _make_words(fill, 1 if single_path else 2 * host().width)  # two vectors hide each other's waits
        if law != "word":
            convert(fill, law, "%buffer", fill.integer("mul", "%count", "%lanes"))
    return Code(module, "start", "fill")


def _load(function: Function, pointer: str, kind: str, width: int) -> Register:
    register = Register("", kind, width)
    return register._replace(name=function.load(register.type, pointer))


def _rows(function: Function, pointer: str, lane: str, count: int) -> list[str]:
    return [function.offset(function.offset(pointer, lane), row, "%lanes") for row in range(count)]


def _store(function: Function, values: Sequence[Register], places: Sequence[str]) -> None:
    for value, place in zip(values, places):
        function.store(value.type, value.name, place)


def _seed(function: Function, width: int) -> None:
    """``source`` points at the stream's key."""
    with function.when(function.integer("icmp eq", "%first", 0)), function.loop("%lanes", width) as lane:
        paths = spread(function, Register(function.integer("add", "%path", lane), WORD, 1), width)
        if width > 1:
            paths = paths._replace(name=function.let(f"add {paths}, <{', '.join(f'i64 {n}' for n in range(width))}>"))
        with function.loop(STATE_SIZE) as row:
            key = _load(function, function.offset("%source", row), WORD, 1)
            word = print_formula(function, lambda key, path: first_state([key], path), [key, paths])
            _store(function, word, [function.offset(function.offset("%state", lane), row, "%lanes")])


def _word_and_state(*state: Value) -> list[Value]:
    word, state = next_word(state)
    return [word, *state]


def _make_words(function: Function, width: int) -> None:
    """The state stays in registers from one row to the next."""
    kind = Register("", WORD, width).type
    with function.loop(1 if width == 1 else "%lanes", width) as lane:
        places = _rows(function, "%state", lane, STATE_SIZE)
        with function.carrying_loop("%count", 1, kind, [function.load(kind, p) for p in places]) as (row, state):
            word, *after = print_formula(function, _word_and_state, [Register(name, WORD, width) for name in state])
            function.store(kind, word.name, function.offset("%buffer", row, "%lanes"), lane)
            state[:] = [register.name for register in after]
        _store(function, after, places)


def _point_at_rows(function: Function) -> None:
    """``source`` holds an array's address, row length, and first and last path. The state is a pointer a lane."""
    address = function.load("ptr", "%source", 0)
    length, first_path, last_path = (function.load("i64", "%source", n) for n in (1, 2, 3))
    with function.when(function.integer("icmp eq", "%first", 0)), function.loop("%lanes") as lane:
        # Lanes beyond the last path repeat it; their results are dropped.
        path = function.integer("min", function.integer("add", "%path", lane), last_path)
        row = function.offset(address, function.integer("sub", path, first_path), length)
        function.store("ptr", row, "%state", lane)


def _copy_rows(function: Function) -> None:
    with function.loop("%lanes") as lane:
        numbers = function.load("ptr", "%state", lane)
        with function.loop("%count") as row:
            place = function.offset("%buffer", row, "%lanes")
            function.store("double", function.load("double", numbers, row), place, lane)
        function.store("ptr", function.offset(numbers, "%count"), "%state", lane)


class _CompiledNumbers(Numbers):
    def __init__(self, seed: int, stream: Stream) -> None:
        super().__init__(seed, stream, range(1))
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        with compiler_lock:
            (code := filler(stream.law, True)).compile(is_draft=False)
        self._fill = signature(code.address("fill"))

    def take(self, count: int) -> np.ndarray:
        buffer = np.zeros((count + PADDING, 1))
        for first in range(0, count, 4096):  # in pieces that stay in cache from pass to pass
            self._fill(buffer[first:].ctypes.data, self._state.ctypes.data, min(4096, count - first), 1)
        return buffer[:count]


def first_path_numbers(seed: int, stream: Stream) -> Numbers:
    """Return the stream of path 0, made by compiled code where that can run."""
    try:
        return _CompiledNumbers(seed, stream)
    except (ImportError, OSError):
        return Numbers(seed, stream, range(1))
