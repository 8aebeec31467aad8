"""
Lower the rows of a lattice once for each *family*: rows that are one formula, in different variables.

The formula is lowered on stand-ins, and its instructions are then copied for each row, which is far sooner done than
to record them in a graph.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import count, repeat
from typing import Any

import numpy as np

from ...codegen.graph import Node, Value
from ...codegen.program import Program, instructions_of, post_order
from ..tree import Inventory
from .to_graph import Lowering

#: Families are sought among so many rows, of no more subtrees than this for each. They must have so many on average.
_MANY_ROWS, _LONGEST, _MEMBERS = 128, 64, 32

#: What rows share with their neighbours is worked out by each, which may add this share to the work.
_REPEATED = 0.1

#: A function costs as much as so many additions.
_FUNCTION = 8


def program_of_rows(rows: Inventory, lower: Lowering) -> Program:
    """Return the program of some expressions."""
    if len(rows) >= _MANY_ROWS and len(rows.nodes) <= _LONGEST * len(rows) and lower.ignores_context(rows):
        forms = _Forms(rows, lower)
        members = defaultdict(list)
        for number, root in enumerate(rows.roots):
            members[forms.numbers[root]].append(number)
        if len(members) * _MEMBERS <= len(rows):
            families = [_Family(rows, forms, lower, own) for own in members.values()]
            if _repeat_little([work for family in families for work in family.work]):
                return _copied(families, len(rows))
    return Program.of(lower.of_all(rows))


def _repeat_little(work: list[tuple[int, tuple[int, ...]]]) -> bool:
    """Judge by the cost of each operation of the formulas, and the subtrees for which it is done."""
    once: dict[int, int] = {}
    for cost, subtrees in work:
        once |= dict.fromkeys(subtrees, cost)
    return sum(cost * len(subtrees) for cost, subtrees in work) <= (1 + _REPEATED) * sum(once.values())


class _Forms:
    """
    For each subtree, a number that tells it apart but for its variables, and its ``parts`` in an order that agrees.

    ``variables`` has the value of each variable, by its position. Parameters, the time and states differ in form.
    """

    def __init__(self, rows: Inventory, lower: Lowering) -> None:
        self.variables = {n: lower.variables[name] for n, name in rows.symbols_at.items()}
        self.numbers, self.parts = list[int](), list[Sequence[int]]()
        known, keys = defaultdict[Any, int](count().__next__), list[tuple[int, int]]()
        number_at, key_at = self.numbers.__getitem__, keys.__getitem__
        own: Sequence[int]
        for n, (name, own) in enumerate(zip(rows.names, rows.parts)):
            if own:
                own = sorted(own, key=key_at) if name in ("add", "mul") else own
                number, site = known[name, *map(number_at, own)], keys[own[0]][1] + keys[own[-1]][1]
            elif type(value := self.variables.get(n)) is Node:
                number, site = known["variable", value.rank], value.data[1] if value.op == "input" else n
            else:
                number, site = known[n], 0
            self.numbers.append(number)
            self.parts.append(own)
            keys.append((number, site))


class _Family:
    """
    The ``formula`` of the rows with some ``numbers``. Each of its stand-ins has a node for every row, in ``columns``.

    ``own`` are its operations that differ by row, and ``work`` has the cost and the subtrees of each column.
    """

    def __init__(self, rows: Inventory, forms: _Forms, lower: Lowering, numbers: list[int]) -> None:
        self._rows, self._forms, self._lower = rows, forms, lower
        self.numbers, self.columns = numbers, dict[Node, list[Node]]()
        self.work: list[tuple[int, tuple[int, ...]]] = []
        values: dict[tuple[int, ...], Value] = {}
        below: dict[tuple[int, ...], list[tuple[int, ...]]] = {}

        def parts(column: tuple[int, ...]) -> list[tuple[int, ...]]:
            is_shared = column.count(column[0]) == len(column)
            return below.setdefault(column, [] if is_shared else list(zip(*map(forms.parts.__getitem__, column))))

        root = tuple(map(rows.roots.__getitem__, numbers))
        with np.errstate(all="ignore"):
            for column in post_order([root], parts):
                values[column] = self._value(column, [values[part] for part in below[column]])
        self.formula = values[root]
        self.own = self._operations_on_columns()

    def _value(self, column: tuple[int, ...], args: list[Value]) -> Value:
        first = column[0]
        if args:
            name, nodes = self._rows.names[first], sum(type(arg) is Node for arg in args)
            self.work.append((nodes - 1 if name in ("add", "mul") else _FUNCTION, column))
            return self._lower.operate(name, self._rows.nodes[first], args)
        if column.count(first) == len(column):
            return self._lower(self._rows.nodes[first])
        variables = list(map(self._forms.variables.__getitem__, column))
        graph, rank = variables[0].graph, variables[0].rank
        stand_in = graph.input(f"column{rank}", len(self.columns), rank=rank)
        self.columns[stand_in] = variables
        return stand_in

    def _operations_on_columns(self) -> list[Node]:
        varying = dict.fromkeys(self.columns)
        for node in post_order([self.formula], lambda node: node.args) if type(self.formula) is Node else ():
            if any(arg in varying for arg in node.args):
                varying[node] = None
        return list(varying)[len(self.columns) :]

    @property
    def operands(self) -> list[Value]:
        """All that its own operations and its rows read, but for each other."""
        own = set(self.own)
        read = dict.fromkeys([*(arg for node in self.own for arg in node.args), self.formula])
        return [value for value in read if value not in own]


def _copied(families: list[_Family], size: int) -> Program:
    """What the formulas read comes first, and then the operations of each row in turn."""
    operands = [[family.columns.get(value) or [value] for value in family.operands] for family in families]
    first = Program.of(node for own in operands for column in own for node in column)
    lengths, outputs = np.zeros(size, int), np.zeros(size, int)
    for family in families:
        lengths[family.numbers] = len(family.own)
    starts = len(first.instructions) + lengths.cumsum() - lengths
    lines, read = [*first.instructions, *repeat(first.instructions[0], lengths.sum())], iter(first.outputs)
    for family, columns in zip(families, operands):
        rows = len(family.numbers)
        places = {
            value: [next(read) for _ in column] * (rows // len(column))
            for value, column in zip(family.operands, columns)
        }
        for n, node in enumerate(family.own):
            places[node] = (starts[family.numbers] + n).tolist()
            for place, line in zip(places[node], instructions_of(node, zip(*map(places.__getitem__, node.args)))):
                lines[place] = line
        outputs[family.numbers] = places[family.formula]
    return Program(tuple(lines), tuple(outputs.tolist()))
