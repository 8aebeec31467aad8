"""Cut a program into parts that run one after the other, and hand values on through memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from .arithmetic import packed, unpacked
from .branches import asks_gate, gates_of
from .graph import Graph, Value, apply
from .program import Program


class Part(NamedTuple):
    """A program that also reads the bank ``scratch``, and the entries of that bank which get its outputs."""

    program: Program
    destinations: list[int]


def by_length(program: Program, size: int) -> list[list[int]]:
    """Return the positions of the operations, in pieces of ``size`` at most. A branch that is cut cannot be skipped."""
    gates = gates_of(program)
    choices = {n: line.args[0] for n, line in enumerate(program.instructions) if gates and asks_gate(program, line)}
    groups, pieces = defaultdict(list), [list[int]()]
    for position in program.work:
        groups[gates.get(position, choices.get(position, position))].append(position)
    for group in (groups[last] for last in sorted(groups)):
        for part in (group[start : start + size] for start in range(0, len(group), size)):
            if len(pieces[-1]) + len(part) > size:
                pieces.append([])
            pieces[-1] += part
    return pieces


def partition(program: Program, pieces: Sequence[list[int]]) -> list[Part]:
    """Return a part for each piece. When all have run, the bank ``scratch`` begins with the outputs."""
    last_use = {arg: n for n, piece in enumerate(pieces) for p in piece for arg in program.instructions[p].args}
    results = defaultdict(list)
    for index, position in enumerate(program.outputs):
        results[position].append(index)
    slots: dict[int, int] = {}
    released: dict[int, list[int]] = defaultdict(list)
    free: list[int] = []
    fresh = count(len(program.outputs))
    parts = []
    for n, piece in enumerate(pieces):
        # Outputs that are plain inputs or constants belong to no piece, so the first writes them.
        plain = [position for position in results if not program.instructions[position].args and n == 0]
        stores: list[tuple[int, Value]] = []
        for position, value in _replay(program, plain + piece, slots):
            stores += [(index, value) for index in results.get(position, ())]
            if last_use.get(position, n) > n and program.instructions[position].args:
                slots[position] = free.pop() if free else next(fresh)
                released[last_use[position]].append(slots[position])
                stores.append((slots[position], packed(value)))
        parts.append(Part(Program.of(value for _, value in stores), [slot for slot, _ in stores]))
        free += released.pop(n, [])
    return parts


def _replay(program: Program, positions: list[int], slots: dict[int, int]) -> Iterator[tuple[int, Value]]:
    graph = Graph()
    values: dict[int, Value] = {}

    def value(position: int) -> Value:
        line = program.instructions[position]
        if not line.args:
            return graph.node(line.data, line.kind) if line.op == "const" else graph.input(*line.data)
        if position in values:
            return values[position]
        return unpacked(graph.input("scratch", slots[position]), line.kind)

    for position in positions:
        line = program.instructions[position]
        values[position] = apply(line.op, *map(value, line.args)) if line.args else value(position)
        yield position, values[position]
