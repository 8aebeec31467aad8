"""Cut a program at its loops, into sections that hand their values on through the rows of a bank."""

from __future__ import annotations

from typing import NamedTuple

from .arithmetic import packed, unpacked
from .graph import Graph, Value, apply
from .loops import loop_of
from .program import Program


class Section(NamedTuple):
    """A program whose outputs go to the rows from ``row`` on. With a ``limit`` it is the body of a loop."""

    program: Program
    row: int
    limit: int | None = None


class Sections:
    """``early`` holds each loop, after the work that it needs. ``last`` makes the outputs. They use ``rows`` rows."""

    def __init__(self, program: Program, bank: str, is_one_lane: bool = False) -> None:
        self._is_one_lane = is_one_lane
        self._program, self._lines, self._bank = program, program.instructions, bank
        self._row_of: dict[int, int] = {}
        self.early: list[Section] = []
        self.rows = 0
        loops = [position for position, line in enumerate(self._lines) if line.op == "loop"]
        work, kept = self._schedule(loops)
        for position, own in zip(loops, work):
            self._add_loop(position, own, kept)
        graph, values = self._replay(work[-1])
        self.last = Program.of(self._value(graph, values, position) for position in program.outputs)

    def _schedule(self, loops: list[int]) -> tuple[list[list[int]], set[int]]:
        """Put each operation off until the first loop that needs it. Also return those that are read again later."""
        lines, turn = self._lines, dict.fromkeys(range(len(self._lines)), len(loops))
        own_turns = {position: n for n, position in enumerate(loops)}
        for position in reversed(range(len(lines))):
            if position in own_turns:
                turn[position] = own_turns[position]
            for arg in lines[position].args:
                turn[arg] = min(turn[arg], turn[position])
        work: list[list[int]] = [[] for _ in range(len(loops) + 1)]
        kept = set(self._program.outputs)
        for position in self._program.work:
            line = lines[position]
            if line.op == "loop":
                kept.update(line.args[1 + len(loop_of(self._program, line).body.outputs) :])
            elif line.op != "result":
                work[turn[position]].append(position)
            kept.update(arg for arg in line.args if turn[arg] < turn[position])
        return work, kept

    def _add_loop(self, position: int, work: list[int], kept: set[int]) -> None:
        line = self._lines[position]
        loop, (graph, values) = loop_of(self._program, line), self._replay(work)
        size, stored = len(loop.body.outputs), [own for own in work if own in kept]
        first = [self._value(graph, values, arg) for arg in line.args[1 : 1 + size]]
        self.early.append(Section(Program.of([*(packed(values[own]) for own in stored), *first]), self.rows))
        self._row_of |= {own: row for row, own in enumerate([*stored, position], self.rows)}
        row, graph = self._row_of[position], Graph()
        banks: dict[str, list[Value]] = {
            "carried": [graph.input(self._bank, row + n) for n in range(size)],
            "captured": [self._value(graph, {}, arg) for arg in line.args[1 + size :]],
        }
        if self._is_one_lane:  # it runs if the body does, so a round need not wait for the verdict of the last
            banks["carried"][0] = 1.0
        body = Program.of(loop.body.replay(lambda read: banks[read.data[0]][read.data[1]]))
        self.early.append(Section(body, row, loop.limit))
        self.rows = row + size

    def _replay(self, work: list[int]) -> tuple[Graph, dict[int, Value]]:
        graph, values = Graph(), dict[int, Value]()
        for position in work:
            line = self._lines[position]
            values[position] = apply(line.op, *[self._value(graph, values, arg) for arg in line.args])
        return graph, values

    def _value(self, graph: Graph, values: dict[int, Value], position: int) -> Value:
        line = self._lines[position]
        if position in values:
            return values[position]
        if not line.args:
            return graph.node(line.data, line.kind) if line.op == "const" else graph.input(*line.data)
        if line.op == "result":
            return graph.input(self._bank, self._row_of[line.args[0]] + int(self._lines[line.args[1]].data))
        return unpacked(graph.input(self._bank, self._row_of[position]), line.kind)
