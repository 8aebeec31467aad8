"""
Gaussian elimination for the matrix I - wJ of an implicit stage, written out for its own pattern of zeros.

States fall into blocks that feed back on each other, and the blocks are solved one after the other. A small block is
pivoted lane by lane. A large one is eliminated on its diagonal in an order of least degree, which keeps the work linear
in the size for a band, a ring or a tree.

The matrix is *regular* if no mode is seen to grow at a rate of 1/w or more. Beyond that, the stage equation may have
several roots, and even a linear one damps what should grow.
"""

from __future__ import annotations

import heapq
import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from ..codegen.arithmetic import multiply_add, total, where
from ..codegen.graph import Value

Place = tuple[int, int]

_MAX_PIVOTED, _MAX_DEGREE = 6, 200

#: The diagonal is free of units, unlike the rest of a column. So it stays the pivot unless its 1 has all but cancelled.
_LEAST_PIVOT = 0.01


class _Block(NamedTuple):
    """States in the order of their elimination, and the entries by which states of earlier blocks act on them."""

    states: tuple[int, ...]
    inner: tuple[Place, ...]
    outer: tuple[Place, ...]


def solve(matrix: Mapping[Place, Value], right: Sequence[Value]) -> tuple[list[Value], Value]:
    """Return the solution, and whether the matrix is regular. It must hold its whole diagonal."""
    x, is_regular = list(right), []
    for states, inner, outer in _blocks(tuple(matrix), len(x)):
        for r, j in outer:
            x[r] = multiply_add(-matrix[r, j], x[j], x[r])
        rows: dict[int, dict[int, Value]] = {r: {} for r in states}
        for r, j in inner:
            rows[r][j] = matrix[r, j]
        is_regular.append((_pivoted if 1 < len(states) <= _MAX_PIVOTED else _on_diagonal)(rows, x))
    return x, reduce(operator.and_, is_regular)


def operations_to_solve(places: Sequence[Place], size: int, most: int) -> int:
    """Count the products of :func:`solve` for a matrix with these entries, or stop at about ``most``."""
    operations = 0
    for states, inner, _ in _blocks(tuple(places), size):
        rows, columns = ({r: set[int]() for r in states} for _ in range(2))
        for r, j in inner:
            rows[r].add(j)
            columns[j].add(r)
        for k in states:
            row, column = rows.pop(k) - {k}, columns.pop(k) - {k}
            if (operations := operations + (len(row) + 2) * (len(column) + 1)) >= most:
                return operations
            for own, others, lines in ((column, row, rows), (row, column, columns)):
                for n in own:
                    lines[n] |= others
                    lines[n].remove(k)
    return operations


def _on_diagonal(rows: dict[int, dict[int, Value]], x: list[Value]) -> Value:
    """Solve a block in place. A mode that grows too fast shows as a negative pivot."""
    columns: dict[int, list[int]] = {r: [] for r in rows}
    for r, row in rows.items():
        for j in row:
            columns[j].append(r)
    inverses: dict[int, Value] = {}
    least: Value = 1.0
    for k, row in rows.items():
        pivot = row.pop(k)
        inverses[k], least = 1.0 / pivot, where(pivot < least, pivot, least)
        for r in (r for r in columns[k] if r not in inverses):
            factor = -(rows[r].pop(k) * inverses[k])
            x[r] = multiply_add(factor, x[k], x[r])
            for j, entry in row.items():
                if j not in rows[r]:
                    columns[j].append(r)
                rows[r][j] = multiply_add(factor, entry, rows[r][j]) if j in rows[r] else factor * entry
    _substitute_back(rows, inverses, x)
    return least > 0.0


def _pivoted(rows: dict[int, dict[int, Value]], x: list[Value]) -> Value:
    """Solve a small block in place. It is regular if its trace and determinant are positive."""
    states, inverses = list(rows), dict[int, Value]()
    trace = total(rows[r][r] for r in states)
    determinant: Value = 1.0
    for n, k in enumerate(states):
        below = [r for r in states[n + 1 :] if k in rows[r]]
        for r in below:
            size = abs(rows[k].get(k, 0.0))
            swaps = (size < _LEAST_PIVOT) & (abs(rows[r][k]) > size)
            for j in sorted({*rows[k], *rows[r]}):
                rows[k][j], rows[r][j] = _swapped(swaps, rows[k].get(j, 0.0), rows[r].get(j, 0.0))
            x[k], x[r] = _swapped(swaps, x[k], x[r])
            determinant = where(swaps, -determinant, determinant)
        pivot = rows[k].pop(k)
        inverses[k], determinant = 1.0 / pivot, determinant * pivot
        for r in below:
            factor = -(rows[r].pop(k) * inverses[k])
            x[r] = multiply_add(factor, x[k], x[r])
            rows[r] |= {j: multiply_add(factor, entry, rows[r].get(j, 0.0)) for j, entry in rows[k].items()}
    _substitute_back(rows, inverses, x)
    return (trace > 0.0) & (determinant > 0.0)


def _swapped(condition: Value, a: Value, b: Value) -> tuple[Value, Value]:
    return where(condition, b, a), where(condition, a, b)


def _substitute_back(rows: Mapping[int, Mapping[int, Value]], inverses: Mapping[int, Value], x: list[Value]) -> None:
    for k in reversed(list(inverses)):
        for j, entry in rows[k].items():
            x[k] = multiply_add(-entry, x[j], x[k])
        x[k] = x[k] * inverses[k]


@lru_cache(maxsize=32)
def _blocks(places: tuple[Place, ...], size: int) -> list[_Block]:
    """Return the strongly connected groups of states, each after those that act on it."""
    from scipy.sparse import csgraph, csr_matrix  # slow to import, and explicit methods do without

    pattern = csr_matrix((np.ones(len(places)), tuple(zip(*places))), shape=(size, size))
    labels = csgraph.connected_components(pattern, connection="strong")[1].tolist()
    inner: dict[int, list[Place]] = {label: [] for label in labels}
    outer: dict[int, list[Place]] = {label: [] for label in labels}
    for r, j in places:
        (inner if labels[r] == labels[j] else outer)[labels[r]].append((r, j))
    order = TopologicalSorter({label: [labels[j] for _, j in entries] for label, entries in outer.items()})
    return [_Block(_least_degree(inner[n]), tuple(inner[n]), tuple(outer[n])) for n in order.static_order()]


def _least_degree(places: Sequence[Place]) -> tuple[int, ...]:
    """Take the state with the fewest neighbours each time. Eliminating it makes them neighbours of each other."""
    neighbours: dict[int, set[int]] = {r: set() for r, _ in places}
    for r, j in places:
        if r != j:
            neighbours[r].add(j)
            neighbours[j].add(r)
    waiting, order = sorted((len(others), r) for r, others in neighbours.items()), list[int]()
    while waiting:
        degree, k = heapq.heappop(waiting)
        if k in neighbours and len(neighbours[k]) == degree:
            if degree >= min(len(neighbours) - 1, _MAX_DEGREE):  # all are neighbours, or no order can help
                return (*order, *sorted(neighbours))
            order.append(k)
            others = neighbours.pop(k)
            for r in others:
                neighbours[r] = (neighbours[r] | others) - {r, k}
                heapq.heappush(waiting, (len(neighbours[r]), r))
    return tuple(order)
