"""Turn each batch of a schedule into a short program, and a table of where its operands are in each turn."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..arithmetic import packed, rarely, unpacked
from ..graph import Graph, Value, apply
from ..operations import WORD
from ..program import Program
from .schedule import ABREAST, Batch, Schedule, whole_vectors
from .shapes import GUARDED, NUMBERS, SAME, SCRATCH, Shape


class Source(NamedTuple):
    """Where an operand is, in doubles from the start of its bank: in a ``column`` of the table, or at an ``offset``."""

    bank: str
    is_uniform: bool
    column: int | None
    offset: int = 0


class Routine(NamedTuple):
    """
    A loop that runs ``program`` once for each line of ``table``, on operands that are each a bank of ``sources``.

    With no program, it collects the entries of ``scratch`` that a line names into a vector. ``calls`` has a line for
    each use: its place in the order of all calls, its first line of the table, its turns, and the row of its results.
    """

    program: Program | None
    sources: dict[str, Source]
    is_abreast: bool
    table: np.ndarray
    calls: np.ndarray


class Routines:
    """``routines`` carry out a schedule, with the bank ``numbers`` and with ``rows`` rows of ``scratch``."""

    def __init__(self, schedule: Schedule, lanes: int, uniform: Collection[str]) -> None:
        self._schedule, self._lanes, self._uniform = schedule, lanes, {*uniform, NUMBERS}
        self._numbers = [np.zeros(0, np.int64)]
        self._collected = self.rows = whole_vectors(schedule.rows)
        self.routines = [routine for batch in schedule.batches for routine in self._routines(batch)]
        self.numbers = np.concatenate(self._numbers)

    def _routines(self, batch: Batch) -> Iterator[Routine]:
        program, sources, columns = self._specialised(batch)
        table, groups = np.array(columns, np.int64).reshape(len(columns), len(batch.groups)).T, batch.groups
        if batch.is_abreast:
            groups = groups[::ABREAST]
            vectors = table.reshape(len(groups), ABREAST, len(columns)).swapaxes(1, 2)
            table, is_scattered = vectors[..., 0].copy(), (np.diff(vectors) != 1).any(axis=2)
            if is_scattered.any():
                collection, table[is_scattered] = self._collection(
                    groups[is_scattered.nonzero()[0]], vectors[is_scattered]
                )
                yield collection
        own, first, turns = np.unique(groups, return_index=True, return_counts=True)
        calls = np.column_stack([2 * own + 1, first, turns, self._schedule.starts[own]])
        yield Routine(program, sources, batch.is_abreast, table, calls)

    def _collection(self, groups: np.ndarray, vectors: np.ndarray) -> tuple[Routine, np.ndarray]:
        """Return the routine that collects scattered operands just before their group, and the row of each."""
        distinct, which = np.unique(np.column_stack([groups, vectors]), axis=0, return_inverse=True)
        own, first, turns = np.unique(distinct[:, 0], return_index=True, return_counts=True)
        rows = self._collected + ABREAST * (np.arange(len(distinct)) - np.repeat(first, turns))
        self.rows = max(self.rows, int(rows.max()) + ABREAST)
        calls = np.column_stack([2 * own, first, turns, np.full(len(own), self._collected)])
        return Routine(None, {}, True, distinct[:, 1:], calls), rows[which.ravel()]

    def _specialised(self, batch: Batch) -> tuple[Program, dict[str, Source], list[np.ndarray]]:
        """What all trees share goes into the code, and operands that are equal in every tree are read once."""
        graph, sources, columns, values = Graph(), dict[str, Source](), list[np.ndarray](), []
        names: dict[tuple[str, bytes], str] = {}
        for operand, places in zip(batch.shape.operands, self._schedule.places[batch.operands.T]):
            is_fixed = bool((places == places[0]).all())
            if is_fixed and operand.bank == NUMBERS:
                (number,) = struct.unpack("Q" if operand.kind == WORD else "d", places[0].tobytes())
                values.append(graph.node(number, operand.kind))
                continue
            name = names.setdefault((operand.bank, places.tobytes()), f"operand{len(names)}")
            if name not in sources:
                bank, is_uniform, offsets = self._located(operand.bank, places)
                if is_fixed:
                    sources[name] = Source(bank, is_uniform or batch.is_abreast, None, int(offsets[0]))
                else:
                    sources[name] = Source(bank, is_uniform and not batch.is_abreast, len(columns))
                    columns.append(offsets)
            values.append(unpacked(graph.input(name), operand.kind))
        return Program.of([_value(batch.shape, iter(values), is_root=True)]), sources, columns

    def _located(self, bank: str, places: np.ndarray) -> tuple[str, bool, np.ndarray]:
        """Return the bank that holds an operand, whether all paths share that, and the operand's offsets in it."""
        if bank == NUMBERS:
            start = sum(map(len, self._numbers))
            self._numbers.append(places)
            return bank, True, start + np.arange(len(places))
        if bank in self._schedule.copied:
            return SCRATCH, False, places
        return (bank, True, places) if bank in self._uniform else (bank, False, places * self._lanes)


def _value(shape: Shape, operands: Iterator[Value], is_root: bool = False) -> Value:
    """Return the value of a shape; that of a root as a double."""
    if not shape.parts:
        return next(operands)
    args = [_value(part, operands) for part in shape.parts]
    if shape.op == GUARDED:
        return rarely(args[0], [packed(args[1])], [0.0])[0]
    literal = () if shape.literal is None else (shape.literal,)
    value = args[0] if shape.op == SAME else apply(shape.op, *literal, *args)
    return packed(value) if is_root else value
