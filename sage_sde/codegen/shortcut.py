"""
Get past the loops that are seldom entered.

Even a loop that no lane enters has its values stored and read back, which doubles the time of a short step. So such a
program is first run without those loops, and in full only if some lane turns out to need one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from .arithmetic import packed, unpacked
from .graph import Graph, Value, apply
from .llvm_printer import Register
from .llvm_text import Function
from .loops import loop_of
from .operations import BOOL
from .program import Instruction, Program

#: A longer program gains too little to be compiled twice.
_LONGEST = 600


class Shortcut(NamedTuple):
    """The first output of ``program`` is positive where a loop is needed. The others are the outputs at ``rows``."""

    program: Program
    rows: list[int]

    @property
    def unpacked(self) -> Program:
        """The same program, but that its first output may be a truth value."""
        flag, *others = self.program.outputs
        return replace(self.program, outputs=(_unpacked_flag(self.program.instructions, flag), *others))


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


def lane_bits(function: Function, flags: Register) -> str:
    """Return a word with a bit for each lane that is true, or positive."""
    if flags.kind != BOOL:
        flags = Register(function.let(f"fcmp ogt {flags}, zeroinitializer"), BOOL, flags.width)
    return function.let(f"zext i{flags.width} {function.let(f'bitcast {flags} to i{flags.width}')} to i64")


def lowest_bit(function: Function, word: str) -> str:
    """Return the position of the lowest bit of a word that is not 0."""
    return function.call("llvm.cttz.i64", f"i64 {word}", "i1 true", result="i64")


@contextmanager
def each_bit(function: Function, word: str) -> Iterator[str]:
    """Repeat the body for the position of each bit that is set."""
    with function.when(function.integer("icmp ne", word, 0)), function.repeat(word) as turn:
        yield lowest_bit(function, turn.value)
        turn.value = function.integer("and", turn.value, function.integer("sub", turn.value, 1))
        turn.is_last = function.integer("icmp eq", turn.value, 0)


@contextmanager
def groups_in_need(
    function: Function, flag: Register, values: Sequence[Register], places: Sequence[str], width: int
) -> Iterator[str]:
    """
    Write the code that follows a shortcut, whose outputs are ``flag`` and ``values``.

    The lanes go in groups of ``width``. Those that need no loop get their values stored at ``places``. If any is left,
    the body is run on a word that has the bit of the first lane of each.
    """
    lanes, bits = flag.width, lane_bits(function, flag)
    with function.when(function.integer("icmp eq", bits, 0)):
        for value, place in zip(values, places):
            function.store(value.type, value.name, place)
    with function.when(function.integer("icmp ne", bits, 0), rarely=True):
        firsts, waits = _firsts_of_groups(function, bits, lanes, width), Register("", BOOL, lanes)
        members = function.let(f"trunc i64 {function.integer('mul', firsts, 2**width - 1)} to i{lanes}")
        waits = waits._replace(name=function.let(f"bitcast i{lanes} {members} to {waits.type}"))
        for value, place in zip(values, places):
            kept = function.let(f"select {waits}, {value.type} {function.load(value.type, place)}, {value}")
            function.store(value.type, kept, place)
        yield firsts


def _firsts_of_groups(function: Function, bits: str, lanes: int, width: int) -> str:
    """Return an integer with the first bit of each group set in which any of ``bits`` is."""
    found = bits
    for shift in range(1, width):
        found = function.integer("or", found, function.integer("lshr", bits, shift))
    return function.integer("and", found, sum(1 << lane for lane in range(0, lanes, width)))
