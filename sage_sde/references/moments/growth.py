"""
Prove that the noise term of Ito's formula has mean zero.

Without that, moment equations can close and still be wrong: dX = X^2 dW has no drift, yet its mean falls.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import Any

import sympy as sp

from ...symbolic.feller.series import NoExpansion
from ..algebra.changes import Change
from ..algebra.conversion import Term
from ..algebra.marks import extremes, mean_over
from ..algebra.problem import Problem
from ..algebra.rearranging import ROUGH, factored
from ..algebra.signs import NONNEGATIVE, POSITIVE, Signs
from ..algebra.switches import is_rough
from ..boundaries.classes import Beside
from ..boundaries.confinement import interval_around
from ..boundaries.singular_points import singular_points

_BOUNDED = (sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, sp.sign, sp.Heaviside)


def degree(term: Term, weights: Mapping[Term, Term], signs: Signs) -> Term:
    """Bound the power of R at which ``term`` grows while each variable is below R^weight; infinite if unknown."""
    if not term.has(*weights) or isinstance(term, _BOUNDED):
        return sp.S.Zero
    if term.is_Symbol:
        return weights[term]
    args = [value for value, _ in term.args] if isinstance(term, sp.Piecewise) else term.args
    inner = [degree(arg, weights, signs) for arg in args]
    if term.is_Mul:
        return sp.oo if sp.oo in inner else sp.Add(*inner)
    if term.is_Add or isinstance(term, (sp.Abs, sp.Max, sp.Min, sp.Piecewise, sp.asinh)):
        return _largest(inner, signs)
    if term.is_Pow and not term.exp.has(*weights):
        if signs.is_in(term.exp, NONNEGATIVE):
            return sp.oo if inner[0] == sp.oo else inner[0] * term.exp
        constant, rest = term.base.as_independent(*weights, as_Add=True)
        if rest.is_nonnegative and signs.is_in(constant, POSITIVE):
            return sp.S.Zero
    return sp.S.Zero if isinstance(term, sp.exp) and (inner[0] == 0 or term.args[0].is_nonpositive) else sp.oo


def _largest(degrees: Sequence[Term], signs: Signs) -> Term:
    return sp.oo if sp.oo in degrees else reduce(lambda a, b: a if signs.is_in(a - b, NONNEGATIVE) else b, degrees)


def has_mean_zero_noise(problem: Problem, term: Term, signs: Signs) -> bool:
    """Tell whether the stochastic integral in the differential of ``term`` is proved to be a martingale."""
    held = problem.influences([term])
    state, drift, covariance = _part(problem, held)
    if not held or (_is_tame(term, state, signs) and has_all_moments(problem, held, signs)):
        return True
    return _is_tame_after_tilting(problem, term, state, drift, covariance, signs)


def _part(problem: Problem, held: Sequence[int]) -> tuple[list[Term], Any, Any]:
    covariance = sp.Matrix(problem.covariance.extract(held, held))
    return [problem.state[i] for i in held], sp.Matrix([problem.drift[i] for i in held]), covariance


def has_all_moments(problem: Problem, held: Sequence[int], signs: Signs, bounded: Collection[Term] = ()) -> bool:
    """Tell whether the states ``held`` are proved to have all the moments that the marks of their jumps have."""
    return _has_all_moments(problem, *_part(problem, held), signs, bounded)


def with_mark_weights(weights: Mapping[Term, Term], change: Change, signs: Signs) -> dict[Term, Term]:
    """Add the weights of the marks whose laws depend on the variables. The others count as constants."""
    found = dict(weights)
    for mark in change.marks:
        if sp.Tuple(*mark.args).has(*found):
            found[mark.symbol] = degree(sp.expand(mean_over(mark.symbol**2, [mark])[0]), found, signs) / 2
    return found


def _leap(change: Change, x: Term, weights: Mapping[Term, Term], signs: Signs) -> Term:
    """Return the weight that ``x`` needs, for a change to add no more than a multiple of itself in a unit of time."""
    size = sp.expand(change.size(x))
    if x.is_nonnegative and all(sp.expand(value).is_nonpositive for value, _ in extremes(size, change.marks)):
        return sp.S.Zero
    return degree(change.rate, weights, signs) + degree(size, with_mark_weights(weights, change, signs), signs)


def bound_their_own_noise(problem: Problem, terms: Collection[Term], x0: Sequence[Term], signs: Signs) -> bool:
    """
    Prove the same of a closed set of functions of one state, however singular they or the equation are at its ends.

    Let V be 1 plus the sum of their squares. If the variance of each function's noise is at most a multiple of V at
    both ends, then so is the drift of V, and Gronwall's lemma bounds its mean. Paths may reach an end only if it is
    a wall at which the functions and their slopes are finite; what the wall does is judged elsewhere.
    """
    held = problem.influences(terms)
    if len(held) != 1 or problem.changes or any(term.has(*ROUGH) for term in terms):
        return False
    (i,) = held
    x, variance = problem.state[i], problem.covariance[i, i]

    def holds_at(level: Term, inward: int) -> bool:
        near = Beside(problem, i, level, inward, signs, is_generic=False)
        end, size = near.end(), near.series(1 + sp.Add(*(term**2 for term in terms)))
        noises = (near.series(variance * term.diff(x) ** 2) for term in terms)
        is_wall = level.is_finite and level in problem.bounds[i]
        is_wall = is_wall and all(end.is_bounded(near.series(u)) for term in terms for u in (term, term.diff(x)))
        return (is_wall or end.is_out_of_reach()) and all(end.is_bounded(near.divide(n, size)) for n in noises)

    with suppress(NoExpansion, NotImplementedError):
        cuts = singular_points(list(terms), x, dict(zip(problem.state, problem.bounds)), signs)
        return all(map(holds_at, interval_around(problem, i, cuts, x0, signs), (1, -1)))
    return False


def _is_tame(term: Term, state: Sequence[Term], signs: Signs) -> bool:
    """Tell whether ``term`` is smooth everywhere, walls included, and grows like a polynomial."""
    real = {x: sp.Dummy(real=True) for x in state}
    return (
        is_smooth(term, state) and degree(term.xreplace(real), dict.fromkeys(real.values(), sp.S.One), signs) != sp.oo
    )


def is_smooth(term: Term, state: Sequence[Term]) -> bool:
    """Tell whether ``term`` has no kink, and no root or logarithm of what may vanish, walls included."""
    real = {x: sp.Dummy(real=True) for x in state}
    term, variables = term.xreplace(real), list(real.values())
    roots = [call.args[0] for call in term.atoms(sp.Pow, sp.log) if not (call.is_Pow and call.exp.is_Integer)]
    return not is_rough(term, variables) and all(root.is_positive for root in roots if root.has(*variables))


def _has_all_moments(
    problem: Problem, state: Sequence[Term], drift: Any, covariance: Any, signs: Signs, bounded: Collection[Term] = ()
) -> bool:
    """Look for weights in which the equation grows linearly, so that Gronwall's lemma bounds each moment."""
    boxed = {x for x, ends in zip(problem.state, problem.bounds) if not any(end.is_infinite for end in ends)}
    boxed |= set(bounded)
    weights = {x: sp.Integer(int(x not in boxed)) for x in state}
    outward = [_without_damping(f, x) for f, x in zip(drift, state)]
    for _ in range(len(state) + 2):
        needed = {
            x: _largest(
                [
                    weights[x],
                    degree(f, weights, signs),
                    degree(covariance[i, i], weights, signs) / 2,
                    *(_leap(change, x, weights, signs) for change in problem.changes if x in change.update),
                ],
                signs,
            )
            for i, (x, f) in enumerate(zip(state, outward))
            if x not in boxed
        }
        if sp.oo in needed.values():
            return False
        if all(weight == weights[x] for x, weight in needed.items()):
            return True
        weights |= needed
    return False


def _without_damping(drift: Term, x: Term) -> Term:
    """Drop the terms that always pull ``x`` towards zero."""
    return sp.Add(*(part for part in sp.Add.make_args(sp.expand(drift)) if not (part * x).is_nonpositive))


def _scales_by_itself(problem: Problem, x: Term) -> bool:
    """Tell whether every change multiplies ``x`` by a positive factor."""
    return all(factored(change.update[x] / x).is_positive for change in problem.changes if x in change.update)


def _is_tame_after_tilting(
    problem: Problem, term: Term, state: list[Term], drift: Any, covariance: Any, signs: Signs
) -> bool:
    """
    Write the term as exp(c y) p(y), with y the logarithm of each state that moves in proportion to itself.

    By Girsanov's theorem the exponential only adds D c to the drift, and p is judged under that drift. Jumps
    that do not read the state stay such jumps.
    """
    original = list(state)
    for i, x in enumerate(original):
        scale = sp.diag(*(1 / x if j == i else 1 for j in range(len(state))))
        new_drift, new_covariance = (m.applyfunc(factored) for m in (scale * drift, scale * covariance * scale))
        if not new_drift.has(x) and not new_covariance.has(x) and _scales_by_itself(problem, x):
            new_drift[i] -= new_covariance[i, i] / 2
            state[i], drift, covariance = sp.Dummy(real=True), new_drift, new_covariance
            term = sp.expand_log(term.xreplace({x: sp.exp(state[i])}))
    for change, (x, y) in product(problem.changes, zip(original, state)):
        if x in change.update:
            rate, new, *arguments = change.causes_of(x)
            if sp.Tuple(rate, factored(new - x if x == y else new / x), *arguments).has(*original):
                return False
    factors = sp.Mul.make_args(sp.powdenest(term))
    exponent = sp.Add(*(factor.args[0] for factor in factors if isinstance(factor, sp.exp)))
    rest = sp.Mul(*(factor for factor in factors if not isinstance(factor, sp.exp)))
    slopes = sp.Matrix([exponent.diff(y) for y in state])
    rate = sp.expand(slopes.dot(drift) + slopes.dot(covariance * slopes) / 2)
    return (
        not slopes.has(*state)
        and degree(rate, dict.fromkeys(state, sp.S.One), signs) == 0
        and _is_tame(rest, state, signs)
        and _has_all_moments(problem, state, drift + covariance * slopes, covariance, signs)
    )
