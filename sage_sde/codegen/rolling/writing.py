"""Compile the routines of a long program, and write the loop that calls them in turn."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..copies import copy
from ..foreign import vector_type
from ..jit import host
from ..lane_loop import Tile, lane_loop
from ..llvm_printer import expanded
from ..llvm_text import Function, Module, Operand
from .routines import Routine, Routines
from .schedule import ABREAST, Schedule
from .shapes import NUMBERS, SCRATCH

_OWN_PARAMETERS = {"table": "ptr", "turns": "i64", "results": "ptr"}
_VECTOR = vector_type("double", ABREAST)


def write_rolled(
    function: Function, schedule: Schedule, tile: Tile, banks: Mapping[str, str], uniform: Collection[str], out: str
) -> int:
    """Write code that carries out a schedule. The arguments and the result are those of ``map_tile``."""
    plan = Routines(schedule, tile.lanes, uniform)
    scratch = banks[SCRATCH]
    for bank, (entries, start) in schedule.copied.items():
        copy(function, function.offset(banks[bank], entries.start), function.offset(scratch, start), len(entries))
    _call_in_turn(function, plan.routines, tile, {**banks, NUMBERS: _pointer(function, plan.numbers)}, out)
    if len(schedule.outputs):
        _copy_outputs(function, schedule.outputs * tile.lanes, tile.used, scratch, out)
    return plan.rows


def _copy_outputs(function: Function, offsets: np.ndarray, lanes: int, scratch: str, out: str) -> None:
    kind, (targets, sources) = vector_type("double", lanes), (_pointer(function, _indices(own)) for own in offsets.T)
    with function.loop(len(offsets)) as n:
        value = function.load(kind, scratch, _entry(function, sources, n))
        function.store(kind, value, out, _entry(function, targets, n))


def _call_in_turn(
    function: Function, routines: Sequence[Routine], tile: Tile, banks: Mapping[str, str], out: str
) -> None:
    read = {source.bank for routine in routines for source in routine.sources.values()}
    passed = sorted({SCRATCH, *read, *banks.keys() & {"context", "memory"}})
    callees, calls = _written(function.module, routines, tile, passed), _calls(function.module, routines)
    with function.loop(calls.size, calls.shape[1]) as index:
        call, kinds = function.offset(_pointer(function, calls), index), ("i64", "ptr", "i64", "i64")
        number, table, turns, row = (function.load(kind, call, n) for n, kind in enumerate(kinds))
        callee = function.load("ptr", callees, number)
        there = function.offset(out, function.integer("xor", row, -1), tile.lanes)
        here, is_output = function.offset(banks[SCRATCH], row, tile.lanes), function.integer("icmp slt", row, 0)
        pointers = function.let(f"select i1 {is_output}, ptr {there}, ptr {here}"), *(banks[bank] for bank in passed)
        function.do(f"call void {callee}(ptr {table}, i64 {turns}, {', '.join(f'ptr {at}' for at in pointers)})")


def _written(module: Module, routines: Sequence[Routine], tile: Tile, banks: list[str]) -> str:
    """Write the routines, and return a pointer to the list of their addresses."""
    parameters, names = _OWN_PARAMETERS | dict.fromkeys(banks, "ptr"), list[str]()
    collect = f"collect{len(module.functions)}"
    for routine in routines:
        names.append(f"shape{len(module.functions)}" if routine.program else collect)
        if names[-1] not in module.functions:
            _write_routine(module.function(names[-1], parameters), routine, tile)
    return module.addresses(names)


def _calls(module: Module, routines: Sequence[Routine]) -> np.ndarray:
    """Return a line for each call: its routine, the address of its table, its turns, and the row of its results."""
    lines = []
    for number, routine in enumerate(routines):
        table, (order, first, turns, rows) = _indices(routine.table), routine.calls.T
        module.dependencies.append(table)
        starts = table.ctypes.data + first * table.shape[1] * table.itemsize
        lines.append(np.column_stack([order, np.full(len(order), number), starts, turns, rows]))
    calls = np.concatenate(lines)
    return np.ascontiguousarray(calls[np.argsort(calls[:, 0]), 1:])


def _write_routine(function: Function, routine: Routine, tile: Tile) -> None:
    width = min(tile.used, 2 * host().width)  # two vectors at a time hide each other's waits
    tile = Tile(ABREAST, ABREAST) if routine.is_abreast else tile._replace(width=width)
    with function.loop("%turns") as turn:
        first = function.integer("mul", turn, routine.table.shape[1])
        line = function.let(f"getelementptr i32, ptr %table, i64 {first}")
        result = function.offset("%results", turn, tile.lanes)
        if routine.program is None:
            function.store(_VECTOR, _collected(function, line), result)
            return
        banks = {"context": "%context", "memory": "%memory"}
        for name, (bank, _, column, offset) in routine.sources.items():
            banks[name] = function.offset(f"%{bank}", offset if column is None else _entry(function, line, column))
        uniform = [name for name, source in routine.sources.items() if source.is_uniform]
        lane_loop(function, expanded(routine.program), tile, banks, uniform, result, [0], in_place=False)


def _collected(function: Function, line: str) -> str:
    """Plain loads are quicker than the instruction for gathering, and every processor has them."""
    vector = "poison"
    for lane in range(ABREAST):
        value = function.load("double", f"%{SCRATCH}", _entry(function, line, lane))
        vector = function.let(f"insertelement {_VECTOR} {vector}, double {value}, i64 {lane}")
    return vector


def _indices(offsets: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(offsets, np.uint32)


def _entry(function: Function, table: str, index: Operand) -> str:
    place = function.let(f"getelementptr i32, ptr {table}, i64 {index}")
    return function.let(f"zext i32 {function.let(f'load i32, ptr {place}')} to i64")


def _pointer(function: Function, array: np.ndarray) -> str:
    """Return the address of an array, which then lives as long as the code. As text it would be slow to compile."""
    function.module.dependencies.append(array)
    return function.let(f"inttoptr i64 {array.ctypes.data} to ptr")
