"""Straight-line programs: the part of a graph that some outputs need, as plain data that pickles."""

from __future__ import annotations

import hashlib
import marshal
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, count, repeat
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .graph import Graph, Node, Opaque, Value, apply
from .operations import OPAQUE, REAL

_Item = TypeVar("_Item")


class Instruction(NamedTuple):
    """One operation on earlier ones. ``data`` is a constant's value or an input's ``(bank, index)``."""

    op: str
    args: tuple[int, ...]
    kind: str
    data: Any


#: An instruction from the tuple of its fields, at half the cost of the class's own call.
_line = partial(tuple.__new__, Instruction)


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A function from banks of inputs to a list of outputs. It holds no text of the user's."""

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Iterable[Value]) -> Program:
        """Return the program that computes the given nodes and numbers."""
        constants, index, lines = Graph(), dict[Node, int](), list[Instruction]()
        # This is post_order, written out to save half the time.
        stack: list[tuple[Any, list[int], Iterator[Node]]] = []
        node: Any = None
        known = index.get
        places, waiting = list[int](), iter([constants.node(value) for value in outputs])
        while True:
            for arg in waiting:
                if (place := known(arg)) is None:
                    stack.append((node, places, waiting))
                    node, places, waiting = arg, [], iter(arg.args)
                    break
                places.append(place)
            else:
                if not stack:
                    return cls(tuple(lines), tuple(places))
                index[node] = place = len(lines)
                lines.append(_line((node.op, tuple(places), node.kind, node.data)))
                node, places, waiting = stack.pop()
                places.append(place)

    def select(self, outputs: Iterable[int]) -> Program:
        """Return the program for some of the outputs, given by position."""
        roots = [self.outputs[position] for position in outputs]
        index = post_order(roots, lambda line: self.instructions[line].args)
        place, kept = index.__getitem__, map(self.instructions.__getitem__, index)
        lines = [_line((op, tuple(map(place, args)), kind, data)) for op, args, kind, data in kept]
        return Program(tuple(lines), tuple(map(place, roots)))

    def column(self, field: str) -> list[Any]:
        """Return one field of all instructions. For a long program this is several times as quick as a loop."""
        return list(map(itemgetter(Instruction._fields.index(field)), self.instructions))

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each operation occurs, outside the bodies of loops."""
        return Counter(self.column("op"))

    @property
    def every_count(self) -> Counter[str]:
        """The same with the bodies of loops."""
        return sum((inner.every_count for data in self._own_opaque for inner in data.programs), self.counts)

    @cached_property
    def _own_opaque(self) -> list[Opaque]:
        kinds = self.column("kind")
        return [line.data for line in compress(self.instructions, map(OPAQUE.__eq__, kinds))] if OPAQUE in kinds else []

    @cached_property
    def inputs(self) -> tuple[tuple[str, int], ...]:
        """The ``(bank, index)`` of every input that is read."""
        return tuple(line.data for line in self.instructions if line.op == "input")

    @cached_property
    def banks(self) -> frozenset[str]:
        """The banks that are read."""
        return frozenset(map(itemgetter(0), self.inputs))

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

    @property
    def opaque(self) -> list[Opaque]:
        """The constants that are no numbers, those in the bodies of loops too."""
        own = self._own_opaque
        return [each for data in own for each in (data, *(deep for inner in data.programs for deep in inner.opaque))]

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
        return [index for name, index in self.inputs if name == bank] if bank in self.banks else []

    def depends_only_on(self, banks: Collection[str]) -> list[bool]:
        """Tell for each instruction whether all its inputs lie in ``banks``."""
        flags: list[bool] = []
        flag = flags.__getitem__
        for op, args, _, data in self.instructions:
            flags.append(data[0] in banks if op == "input" else all(map(flag, args)))
        return flags

    def replay(self, read: Callable[[Instruction], Value], operate: Callable[..., Value] = apply) -> list[Value]:
        """Run the instructions one by one, with inputs from ``read``; on nodes, this inlines the program."""
        values: list[Value] = []
        for line in self.instructions:
            op, args, _, data = line
            if len(args) == 2:
                a, b = values[args[0]], values[args[1]]
                values.append(a.graph.binary(op, a, b) if type(a) is Node and operate is apply else operate(op, a, b))
            elif args:
                values.append(operate(op, *map(values.__getitem__, args)))
            else:
                values.append(data if op == "const" else read(line))
        return [values[output] for output in self.outputs]

    def rewrite(self, rules: Mapping[str, Callable[..., Value]]) -> Program:
        """Return the program with each operation in ``rules`` replaced by its formula."""
        if self.counts.keys().isdisjoint(rules):
            return self

        def operate(op: str, *args: Value) -> Value:
            return rules[op](*args) if op in rules else apply(op, *args)

        with Graph() as graph:
            return Program.of(self.replay(lambda line: graph.input(line.data[0], line.data[1], line.kind), operate))

    @cached_property
    def digest(self) -> str:
        """A fingerprint that is the same in every process."""
        ops, args, kinds, data = map(self.column, Instruction._fields)
        text = " ".join([*ops, *kinds, repr(data)])
        # Later versions of the format tell whether equal tuples are one object.
        return hashlib.sha256(text.encode() + marshal.dumps((args, self.outputs), 2)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.digest == other.digest)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """This takes a tenth of the time of the digest, which is then needed only for programs that look alike."""
        return hash((self.outputs, *self.column("args")))

    def __repr__(self) -> str:
        return f"Program({self.digest})"


def instructions_of(node: Node, arguments: Iterable[tuple[int, ...]]) -> Iterator[Instruction]:
    """Yield the node's operation on each of some tuples of positions."""
    return map(_line, zip(repeat(node.op), arguments, repeat(node.kind), repeat(node.data)))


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
    slots: dict[Node, int] = {}
    with Graph() as outer:
        remainders = [_remainder(program, fixed, bank, outer, slots) for program in programs]
        return Program.of(slots), remainders


def _remainder(program: Program, fixed: Collection[str], bank: str, outer: Graph, slots: dict[Node, int]) -> Program:
    """Record what is fixed in ``outer``, and copy the other instructions, which is far cheaper than to record them."""
    if program.banks.isdisjoint(fixed) and not _has_constant_work(program):
        return program
    lines: list[Instruction] = []
    places: list[int | None] = []
    values: dict[int, Value] = {}
    brought: dict[Node, int] = {}

    def bring_in(node: Node) -> int:
        if node not in brought:
            if node.kind == REAL and node.op != "const":
                lines.append(Instruction("input", (), REAL, (bank, slots.setdefault(node, len(slots)))))
            else:  # the bank holds doubles, so a comparison is made again from its sides
                lines.append(Instruction(node.op, tuple(map(bring_in, node.args)), node.kind, node.data))
            brought[node] = len(lines) - 1
        return brought[node]

    def place_of(position: int) -> int:
        if (place := places[position]) is None:
            place = places[position] = bring_in(outer.node(values[position], program.instructions[position].kind))
        return place

    own: tuple[Any, ...]
    for position, (op, args, kind, data) in enumerate(program.instructions):
        if len(args) == 2:  # this case and the next are the last one, written out for speed
            a, b = args
            own, varies = (places[a], places[b]), a not in values or b not in values
        elif len(args) == 3:
            a, b, c = args
            own, varies = (places[a], places[b], places[c]), c not in values or b not in values or a not in values
        else:
            own = tuple(map(places.__getitem__, args))
            varies = data[0] not in fixed if op == "input" else not all(map(values.__contains__, args))
        if varies:
            line = _line((op, tuple(map(place_of, args)) if None in own else own, kind, data))
            places.append(len(lines))
            lines.append(line)
            continue
        places.append(None)
        if args:
            values[position] = apply(op, *[values[arg] for arg in args])
        else:
            values[position] = data if op == "const" else outer.input(data[0], data[1], kind)
    outputs = tuple(map(place_of, program.outputs))
    return Program(tuple(lines), outputs)


def _has_constant_work(program: Program) -> bool:
    constants = set(compress(count(), map("const".__eq__, program.column("op"))))
    return bool(constants) and any(map(constants.issuperset, filter(None, program.column("args"))))


def post_order(roots: Sequence[_Item], children: Callable[[_Item], Sequence[_Item]]) -> dict[_Item, int]:
    """Number what is reachable, children first. A stack replaces recursion, since long sums are deep."""
    index: dict[_Item, int] = {}
    stack: list[tuple[Any, Iterator[_Item]]] = []
    item, waiting = None, iter(roots)
    while True:
        for child in waiting:
            if child not in index:
                stack.append((item, waiting))
                item, waiting = child, iter(children(child))
                break
        else:
            if not stack:
                return index
            index[item] = len(index)  # type: ignore[index]
            item, waiting = stack.pop()
