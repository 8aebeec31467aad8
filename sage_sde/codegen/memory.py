"""
An array of doubles for each path, read and written at places that differ from lane to lane.

In a graph, each access takes the graph's ``token`` and makes the next one, which keeps the accesses in order.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .arithmetic import at_most, where
from .graph import Graph, Value, apply
from .loops import running_lanes


class Memory(Protocol):
    """
    Indices are whole numbers held as doubles. One out of range, or NaN, stands for the nearest end.

    A fraction is not cut down: in compiled code it would reach into another lane (:mod:`.indexing`).
    """

    def get(self, index: Value) -> Value:
        """Return an entry."""

    def put(self, index: Value, value: Value, when: Value = True) -> None:
        """Set an entry, in the lanes where ``when`` holds and no loop has frozen."""


def within(index: Value, size: int) -> Value:
    """Return the nearest index of an array."""
    return where(index > 0.0, at_most(index, size - 1.0), 0.0)


class ArrayMemory:
    """A ``Memory`` in NumPy. ``values`` has a row for each path."""

    def __init__(self, paths: int, size: int) -> None:
        self.values, self._paths = np.zeros((paths, size)), np.arange(paths)

    def _places(self, index: Value) -> tuple[np.ndarray, np.ndarray]:
        return self._paths, within(index, self.values.shape[1]).astype(np.int64)

    def get(self, index: Value) -> Value:
        """Return an entry."""
        return self.values[self._places(index)]

    def put(self, index: Value, value: Value, when: Value = True) -> None:
        """Set an entry."""
        places = self._places(index)
        self.values[places] = np.where(when & running_lanes.get(), value, self.values[places])


class TracedMemory:
    """A ``Memory`` in a graph: some ``rows`` of the bank ``memory``."""

    def __init__(self, graph: Graph, rows: range) -> None:
        self._graph, self.rows = graph, rows

    def _row(self, index: Value) -> Value:
        return within(index, len(self.rows)) + float(self.rows.start)

    def get(self, index: Value) -> Value:
        """Return an entry."""
        graph = self._graph
        value = apply("fetch", graph.token, self._row(index))
        graph.token = apply("after", graph.token, value)
        return value

    def put(self, index: Value, value: Value, when: Value = True) -> None:
        """Set an entry."""
        graph = self._graph
        graph.token = apply("put", graph.token, self._row(index), value, where(graph.running & when, 1.0, 0.0))
