"""Formulas of "and" and "or" over numbered inequalities."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from ...codegen.arithmetic import logical_not
from ...codegen.graph import Value


class Literal(NamedTuple):
    """That the inequality of this ``number`` holds; or, unless it ``is_wanted``, that it fails."""

    number: int
    is_wanted: bool


class Clause(NamedTuple):
    """That all of the formulas in ``terms`` hold, or any. So all of none is true, and any of none is false."""

    needs_all: bool
    terms: tuple[Any, ...]


Formula = Literal | Clause


def joined(needs_all: bool, terms: Sequence[Formula]) -> Formula:
    """Return the clause, without the terms that are always true or always false."""
    constants = {term.needs_all for term in terms if isinstance(term, Clause) and not term.terms}
    if (not needs_all) in constants:
        return Clause(not needs_all, ())
    kept = tuple(dict.fromkeys(term for term in terms if isinstance(term, Literal) or term.terms))
    return kept[0] if len(kept) == 1 else Clause(needs_all, kept)


def negated(formula: Formula) -> Formula:
    """Return the opposite."""
    if isinstance(formula, Literal):
        return formula._replace(is_wanted=not formula.is_wanted)
    return Clause(not formula.needs_all, tuple(map(negated, formula.terms)))


def literals(formula: Formula) -> list[Literal]:
    """Return each literal once. The formula can turn true only when one of them does."""
    if isinstance(formula, Literal):
        return [formula]
    return list(dict.fromkeys(literal for term in formula.terms for literal in literals(term)))


def holds(formula: Formula, truths: Sequence[Value]) -> Value:
    """Tell whether it holds, given which of the inequalities do."""
    if isinstance(formula, Literal):
        return truths[formula.number] if formula.is_wanted else logical_not(truths[formula.number])
    values = (holds(term, truths) for term in formula.terms)
    return reduce(operator.and_ if formula.needs_all else operator.or_, values, formula.needs_all)
