"""Prove that a noise term has mean zero by Lyapunov's method, with a function of the closed set as the energy."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.signs import NONNEGATIVE, POSITIVE, Signs
from .growth import degree, has_all_moments, is_smooth, with_mark_weights


def hold_an_energy(problem: Problem, terms: Collection[Term], signs: Signs) -> bool:
    """
    Look among ``terms`` for a V that is bounded below, and whose drift and noise are at most multiples of V.

    Gronwall's lemma then bounds all moments of V, and so of each state that V dominates. If the other states cannot
    explode while those are finite, any function whose noise grows like a power of V has noise of mean zero.
    """
    held = problem.influences(terms)
    if problem.model.events or not all(is_smooth(term, problem.state) for term in terms):
        return False
    for energy in (side * term for term in terms if term.has(*problem.state) for side in (1, -1)):
        weights = _dominated(problem, energy, held, signs)
        if weights and _is_energy(problem, energy, terms, weights, signs):
            finite = [x for x, weight in weights.items() if weight != sp.oo]
            if has_all_moments(problem, held, signs, finite):
                return True
    return False


def _dominated(problem: Problem, energy: Term, held: Sequence[int], signs: Signs) -> dict[Term, Term] | None:
    """Return for each state the power of the energy that bounds it, or infinity; None unless it is bounded below."""
    weights = dict.fromkeys((problem.state[i] for i in held), sp.oo)
    summands = sp.Add.make_args(sp.expand(energy, multinomial=False))
    parts: dict[Term, Term] = {}
    for coefficient, product in (summand.as_independent(*weights, as_Add=False) for summand in summands):
        parts[product] = parts.get(product, 0) + coefficient
    for x in weights:
        top = max((n for base, n in (u.as_base_exp() for u in parts) if base == x and n.is_Integer), default=0)
        if top > 0 and (x**top).is_nonnegative and signs.is_in(parts[x**top], POSITIVE):
            weights[x] = 1 / top

    def is_bounded_below(product: Term, coefficient: Term) -> bool:
        is_small = (degree(product, weights, signs) - 1).is_extended_negative
        return bool(is_small or (product.is_nonnegative and signs.is_in(coefficient, NONNEGATIVE)))

    return weights if all(is_bounded_below(*part) for part in parts.items()) else None


def _is_energy(
    problem: Problem, energy: Term, terms: Collection[Term], weights: dict[Term, Term], signs: Signs
) -> bool:
    def growth(term: Term) -> Term:
        return degree(sp.expand(term), weights, signs)

    def noise(term: Term) -> Term:
        slopes = sp.Matrix([term.diff(x) for x in problem.state])
        return growth(slopes.dot(problem.covariance * slopes))

    def leap(term: Term) -> Term:
        sizes = [(jump, size) for jump in problem.jumps if (size := sp.expand(jump.size(term))) != 0]
        degrees = [
            growth(jump.rate) + degree(size, with_mark_weights(weights, jump, signs), signs)
            for jump, size in sizes
            if not (term is energy and size.is_nonpositive and growth(jump.rate) != sp.oo)
        ]
        return sp.Max(0, *degrees)

    is_slow = (growth(problem.drift_of(energy)) - 1, noise(energy) - 2, leap(energy) - 1)
    return all(gap.is_extended_nonpositive for gap in is_slow) and not any(sp.oo in (noise(u), leap(u)) for u in terms)
