"""Cut the range of one state into pieces with smooth coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, cmp_to_key, partial
from itertools import pairwise

import numpy as np
import sympy as sp
from sage.rings.real_mpfr import RealField

from ..algebra.coefficients import Interval
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.region import Region, point_between
from ..algebra.sides import settled, switches
from ..algebra.signs import Signs
from ..algebra.tabulated import Table
from ..boundaries.singular_points import divisors, radicands, zeros_inside
from ..precision.long_floats import long_values
from .edges import Edge

_DISTANCES = np.logspace(-12, 12, 2000)


class Piece:
    """
    An interval with the Ito ``drift`` and the ``variance`` on it. Side 0 is its low end, and side 1 its high one.

    At the zeros of the ``unsolved`` factors, which were not found, the equation would be singular.
    """

    def __init__(self, problem: Problem, ends: Interval, terms: Term, region: Region, unsolved: Sequence[Term]) -> None:
        self.problem, self.x, self.ends, self._unsolved = problem, problem.state[0], ends, unsolved
        self.drift, self.variance = terms
        self.region = region.at({self.x: point_between(ends)})

    @cached_property
    def hidden_singularity(self) -> Term | None:
        """An unsolved factor that may vanish inside."""
        return next((factor for factor in self._unsolved if _may_vanish(factor, self.x, self.ends)), None)

    @cached_property
    def is_real(self) -> bool:
        """Whether the drift and the noise are real."""
        drift, variance = map(self.region.value, (self.drift, self.variance))
        return sp.nan not in (drift, variance) and bool(variance >= 0)

    @cached_property
    def edges(self) -> list[Edge]:
        """The low end and the high one."""
        coefficients = self.drift, self.variance
        return [Edge(self.problem, *end, *coefficients, self.region) for end in zip(self.ends, (1, -1))]


def pieces_of(problem: Problem, region: Region) -> list[Piece]:
    """Return the pieces from the low end of the domain to the high one."""
    found = []
    for ends, smooth in _smooth_parts(problem, problem.bounds[0], coefficients_of(problem)):
        terms = [*smooth, *([1 / smooth[1]] if smooth[1] != 0 else [])]
        zeros = {factor: _zeros(problem, factor, ends) for factor in (*divisors(terms), *radicands(terms))}
        cuts = _in_order([zero for some in zeros.values() for zero in some or ()], problem.signs)
        unsolved = [factor for factor, some in zeros.items() if some is None]
        found += [Piece(problem, part, smooth, region, unsolved) for part in pairwise([ends[0], *cuts, ends[1]])]
    return found


def coefficients_of(problem: Problem) -> Term:
    """Return the pair of the Ito drift and the variance. A reaction whose rate is negative adds no noise."""
    diffusion, variance = problem.model.diffusion, problem.covariance[0, 0]
    if diffusion.rates:
        rates = [sp.Max(problem.convert(rate), 0) for rate in diffusion.rates]
        variance = sp.Add(*(problem.convert(change) ** 2 * rates[k] for (_, k), change in diffusion.given.items()))
    return sp.Tuple(problem.drift[0], variance)


def _smooth_parts(problem: Problem, ends: Interval, terms: Term) -> Iterator[tuple[Interval, Term]]:
    """A switch whose places are not found stays, and is left to the quadrature."""
    x, signs = problem.state[0], problem.signs
    for call, levels in switches(terms, [x]).items():
        zeros = [_zeros(problem, factor, ends) for level in levels for factor in (level, *divisors([level]))]
        if None not in zeros:
            cuts = _in_order([zero for some in zeros for zero in some or ()], signs)
            for part in pairwise([ends[0], *cuts, ends[1]]):
                value = settled(call, partial(_sign_at, {x: point_between(part)}, signs))
                yield from _smooth_parts(problem, part, terms.xreplace({call: value}))
            return
    yield ends, terms


def _sign_at(point: dict[Term, Term], signs: Signs, term: Term) -> int:
    value = term.xreplace(point)
    return 1 if value.is_number and not value.is_real else signs.settle(lambda own: own.sign(value))


def _zeros(problem: Problem, factor: Term, ends: Interval) -> list[Term] | None:
    """Return ``None`` if they are not found."""
    x = problem.state[0]
    if not factor.has(Table):
        with suppress(NotImplementedError):
            return zeros_inside([factor], x, {x: ends}, problem.signs)
    return None


def _may_vanish(factor: Term, x: Term, ends: Interval) -> bool:
    """Look for a change of sign, or for a dip that may touch zero between the points of a fine grid."""
    if sp.Tuple(factor, *ends).free_symbols != {x}:
        return True
    low, high = map(float, ends)
    origin = next((end for end in (low, high) if math.isfinite(end)), 0.0)
    wide = origin + np.r_[-_DISTANCES[::-1], _DISTANCES]
    grid = np.linspace(low, high, len(_DISTANCES)) if math.isfinite(high - low) else wide
    grid = grid[(grid > low) & (grid < high)]
    values = long_values(factor, np.frompyfunc(RealField(64), 1, 1)(grid), 64).astype(float).clip(-1e300, 1e300)
    values *= np.sign(values[len(values) // 2])
    left, middle, right = values[:-2], values[1:-1], values[2:]
    return bool(not (values > 0).all() or ((middle < left) & (middle < right) & (3 * middle < left + right)).any())


def _in_order(points: Sequence[Term], signs: Signs) -> list[Term]:
    def order(a: Term, b: Term) -> int:
        return signs.settle(lambda own: own.sign(a - b))

    row = sorted(sorted(set(points), key=sp.default_sort_key), key=cmp_to_key(order))
    return [point for k, point in enumerate(row) if not k or order(point, row[k - 1])]
