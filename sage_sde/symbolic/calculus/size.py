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
from ...codegen.program import Program
from ...schemes.elimination import operations_to_solve
from ...schemes.method import Method
from ...simulation.stepping.linearized import linearize
from ..equations.model import Model
from ..tree import Inventory

#: The operations for each wall; for each state in a round of Newton's method; and for each term of Milstein's.
_WALL, _NEWTON, _MILSTEIN = {"clamp": 8, "reflect": 12, "absorb": 100}, 25, 3

#: The rates of reactions are guarded, and some methods read their roots at more stages.
_FOR_RATES = 3

#: The operations for each entry of a Jacobian, besides its elimination.
_ENTRY = 2


class Size:
    """The counts of one model. Each stops once it is certain to be too large."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def step(self, method: Method, *, has_areas: bool, variety: float = 1.0) -> float:
        """Return the operations of one step. See :func:`variety_of`, which the expressions do not tell."""
        operations = 0.0
        for part in self._parts(method, has_areas, variety):
            if (operations := operations + part) >= graph.MAX_OPERATIONS:
                break
        return operations

    def _parts(self, method: Method, has_areas: bool, variety: float) -> Iterator[float]:
        model, table, entries = self._model, method._table, self._model.diffusion.entries
        stages = len(table.a) if table else 3 if method.family == "Trapezoid" else 1
        weights = sum(np.count_nonzero(value) for value in vars(table).values()) if table else 2
        yield weights * len(model.state) / 2 + 2 * len(entries)
        sides = (side for pairs in zip(model.domain, model.boundary) for side in zip(*pairs))
        yield sum(_WALL[kind] for bound, kind in sides if not bound.is_infinity())
        solves = _solves(method)
        yield max(0, _evaluations(method) - solves) * self._drift
        if not model.index.keys().isdisjoint(model.diffusion.inventory.symbols):
            factor = _FOR_RATES if model.diffusion.rates and stages > 1 else 1
            yield weights * len(model.state) / 2 + factor * stages * (self._noise + len(entries))
            if method._reads_areas or method.family == "RI":
                yield from self._crossings(method, has_areas)
        if solves:
            yield solves * ((1 + variety) * self._drift + _NEWTON * len(model.state))
            yield solves * self._solving(variety)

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

    def _solving(self, variety: float) -> float:
        if _ENTRY * len(places := self._places) >= graph.MAX_OPERATIONS or not variety:
            return _ENTRY * len(places)
        most = int(graph.MAX_OPERATIONS / variety)
        return _ENTRY * len(places) + variety * operations_to_solve(places, len(self._model.state), most)

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        drift, index = self._model.coefficients[0], self._model.index
        places: list[tuple[int, int]] = []
        for r in range(len(drift)):
            places += [(r, j) for j in {r, *(index[name] for name in drift.symbols_in(r) if name in index)}]
            if _ENTRY * len(places) >= graph.MAX_OPERATIONS:
                break
        return places


def variety_of(drift: Program) -> float:
    """
    Return the share of an elimination's products that differ.

    With a mean field, the entries of the Jacobian are equal all along each row or each column, and they stay so.
    """
    linearized = linearize(drift)
    entries = list(zip(linearized.places, linearized.program.outputs[len(drift.outputs) :]))
    distinct = min(len({(place[axis], line) for place, line in entries if place[0] != place[1]}) for axis in (0, 1))
    return distinct / max(1, len(entries))


def _solves(method: Method) -> int:
    """Count the stages that are solved for."""
    if not method._is_implicit:
        return 0
    return int(np.count_nonzero(np.diag(method._table.A0))) if method._table else len(set(method._stage_times) - {0})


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
