"""Cut a program into trees of operations, such that few shapes of tree occur."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, count
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..branches import gates_of
from ..graph import COMMUTATIVE
from ..operations import LIBM, REAL, SPECIAL
from ..program import Instruction, Program, post_order

#: The banks of the constants, and of the values of trees.
NUMBERS, SCRATCH = "numbers", "scratch"

#: Besides the program's own operations, a shape may hand on its last part: always, or only where its first holds.
SAME, GUARDED = "same", "guarded"

#: Trees grow to the first size. Those whose shape is then rare are cut again, to the next.
_SIZES = (96, 32, 12, 4, 1)

#: A shape is rare if it occurs less often, or if commoner ones of its round have filled the room in the code.
_COMMON, _ROOM = 4, 1200

#: Longer lists of operands are let go once they are part of another.
_FEW = 16

#: A smaller tree is done sooner than its gate is asked.
_MIN_GUARDED = 4

#: In the time of one of these operations: to read a row, and to write one in a loop of its own.
_QUICK, _LOAD, _STORE = frozenset({"add", "sub", "mul", "fma", "neg", "abs", "lt", "le", "eq", "where"}), 2, 10

#: These count for more in the size of a tree, since each is written out as dozens of instructions.
_WEIGHTS = dict.fromkeys((*LIBM, *SPECIAL), 8)

#: The first argument of these decides what code is written, so it is part of the shape.
_WITH_LITERAL = frozenset({"lookup", "lambert_w", "polygamma"})


@dataclass(frozen=True, eq=False)
class Shape:
    """An operation on smaller shapes; or, with no ``parts``, an operand of some ``kind`` from a ``bank``."""

    op: str = ""
    parts: tuple[Shape, ...] = ()
    literal: float | None = None
    bank: str = ""
    kind: str = REAL
    is_uniform: bool = False

    def walk(self) -> Iterator[Shape]:
        """Yield every shape in it, from left to right, each after its parts."""
        for part in self.parts:
            yield from part.walk()
        yield self

    @cached_property
    def operands(self) -> list[Shape]:
        """Its operands, from left to right."""
        return [operand for part in self.parts for operand in part.operands] if self.parts else [self]

    @cached_property
    def length(self) -> int:
        """A measure of the time to compile it."""
        return 12 + sum(4 * _WEIGHTS[shape.op] if shape.op in _WEIGHTS else 1 for shape in self.walk())

    @cached_property
    def time(self) -> float:
        """The time to work it out, if it may be worked out twice."""
        if not self.parts:
            return _LOAD * (not self.is_uniform)
        return 1 + sum(part.time for part in self.parts) if self.op in _QUICK else math.inf

    @cached_property
    def twins(self) -> list[tuple[slice, slice]]:
        """The runs of operands that may change places, inner ones first."""
        found, start = [], 0
        for shape in self.walk():
            start += not shape.parts
            if shape.op in COMMUTATIVE and shape.parts[0] is shape.parts[1]:
                size = len(shape.parts[0].operands)
                found.append((slice(start - 2 * size, start - size), slice(start - size, start)))
        return found


class Tree(NamedTuple):
    """The number of a shape, and the positions of its operands in the program."""

    shape: int
    operands: tuple[int, ...]


class Forest:
    """
    ``trees`` holds the trees of a program, by the position of their root; ``outputs`` are all roots.

    A value that is used twice is a root, unless it is sooner worked out again than stored. So a tree has one result,
    and can run as soon as its operands are known.
    """

    def __init__(self, program: Program, uniform: Collection[str]) -> None:
        self._uniform = {*uniform, NUMBERS}
        self.lines, self.outputs = _with_computed_outputs(program)
        self.shapes: list[Shape] = []
        self.trees: dict[int, Tree] = {}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._labels, self._args = _labels_and_arguments(self.lines, program.counts)
        self._conditions = {own: self.lines[gate].args[0] for own, gate in gates_of(program).items()}
        self._uses, self._is_root = self._uses_and_roots()
        # What a user of each value takes into its own tree: all below it, or else a lone operand.
        self._shape = [0 if args else self._leaf(line) for args, line in zip(self._args, self.lines)]
        self._size = [0] * len(self.lines)
        self._operands: list[tuple[int, ...]] = list(zip(range(len(self.lines))))
        work, common = list(compress(count(), self._args)), set[int]()
        for size in _SIZES:
            self._grow(work, size)
            if size == 1 or not (work := self._fell_rare(common)):
                break

    def _uses_and_roots(self) -> tuple[list[int], list[bool]]:
        """Count the uses of each value, and tell which must be stored: as outputs, or to pass a gate."""
        used = np.fromiter(chain.from_iterable(self._args), np.int64)
        is_root = np.zeros(len(self.lines), bool)
        is_root[[*self.outputs, *self._conditions.values()]] = True
        if self._conditions:
            condition = np.full(len(self.lines), -1)
            condition[list(self._conditions)] = list(self._conditions.values())
            is_root[used[condition[used] != np.repeat(condition, list(map(len, self._args)))]] = True
        return np.bincount(used, minlength=len(self.lines)).tolist(), is_root.tolist()

    def _leaf(self, line: Instruction) -> int:
        bank = SCRATCH if line.args else NUMBERS if line.op == "const" else line.data[0]
        return self._operand(bank, line.kind)

    def _operand(self, bank: str, kind: str) -> int:
        number = self._numbers.setdefault(("", bank, kind), len(self.shapes))
        if number == len(self.shapes):
            self.shapes.append(Shape(bank=bank, kind=kind, is_uniform=bank in self._uniform))
        return number

    def _operation(self, key: tuple[Any, ...]) -> int:
        number = self._numbers.setdefault(key, len(self.shapes))
        if number == len(self.shapes):
            op, literal = (key[0], None) if isinstance(key[0], str) else key[0]
            self.shapes.append(Shape(op, tuple([self.shapes[part] for part in key[1:]]), literal))
        return number

    def _grow(self, work: list[int], limit: int) -> None:
        """Join each operation to the trees of its arguments. This runs for every line, so it is written for speed."""
        shapes, sizes, operands, known = self._shape, self._size, self._operands, self._numbers.get
        labels, arguments, is_root, uses = self._labels, self._args, self._is_root, self._uses
        weight = _WEIGHTS.get
        key: tuple[Any, ...]
        for position in work:
            label, args = labels[position], arguments[position]
            size = weight(label, 1)
            for arg in args:
                size += sizes[arg]
            while size > limit and sizes[largest := max(args, key=sizes.__getitem__)]:
                size -= sizes[largest]
                self._close(largest)
            if len(args) == 2:
                a, b = args
                if shapes[a] > shapes[b] and label in COMMUTATIVE:
                    a, b = b, a
                key, own = (label, shapes[a], shapes[b]), operands[a] + operands[b]
            elif len(args) == 3:
                a, b, c = args
                key, own = (label, shapes[a], shapes[b], shapes[c]), operands[a] + operands[b] + operands[c]
            else:
                key, own = (label,), ()
                for arg in args:
                    key, own = (*key, shapes[arg]), own + operands[arg]
            shapes[position], sizes[position], operands[position] = known(key) or self._operation(key), size, own
            if len(own) > _FEW:  # in a long sum, the lists of all its beginnings would fill the memory
                for arg in args:
                    if sizes[arg] and uses[arg] == 1:
                        operands[arg] = ()
            if is_root[position] or (uses[position] > 1 and self._is_worth_storing(position)):
                self._close(position)

    def _is_worth_storing(self, position: int) -> bool:
        uses, time = self._uses[position], self.shapes[self._shape[position]].time
        return (uses - 1) * time > _STORE + uses * _LOAD

    def _close(self, root: int) -> None:
        shape, operands = self._shape[root], self._operands[root]
        if self._conditions.get(root, root) < root and self._size[root] >= _MIN_GUARDED:
            condition = self._conditions[root]
            shape, operands = self._operation((GUARDED, self._shape[condition], shape)), (condition, *operands)
        self.trees[root], self._is_root[root] = Tree(shape, operands), True
        self._shape[root], self._size[root], self._operands[root] = self._leaf(self.lines[root]), 0, (root,)

    def _fell_rare(self, common: set[int]) -> list[int]:
        """Add to the ``common`` shapes, remove the trees of all others, and return their operations."""
        room = _ROOM + len(self.lines) // 200
        for shape, times in Counter([tree.shape for tree in self.trees.values()]).most_common():
            if times >= _COMMON and shape not in common and self.shapes[shape].length <= room:
                room -= self.shapes[shape].length
                common.add(shape)
        roots = [root for root, tree in self.trees.items() if tree.shape not in common]
        for root in roots:
            del self.trees[root]
        args, is_root = self._args, self._is_root
        return sorted(post_order(roots, lambda position: [n for n in args[position] if args[n] and not is_root[n]]))


def _with_computed_outputs(program: Program) -> tuple[list[Instruction], list[int]]:
    """Copy the outputs that are plain inputs or constants, as the others may overwrite the inputs."""
    lines = list(program.instructions)
    plain = [position for position in dict.fromkeys(program.outputs) if not lines[position].args]
    copies = {position: n for n, position in enumerate(plain, len(lines))}
    lines += [Instruction(SAME, (position,), lines[position].kind, None) for position in plain]
    return lines, [copies.get(position, position) for position in program.outputs]


def _labels_and_arguments(lines: list[Instruction], ops: Collection[str]) -> tuple[list[Any], list[tuple[int, ...]]]:
    labels, args = (list(map(itemgetter(field), lines)) for field in (0, 1))
    for position, op in enumerate(() if {"gate", *_WITH_LITERAL}.isdisjoint(ops) else labels):
        if op == "gate":
            labels[position], args[position] = SAME, args[position][:1]
        elif op in _WITH_LITERAL:
            labels[position], args[position] = (op, lines[args[position][0]].data), args[position][1:]
    return labels, args
