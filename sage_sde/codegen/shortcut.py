"""
Get past the loops that are seldom entered.

Even a loop that no lane enters has its values stored and read back, which doubles the time of a short step. So such a
program is first run without those loops, and in full only if some lane turns out to need one.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from .arithmetic import packed, unpacked
from .graph import Graph, Value, apply
from .loops import loop_of
from .operations import BOOL
from .program import Instruction, Program

#: A longer program gains too little to be compiled twice.
_LONGEST = 600


class Shortcut(NamedTuple):
    """The first output of ``program`` is positive where a loop is needed. The others are the outputs at ``rows``."""

    program: Program
    rows: list[int]


def shortcut(program: Program, in_place: Collection[str]) -> Shortcut | None:
    """Return it, if there is one. The outputs overwrite the banks ``in_place``, whose unchanged rows are left out."""
    lines = program.instructions
    loops = {n for n, line in enumerate(lines) if line.op == "loop" and loop_of(program, line).is_seldom}
    if not loops or any(line.op in ("put", "fetch") for line in program.every_line()):
        return None
    graph, values, is_needed = Graph(), list[Value](), False
    flags = {_unpacked_flag(lines, lines[n].args[1]) for n in loops}
    for position, line in enumerate(lines):
        if line.op == "result" and line.args[0] in loops:
            value = values[lines[line.args[0]].args[1 + int(lines[line.args[1]].data)]]
        else:
            value = None if position in loops else _replayed(graph, line, values)
        if position in flags:  # from here on it is false, or else the result is not used
            value, is_needed = False, is_needed | (value if line.kind == BOOL else unpacked(value, BOOL))
        values.append(value)
    rows = [row for row, n in enumerate(program.outputs) if all(values[n] is not graph.input(b, row) for b in in_place)]
    short = Program.of([packed(graph.node(is_needed, BOOL)), *(values[program.outputs[row]] for row in rows)])
    return Shortcut(short, rows) if sum(1 for _ in short.every_line()) <= _LONGEST else None


def _unpacked_flag(lines: tuple[Instruction, ...], position: int) -> int:
    """Return the position of the truth value that a loop is given as a double."""
    return lines[position].args[0] if lines[position].op == "where" else position


def _replayed(graph: Graph, line: Instruction, values: list[Value]) -> Value:
    if line.args:
        return apply(line.op, *(values[arg] for arg in line.args))
    return (
        graph.node(line.data, line.kind) if line.op == "const" else graph.input(line.data[0], line.data[1], line.kind)
    )
