"""Periodic states and fractional parts in a condition. They leap at seams, where several pieces change at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sage.functions.other import frac
from sage.symbolic.ring import SR

from ..calculus.derivative import derivative
from ..equations.model import Model
from ..lowering.to_graph import values_at
from ..tree import Expr, name_of, parts, replace, same, subexpressions, symbols
from .leaps import breaks

#: Stands for the share of its way that a sawtooth has risen.
SHARE = SR.symbol("sage_sde_share")


class Sawtooth(NamedTuple):
    """``node`` rises from ``low`` to ``high`` as ``turns`` goes from one whole number to the next."""

    node: Expr
    turns: Expr
    low: Expr
    high: Expr

    def is_in(self, level: Expr) -> bool:
        """Tell whether a level reads it."""
        return any(same(node, self.node) for node in subexpressions(level))

    def by_share(self, level: Expr) -> Expr:
        """Return a level in terms of ``SHARE``."""
        value = self.low + SHARE * (self.high - self.low)
        return replace(level, lambda node, _: value if same(node, self.node) else None)

    def makes_leap(self, level: Expr) -> bool:
        """Tell whether a level differs between the two sides of the seam, for some values of its other variables."""
        if not self.is_in(level):
            return False
        level = self.by_share(level)
        trials = np.linspace(0.37, 2.93, 5)
        point = {name: np.roll(trials, n) + 0.013 * n for n, name in enumerate(symbols(level))}
        (values,) = values_at([level], point | {str(SHARE): np.array([[1e-13], [1 - 1e-13], [0.31], [0.58]])})
        values = np.broadcast_to(values, (4, len(trials)))
        with np.errstate(all="ignore"):
            return not np.all(abs(values[0] - values[1]) <= 1e-6 * np.ptp(values, axis=0))


def with_fractions(model: Model, level: Expr) -> Expr:
    """Write a remainder such as x - 3*floor(x/3) by frac."""

    def by_frac(node: Expr, args: list[Expr]) -> Expr | None:
        if name_of(node) != "add" or not any(name_of(each) in ("floor", "ceil") for each in subexpressions(node)):
            return None
        new = sum((replace(arg, unrounded).expand() for arg in args), SR(0))
        rest = replace(new, lambda each, _: SHARE if name_of(each) == "frac" else None)
        return new if model.states_in(node) and not model.states_in(rest) else None

    def unrounded(node: Expr, args: list[Expr]) -> Expr | None:
        if name_of(node) not in ("floor", "ceil") or not model.states_in(node):
            return None
        return args[0] - frac(args[0]) if name_of(node) == "floor" else args[0] + frac(-args[0])

    return replace(level, by_frac)


def sawteeth_in(model: Model, levels: Sequence[Expr]) -> Iterator[Sawtooth]:
    """Yield the periodic states of some levels, and the fractional parts of what is linear in the states."""
    periodic = {r for r, _, _ in model.periods}
    for r, low, high in model.periods:
        if any(r in model.states_in(level) for level in levels):
            yield Sawtooth(model.state[r], (model.state[r] - low) / (high - low), low, high)
    for node in subexpressions(*levels):
        if name_of(node) == "frac" and (states := model.states_in(node)) and periodic.isdisjoint(states):
            (turns,) = parts(node)
            is_whole = not any(breaks(each) and model.states_in(each) for each in subexpressions(turns))
            if is_whole and not any(model.states_in(derivative(turns, model.state[r])) for r in states):
                yield Sawtooth(node, turns, SR(0), SR(1))


def is_arc(model: Model, by_share: Expr) -> bool:
    """Tell whether a level is linear in ``SHARE``, and holds nothing else but parameters."""
    names = symbols(by_share)
    if str(SHARE) not in names or model.states_in(by_share) or str(model.time) in names:
        return False
    is_whole = not any(breaks(node) and str(SHARE) in symbols(node) for node in subexpressions(by_share))
    return is_whole and str(SHARE) not in symbols(derivative(by_share, SHARE))
