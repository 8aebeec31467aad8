"""Translate an inequality into the edges at which it can turn true."""

from __future__ import annotations

from ...codegen.arithmetic import isnan, where
from ...codegen.graph import Node, Value
from ...codegen.program import Program
from ...simulation.stepping.logic import Literal, literals
from ...simulation.stepping.rules import Condition, Edge
from ..calculus.derivative import STEPS, derivative
from ..equations.model import Model
from ..lowering.tabulated import jumping_arguments
from ..tree import Expr, name_of, same, subexpressions, symbols
from .inequalities import Plain, taken_apart
from .scope import Scope

#: A strict inequality is a weak one whose level is less by this.
_HAIR = 1e-300


def translated_condition(model: Model, scope: Scope, whole: Plain, *, holds_if_undefined: bool = False) -> Condition:
    """Return the condition of an event, or that of having left a region."""
    formula, found = taken_apart(model, whole)
    if not literals(formula):
        formula, found = Literal(0, True), [whole]
    maker = _Edges(model, scope, holds_if_undefined)
    edges = tuple(edge for literal in literals(formula) for edge in maker.of(found[literal.number], literal))
    is_plain = len(found) == len(edges) == 1 and same(found[0].level, whole.level)
    pieces = () if is_plain else tuple(maker.edge(scope, each) for each in found)
    return Condition(maker.level(scope, whole), tuple(model.states_in(whole.level)), edges, pieces, formula)


def _leaps(node: Expr) -> bool:
    return name_of(node) in (*STEPS, "frac", "cases") or any(True for _ in jumping_arguments(node))


class _Edges:
    def __init__(self, model: Model, scope: Scope, holds_if_undefined: bool) -> None:
        self._model, self._scope, self._holds_if_undefined = model, scope, holds_if_undefined
        self._periods = {r: (low, high) for r, low, high in model.periods}

    def level(self, scope: Scope, plain: Plain) -> Program:
        level = scope.lower(plain.level) - _HAIR * plain.is_strict
        return Program.of([where(isnan(level), 1.0, level) if self._holds_if_undefined else level])

    def edge(self, scope: Scope, plain: Plain) -> Edge:
        model, states = self._model, self._model.states_in(plain.level)
        slopes = [derivative(plain.level, variable) for variable in (*(model.state[r] for r in states), model.time)]
        has_leaps = any(_leaps(node) and model.states_in(node) for node in subexpressions(plain.level))
        is_flat = not (has_leaps or any(map(model.states_in, slopes[:-1])))
        return Edge(self.level(scope, plain), tuple(states), scope.program(slopes), is_flat, plain.is_strict, has_leaps)

    def of(self, plain: Plain, literal: Literal) -> list[Edge]:
        """Return the edges at which a literal turns true."""
        plain = plain if literal.is_wanted else Plain(-plain.level, not plain.is_strict)
        edge = self.edge(self._scope, plain)._replace(literal=literal)
        if self._periods.keys().isdisjoint(edge.states):
            return [edge]
        lifted = Scope(self._model, list(self._model.parameters))
        lifted.read_at([lifted.hidden[r] if r in self._periods else value for r, value in enumerate(lifted.x)])
        slope = derivative(plain.level, self._model.state[edge.states[0]])
        is_bound = edge.is_flat and len(edge.states) == 1 and not symbols(slope)
        if is_bound and str(self._model.time) not in symbols(plain.level):
            return self._ends_of_arc(lifted, edge, plain.level / abs(slope), 1.0 if float(slope) > 0 else -1.0)
        return [edge._replace(lifted=self.edge(lifted, plain))]

    def _ends_of_arc(self, scope: Scope, edge: Edge, level: Expr, sign: float) -> list[Edge]:
        """A bound on a periodic state holds on an arc, which a path enters at the bound, or else at the seam."""
        (r,) = edge.states
        low, high = map(scope.lower, self._periods[r])
        x, period, seam = scope.hidden[r], high - low, high if sign > 0 else low
        length = scope.lower(level.subs({self._model.state[r]: self._periods[r][sign > 0]}))

        def end(rise: Value, slope: float, exists: Value) -> Edge:
            rises, slopes, periods = (
                Program.of(map(scope.graph.node, values))
                for values in ([where(exists, rise, -period / 2)], [where(exists, slope, 0.0), 0.0], [period])
            )
            return edge._replace(level=rises, slopes=slopes, period=periods)

        rounding = 1e-12 * period
        is_partial = length < period - rounding
        ends = [
            (scope.lower(level), sign, (length >= -rounding) & is_partial),
            (sign * (seam - x), -sign, (length > rounding) & is_partial),
        ]
        return [end(*each) for each in ends if isinstance(each[2], Node) or each[2]]
