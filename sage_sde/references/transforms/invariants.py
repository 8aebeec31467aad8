"""Find a function of the state that the drift leaves constant."""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence
from math import comb
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ..algebra.changes import Change
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.rearranging import (
    ROUGH,
    antiderivatives,
    collected,
    factored,
    hide_irrationals,
    is_zero,
    terms_in,
    without,
)
from ..algebra.region import Region, point_between

_HIGHEST_DEGREE, _MOST_UNKNOWNS = 4, 250


def first_integral(problem: Problem) -> Term:
    """Return the first candidate whose derivative along the drift is proved to vanish."""
    drift, state = [problem.convert(entry) for entry in problem.model.drift], problem.state
    inside = {x: point_between(ends) for x, ends in zip(state, problem.bounds)}
    region = Region(problem.defaults).at(inside)
    if problem.model.firings:
        return _bowl_up(_conserved_sum(problem, drift), state, region)
    for candidate in _candidates(drift, state, region):
        if candidate.has(*state) and not candidate.has(problem.time) and is_zero(_along(candidate, drift, state)):
            return _bowl_up(candidate, state, region)
    raise NotImplementedError(
        "no first integral was found among linear functions, the energies of planar Hamiltonian and separable "
        f"systems, and sums of logarithms and monomials up to degree {_top_degree(len(state))}"
    )


def _conserved_sum(problem: Problem, drift: Sequence[Term]) -> Term:
    """Return a linear function that neither the drift nor any jump or event changes."""
    model, state = problem.model, problem.state
    changes = [Change.of(firing, model, state, problem.convert) for firing in model.firings]
    # Each change gets a variable of its own as its rate, so that no two can cancel.
    rates = [sp.Dummy(real=True) for _ in changes]
    moves = [f + sp.Add(*(r * c.size(x) for r, c in zip(rates, changes))) for f, x in zip(drift, state)]
    variables = [*state, problem.time, *rates, *(mark.symbol for change in changes for mark in change.marks)]
    for candidate in _from_ansatz(state, [*moves, *[sp.S.Zero] * (len(variables) - len(state))], variables):
        return candidate
    raise NotImplementedError("with jumps or events, only linear first integrals are sought, and there is none")


def _along(function: Term, drift: Sequence[Term], state: Sequence[Term]) -> Term:
    return sp.Add(*(function.diff(x) * f for x, f in zip(state, drift)))


def _top_degree(d: int) -> int:
    return max(n for n in range(1, _HIGHEST_DEGREE + 1) if n == 1 or comb(d + n, n) <= _MOST_UNKNOWNS)


def _candidates(drift: Sequence[Term], state: Sequence[Term], region: Region) -> Iterator[Term]:
    yield from _from_ansatz(state, drift, state)
    if len(state) == 2:
        for factor in _integrating_factors(drift, state):
            yield from _potentials(factor * drift[1], -factor * drift[0], state, region)
    logarithms = [sp.log(-x if x.is_negative else x) for x in state]
    for degree in range(1, _top_degree(len(state)) + 1):
        monomials = sorted(sp.itermonomials(state, degree, 1), key=sp.default_sort_key)
        yield from _from_ansatz([*monomials, *logarithms], drift, state)


def _from_ansatz(basis: Sequence[Term], drift: Sequence[Term], state: Sequence[Term]) -> Iterator[Term]:
    """Yield the combinations of ``basis``, with constant coefficients, whose rate cancels term by term."""
    common = sp.Mul(*{part for f in drift for part in sp.Mul.make_args(sp.denom(sp.together(f)))})
    cleared = [sp.together(f) * common for f in drift]
    rates = [terms_in(_along(function, cleared, state), state) for function in basis]
    products = list(dict.fromkeys(product for rate in rates for product in rate)) or [sp.S.One]
    entries, back = hide_irrationals(rate.get(product, 0) for product in products for rate in rates)
    matrix, draw = sp.Matrix(len(products), len(basis), entries), random.Random(0)
    # Elimination with symbols is slow, so numbers first show which few columns take part.
    numbers = {p: sp.Integer(draw.randrange(10**6, 10**9)) for p in sorted(matrix.free_symbols, key=str)}
    for pattern in _null_space(matrix.xreplace(numbers)):
        columns = [k for k, entry in enumerate(pattern) if entry != 0]
        for row in _null_space(matrix[:, columns]):
            above, below = zip(*(sp.fraction(sp.factor(c)) for c in row))
            scale = sp.gcd_list(above) / sp.lcm_list(below)
            yield sp.Add(*(sp.factor(c / scale).xreplace(back) * basis[k] for c, k in zip(row, columns)))


def _null_space(matrix: Any) -> list[list[Term]]:
    return DomainMatrix.from_Matrix(matrix).to_field().nullspace().to_Matrix().tolist()


def _integrating_factors(drift: Sequence[Term], state: Sequence[Term]) -> Iterator[Term]:
    """Yield factors that make a planar drift free of divergence: 1, and that of separated variables."""
    own = [_own_factor(f, x) for f, x in zip(drift, state)]
    for factor in dict.fromkeys([sp.S.One, 1 / (own[0] * own[1])]):
        if is_zero(sp.Add(*(factored(factor * f).diff(x) for f, x in zip(drift, state)))):
            yield factor


def _own_factor(f: Term, x: Term) -> Term:
    shape = sp.expand_power_exp(factored(f)).as_independent(x, as_Add=False)[1]
    return shape / sp.LC(shape, x) if shape.is_polynomial(x) and shape.has(x) else shape


def _potentials(slope_x: Term, slope_y: Term, state: Sequence[Term], region: Region) -> Iterator[Term]:
    """Yield a function with these two derivatives."""
    x, y = state
    if any(call.has(*state) for call in (slope_x + sp.I * slope_y).atoms(*ROUGH)):
        return
    for first in antiderivatives(factored(slope_x), x, region):
        rest = without(factored(slope_y) - first.diff(y), [x])
        for second in () if rest is None else antiderivatives(rest, y, region):
            yield collected(first + second, state)


def _bowl_up(function: Term, state: Sequence[Term], region: Region) -> Term:
    """Choose the sign for which the function is convex, as an energy is; or else rising."""
    for test in (sp.Add(*(function.diff(x, 2) for x in state)), *(function.diff(x) for x in state)):
        if region.is_positive(test) or region.is_positive(-test):
            return function if region.is_positive(test) else -function
    return function
