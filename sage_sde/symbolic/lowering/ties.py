"""
Let a ratio of whole numbers sit exactly on a threshold that it equals.

Counts spend much of their time on such ties. So an expression with a *switch*, which is a comparison or a function
with steps, is lowered again. Each sum or product in the variables of a switch becomes a quotient that is rounded once,
in the branches too, and what holds only parameters is settled on the fraction that it stands for. No state is compared
with a tolerance, and an expression without a switch stays as it is.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from ...codegen.arithmetic import equal, total, where
from ...codegen.graph import Node, Value
from ...codegen.program import post_order
from ..tree import Expr, Fold, name_of
from .functions import power
from .literals import Number, difference, is_near, number_of, simplest
from .quotients import Arrange, Monomial, Quotient, holds_state, is_plain, summed
from .settling import as_fraction, is_fixed, settled
from .tabulated import jumping_arguments

#: A product is 0 where one of these is, whatever its other factors are.
STEPS = ("heaviside", "unit_step")
RELATIONS = ("lt", "le", "eq", "ne", "gt", "ge")

_SIGNS = frozenset({*STEPS, *RELATIONS, "sgn", "kronecker_delta"})

#: A term above this share of a sum keeps enough of its digits there.
_KEPT = 2.0**-20

Walls = Mapping[str, frozenset[str]]

#: The number that multiplies each product of factors. The empty product has the constant.
_Form = dict[frozenset["_Tree"], Number]


def is_switch(name: str, expr: Expr) -> bool:
    """Tell whether the outermost operation, which has this name, leaps."""
    return name in _SIGNS or name in ("floor", "ceil", "frac") or bool(jumping_arguments(expr))


@dataclass(eq=False)
class _Tree:
    expr: Expr
    name: str
    parts: list[_Tree]
    symbols: frozenset[str]
    is_switch: bool
    holds_switch: bool

    @cached_property
    def number(self) -> Number | None:
        return number_of(self.expr) if self.name == "constant" and self.expr.is_numeric() else None

    @cached_property
    def is_divisor(self) -> bool:
        return self.name == "pow" and (self.parts[1].number or 0) < 0

    @cached_property
    def factors(self) -> tuple[Number, list[_Tree]]:
        factors = self.parts if self.name == "mul" else [self]
        number = math.prod((each.number for each in factors if each.number is not None), start=Fraction(1))
        return number, [each for each in factors if each.number is None]

    @property
    def terms(self) -> list[_Tree]:
        return self.parts if self.name == "add" else [self]

    @cached_property
    def form(self) -> _Form:
        return {frozenset(factors): number for number, factors in (term.factors for term in self.terms) if number}

    @cached_property
    def has_ratio(self) -> bool:
        return any(key and (not is_plain(n) or any(each.is_divisor for each in key)) for key, n in self.form.items())


def _tree(expr: Expr, own: list[_Tree]) -> _Tree:
    name = name_of(expr)
    symbols = frozenset([str(expr)]) if name == "symbol" else frozenset().union(*(part.symbols for part in own))
    switches = is_switch(name, expr)
    return _Tree(expr, name, own, symbols, switches, switches or any(part.holds_switch for part in own))


class Ties:
    """
    ``plain`` lowers a whole expression in the usual way, and ``operate`` its outermost operation.

    ``walls`` gives the parameters of each state's bounds, if those are rounded as in a comparison. A coefficient in
    these must be rounded alike, or sqrt(p*N - x) would not be real on the wall.
    """

    def __init__(
        self,
        plain: Callable[[Expr], Value],
        operate: Callable[[Expr, list[Value]], Value],
        arrange: Arrange,
        walls: Walls,
    ) -> None:
        self.plain, self.operate, self.arrange, self._walls = plain, operate, arrange, walls
        self._tree: Fold[_Tree] = Fold(_tree)

    def lower(self, expr: Expr, is_level: bool = False, is_watched: bool = False) -> Value:
        """Lower an expression. All of it feeds a switch if it ``is_watched``; of a level, the sign does."""
        root = self._tree(expr)
        walls = [self._walls[x] | {x} for x in root.symbols if not root.symbols.isdisjoint(self._walls.get(x, ()))]
        if not (root.holds_switch or is_level or is_watched or walls):
            return self.plain(expr)
        return _Pass(self, root, is_level, is_level or is_watched, walls).values[root]


class _Pass:
    """The ``values`` of the parts of one expression."""

    def __init__(self, ties: Ties, root: _Tree, is_level: bool, is_watched: bool, walls: list[frozenset[str]]) -> None:
        self._ties, self._sum = ties, partial(summed, is_level=is_level, may_branch=root.holds_switch)
        switches = [tree for tree in post_order([root], lambda u: u.parts if u.holds_switch else ()) if tree.is_switch]
        self._watched = {tree.symbols for tree in (*switches, *[root] * is_watched)}.union(walls)
        self._symbols = frozenset[str]().union(*self._watched)
        self._guards = defaultdict[frozenset[frozenset[_Tree]], list[tuple[_Form, _Tree]]](list)
        self._quotients: dict[_Tree, Quotient] = {}
        self._gaps: dict[_Tree, Value] = {}
        self.values: dict[_Tree, Value] = {}
        order = post_order([*switches, root], lambda tree: tree.parts if self._is_touched(tree) else ())
        self._compared = set(post_order([*switches, *[root] * is_watched], lambda tree: tree.parts))
        self._factored = {inner for tree in order for inner in _factored_sums(tree)}
        for tree in order:
            self.values[tree] = self._value(tree) if self._is_touched(tree) else ties.plain(tree.expr)

    def _is_touched(self, tree: _Tree) -> bool:
        return bool(tree.parts) and (tree.holds_switch or not tree.symbols.isdisjoint(self._symbols))

    def _of(self, tree: _Tree) -> Value:
        return self.values[tree] if tree in self.values else self._ties.plain(tree.expr)

    def _value(self, tree: _Tree) -> Value:
        args = [self.values[part] for part in tree.parts]
        if tree.name in _SIGNS:
            args = self._noted(tree, args)
        if tree.name == "frac" and (quotient := self._quotients.get(tree.parts[0])) and quotient.holds_state:
            return quotient.fractional_part
        if tree.name not in ("add", "mul") or not any(tree.symbols <= symbols for symbols in self._watched):
            return self._ties.operate(tree.expr, args)
        is_rewritten = tree.has_ratio or tree in self._factored or self._has_bound(tree)
        is_rewritten = is_rewritten or any(self._has_share(term) or self._has_product(term) for term in tree.terms)
        if is_rewritten and not _is_special(tree):
            value = self._rounded_once(tree)
        else:
            value = self._ties.operate(tree.expr, args)
        return self._on_side_of_guard(tree, settled(value)) if tree.name == "add" else settled(value)

    def _has_share(self, tree: _Tree) -> bool:
        """Tell a product of parameters and states in a switch, such as p*(x + y)."""
        values = [self._of(each) for each in tree.factors[1]] if tree.name == "mul" and tree in self._compared else []
        return any(map(is_fixed, values)) and any(map(holds_state, values))

    def _has_product(self, tree: _Tree) -> bool:
        """Tell a product with several fixed factors, such as p*N*x."""
        return tree.name == "mul" and sum(is_fixed(self._of(each)) for each in tree.factors[1]) > 1

    def _has_bound(self, tree: _Tree) -> bool:
        """Tell a sum in which several terms make one fixed bound, such as x - p - q."""
        values = [self._of(term) for term in tree.terms]
        return any(map(is_fixed, values)) and 1 < sum(not _moves(value) for value in values) < len(values)

    def _with_one_bound(self, tree: _Tree, constant: Number) -> tuple[list[Monomial], Number]:
        """Return the terms and the constant. What is fixed is added first, unless it may share a state's divisor."""
        terms = {term: self._monomial(term) for term in tree.terms if term.factors[1]}
        moving = [own for term, own in terms.items() if _moves(self._of(term))]
        divisors = {own.below for own in moving if isinstance(own.below, Node)}
        is_whole = all(is_plain(own.number) for own in moving)
        fixed = [
            term
            for term, own in terms.items()
            if is_fixed(self._of(term)) and own.below not in divisors and (is_whole or is_plain(own.number))
        ]
        if not (moving and fixed):
            return list(terms.values()), constant
        joined, left = (constant, Fraction(0)) if is_whole else (Fraction(0), constant)
        bound = self._sum([terms.pop(term) for term in fixed], joined, self._ties.arrange)
        return [*terms.values(), Monomial(1.0, settled(bound.value if isinstance(bound, Quotient) else bound))], left

    def _rounded_once(self, tree: _Tree) -> Value:
        constant = tree.form.get(frozenset(), Fraction(0))
        terms, constant = self._with_one_bound(tree, simplest(constant) if tree in self._factored else constant)
        value = self._sum(terms, constant, self._ties.arrange)
        if isinstance(value, Quotient):
            self._quotients[tree] = value
            return value.value
        return value

    def _monomial(self, term: _Tree) -> Monomial:
        number, factors = term.factors
        if any(each.name in STEPS for each in factors):
            return Monomial(Fraction(1), self._of(term))
        above = [self._of(each) for each in factors if not each.is_divisor]
        below = [power(self._of(each.parts[0]), -self._of(each.parts[1])) for each in factors if each.is_divisor]
        if is_fixed(self._of(term)) and is_plain(number) and not below:
            return Monomial(Fraction(1), self._of(term))
        above, below = self._with_one_factor(above), self._with_one_factor(below)
        if self._has_share(term) and above and is_fixed(above[0]):
            above[0], parts = as_fraction(above[0])
            below.append(parts)
        return Monomial(number, self._product(above), self._product(below))

    def _with_one_factor(self, factors: list[Value]) -> list[Value]:
        """Put the product of the fixed factors first."""
        fixed, others = list(filter(is_fixed, factors)), [each for each in factors if not is_fixed(each)]
        return [settled(self._product(fixed)), *others] if fixed else others

    def _product(self, factors: list[Value]) -> Value:
        return math.prod(self._ties.arrange(factors), start=np.float64(1))

    def _noted(self, switch: _Tree, sides: list[Value]) -> list[Value]:
        """Note a guard, and return its sides. A bound on a quotient is rounded as that is."""
        for n, (own, other) in enumerate(zip(switch.parts, switch.parts[::-1])):
            if (quotient := self._quotients.get(other)) and own is not other and own not in self._quotients:
                sides[n] = quotient.threshold(sides[n]) if own.number is None else quotient.literal(own.number)
        if switch.name in RELATIONS:
            sides = [self._beside(switch, n, sides) for n in range(2)]
        form = dict(switch.parts[0].form)
        for key, number in switch.parts[1].form.items() if len(sides) == 2 else ():
            form[key] = form.get(key, Fraction(0)) - number
        form = {key: number for key, number in form.items() if number}
        self._gaps[switch] = sides[0] - sides[1] if len(sides) == 2 else sides[0]
        self._guards[frozenset(form)].append((form, switch))
        return sides

    def _beside(self, relation: _Tree, n: int, sides: list[Value]) -> Value:
        """Return one side. In x/N - p > q, it is put on q where x/N is p + q, unless q is lost in that sum."""
        own, other = relation.parts[n], relation.parts[1 - n]
        fixed = [value for value in map(self._of, own.terms) if is_fixed(value)]
        if not (fixed and holds_state(sides[n])) or own.holds_switch or _moves(sides[1 - n]) or other.number == 0:
            return sides[n]
        gap = self._ties.lower(difference(own.expr, other.expr), is_level=True)
        is_kept = abs(sides[1 - n]) > _KEPT * total(map(abs, fixed))
        return where(equal(gap, 0.0) & is_kept, sides[1 - n], sides[n])

    def _on_side_of_guard(self, tree: _Tree, value: Value) -> Value:
        """Give a multiple of a guard's gap the sign of that, as Sage writes sqrt(x/100 - c) with x - 100*c."""
        for form, switch in self._guards.get(frozenset(tree.form), ()):
            if any(each.has_ratio or any(map(self._has_share, each.terms)) for each in (tree, *switch.parts)):
                scale, *others = (tree.form[key] / number for key, number in form.items())
                if all(is_near(scale, other) for other in others):
                    gap = float(min([scale, *others], key=float)) * self._gaps[switch]
                    return where(gap * value > 0.0, value, gap)
        return value


def _moves(value: Value) -> bool:
    return isinstance(value, Node) and not is_fixed(value)


def _factored_sums(tree: _Tree) -> list[_Tree]:
    """Sage writes y*(x/10 - 0.3) as 1/10*y*(x - 2.9999999999999996)."""
    if tree.name != "mul" or not isinstance(tree.factors[0], Fraction) or is_plain(tree.factors[0]):
        return []
    bases = (each.parts[0] if each.name == "pow" else each for each in tree.parts)
    return [base for base in bases if base.name == "add" and isinstance(base.form.get(frozenset()), float)]


def _is_special(tree: _Tree) -> bool:
    """Tell a product with a step, or a sum with cosh. Their usual values are proof against overflow."""
    if tree.name == "mul":
        return any(each.name in STEPS for each in tree.parts)
    return any(each.name == "cosh" for key in tree.form for each in key)
