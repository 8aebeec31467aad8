"""
Take an inequality apart into an and/or of plain ones.

A path is watched between grid points through the tangent plane of a level. That misleads where the level has a corner,
a step or a narrow valley, as min(x, y), floor(x) and (x - 1)^2 have.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from sage.functions.generalized import sgn
from sage.functions.log import log
from sage.functions.min_max import max_symbolic
from sage.functions.other import ceil, floor
from sage.symbolic.ring import SR

from ...simulation.stepping.logic import Clause, Formula, Literal, joined, negated
from ..equations.model import Model
from ..lowering.literals import difference
from ..tree import Expr, name_of, parts, replace, same, subexpressions, symbols
from .leaps import breaks, unfolded
from .sawteeth import with_fractions

#: Beyond so many splits, what is left of an inequality stays whole.
_MOST_SPLITS = 16

#: The values of a step function below 0 and above it.
_SIDES = {"sgn": (-1, 1), "heaviside": (0, 1), "unit_step": (0, 1)}

_KINKS = ("abs", "min", "max")


class Plain(NamedTuple):
    """It holds where ``level`` is positive; and, unless it ``is_strict``, where that is 0."""

    level: Expr
    is_strict: bool


def taken_apart(model: Model, whole: Plain) -> tuple[Formula, list[Plain]]:
    """Return a formula that holds where the inequality does, and the plain inequalities that it numbers."""
    for unfolds in (False, True):  # a leap is harmless, unless several inequalities change there at once
        splitter = _Splitter(model, unfolds)
        formula = splitter.above(with_fractions(model, whole.level), whole.is_strict)
        if sum(may_break(model, each.level) for each in splitter.found) < 2:
            break
    return formula, splitter.found


def may_break(model: Model, level: Expr) -> bool:
    """Tell whether a level may be discontinuous in the states."""
    return any(breaks(node) and model.states_in(node) for node in subexpressions(level))


class _Splitter:
    def __init__(self, model: Model, unfolds: bool) -> None:
        self._unfolds = unfolds
        self._states, self._time, self._splits = set(model.index), str(model.time), 0
        self.found: list[Plain] = []

    def above(self, level: Expr, is_strict: bool) -> Formula:
        """Return the formula of level > 0, or of level >= 0."""
        if not symbols(level):
            return Clause(float(level) > 0 if is_strict else float(level) >= 0, ())
        for rule in (self._at_kink, self._inverted, self._at_switch) if self._splits < _MOST_SPLITS else ():
            self._splits += 1
            if (formula := rule(level, is_strict)) is not None:
                return formula
            self._splits -= 1
        return self._literal(level, is_strict)

    def _literal(self, level: Expr, is_strict: bool) -> Literal:
        for number, known in enumerate(self.found):
            is_same = known.is_strict == is_strict
            if same(known.level, level if is_same else -level):
                return Literal(number, is_same)
        self.found.append(Plain(level, is_strict))
        return Literal(len(self.found) - 1, True)

    def _moves(self, expr: Expr, level: Expr) -> bool:
        """The time counts as a state in a level that holds none."""
        return not symbols(expr).keys().isdisjoint(self._states & symbols(level).keys() or {self._time})

    def _terms(self, level: Expr) -> list[tuple[Expr, Expr, Expr]]:
        """Return each way to write the level as number*core + rest, with a core that moves."""
        terms, ways = parts(level) if name_of(level) == "add" else [level], []
        for n, term in enumerate(terms):
            factors = parts(term) if name_of(term) == "mul" else [term]
            if self._moves(term, level):
                number, core = (_product(f for f in factors if bool(symbols(f)) == has) for has in (False, True))
                ways.append((number, core, sum(terms[:n] + terms[n + 1 :], SR(0))))
        return ways

    def _at_kink(self, level: Expr, is_strict: bool) -> Formula | None:
        for number, core, rest in self._terms(level):
            if (name := name_of(core)) in _KINKS:
                pieces = [parts(core)[0], -parts(core)[0]] if name == "abs" else parts(core)
                needs_all = (name == "min") == (float(number) > 0)
                return joined(needs_all, [self.above(number * piece + rest, is_strict) for piece in pieces])
        return None

    def _inverted(self, level: Expr, is_strict: bool) -> Formula | None:
        """Solve for the argument of an outermost function."""
        if len(ways := self._terms(level)) != 1:
            return None
        (number, core, rest), is_rising = ways[0], float(ways[0][0]) > 0
        if self._unfolds and (formula := unfolded(self.above, core, -rest / number, is_strict == is_rising)):
            return formula if is_rising else negated(formula)
        inner = _solved(core, -rest / number, is_strict == is_rising, self._time in symbols(rest))
        if inner is None:
            return None
        return self.above(*inner) if is_rising else self.above(-inner.level, not inner.is_strict)

    def _at_switch(self, level: Expr, is_strict: bool) -> Formula | None:
        """Go through the branches of an innermost switch."""
        switches = (node for node in subexpressions(level) if _branches(node))
        node = next((node for node in switches if any(self._moves(c, level) for c, _ in _branches(node)[:-1])), None)
        if node is None:
            return None
        if same(node, level) and (strict := _strict_level(node)) is not None:
            return self.above(strict, True)
        formula: Formula = Clause(False, ())
        for condition, value in reversed(_branches(node)):
            own = self.above(_with(level, node, value), is_strict)
            holds = self._relation(condition)
            formula = joined(False, [joined(True, [holds, own]), joined(True, [negated(holds), formula])])
        return formula

    def _relation(self, relation: Expr) -> Formula:
        if not relation.is_relational():
            return Clause(not relation.is_trivial_zero(), ())
        name, gap = name_of(relation), difference(relation.lhs(), relation.rhs())
        if name in ("eq", "ne"):
            is_equal = joined(True, [self.above(gap, False), self.above(-gap, False)])
            return is_equal if name == "eq" else negated(is_equal)
        return self.above(gap if name in ("gt", "ge") else -gap, name in ("gt", "lt"))


def _with(expr: Expr, node: Expr, value: Expr) -> Expr:
    return replace(expr, lambda each, _: value if same(each, node) else None)


def _product(factors: Iterable[Expr]) -> Expr:
    return math.prod(factors, start=SR(1))


def _solved(core: Expr, bound: Expr, is_strict: bool, does_bound_move: bool) -> Plain | None:
    """Return core >= bound, or core > bound, in the argument of the core."""
    name, args = name_of(core), parts(core)
    if name in ("floor", "ceil"):
        least = floor(bound) + 1 if is_strict else ceil(bound)
        return Plain(args[0] - least, False) if name == "floor" else Plain(args[0] - least + 1, True)
    if does_bound_move:
        return None
    if name == "exp":
        return Plain(args[0] - log(max_symbolic(bound, 1e-300)), is_strict)
    if name == "pow" and args[1].is_numeric() and float(args[1]) in range(2, 100):
        size = args[0] if int(args[1]) % 2 else abs(args[0])
        return Plain(size - sgn(bound) * abs(bound) ** (SR(1) / int(args[1])), is_strict)
    return None


def _branches(node: Expr) -> list[tuple[Expr, Expr]]:
    """Return the conditions and values of a switch, of which the first that holds counts. Otherwise return none."""
    name, args, otherwise = name_of(node), parts(node), SR(1)
    if name == "cases":
        return [*zip(args[0::2], args[1::2]), *([(otherwise, SR(-1))] if args[-2].is_relational() else [])]
    if name == "abs":
        return [(args[0] >= 0, args[0]), (otherwise, -args[0])]
    if name in _KINKS and len(args) == 2:
        return [(args[0] >= args[1] if name == "max" else args[0] <= args[1], args[0]), (otherwise, args[1])]
    if name in _SIDES:
        below, above = map(SR, _SIDES[name])
        on_edge = (below + above) / 2 if name != "unit_step" else above
        return [(args[0] > 0, above), (args[0] < 0, below), (otherwise, on_edge)]
    return []


def _strict_level(node: Expr) -> Expr | None:
    """Return u for cases(u == 0: a negative number, else u), which is how a strict inequality joins weak ones."""
    args = parts(node)
    if name_of(node) != "cases" or len(args) != 4 or name_of(args[0]) != "eq" or symbols(args[1]):
        return None
    return args[3] if same(args[0].lhs() - args[0].rhs(), args[3]) and float(args[1]) < 0 else None
