"""
Tell when a path that has blown up has ended, so that it can give its lane away.

Unlike an absorbed one, it is stepped on: its other states and its integrals may well stay finite. But once all that
can change is NaN, the step may be known to change nothing, which is found by taking it on such registers.
"""

from __future__ import annotations

import math
import operator
from functools import lru_cache, reduce

import numpy as np

from ...codegen.arithmetic import Lazy, isnan, logical_not, where
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.program import Instruction, Program
from .run import Process

#: What these operations give if any argument is NaN.
_ON_NAN = {
    **dict.fromkeys(("add", "sub", "mul", "truediv", "fma"), np.float64(math.nan)),
    **{"lt": False, "le": False, "eq": False, "ne": True},
}


@lru_cache(maxsize=32)
def end_program(process: Process, step: Program) -> Program | None:
    """Return the program for the time since which a path is absorbed or wholly NaN, if a step leaves it so."""
    graph = Graph()
    registers = graph.inputs("registers", len(step.outputs), rank=2)
    blow_up, exit_time = process.fate(Lazy(registers.__getitem__))
    times = [time for time in (blow_up, exit_time) if isinstance(time, Node)]
    has_memory = any(line.op == "put" for line in step.every_line())
    if has_memory or not isinstance(blow_up, Node) or any(time.op != "input" for time in times):
        return None
    fates = {time.data[1]: np.float64(value) for time, value in zip(times, (0.0, math.inf))}
    lost = {n for n, at in enumerate(step.outputs) if step.instructions[at].data != ("registers", n)} - fates.keys()
    while True:
        before = [fates.get(n, np.float64(math.nan) if n in lost else own) for n, own in enumerate(registers)]
        after = _stepped(step, graph, before)
        if not (found := {n for n in lost if not _is_nan(after[n])}):
            break
        lost -= found
    # The time of a blow-up is the first, so it stays.
    if not lost or not all(_is_same(a, b) for n, (a, b) in enumerate(zip(before, after)) if n != blow_up.data[1]):
        return None
    has_ended = reduce(operator.and_, (isnan(registers[n]) for n in sorted(lost)), blow_up < math.inf)
    return Program.of([where(has_ended, blow_up, exit_time)])


def _is_nan(value: Value) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _is_same(a: Value, b: Value) -> bool:
    return a is b or (_is_nan(a) and _is_nan(b)) or (isinstance(a, float) and isinstance(b, float) and a == b)


def _stepped(step: Program, graph: Graph, registers: list[Value]) -> list[Value]:
    def read(line: Instruction) -> Value:
        return registers[line.data[1]] if line.data[0] == "registers" else graph.input(*line.data)

    def operate(op: str, *args: Value) -> Value:
        if op in _ON_NAN and any(map(_is_nan, args)):
            return _ON_NAN[op]
        if op == "gate" or (op == "where" and _is_same(args[1], args[2])):
            return args[op == "where"]
        if op == "where" and isinstance(args[1], bool | np.bool_) and isinstance(args[2], bool | np.bool_):
            return (args[0] & args[1]) | (logical_not(args[0]) & args[2])
        if op == "loop" and _is_same(args[1], 0.0):
            return args[1:]
        if op == "result" and isinstance(args[0], tuple):
            return args[0][int(args[1])]
        if op in ("loop", "lookup", "to_bits"):  # nothing is claimed of what these give
            return graph.apply(op, *args)
        value = apply(op, *(np.float64(arg) if isinstance(arg, float) else arg for arg in args))
        return value[()] if isinstance(value, np.ndarray) else value

    with np.errstate(all="ignore"):
        return step.replay(read, operate)
