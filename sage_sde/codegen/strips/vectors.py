"""Lazy vectors from which a strip is made without a node for each entry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ..arithmetic import Lazy
from ..graph import Graph, Value
from .recording import Strips


class Entrywise(Lazy):
    """A vector whose entries all come by one ``formula`` from those of some ``vectors``."""

    def __init__(self, formula: Callable[..., Value], *vectors: Any) -> None:
        self.formula, self.vectors = formula, vectors

    def __missing__(self, index: int) -> Value:
        value = self[index] = self.formula(*[vector[index] for vector in self.vectors])
        return value


class Inputs(Lazy):
    """The entries of a ``bank`` that differs by path, from ``first`` on."""

    def __init__(self, graph: Graph, bank: str, first: int = 0) -> None:
        self.graph, self.bank, self.first = graph, bank, first

    def __missing__(self, index: int) -> Value:
        return self.graph.input(self.bank, self.first + index, rank=2)


def shifted(vector: Any, by: int) -> Any:
    """Return a vector from one of its entries on."""
    if isinstance(vector, Inputs):
        return Inputs(vector.graph, vector.bank, vector.first + by)
    return Lazy(lambda index: vector[by + index])


def across(strips: Strips, vector: Any, indices: Sequence[int | None]) -> Value:
    """Return the value that stands for some entries of a vector in turn. An index of ``None`` gives any finite one."""
    if isinstance(vector, Entrywise):
        return vector.formula(*[across(strips, own, indices) for own in vector.vectors])
    first = indices[0] or 0
    if isinstance(vector, Inputs) and list(indices) == list(range(first, first + len(indices))):
        return strips.from_input(vector[first], len(indices))
    return strips.of([0.0 if index is None else vector[index] for index in indices])
