"""
Put the trees of a program into groups, and give each value a row of the bank ``scratch``.

The trees of a group have one shape and run in one call, and their values lie side by side.
"""

from __future__ import annotations

import struct
from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..operations import BOOL, REAL
from .shapes import NUMBERS, Forest, Shape

#: With a single path, so many trees of a group share an instruction.
ABREAST = 8

#: So many lines of a program are sorted into groups together. In the narrow window the values of a tile stay in cache.
#: The wide one serves a single path, and a program of so many shapes that its groups would else be small.
_WINDOW, _WIDE_WINDOW, _SMALL_GROUP = 2000, 2**16, 6


class Batch(NamedTuple):
    """
    All trees of a shape, in the order in which they run: the group, the root and the operands of each.

    If they run ``is_abreast``, copies of its last tree fill each group up to a whole number of vectors.
    """

    shape: Shape
    is_abreast: bool
    groups: np.ndarray
    roots: np.ndarray
    operands: np.ndarray


class Schedule:
    """
    ``places`` has for each position the row of a value in its bank, or the bits of a constant.

    The groups are numbered in the order in which they run. Their values begin at ``starts``, and ``rows`` rows hold
    them all. A single path first has its inputs ``copied`` to ``scratch``: by bank, which entries, and to which row.

    If the outputs lie apart from the inputs, a group of neighbouring outputs is made right there. Its start is then
    ``~n`` for output n. ``outputs`` has a line for each of the others: its number, and its row.
    """

    def __init__(self, forest: Forest, is_single: bool, is_apart: bool = False) -> None:
        self.copied: dict[str, tuple[range, int]] = {}
        self.rows = 0
        self.places = self._places_of_operands(forest, is_single)
        self.batches, self._sizes = _batches(forest, is_single)
        direct = self._groups_of_outputs(forest) if is_apart and not is_single else {}
        self.starts = self._allotted(self._last_readers(forest), direct)
        for batch in self.batches:
            ranks = np.arange(len(batch.groups)) - np.searchsorted(batch.groups, batch.groups)
            self.places[batch.roots] = self.starts[batch.groups] + ranks
        wide = [(group, batch) for batch in self.batches if batch.is_abreast for group in np.unique(batch.groups)]
        for group, batch in sorted(wide, key=lambda pair: pair[0]):
            self._line_up(batch, group)
        is_left = np.ones(len(forest.outputs), bool)
        for group, first in direct.items():
            is_left[first : first + self._sizes[group]] = False
        self.outputs = np.column_stack([np.flatnonzero(is_left), self.places[forest.outputs][is_left]])

    def _groups_of_outputs(self, forest: Forest) -> dict[int, int]:
        """Return the groups that make a run of outputs and are needed for nothing else, each with its first output."""
        used = np.concatenate([forest.outputs, *(batch.operands.ravel() for batch in self.batches)])
        numbers = np.full(len(forest.lines), -1)
        numbers[forest.outputs] = np.arange(len(forest.outputs))
        numbers[np.bincount(used, minlength=len(numbers)) > 1] = -1
        found = {}
        for batch in self.batches:
            groups, firsts = np.unique(batch.groups, return_index=True)
            for group, own in zip(groups.tolist(), np.split(numbers[batch.roots], firsts[1:])):
                if own[0] >= 0 and (np.diff(own) == 1).all():
                    found[group] = int(own[0])
        return found

    def _places_of_operands(self, forest: Forest, is_single: bool) -> np.ndarray:
        places, banks = np.zeros(len(forest.lines), np.int64), defaultdict(list)
        for position, line in enumerate(forest.lines):
            if line.op == "input":
                places[position] = line.data[1]
                banks[line.data[0]].append(position)
            elif line.op == "const":
                layout = "d" if line.kind in (REAL, BOOL) else "Q"
                (places[position],) = struct.unpack("q", struct.pack(layout, line.data))
        for bank, positions in banks.items() if is_single else ():
            entries = range(places[positions].min(), places[positions].max() + 1)
            self.copied[bank] = entries, self.rows
            places[positions] += self.rows - entries.start
            self.rows += whole_vectors(len(entries))
        return places

    def _last_readers(self, forest: Forest) -> list[int]:
        """Return for each group the last one that needs its values."""
        count = len(self._sizes)
        group_of, last = np.full(len(forest.lines), count), np.arange(count + 1)
        for batch in self.batches:
            group_of[batch.roots] = batch.groups
        for batch in self.batches:
            np.maximum.at(last, group_of[batch.operands], batch.groups[:, None])
        last[group_of[forest.outputs]] = count
        return last[:count].tolist()

    def _allotted(self, last_readers: list[int], direct: dict[int, int]) -> np.ndarray:
        """Return the first row of each group. It takes the rows that were freed last, which are still in cache."""
        free, ending, starts = defaultdict[int, list[int]](list), defaultdict(list), []
        for group, size in enumerate(self._sizes.tolist()):
            if group in direct:
                starts.append(~direct[group])
            else:
                room = 1 << (size - 1).bit_length()
                starts.append(free[room].pop() if free[room] else self._new_rows(room))
                ending[last_readers[group]].append((room, starts[-1]))
            for room, start in ending.pop(group, ()):
                free[room].append(start)
        return np.array(starts)

    def _new_rows(self, room: int) -> int:
        """A gap keeps blocks of one size from competing for the same lines of the cache."""
        start = self.rows if room < ABREAST else whole_vectors(self.rows + 1)
        self.rows = start + room
        return start

    def _line_up(self, batch: Batch, group: int) -> None:
        """Sort a group by the places of its operands. In a lattice, those of a vector then lie side by side."""
        first, end = np.searchsorted(batch.groups, [group, group + 1])
        size = self._sizes[group]
        roots, operands = batch.roots[first : first + size], batch.operands[first : first + size]
        is_stored = np.array([operand.bank != NUMBERS for operand in batch.shape.operands])
        for left, right in batch.shape.twins:
            lead = (self.places[operands[:, left]] - self.places[operands[:, right]]) @ is_stored[left]
            swap = np.flatnonzero(lead > 0)
            operands[swap, left], operands[swap, right] = operands[swap, right], operands[swap, left]
        places = self.places[operands] * is_stored
        variety = np.count_nonzero(np.diff(np.sort(places, axis=0), axis=0) == 1, axis=0)
        order = np.lexsort(places.T[np.argsort(variety, kind="stable")])
        self.places[roots[order]] = self.starts[group] + np.arange(size)
        batch.operands[first:end] = operands[order[np.minimum(np.arange(end - first), size - 1)]]


def whole_vectors(size: int) -> int:
    """Round up to a multiple of ``ABREAST``."""
    return size + -size % ABREAST


def _levels(forest: Forest, roots: list[int], window: int) -> np.ndarray:
    """Return for each tree a number above those of its operands, and above all in earlier windows."""
    levels = [0] * len(forest.lines)
    level_of, trees = levels.__getitem__, forest.trees
    for root in roots:
        levels[root] = 1 + max(root - root % window, *map(level_of, trees[root].operands))
    return np.array(levels)[roots]


def _grouped(levels: np.ndarray, shapes: np.ndarray, may_widen: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the order of the trees; and in that order the group of each, and whether that runs abreast."""
    order = np.lexsort([shapes, levels])
    is_new_shape = np.diff(shapes[order], prepend=-1) != 0
    is_new = is_new_shape | (np.diff(levels[order], prepend=-1) != 0)
    groups = np.cumsum(is_new) - 1
    is_wide = may_widen[shapes[order]] & (np.bincount(groups)[groups] >= ABREAST)
    # Trees that run one by one may well depend on each other, so the links of a chain need only one call.
    return order, np.cumsum(is_new_shape | is_new & (is_wide | np.roll(is_wide, 1))) - 1, is_wide


def _batches(forest: Forest, is_single: bool) -> tuple[list[Batch], np.ndarray]:
    """Return the batches, and the number of trees in each group."""
    roots = sorted(forest.trees)
    numbers, shapes = np.unique([forest.trees[root].shape for root in roots], return_inverse=True)
    distinct = [forest.shapes[number] for number in numbers]
    may_widen = [is_single and all(part.op not in ("fetch", "put") for part in shape.walk()) for shape in distinct]
    for window in (_WIDE_WINDOW,) if is_single else (_WINDOW, _WIDE_WINDOW):
        order, groups, is_wide = _grouped(_levels(forest, roots, window), shapes, np.array(may_widen))
        if len(roots) >= _SMALL_GROUP * groups[-1]:
            break
    in_order, kinds, sizes = np.array(roots)[order], 2 * shapes[order] + is_wide, np.bincount(groups)
    copies = 1 + (is_wide & (np.diff(groups, append=-1) != 0)) * (-sizes[groups] % ABREAST)
    batches = []
    for kind in np.unique(kinds).tolist():
        own = np.flatnonzero(kinds == kind)
        own = np.repeat(own, copies[own])
        operands = chain.from_iterable([forest.trees[root].operands for root in in_order[own].tolist()])
        table = np.fromiter(operands, np.int64).reshape(len(own), -1)
        batches.append(Batch(distinct[kind // 2], bool(kind % 2), groups[own], in_order[own], table))
    return batches, sizes
