"""Record the statements that fill strips, beside a graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..arithmetic import isfinite, packed, total, unpacked
from ..graph import Graph, Node, Value, apply
from ..numpy_source import evaluate
from ..program import Program, hoist, post_order
from .formulas import common_formula

#: A statement lists the outputs of its program, or runs it for each row, or sums it over the rows, or calls it.
#: Or the strip is a view: it begins at the one input of the program.
LIST, EACH, SUM, CALL, VIEW = "list", "each", "sum", "call", "view"

#: A formula of only these is sooner worked out again than stored.
_QUICK = frozenset({"input", "const", "add", "sub", "mul", "neg", "abs", "lt", "le", "where"})

#: The rank of a value that differs by row: above those of all inputs, and below those of loops.
_BY_ROW = 5


class Statement(NamedTuple):
    """
    How a ``bank`` is filled. ``arguments`` pairs some banks of the program with the strips that they stand for.

    ``size`` is the number of rows. What a list ``is_shared`` by all rows need not be a strip of its own.
    """

    kind: str
    bank: str
    size: int
    program: Program
    arguments: tuple[tuple[str, str], ...] = ()
    is_shared: bool = False

    @property
    def reads(self) -> set[str]:
        """The banks that it needs."""
        names = dict(self.arguments)
        return {names.get(bank, bank) for bank in self.program.banks}

    @property
    def counts(self) -> Counter[str]:
        """How often it does each operation."""
        times = self.size if self.kind in (EACH, SUM) else 1
        return Counter({op: times * count for op, count in self.program.every_count.items()})


class Strips:
    """The ``statements`` so far. Like the graph, it records nothing twice."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.statements: list[Statement] = []
        self._banks: dict[object, str] = {}
        self._strips: dict[str, str] = {}

    def of(self, values: Sequence[Value]) -> Value:
        """Return the value that stands for each of ``values`` in turn."""
        first = values[0]
        return first if all(value is first for value in values) else self._row_of(self._listed(values))

    def from_input(self, first: Node, size: int) -> Node:
        """Do as :meth:`of`, for an input that differs by path and those that follow it in its bank."""
        return self._row_of(self._view(first, size))

    def entries(self, row: Value, size: int) -> list[Node]:
        """Undo :meth:`of`."""
        bank = self._stored(row, size)
        entries = self._graph.inputs(bank, size, rank=2)
        self._banks[LIST, *entries] = bank
        return entries

    def call(self, program: Program, t: Value, x: Value, size: int, p: Sequence[Value], h: Value) -> Value:
        """Return the outputs of a program of ``t``, ``x``, ``p`` and ``h``. It is compiled once for all its calls."""
        if formula := common_formula(program):
            (value,) = evaluate(formula, t=[t], x=[x], p=p, h=[h])
            is_dear = "x" in formula.banks and not _QUICK.issuperset(formula.counts)
            return self._row_of(self._stored(value, size)) if is_dear else value
        prepare, body = _hoisted(program)
        fixed = prepare.replay(lambda line: p[line.data[1]] if line.data[0] == "p" else h)
        sources = {
            "x": lambda: self._stored(x, size),
            "t": lambda: self._listed([t], is_shared=True),
            "fixed": lambda: self._listed(fixed, is_shared=True),
        }
        arguments = tuple((bank, sources[bank]()) for bank in sorted(body.banks))
        return self._row_of(
            self._bank((CALL, body, arguments), lambda bank: Statement(CALL, bank, size, body, arguments))
        )

    def flaws(self, values: Sequence[Value]) -> Value:
        """Return what is finite if all ``values`` are. For a strip it is 0 or NaN, in whatever order it is summed."""
        if (bank := self._banks.get((LIST, *values))) is None:
            return total(values)
        row = self._row_of(bank)
        return self._graph.input(self._by_row(SUM, row - row, len(values)), rank=2)

    def _bank(self, key: object, statement: Callable[[str], Statement]) -> str:
        if key not in self._banks:
            self._banks[key] = f"strip{len(self._banks)}"
            self.statements.append(statement(self._banks[key]))
        return self._banks[key]

    def _row_of(self, bank: str) -> Node:
        self._strips[name := f"row_of_{bank}"] = bank
        return self._graph.input(name, rank=_BY_ROW)

    def _listed(self, values: Sequence[Value], is_shared: bool = False) -> str:
        nodes = list(map(self._graph.node, values))
        key = ("shared" if is_shared else LIST, *nodes)
        if key not in self._banks and _are_neighbours(nodes):
            return self._view(nodes[0], len(nodes))
        return self._bank(key, lambda bank: Statement(LIST, bank, len(nodes), Program.of(nodes), (), is_shared))

    def _view(self, first: Node, size: int) -> str:
        return self._bank((VIEW, first, size), lambda bank: Statement(VIEW, bank, size, Program.of([first])))

    def _stored(self, row: Value, size: int) -> str:
        row = self._graph.node(row)
        return self._strips[row.data[0]] if row.op == "input" and row.rank == _BY_ROW else self._by_row(EACH, row, size)

    def _by_row(self, kind: str, row: Node, size: int) -> str:
        def statement(bank: str) -> Statement:
            program = Program.of([self._with_shared_parts_listed(row)])
            arguments = tuple((name, self._strips[name]) for name in sorted(program.banks & self._strips.keys()))
            return Statement(kind, bank, size, program, arguments)

        return self._bank((kind, row, size), statement)

    def _with_shared_parts_listed(self, row: Node) -> Value:
        """What all rows share is worked out before them. If it depends on parameters alone, it is hoisted later."""
        values: dict[Node, Value] = {}
        for node in post_order([row], lambda node: node.args if node.rank == _BY_ROW else ()):
            if not (node.args and node.rank):
                values[node] = node
            elif node.rank == _BY_ROW:
                values[node] = apply(node.op, *[values[arg] for arg in node.args])
            else:
                values[node] = unpacked(self._graph.input(self._listed([packed(node)]), rank=2), node.kind)
        return values[row]


def _are_neighbours(nodes: Sequence[Node]) -> bool:
    """Tell whether they are inputs that differ by path, side by side in one bank."""
    if nodes[0].op != "input" or nodes[0].rank != 2:
        return False
    bank, first = nodes[0].data
    return all(node.data == (bank, index) for index, node in enumerate(nodes, first))


@lru_cache(maxsize=8)
def _hoisted(program: Program) -> tuple[Program, Program]:
    if program.banks.isdisjoint(("p", "h")):
        return Program((), ()), program
    prepare, (body,) = hoist([program], ("p", "h"), "fixed")
    return prepare, body


def strips_of(values: Sequence[Value]) -> Strips | None:
    """Return the strips of the graph that holds some values, if it may have any."""
    return values[0].graph.strips if type(values[0]) is Node else None


def are_finite(values: Sequence[Value]) -> Value:
    """Tell whether all values are finite. Some so large that their sum overflows may count as not."""
    strips = strips_of(values)
    return isfinite(strips.flaws(values) if strips else total(values))


def needed(statements: Sequence[Statement], banks: Iterable[str]) -> tuple[Statement, ...]:
    """Return the statements that it takes to fill some banks."""
    wanted, kept = set(banks), []
    for statement in reversed(statements):
        if statement.bank in wanted:
            wanted |= statement.reads
            kept.append(statement)
    return tuple(reversed(kept))
