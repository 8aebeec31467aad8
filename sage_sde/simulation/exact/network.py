"""
Many reactions as tables, so that neither the code nor the work of a firing grows with their number.

Rates that differ only in the states and constants that they read share one *shape* of code. A path keeps all that it
reads in its memory, and its rates in a tree of sums. A firing works out anew only the rates that it touches.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, equal, floor, total, where
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.loops import repeat
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program, hoist
from ...codegen.tables import Table, lookup
from ...noise.streams import Draws
from ...schemes.contract import Vector

#: A reaction that reads or moves more than this would slow all the others down.
MAX_READS, MAX_MOVES = 8, 6

#: The most children of a node. Reading them costs less than further levels would.
_MAX_BRANCHES = 12

#: Sums are changed by differences, so their error is some 1e-16 of the ``wear``: the sum of all totals since they
#: were last added up afresh.
_MAX_WEAR = 2.0**20

#: A rate that is negative by this share of the total is a 0 that has been rounded.
NEGLIGIBLE = 1e-12

#: Sums of a fraction such as 0.001 miss a limit by rounding, but not by this share of the fraction.
_HAIR = 1e-4


class Move(NamedTuple):
    """A state changes ``by`` so much, unless that would take it beyond ``limit``."""

    state: int
    by: float
    limit: float


def moved(old: Value, by: Value, limit: Value) -> tuple[Value, Value]:
    """Return a state after a move, and whether the move is allowed."""
    new = old + by
    if isinstance(by, float) and math.isinf(limit):
        return new, True
    if isinstance(by, float) and by % 1 == 0:
        return new, old >= limit - by if by < 0 else old <= limit - by
    excess, hair = by * (new - limit), _HAIR * by * by
    return where(excess > -hair, limit, new), excess < hair


class Reaction(NamedTuple):
    """A jump, with its number in the model."""

    number: int
    rate: Program
    moves: tuple[Move, ...]


class Sums(NamedTuple):
    """What a path knows of its tree: the sum of the rates, its wear, and 1 + the place of an unsound rate."""

    total: Value = 0.0
    wear: Value = 0.0
    fault: Value = 0.0


@dataclass(frozen=True)
class Network:
    """
    A path's *values* are its ``d`` states, a spare one, the ``numbers``, and then the outputs of ``constants``.

    ``reads`` has a row for each reaction: its shape, and the places of the values that this reads. ``moves`` has its
    moves, three entries each. ``touched`` holds lists of reactions, which begin at ``starts``: those that each reaction
    touches, then those that read each state, and last all. ``labels`` holds their numbers in the model.
    """

    d: int
    size: int
    shapes: tuple[Program, ...]
    constants: Program
    numbers: Table
    reads: Table
    moves: Table
    touched: Table
    starts: Table
    labels: Table

    @classmethod
    def of(cls, reactions: Sequence[Reaction], d: int) -> Network:
        """Return the tables of some reactions among ``d`` states."""
        constants, rates = hoist([reaction.rate for reaction in reactions], ("p",), "constant")
        shaped = list(map(_shaped, rates))
        shapes = list(dict.fromkeys(shape for shape, _ in shaped))
        numbers = sorted({0.0, *(key for _, reads in shaped for bank, key in reads if bank == "number")})
        places = {("number", number): d + 1 + n for n, number in enumerate(numbers)}
        places |= {("constant", n): d + 1 + len(numbers) + n for n in range(len(constants.outputs))}
        reads = [[shapes.index(shape), *(places.get(read, read[1]) for read in own)] for shape, own in shaped]
        moves = [reaction.moves for reaction in reactions]
        lists = _touched(reactions, d)
        return cls(
            d,
            len(reactions),
            tuple(shapes),
            constants,
            Table(numbers),
            Table(_padded(reads, d)),
            Table(_padded(moves, Move(d, 1.0, math.inf))),
            Table([k for own in lists for k in own]),
            Table([0, *accumulate(map(len, lists))]),
            Table([reaction.number for reaction in reactions]),
        )


def _shaped(rate: Program) -> tuple[Program, list[tuple[str, float]]]:
    """Return a rate as a program of the bank ``v``, and what each entry of that stands for."""
    graph, reads, lines = Graph(), list[tuple[str, float]](), rate.instructions
    values: dict[int, Value] = {}

    def value(position: int, reader: str) -> Value:
        line = lines[position]
        if line.op == "const" and (line.kind != "real" or _is_part_of_shape(line.data, reader)):
            return graph.node(line.data, line.kind)
        if position not in values:
            reads.append(("number", line.data) if line.op == "const" else line.data)
            values[position] = graph.input("v", len(reads) - 1)
        return values[position]

    for position in rate.work:
        line = lines[position]
        values[position] = apply(line.op, *[value(arg, line.op) for arg in line.args])
    return Program.of([value(rate.outputs[0], "mul")]), reads


def _is_part_of_shape(number: float, reader: str) -> bool:
    """Such are the 1 of x*(x - 1), and the arguments that a function needs to know when it is compiled."""
    return number in (-1, -2, 1, 2) if reader in ("add", "sub") else reader in ("polygamma", "lambert_w", "result")


def fits_tables(reaction: Reaction) -> bool:
    """Tell whether a reaction is small enough for a network."""
    rate = reaction.rate
    return len(reaction.moves) <= MAX_MOVES and len(rate.reads("x")) <= MAX_READS and not rate.reads("t")


def _touched(reactions: Sequence[Reaction], d: int) -> list[Sequence[int]]:
    readers = defaultdict(list)
    for k, reaction in enumerate(reactions):
        for r in reaction.rate.reads("x"):
            readers[r].append(k)
    by_reaction = [sorted({k for move in reaction.moves for k in readers[move.state]}) for reaction in reactions]
    return [*by_reaction, *(readers[r] for r in range(d)), range(len(reactions))]


def _padded(rows: Sequence[Sequence], filler: object) -> list[list]:
    width = max(1, *map(len, rows))
    return [[*row, *[filler] * (width - len(row))] for row in rows]


class PathNetwork:
    """A network in the memory of a path."""

    def __init__(self, network: Network, draws: Draws) -> None:
        self._network, size = network, network.size
        depth = max(1, math.ceil(math.log(size, _MAX_BRANCHES)))
        self._branches = next(branches for branches in range(2, size + 2) if branches**depth >= size)
        # The levels of the tree lie one after another, from the top down to the rates.
        *self._levels, self._nodes = accumulate((self._branches**n for n in range(1, depth + 1)), initial=0)
        self._first_constant = network.d + 1 + len(network.numbers.values)
        self.values = draws.memory("values", self._first_constant + len(network.constants.outputs))
        self._tree = draws.memory("rates", self._nodes)

    def fill(self, x: Vector, p: Vector) -> Sums:
        """Put a state and the constants into the memory."""
        network = self._network
        for r in range(network.d):
            self.values.put(float(r), x[r])
        for place, constant in enumerate(evaluate(network.constants, p=p), self._first_constant):
            self.values.put(float(place), constant)
        _each(
            x[0],
            len(network.numbers.values),
            lambda n: self.values.put(n + (network.d + 1), lookup(network.numbers, n)),
        )
        return self.afresh(Sums(), True, x[0])

    def chosen(self, share: Value) -> tuple[Value, Value]:
        """Return the reaction at which the sum of the rates passes ``share``, and whether it has a rate at all."""
        index: Value = 0.0
        for level in self._levels:
            index = index * self._branches
            children = [self._tree.get(index + float(level + n)) for n in range(self._branches - 1)]
            sums = list(accumulate(children))
            is_past = [each <= share for each in sums]
            index = index + _balanced([where(flag, 1.0, 0.0) for flag in is_past])
            share = share - _balanced([where(flag, child, 0.0) for flag, child in zip(is_past, children)])
        return index, self._tree.get(index + float(self._levels[-1])) > 0.0

    def fire(self, reaction: Value, when: Value) -> tuple[Value, list[tuple[Value, Value]]]:
        """Make the moves of a reaction, if none goes beyond its limit. Return where, and which states moved how far."""
        table = self._network.moves
        width, made = len(table.values) // self._network.size, list[tuple[Value, Value, Value]]()
        for first in range(0, width, len(Move._fields)):
            state, by, limit = (lookup(table, reaction * width + float(first + n)) for n in range(len(Move._fields)))
            new, is_allowed = moved(self.values.get(state), by, limit)
            made, when = [*made, (state, by, new)], when & is_allowed
        for state, _, new in made:
            self.values.put(state, new, when)
        return when, [(state, by) for state, by, _ in made]

    def number(self, reaction: Value) -> Value:
        """Return the number of a reaction among the jumps of the model."""
        return lookup(self._network.labels, reaction)

    def after_reaction(self, sums: Sums, reaction: Value, needed: Value) -> Sums:
        """Bring the rates up to date that a reaction has touched."""
        return self._refreshed(sums, reaction, needed)

    def set_state(self, sums: Sums, state: int, value: Value, needed: Value) -> Sums:
        """Change a state from outside."""
        self.values.put(float(state), value, needed)
        return self._refreshed(sums, float(self._network.size + state), needed)

    def sound(self, sums: Sums) -> Sums:
        """Return sums with a relative error of some 1e-10 at most, so that they are 0 if all the rates are."""
        wear = sums.wear + sums.total
        return self.afresh(sums._replace(wear=wear), wear > _MAX_WEAR * sums.total, wear)._replace(fault=sums.fault)

    def afresh(self, sums: Sums, needed: Value, varying: Value) -> Sums:
        """Add all the rates up anew."""

        def body(values: list[Value]) -> tuple[Value, list[Value]]:
            _each(varying, self._nodes, lambda n: self._tree.put(n, 0.0))
            new = self._refreshed(Sums(fault=values[2]), float(self._network.size + self._network.d), _true(varying))
            return False, list(new._replace(wear=new.total))

        return Sums(*repeat(body, sums, limit=1, needed=needed & _true(varying))[1])

    def _refreshed(self, sums: Sums, row: Value, needed: Value) -> Sums:
        network = self._network
        first, last = lookup(network.starts, row), lookup(network.starts, row + 1.0)

        def body(values: list[Value]) -> tuple[Value, list[Value]]:
            position, so_far, fault = values
            index = lookup(network.touched, position)
            rate, leaf = self._rate(index), index + float(self._levels[-1])
            change = rate - self._tree.get(leaf)
            self._tree.put(leaf, rate)
            for height, level in enumerate(reversed(self._levels[:-1]), 1):
                node = floor((index + 0.5) * self._branches**-height) + float(level)
                self._tree.put(node, self._tree.get(node) + change)
            fault = where((rate >= -NEGLIGIBLE * sums.total) & (rate < math.inf), fault, index + 1.0)
            return position + 1.0 < last, [position + 1.0, so_far + change, fault]

        _, (_, new, fault) = repeat(
            body, [first, sums.total, sums.fault], limit=network.size + 1, needed=needed & (first < last)
        )
        return Sums(new, sums.wear, fault)

    def culprit(self, sums: Sums) -> tuple[Value, Value]:
        """Return the number of the jump whose rate is not sound, and that rate."""
        return self.number(sums.fault - 1.0), self._tree.get(sums.fault + (self._levels[-1] - 1.0))

    def _rate(self, reaction: Value) -> Value:
        network = self._network
        row = reaction * (len(network.reads.values) // network.size)
        values = Lazy(lambda n: self.values.get(lookup(network.reads, row + float(n + 1))))
        rate, *others = (evaluate(shape, v=values)[0] for shape in network.shapes)
        for n, other in enumerate(others, 1):
            rate = where(equal(lookup(network.reads, row), float(n)), other, rate)
        return rate


def _balanced(terms: Sequence[Value]) -> Value:
    """Return the sum by halves, which a processor works out side by side."""
    half = len(terms) // 2
    return total(terms) if len(terms) < 3 else _balanced(terms[:half]) + _balanced(terms[half:])


def _true(varying: Value) -> Value:
    """Return truth as a recorded value, if ``varying`` is one: ``repeat`` would write a round on plain numbers out."""
    return varying.graph.node(True, "bool") if isinstance(varying, Node) else np.True_


def _each(varying: Value, count: int, act: Callable[[Value], None]) -> None:
    def body(values: list[Value]) -> tuple[Value, list[Value]]:
        act(values[0])
        return values[0] + 1.0 < count, [values[0] + 1.0]

    repeat(body, [0.0], limit=count + 1, needed=_true(varying))
