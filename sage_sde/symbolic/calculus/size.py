"""
Estimate the length of a step from the expressions alone, so that a model that is too large is refused at once.

To translate and trace a step takes far longer than to count. An estimate lies within a factor of about two.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from ...codegen import graph
from ...schemes.elimination import operations_to_solve
from ...schemes.method import Method
from ..equations.model import Model
from ..tree import Inventory

#: The operations for each wall; for each state in a round of Newton's method; and for each term of Milstein's.
_WALL, _NEWTON, _MILSTEIN = {"clamp": 8, "reflect": 12, "absorb": 100}, 25, 3

#: The rates of reactions are guarded, and some methods read their roots at more stages.
_FOR_RATES = 3

#: Where the entries of a Jacobian repeat, as with a mean field, most products of its elimination may be equal too.
_REPEATS = 10


class Size:
    """The counts of one model. Each stops once it is certain to be too large."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def step(self, method: Method, *, has_areas: bool) -> float:
        """Return the operations of one step."""
        operations = 0.0
        for part in self._parts(method, has_areas):
            if (operations := operations + part) >= graph.MAX_OPERATIONS:
                break
        return operations

    def _parts(self, method: Method, has_areas: bool) -> Iterator[float]:
        model, table, entries = self._model, method._table, self._model.diffusion.entries
        stages = len(table.a) if table else 3 if method.family == "Trapezoid" else 1
        weights = sum(np.count_nonzero(value) for value in vars(table).values()) if table else 2
        yield weights * len(model.state) / 2 + 2 * len(entries)
        sides = (side for pairs in zip(model.domain, model.boundary) for side in zip(*pairs))
        yield sum(_WALL[kind] for bound, kind in sides if not bound.is_infinity())
        yield _evaluations(method) * self._drift
        if not model.index.keys().isdisjoint(model.diffusion.inventory.symbols):
            factor = _FOR_RATES if model.diffusion.rates and stages > 1 else 1
            yield weights * len(model.state) / 2 + factor * stages * (self._noise + len(entries))
            if method._reads_areas or method.family == "RI":
                yield from self._crossings(method, has_areas)
        if method._is_implicit:
            solves = np.count_nonzero(np.diag(table.A0)) if table else len(set(method._stage_times) - {0})
            yield solves * (2 * self._drift + _NEWTON * len(model.state))
            yield solves * self._solving

    def _crossings(self, method: Method, has_areas: bool) -> Iterator[float]:
        """Each noise is carried into every column that it meets."""
        noises = self._noises
        if method._reads_derivatives:
            for place in self._model.diffusion.entries:
                yield _MILSTEIN * sum(len(noises[r]) for r in self._model.noise_reads[place])
            return
        is_factored = not has_areas and method.family != "RI"
        for _, states in self._column_reads():
            yield sum(4 if is_factored else 4 + len(noises[r]) for r in states)

    def has_more_areas_than(self, most: int) -> bool:
        """Tell whether there are more pairs of noises of which one moves a state that the other's column reads."""
        pairs = set[tuple[int, int]]()
        for k, states in self._column_reads():
            others = set[int]().union(*(self._noises[r] for r in states)) - {k}
            pairs.update((k, l) if k < l else (l, k) for l in others)
            if len(pairs) > most:
                return True
        return False

    def _column_reads(self) -> Iterator[tuple[int, set[int]]]:
        rows = defaultdict(list)
        for r, k in self._model.diffusion.entries:
            rows[k].append(r)
        for k, column in rows.items():
            yield k, set[int]().union(*(self._model.noise_reads[r, k] for r in column))

    @cached_property
    def _noises(self) -> list[list[int]]:
        noises: list[list[int]] = [[] for _ in self._model.state]
        for r, k in self._model.diffusion.entries:
            noises[r].append(k)
        return noises

    @cached_property
    def _drift(self) -> int:
        return _operations(self._model.coefficients[0], self._model.index)

    @cached_property
    def _noise(self) -> int:
        return _operations(self._model.diffusion.inventory, self._model.index)

    @cached_property
    def _solving(self) -> int:
        drift, index = self._model.coefficients[0], self._model.index
        places: list[tuple[int, int]] = []
        for r in range(len(drift)):
            places += [(r, j) for j in {r, *(index[name] for name in drift.symbols_in(r) if name in index)}]
            if 4 * len(places) >= graph.MAX_OPERATIONS:
                return graph.MAX_OPERATIONS
        repeats = _REPEATS if 2 * len(drift.nodes) < len(places) else 1
        return 4 * len(places) + operations_to_solve(places, len(drift), repeats * graph.MAX_OPERATIONS) // repeats


def _evaluations(method: Method) -> int:
    """Count the stages whose drift is used."""
    if not (table := method._table):
        return 1
    matrices = [getattr(table, name) for name in ("A0", "A1", "A2") if hasattr(table, name)]
    return int(np.any([table.a, *(row for matrix in matrices for row in matrix)], axis=0).sum())


def _operations(exprs: Inventory, states: Collection[str]) -> int:
    """Count the operations that read a state."""
    varies = [False] * len(exprs.nodes)
    for position, name in exprs.symbols_at.items():
        varies[position] = name in states
    operations = 0
    for position, parts in enumerate(exprs.parts if any(varies) else ()):
        if varying := sum(map(varies.__getitem__, parts)):
            varies[position] = True
            operations += varying - (varying == len(parts) > 1)
    return operations
