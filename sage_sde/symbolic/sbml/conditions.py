"""Truth values of SBML, in the forms that ``cases`` and ``Event`` take."""

from __future__ import annotations

import operator
import sys
from collections.abc import Sequence
from typing import NamedTuple

from sage.functions.min_max import max_symbolic, min_symbolic
from sage.symbolic.ring import SR

from ..lowering.literals import difference
from ..tree import Expr, choose, name_of

_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class Condition(NamedTuple):
    """A ``relation``; or, without one, that all of ``terms`` hold, or any. So all of none is true."""

    relation: Expr | None = None
    terms: Sequence[Condition] = ()
    needs_all: bool = True

    @classmethod
    def comparing(cls, name: str, left: Expr, right: Expr) -> Condition:
        """Return the comparison that the module ``operator`` calls ``name``."""
        compare = getattr(operator, name)
        if (left.is_numeric() and right.is_numeric()) or left.is_infinity() or right.is_infinity():
            return cls(needs_all=compare(*(0.0 if side.variables() else float(side) for side in (left, right))))
        return cls(compare(left, right))

    def negated(self) -> Condition:
        """Return the opposite."""
        if self.relation is None:
            return Condition(None, [term.negated() for term in self.terms], not self.needs_all)
        return Condition.comparing(_OPPOSITE[name_of(self.relation)], *self.relation.operands())

    def choose(self, chosen: Expr, other: Expr) -> Expr:
        """Return ``chosen`` where the condition holds, and ``other`` elsewhere."""
        if self.relation is not None:
            return choose([(self.relation, chosen), (True, other)])
        for term in reversed(self.terms):
            if self.needs_all:
                chosen = term.choose(chosen, other)
            else:
                other = term.choose(chosen, other)
        return SR(chosen if self.needs_all else other)

    def inequality(self) -> Expr:
        """Return one inequality that holds just where the condition does, with sides as continuous as they can be."""
        if self.relation is not None:
            if (name := name_of(self.relation)) not in ("eq", "ne"):
                return self.relation
            distance = abs(difference(*self.relation.operands()))
            return distance <= 0 if name == "eq" else distance > 0
        if len(self.terms) <= 1:
            return self.terms[0].inequality() if self.terms else SR(int(self.needs_all)) > 0
        relations = [term.inequality() for term in self.terms]
        is_strict = all(name_of(relation) in ("lt", "gt") for relation in relations)
        level = (min_symbolic if self.needs_all else max_symbolic)(*(_level(each, is_strict) for each in relations))
        return SR(level) > 0 if is_strict else SR(level) >= 0


def _level(relation: Expr, is_strict: bool) -> Expr:
    """Return what is positive, or else not negative, just where an inequality holds."""
    name, (left, right) = name_of(relation), relation.operands()
    level = difference(left, right) if name in ("gt", "ge") else difference(right, left)
    return level if is_strict or name in ("ge", "le") else choose([(level == 0, -sys.float_info.min), (True, level)])
