"""
Cut a program at its *long* loops, whose rounds differ so much between paths that no lane should wait for another.

All that such a loop reads of one path lies in rows of its own. A path can therefore be moved to any lane of another
tile between two rounds, and go on there beside paths that are at other times.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from .arithmetic import packed, unpacked, where
from .graph import Graph, Value, apply
from .loops import Loop, loop_of
from .program import Instruction, Program, post_order

#: The bank through which the phases hand their values on.
BANK = "phases"

#: A loop that may take so many rounds is long.
_LONG = 2**20

#: The first rows of a long loop: whether the path takes another round, its rounds so far, and then what it carries.
GOES_ON, _ROUNDS, CARRIED = range(3)


class Phase(NamedTuple):
    """
    ``before`` fills the rows from ``row`` on, the first ``size`` of which are all that the loop reads of a path.

    ``body`` takes one round on those, counted from 0, and its outputs replace the first of them. If it uses memory, the
    last one is added to each row of that, so that a path in another lane can reach its own.
    """

    before: Program
    body: Program
    row: int
    size: int
    uses_memory: bool


def long_loops(program: Program) -> list[int]:
    """Return the positions of the long loops that lie in no other loop."""
    lines = enumerate(program.instructions if "loop" in program.counts else ())
    return [position for position, line in lines if line.op == "loop" and loop_of(program, line).limit >= _LONG]


class Phases:
    """``early`` holds each long loop, and ``last`` makes the outputs. The inputs ``shared`` never differ by path."""

    def __init__(self, program: Program, shared: Collection[tuple[str, int]]) -> None:
        self._program, self._lines, self._shared = program, program.instructions, shared
        self._row_of: dict[int, int] = {}
        self._done: set[int] = set()
        self.rows = 0
        self.early = [self._phase(position) for position in long_loops(program)]
        value = self._replay(self._work(program.outputs))
        self.last = Program.of(map(value, program.outputs))

    def _work(self, roots: Sequence[int]) -> list[int]:
        """Return the operations that ``roots`` still need, with all results of the loops among them."""
        lines = self._lines
        needed = post_order(roots, lambda position: () if position in self._done else lines[position].args)
        results = (n for n, line in enumerate(lines) if line.op == "result" and line.args[0] in needed)
        work = sorted(n for n in {*needed, *results} if lines[n].args and n not in self._done)
        self._done.update(work)
        return work

    def _replay(self, work: Sequence[int]) -> Callable[[int], Value]:
        graph, values = Graph(), dict[int, Value]()

        def value(position: int) -> Value:
            line = self._lines[position]
            if position in values:
                return values[position]
            if line.op == "const":
                # The whole step has its shortcut, and a phase needs no other.
                data = replace(line.data, is_seldom=False) if isinstance(line.data, Loop) else line.data
                return graph.node(data, line.kind)
            return (
                unpacked(graph.input(BANK, self._row_of[position]), line.kind) if line.args else graph.input(*line.data)
            )

        for position in work:
            values[position] = apply(self._lines[position].op, *map(value, self._lines[position].args))
        return value

    def _phase(self, position: int) -> Phase:
        lines, row, loop = self._lines, self.rows, loop_of(self._program, self._lines[position])
        args, count = lines[position].args[1:], len(loop.body.outputs)
        own = [arg for arg in args[count:] if not self._is_shared(lines[arg])]
        work = self._work(args)
        results = {n: line.args[1] for n, line in enumerate(lines) if line.op == "result" and line.args[0] == position}
        self._done.update([position, *results])
        later = {arg for n, line in enumerate(lines) if n not in self._done for arg in line.args}
        kept = sorted(later.union(self._program.outputs).intersection(work))
        value, uses_memory = self._replay(work), _uses_memory(loop.body)
        first = [value(args[0]), 0.0, *map(value, [*args[:count], *own]), *[0.0] * uses_memory]
        before = Program.of([*first, *(packed(value(n)) for n in kept)])
        self._row_of |= {n: row + CARRIED + int(lines[index].data) for n, index in results.items()}
        self._row_of |= {n: row + len(first) + index for index, n in enumerate(kept)}
        self.rows += len(before.outputs)
        return Phase(before, self._round(loop, args[count:]), row, len(first), uses_memory)

    def _is_shared(self, line: Instruction) -> bool:
        return line.op == "const" or (line.op == "input" and line.data in self._shared)

    def _round(self, loop: Loop, captured: Sequence[int]) -> Program:
        graph, lines = Graph(), [self._lines[arg] for arg in captured]
        rows = iter(graph.inputs(BANK, CARRIED + len(loop.body.outputs) + len(lines) + 1))
        goes_on, rounds, asks, *carried = (next(rows) for _ in range(CARRIED + len(loop.body.outputs)))

        def outside(line: Instruction) -> Value:
            return graph.node(line.data, line.kind) if line.op == "const" else graph.input(*line.data)

        banks = {
            "carried": [goes_on, *carried],
            "captured": [outside(line) if self._is_shared(line) else next(rows) for line in lines],
        }
        again, *new = _movable(loop.body, lambda line: banks[line.data[0]][line.data[1]], next(rows))
        rounds = rounds + goes_on
        return Program.of([where(rounds < loop.limit, again, 0.0), rounds, where(goes_on > 0.0, again, asks), *new])


def _uses_memory(program: Program) -> bool:
    return any(line.op in ("fetch", "put") for line in program.every_line())


def _movable(body: Program, read: Callable[[Instruction], Value], home: Value) -> list[Value]:
    """Replay a body with ``home`` added to each row of memory, and with its loops cut short where they may pause."""

    def operate(op: str, *args: Value) -> Value:
        if op in ("fetch", "put"):
            return apply(op, args[0], args[1] + home, *args[2:])
        if op != "loop":
            return apply(op, *args)
        loop, *values = args
        if _uses_memory(loop.body):
            graph = Graph()
            inner_home = graph.input("captured", len(values) - len(loop.body.outputs))
            inner = _movable(loop.body, lambda line: graph.input(*line.data), inner_home)
            loop, values = replace(loop, body=Program.of(inner)), [*values, home]
        return apply(op, replace(loop, limit=loop.pause or loop.limit), *values)

    return body.replay(read, operate)
