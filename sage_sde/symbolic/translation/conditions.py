"""Translate an inequality into the edges at which it can turn true."""

from __future__ import annotations

from sage.symbolic.ring import SR

from ...codegen.arithmetic import isnan, ratio, where
from ...codegen.graph import Node, Value
from ...codegen.program import Program
from ...simulation.stepping.logic import Literal, literals
from ...simulation.stepping.rules import Condition, Edge, Seam
from ..calculus.derivative import derivative
from ..equations.model import Model
from ..tree import Expr, same, subexpressions, substitute, symbols
from .inequalities import Plain, may_break, taken_apart
from .leaps import branch_of, breaks, leaps
from .sawteeth import SHARE, Sawtooth, is_arc, sawteeth_in
from .scope import Scope

#: A strict inequality is a weak one whose level is less by this.
_HAIR = 1e-300

#: The two sides of a seam are read this share of a turn away from it.
_ASIDE = 1e-13


def translated_condition(model: Model, scope: Scope, whole: Plain, *, holds_if_undefined: bool = False) -> Condition:
    """Return the condition of an event, or that of having left a region."""
    formula, found = taken_apart(model, whole)
    if not literals(formula):
        formula, found = Literal(0, True), [whole]
    maker = _Edges(model, scope, holds_if_undefined, found)
    edges = tuple(edge for literal in literals(formula) for edge in maker.of(found[literal.number], literal))
    for tooth in maker.teeth:  # a seam has a piece of its own, in which a path notes that it has just met it
        edges, found = edges + maker.at_seam(tooth, found, len(found)), [*found, Plain(SR(1), False)]
    is_plain = len(found) == len(edges) == 1 and same(found[0].level, whole.level)
    pieces = () if is_plain else tuple(maker.edge(scope, each) for each in found)
    return Condition(maker.level(scope, whole), tuple(model.states_in(whole.level)), edges, pieces, formula)


class _Edges:
    """The seams of the ``teeth`` are edges too. A single bound on a periodic state takes care of its seam itself."""

    def __init__(self, model: Model, scope: Scope, holds_if_undefined: bool, pieces: list[Plain]) -> None:
        self._model, self._scope, self._holds_if_undefined = model, scope, holds_if_undefined
        self._periods = {r: (low, high) for r, low, high in model.periods}
        self._lifted = lifted = Scope(model, list(model.parameters)) if self._periods else scope
        if self._periods:
            lifted.read_at([lifted.hidden[r] if r in self._periods else value for r, value in enumerate(lifted.x)])
        levels = [piece.level for piece in pieces]
        leaping = ((tooth, list(filter(tooth.makes_leap, levels))) for tooth in sawteeth_in(model, levels))
        self.teeth = [tooth for tooth, own in leaping if len(own) > 1 or (own and not self._is_bound(own[0]))]

    def _is_bound(self, level: Expr) -> bool:
        """Tell a bound on a periodic state."""
        model, states = self._model, self._model.states_in(level)
        if len(states) != 1 or states[0] not in self._periods or str(model.time) in symbols(level):
            return False
        return not (may_break(model, level) or symbols(derivative(level, model.state[states[0]])))

    def level(self, scope: Scope, plain: Plain) -> Program:
        return Program.of([self._defined(scope.lower.level(plain.level) - _HAIR * plain.is_strict)])

    def _defined(self, level: Value) -> Value:
        return where(isnan(level), 1.0, level) if self._holds_if_undefined else level

    def edge(self, scope: Scope, plain: Plain) -> Edge:
        model, states = self._model, self._model.states_in(plain.level)
        slopes = [derivative(plain.level, variable) for variable in (*(model.state[r] for r in states), model.time)]
        has_leaps = any(leaps(node) and model.states_in(node) for node in subexpressions(plain.level))
        is_flat = not (may_break(model, plain.level) or any(map(model.states_in, slopes[:-1])))
        edge = Edge(self.level(scope, plain), tuple(states), scope.program(slopes), is_flat, plain.is_strict, has_leaps)
        found = map(branch_of, subexpressions(plain.level))
        branches = [branch for branch in found if branch is not None and model.states_in(branch)]
        return edge._replace(branches=scope.program(branches)) if branches else edge

    def of(self, plain: Plain, literal: Literal) -> list[Edge]:
        """Return the edges at which a literal turns true."""
        plain = plain if literal.is_wanted else Plain(-plain.level, not plain.is_strict)
        edge = self.edge(self._scope, plain)._replace(literal=literal)
        teeth = [tooth for tooth in self.teeth if tooth.is_in(plain.level)]
        for tooth in teeth:
            if is_arc(self._model, by_share := tooth.by_share(plain.level)):
                return [self._within_turn(tooth, by_share, literal)]
        if self._is_bound(plain.level) and not teeth:
            slope = derivative(plain.level, self._model.state[edge.states[0]])
            return self._ends_of_arc(self._lifted, edge, plain.level / abs(slope), 1.0 if float(slope) > 0 else -1.0)
        edge = edge._replace(may_break=bool(teeth) or may_break(self._model, plain.level))
        steps = [node for node in subexpressions(plain.level) if breaks(node) and self._model.states_in(node)]
        edge = edge._replace(has_seams=all(any(same(node, tooth.node) for tooth in teeth) for node in steps))
        is_periodic = not self._periods.keys().isdisjoint(edge.states)
        return [edge._replace(lifted=self.edge(self._lifted, plain)) if is_periodic else edge]

    def at_seam(self, tooth: Sawtooth, pieces: list[Plain], number: int) -> tuple[Edge, ...]:
        """Return the edges at which a path meets a seam from below and from above. They turn the piece ``number``."""
        own = {n: piece for n, piece in enumerate(pieces) if tooth.is_in(piece.level)}

        def side(share: float) -> Program:
            scope = Scope(self._model, list(self._model.parameters))
            scope.variables[str(SHARE)] = scope.graph.node(share)
            levels = ((scope.lower.level(tooth.by_share(level)), is_strict) for level, is_strict in own.values())
            return Program.of(self._defined(level - _HAIR * is_strict) for level, is_strict in levels)

        top, foot, literal = side(1 - _ASIDE), side(_ASIDE), Literal(number, True)
        seams = {1.0: Seam(tuple(own), top, foot), -1.0: Seam(tuple(own), foot, top)}
        return tuple(self._each_turn(tooth, 0.0, sign, literal)._replace(seam=seam) for sign, seam in seams.items())

    def _within_turn(self, tooth: Sawtooth, by_share: Expr, literal: Literal) -> Edge:
        """Return the edge at which a level that is linear in a sawtooth rises through 0, if it does between seams."""
        first, last = (self._lifted.lower(substitute(by_share, {SHARE: end})) for end in (0, 1))
        root = ratio(first, first - last)
        sign = where((root > _ASIDE) & (root < 1 - _ASIDE), where(last > first, 1.0, -1.0), 0.0)
        return self._each_turn(tooth, root, sign, literal)

    def _each_turn(self, tooth: Sawtooth, share: Value, sign: Value, literal: Literal) -> Edge:
        """Return the edge at a ``share`` of each turn, met upward or downward by its ``sign``; never if that is 0."""
        model, scope, states = self._model, self._lifted, self._model.states_in(tooth.turns)
        slopes = (derivative(tooth.turns, variable) for variable in (*(model.state[r] for r in states), model.time))
        rise = where(abs(sign) > 0.0, sign * (scope.lower(tooth.turns) - share), -0.5)
        level, gradient, period = (
            Program.of(map(scope.graph.node, values))
            for values in ([rise], [sign * scope.lower(slope) for slope in slopes], [1.0])
        )
        return Edge(level, tuple(states), gradient, True, False, literal=literal, period=period)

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
        # Noise that takes a path over the seam brings it back at once, so it meets an arc of no length from both sides.
        is_noisy = any(row == r for row, _ in self._model.diffusion.entries)
        ends = [
            (scope.lower(level), sign, (length >= -rounding) & is_partial),
            (sign * (seam - x), -sign, (length > (-rounding if is_noisy else rounding)) & is_partial),
        ]
        return [end(*each) for each in ends if isinstance(each[2], Node) or each[2]]
