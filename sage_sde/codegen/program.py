"""Straight-line programs: the part of a graph that some outputs need, as plain data that pickles."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .graph import Graph, Node, Value, apply
from .operations import OPAQUE, REAL

_Item = TypeVar("_Item")


class Instruction(NamedTuple):
    """One operation on earlier ones. ``data`` is a constant's value or an input's ``(bank, index)``."""

    op: str
    args: tuple[int, ...]
    kind: str
    data: Any


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A function from banks of inputs to a list of outputs. It holds no text of the user's."""

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Iterable[Value]) -> Program:
        """Return the program that computes the given nodes and numbers."""
        constants = Graph()
        roots = [constants.node(value) for value in outputs]
        index = post_order(roots, lambda node: node.args)
        instructions = [Instruction(n.op, tuple([index[a] for a in n.args]), n.kind, n.data) for n in index]
        return cls(tuple(instructions), tuple(index[root] for root in roots))

    def select(self, outputs: Iterable[int]) -> Program:
        """Return the program for some of the outputs, given by position."""
        roots = [self.outputs[position] for position in outputs]
        index = post_order(roots, lambda line: self.instructions[line].args)
        kept = [self.instructions[line] for line in index]
        renumbered = [line._replace(args=tuple(index[arg] for arg in line.args)) for line in kept]
        return Program(tuple(renumbered), tuple(index[root] for root in roots))

    @cached_property
    def inputs(self) -> tuple[tuple[str, int], ...]:
        """The ``(bank, index)`` of every input that is read."""
        return tuple(line.data for line in self.instructions if line.op == "input")

    @property
    def work(self) -> list[int]:
        """The positions of the operations: all but the inputs and the constants."""
        return [position for position, line in enumerate(self.instructions) if line.args]

    def every_line(self) -> Iterator[Instruction]:
        """Yield the instructions, those in the bodies of loops too."""
        for line in self.instructions:
            yield line
            for inner in line.data.programs if line.kind == OPAQUE else ():
                yield from inner.every_line()

    def with_numbers(self, numbers: Mapping[Any, float]) -> Program:
        """Return the program with some of its opaque constants replaced by numbers, in the bodies of loops too."""

        def replaced(line: Instruction) -> Instruction:
            if line.data in numbers:
                return line._replace(kind=REAL, data=numbers[line.data])
            return line._replace(data=line.data.with_programs(lambda inner: inner.with_numbers(numbers)))

        lines = (replaced(line) if line.kind == OPAQUE else line for line in self.instructions)
        return Program(tuple(lines), self.outputs)

    def reads(self, bank: str) -> list[int]:
        """Return the indices read from one bank."""
        return [index for name, index in self.inputs if name == bank]

    def depends_only_on(self, banks: Collection[str]) -> list[bool]:
        """Tell for each instruction whether all its inputs lie in ``banks``."""
        flags: list[bool] = []
        for line in self.instructions:
            flags.append(line.data[0] in banks if line.op == "input" else all(flags[a] for a in line.args))
        return flags

    def replay(self, read: Callable[[Instruction], Value], operate: Callable[..., Value] = apply) -> list[Value]:
        """Run the instructions one by one, with inputs from ``read``; on nodes, this inlines the program."""
        values: list[Value] = []
        for line in self.instructions:
            if line.args:
                values.append(operate(line.op, *[values[arg] for arg in line.args]))
            else:
                values.append(line.data if line.op == "const" else read(line))
        return [values[output] for output in self.outputs]

    def rewrite(self, rules: Mapping[str, Callable[..., Value]]) -> Program:
        """Return the program with each operation in ``rules`` replaced by its formula."""
        if not any(line.op in rules for line in self.instructions):
            return self

        def operate(op: str, *args: Value) -> Value:
            return rules[op](*args) if op in rules else apply(op, *args)

        graph = Graph()
        return Program.of(self.replay(lambda line: graph.input(line.data[0], line.data[1], line.kind), operate))

    @cached_property
    def digest(self) -> str:
        """A fingerprint that is the same in every process."""
        text = repr(([tuple(line) for line in self.instructions], self.outputs))
        return hashlib.sha256(text.encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Program({self.digest})"


def parameters_read(programs: Iterable[Program], p: np.ndarray) -> bytes:
    """Return the bank ``p`` with zeros for what no program reads: a key by which to remember their results."""
    kept, read = np.zeros_like(p), [index for program in programs for index in program.reads("p")]
    kept[read] = p[read]
    return kept.tobytes()


def hoist(programs: Sequence[Program], fixed: Collection[str], bank: str) -> tuple[Program, list[Program]]:
    """
    Take what depends on the ``fixed`` banks alone out of ``programs``.

    Return the program for those values, and the remainders, which read them from ``bank``.
    """
    outer, inner = Graph(), Graph()
    slots: dict[Node, int] = {}

    def bring_in(value: Value) -> Value:
        if not isinstance(value, Node) or value.graph is inner:
            return value
        if value.kind != REAL:  # the bank holds doubles, so a comparison is made again from its sides
            return inner.apply(value.op, *[bring_in(arg) for arg in value.args])
        return value.data if value.op == "const" else inner.input(bank, slots.setdefault(value, len(slots)))

    def read(line: Instruction) -> Node:
        return (outer if line.data[0] in fixed else inner).input(line.data[0], line.data[1], line.kind)

    def operate(op: str, *args: Value) -> Value:
        varies = any(isinstance(arg, Node) and arg.graph is inner for arg in args)
        return apply(op, *(map(bring_in, args) if varies else args))

    remainders = [Program.of(map(bring_in, program.replay(read, operate))) for program in programs]
    return Program.of(slots), remainders


def post_order(roots: Sequence[_Item], children: Callable[[_Item], Sequence[_Item]]) -> dict[_Item, int]:
    """Number what is reachable, children first. A stack replaces recursion, since long sums are deep."""
    index: dict[_Item, int] = {}
    stack = list(reversed(roots))
    while stack:
        item = stack[-1]
        waiting = [child for child in children(item) if child not in index]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            index.setdefault(stack.pop(), len(index))
    return index
