"""Jumps and events in SymPy's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ...symbolic.equations.firings import Firing, Jump
from ...symbolic.equations.model import Model
from ...symbolic.tree import Expr
from .conversion import Term, substituted
from .marks import Mark, mean_over, with_marks
from .signs import POSITIVE, Signs
from .waves import opened


class Change(NamedTuple):
    """A jump, or an event, whose ``rate`` is 1. ``update`` maps states to their new values."""

    rate: Term
    update: Mapping[Term, Term]
    marks: tuple[Mark, ...]

    @classmethod
    def of(cls, firing: Firing, model: Model, state: Sequence[Term], convert: Callable[[Expr], Term]) -> Change:
        """Convert a jump or an event."""
        given = model.new_values(firing)
        values, marks = with_marks(list(given.values()), convert)
        update = {state[i]: value for i, value in zip(given, values) if value != state[i]}
        return cls(convert(firing.rate) if isinstance(firing, Jump) else sp.S.One, update, marks)

    def causes_of(self, x: Term) -> list[Term]:
        """Return all that decides when this change moves the state ``x``, and where to."""
        return (
            [self.rate, self.update[x], *(arg for mark in self.marks for arg in mark.args)] if x in self.update else []
        )

    def size(self, term: Term) -> Term:
        """Return by how much ``term`` changes."""
        return opened(substituted(term, self.update)) - opened(term) if term.has(*self.update) else sp.S.Zero

    def mean_size(self, term: Term, moving: Sequence[Term], signs: Signs) -> Term:
        """Return the mean of :meth:`size`. The conditions for it to be finite go to ``signs``."""
        mean, margins = mean_over(self.size(term), self.marks)
        for margin in margins:
            require_positive(margin, term, moving, signs)
        return mean


class InfiniteMean(NotImplementedError):
    """No other method will find this mean."""


def require_positive(margin: Term, term: Term, moving: Sequence[Term], signs: Signs) -> None:
    """Make it a condition that a margin is positive, without which ``term`` has no finite mean after a jump."""
    possible = signs.possible(margin)
    if possible <= POSITIVE:
        return
    if margin.has(*moving):
        raise NotImplementedError(f"the mean of {term} after a jump is finite only while {margin} > 0")
    if not possible & POSITIVE:
        raise InfiniteMean(f"the mean of {term} is infinite, as the law of a jump has too heavy a tail")
    signs.adopt({margin: POSITIVE})
