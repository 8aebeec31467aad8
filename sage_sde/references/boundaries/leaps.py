"""Prove that jumps and events do not throw a state across a wall, which would then change where it lands."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from ...symbolic.randomness.families import FAMILIES
from ..algebra.changes import Change
from ..algebra.conversion import Term
from ..algebra.marks import extremes
from ..algebra.problem import Problem
from ..algebra.rearranging import factored, is_zero
from ..algebra.signs import Signs

#: The most values of a count for which its powers are written by lower ones.
_MOST_VALUES = 40


def land_inside(
    problem: Problem, i: int, level: Term, inward: int, x0: Sequence[Term], signs: Signs, strictly: bool = False
) -> bool:
    """Tell whether all changes leave state ``i`` on the inner side of ``level``; if ``strictly``, off it too."""
    x = problem.state[i]
    is_counted = not strictly and is_count(problem, i, x0) and not _is_fraction(level)

    def is_safe(change: Change) -> bool:
        step = factored(inward * (x - change.update[x]))
        if is_counted and step.is_Integer and step < _MOST_VALUES:
            return all(is_zero(change.rate.xreplace({x: level + inward * k})) for k in range(step))
        cases = extremes(inward * (change.update[x] - level), change.marks)
        return all(problem.is_above_zero(gap, ranges, signs, strictly) for gap, ranges in cases)

    return all(is_safe(change) for change in problem.changes if x in change.update)


def is_count(problem: Problem, i: int, x0: Sequence[Term] = ()) -> bool:
    """Tell whether state ``i`` takes whole values alone. A symbol for its start or its step is taken to be whole."""
    x, moving = problem.state[i], [problem.time, *problem.state]
    if not problem.changes or problem.drift[i] != 0 or problem.covariance[i, i] != 0 or (x0 and _is_fraction(x0[i])):
        return False

    def is_whole(value: Term, change: Change) -> bool:
        for mark in reversed(change.marks):
            if value.has(mark.symbol) and mark.family == "choice":
                return all(is_whole(value.xreplace({mark.symbol: chosen}), change) for chosen, _ in mark.choices)
        others = [mark.symbol for mark in change.marks if not FAMILIES[mark.family].is_discrete]
        whole = value.free_symbols - {*moving, *others} | {x}
        return bool(value.xreplace({symbol: sp.Dummy(integer=True) for symbol in whole}).is_integer)

    return all(is_whole(change.update[x], change) for change in problem.changes if x in change.update)


def _is_fraction(value: Term) -> bool:
    return bool(value.is_number and not value.is_integer)


def rates_to_keep_positive(problem: Problem, held: Sequence[int], x0: Sequence[Term]) -> list[Term]:
    """Return the rates of the jumps that move the states ``held``, less their factors x - 1, x - 2, ... for a count."""
    rates = [jump.rate for jump in problem.jumps if any(problem.state[i] in jump.update for i in held)]
    for i, x in enumerate(problem.state):
        for k, rate in enumerate(rates):
            if rate.is_polynomial(x) and sp.degree(rate, x) > 1 and is_count(problem, i, x0):
                roots = next(n for n in range(sp.degree(rate, x) + 1) if not is_zero(rate.xreplace({x: n})))
                rates[k] = factored(rate / sp.Mul(*(x - n for n in range(1, roots))))
    return rates


def vanishing_polynomials(problem: Problem, x0: Sequence[Term]) -> dict[Term, Term]:
    """Return, for each count that has few values, the polynomial that is zero at all of them."""
    return {
        x: sp.Mul(*(x - n for n in range(low, high + 1)))
        for i, (x, (low, high)) in enumerate(zip(problem.state, problem.bounds))
        if low.is_Integer and high.is_Integer and high - low < _MOST_VALUES and is_count(problem, i, x0)
    }
