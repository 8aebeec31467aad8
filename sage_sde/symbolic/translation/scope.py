"""A model's variables as the inputs of a graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ...codegen.arithmetic import equal, isfinite, logical_not, total, where
from ...codegen.graph import Graph, Node, Value
from ...codegen.program import Program
from ...simulation.stepping.boundaries import clamped
from ...simulation.stepping.region import wrapped
from ...simulation.stepping.system import Sparse, Wall
from ..calculus.ito import NoiseTerm
from ..equations.diffusion import Entries
from ..equations.model import Model
from ..lowering.families import program_of_rows
from ..lowering.to_graph import Lowering
from ..tree import Expr, Fold, Inventory, name_of, parts, symbols


class Scope:
    """The states are ``hidden`` as they come in, and are read as ``x``, at the nearest point of the domain."""

    def __init__(self, model: Model, parameters: Sequence[str]) -> None:
        self._model, self.graph = model, Graph()
        self.variables: dict[str, Value] = dict(zip(parameters, self.graph.inputs("p", len(parameters))))
        self.lower = Lowering(self.variables)
        self._may_be_infinite = Fold[bool](lambda node, inner: any(inner) or _is_singular(node))
        self.levels = {
            Wall(r, side, kind): self.lower(bound, is_watched=True)
            for r, (bounds, kinds) in enumerate(zip(model.domain, model.boundary))
            for side, bound, kind in zip((-1, 1), bounds, kinds)
            if not bound.is_infinity()
        }
        self._rounded_walls: dict[str, frozenset[str]] = {}
        for wall, level in self.levels.items():
            bounds = model.domain[wall.state]
            if isinstance(level, Node) and level is not self.lower(bounds[wall.side > 0]):
                self._rounded_walls[str(model.state[wall.state])] = frozenset(symbols(*bounds))
        self.hidden = self.graph.inputs("x", len(model.state), rank=2)
        self.variables[str(model.time)] = self.graph.input("t", rank=1)
        x = clamped(self.hidden, self.levels)
        for r, low, high in model.periods:
            x[r] = wrapped(x[r], self.lower(low), self.lower(high))
        self.read_at(x)

    def read_at(self, x: Sequence[Value]) -> None:
        """Let the states stand for ``x`` from now on."""
        self.x = x
        self.variables |= dict(zip(self._model.index, x))
        self.lower = Lowering(self.variables, self._rounded_walls)

    def program(self, exprs: Iterable[Expr]) -> Program:
        """Return the program of some expressions."""
        if isinstance(exprs, Inventory):
            return program_of_rows(exprs, self.lower)
        return Program.of(map(self.lower, exprs))

    def sparse(self, entries: Entries) -> Sparse:
        """Return the program of a matrix."""
        return Sparse(tuple(entries), self.program(entries.values()))

    def summed(self, terms: Iterable[NoiseTerm], places: int) -> dict[tuple[int, ...], Value]:
        """Return the sums of the terms that agree in their first ``places`` indices."""
        groups = defaultdict(list)
        for term in terms:
            groups[term[:places]].append(self.noise_term(term))
        return {place: total(values) for place, values in groups.items()}

    def noise_term(self, term: NoiseTerm) -> Value:
        """Lower it. Where the noise vanishes or a wall holds the state, a root's infinite slope moves nothing."""
        value = self.lower(term.value)
        if not self._may_be_infinite(term.value):
            return value
        G = self._model.diffusion.guarded
        is_edge = equal(self.lower(G[term.via, term.inner]), 0.0) | equal(self.lower(G[term.row, term.outer]), 0.0)
        for side, kind in zip((-1, 1), self._model.boundary[term.via]):
            if (level := self.levels.get(Wall(term.via, side, kind))) is not None:
                is_edge = is_edge | equal(self.x[term.via], level)
        return where(is_edge & logical_not(isfinite(value)), 0.0, value)


def _is_singular(node: Expr) -> bool:
    """Tell a logarithm, or a power that may be negative."""
    if name_of(node) == "pow":
        exponent = parts(node)[1]
        return not exponent.is_numeric() or float(exponent) < 0
    return name_of(node) == "log"
