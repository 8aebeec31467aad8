"""
Narrow the domain to the part around the start in which the equation is real and finite.

A pole, or the zero of a root's argument, is an end like any wall, and the same tests tell whether paths reach it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import sympy as sp

from ...alerts import warn
from ...symbolic.feller.series import NoExpansion
from ..algebra.coefficients import Interval, Terms
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..algebra.region import point_between
from ..algebra.signs import NEGATIVE, NONNEGATIVE, NULL, POSITIVE, Depends, Signs
from .classes import Beside
from .leaps import rates_to_keep_positive
from .singular_points import divisors, radicands, zeros_inside

_NOT_REAL = "the equation is not real at the start: it takes a root or a logarithm of"


def confined(problem: Problem, held: Sequence[int], x0: Sequence[Term] = ()) -> Problem:
    """Return the problem with ends at the singular points of the states ``held``. Conditions go to its signs."""
    coefficients = _coefficients(problem, held)
    require_real_start(problem, held, x0)
    roots = [*_radicands(problem, held), *rates_to_keep_positive(problem, held, x0)]
    roots = _unproved(problem, roots, problem.signs.guided_by(None))
    factors = [*divisors(coefficients), *(factor for root in roots for factor in _odd_factors(root))]
    bounds = list(problem.bounds)
    for i, x in enumerate(problem.state):
        own = [f for f in factors if f.free_symbols & {problem.time, *problem.state} == {x}]
        if i in held and own:
            cuts = [cut for cut in _zeros(problem, i, own) if not _is_passed(problem, i, cut, coefficients, roots)]
            bounds[i] = interval_around(problem, i, cuts, x0, problem.signs, roots)
    return problem if bounds == problem.bounds else problem.within(bounds)


def require_real_start(problem: Problem, held: Sequence[int], x0: Sequence[Term]) -> None:
    """Refuse parameters, or a start, for which a coefficient is not real."""
    start = dict(zip(problem.state, x0)) | ({problem.time: problem.span[0]} if x0 else {})
    rates = rates_to_keep_positive(problem, held, x0)
    for root in (*rates, *_radicands(problem, held)):
        value = root.xreplace(start)
        if not value.has(problem.time, *problem.state, sp.zoo, sp.nan):
            if problem.signs.possible(value) == NEGATIVE:
                fault = "a jump has a negative rate at the start:" if root in rates else _NOT_REAL
                raise ValueError(
                    f"{fault} {root}{'' if value == root else f', which is {value}'}; check the parameters and x0"
                )
            problem.signs.learn(value, NONNEGATIVE)


def report_roots(problem: Problem, held: Sequence[int], x0: Sequence[Term] = ()) -> None:
    """Deal with the arguments of roots, and the rates, that no range of one state keeps from turning negative."""
    rates = rates_to_keep_positive(problem, held, x0)
    for root in _unproved(problem, [*_radicands(problem, held), *rates], problem.signs):
        is_deadline = not root.has(*problem.state) and not root.diff(problem.time).has(problem.time)
        if is_deadline and problem.span[1].is_infinite:
            problem.signs.adopt({root: NONNEGATIVE})
        else:
            role = "a jump has the rate" if root in rates else "the equation takes a root or a logarithm of"
            warn(
                f"{role} {root}, which may turn negative: these moments hold only as far as it does not",
                UserWarning,
            )


def interval_around(
    problem: Problem, i: int, cuts: Sequence[Term], x0: Sequence[Term], signs: Signs, roots: Sequence[Term] = ()
) -> Interval:
    """Return the interval between ``cuts`` that holds the start; with no start, the highest with real ``roots``."""
    x, (low, high) = problem.state[i], problem.bounds[i]

    def is_real(ends: Interval) -> bool:
        values = [root.xreplace({x: point_between(ends)}) for root in roots if root.has(x)]
        return all(v.has(problem.time, *problem.state) or signs.possible(v) & POSITIVE for v in values)

    def holds_start(ends: Interval) -> bool:
        gaps = [side * (x0[i] - end) for end, side in zip(ends, (1, -1)) if end in cuts]
        return signs.prove(lambda own: all(own.is_in(gap, NONNEGATIVE) for gap in gaps))

    found = list(pairwise([low, *cuts, high]))[::-1]
    found = list(filter(is_real, found)) or found
    if len(found) == 1 or not x0:
        return found[0]
    # A start on a cut lies in two intervals. Paths must be proved to stay in the one that is taken.
    return next(filter(holds_start, found), found[0])


def _coefficients(problem: Problem, held: Sequence[int]) -> list[Term]:
    given = problem.model.diffusion.given
    return [
        *(problem.drift[i] for i in held),
        *(problem.convert(entry) for (i, _), entry in given.items() if i in held),
        *(jump.rate for jump in problem.jumps if any(problem.state[i] in jump.update for i in held)),
    ]


def _radicands(problem: Problem, held: Sequence[int]) -> list[Term]:
    """Return what must not be negative. A root in a branch of ``cases`` is guarded by its condition."""
    diffusion = problem.model.diffusion
    terms = [term.replace(sp.Piecewise, lambda *_: sp.Dummy(real=True)) for term in _coefficients(problem, held)]
    # SymPy has already taken the root of a negative number.
    imaginary = [-sp.S.One] * any(term.has(sp.I) for term in terms)
    variances = [problem.covariance[i, i] for i in held if diffusion.form == "covariance"]
    return [*imaginary, *radicands(terms), *(variance for variance in variances if not variance.has(sp.Piecewise))]


def _unproved(problem: Problem, roots: Sequence[Term], signs: Signs) -> list[Term]:
    """Return the ``roots`` that may change their sign along a path."""
    ranges = dict(zip(problem.state, problem.bounds)) | {problem.time: problem.span}
    return [root for root in roots if root.has(*ranges) and not _keeps_its_sign(root, ranges, signs)]


def _keeps_its_sign(root: Term, ranges: Mapping[Term, Interval], signs: Signs) -> bool:
    fixed, varying = factored(root).as_independent(*ranges, as_Add=False)
    for side in (side for side in (1, -1) if signs.possible(side * fixed) & NONNEGATIVE):
        with suppress(Depends):
            if signs.prove(lambda own, side=side: _is_nonnegative(side * varying, ranges, own)):  # type: ignore[misc]
                return True
    return False


def _is_nonnegative(term: Term, ranges: Mapping[Term, Interval], signs: Signs) -> bool:
    terms = Terms(signs, ranges, is_generic=True)
    squared = [x for x in ranges if term.is_polynomial(x) and sp.degree(term, x) == 2]
    for x in (x for x in squared if all(sp.S(end).is_infinite for end in ranges[x])):  # complete the square
        a, b, c = sp.Poly(term, x).all_coeffs()
        return terms.is_nonnegative(a) and _is_nonnegative(sp.expand(4 * a * c - b * b), ranges, signs)
    return bool(term.is_nonnegative) or terms.is_nonnegative(term)


def _odd_factors(root: Term) -> list[Term]:
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(factored(root)))
    return [base for base, exponent in powers if not exponent.is_even and not base.is_nonnegative]


def _zeros(problem: Problem, i: int, factors: Sequence[Term]) -> list[Term]:
    x, signs = problem.state[i], problem.signs
    for factor in factors:
        if factor.is_polynomial(x) and sp.degree(factor, x) == 2:
            try:
                signs.is_positive(gap := -sp.discriminant(factor, x))
            except Depends:  # the formula is given for the case without zeros, and says so
                signs.adopt({gap: POSITIVE})
    return zeros_inside(factors, x, dict(zip(problem.state, problem.bounds)), signs)


def _is_passed(problem: Problem, i: int, point: Term, coefficients: Sequence[Term], roots: Sequence[Term]) -> bool:
    """Tell whether the coefficients are real and bounded on both sides of a point, as sin(x)/x is at 0."""
    x = problem.state[i]

    def is_bounded(signs: Signs) -> bool:
        sides = [Beside(problem, i, point, inward, signs) for inward in (1, -1)]
        return all(near.end().is_bounded(near.series(term)) for near in sides for term in coefficients if term.has(x))

    if any(problem.signs.possible(factored(root.xreplace({x: point}))) == NULL for root in roots):
        return False
    with suppress(NoExpansion, Depends):
        return problem.signs.prove(is_bounded)
    return False
