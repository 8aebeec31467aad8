"""Solve B' = a B^2 + b B + c with constant coefficients, and find when the solution explodes."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..algebra.region import Region
from ..algebra.signs import NONNEGATIVE, Depends, Sample, Signs
from .affine import NotAffine


class Caveats(NamedTuple):
    """A formula holds while its ``margins`` are positive, if the first of each pair in ``smaller`` is so in modulus."""

    #: Each with its source: the size of the start and of the inflow, without which the state stays at zero.
    margins: list[tuple[Term, Term]]
    smaller: list[tuple[Term, Term]]


def solve_scalar(
    rate: Term, B: Term, start: Term, unshifted: Mapping[Term, Term], problem: Problem, caveats: Caveats, source: Term
) -> tuple[Term, Term]:
    """
    Return the solution of B' = ``rate`` at the model's time, and its integral.

    The formula is that which holds near the values ``unshifted`` of some symbols, by which it will be differentiated.
    """
    s, parts = problem.time - problem.span[0], sp.Poly(rate, B).all_coeffs()
    if len(parts) > 3:
        raise NotAffine
    a, b, c = (factored(part) for part in [sp.S.Zero, sp.S.Zero, *parts][-3:])
    speed = factored(sp.expand(rate.xreplace({B: start})))
    if speed == 0:
        return start, start * s
    if a == 0 and b == 0:
        return start + c * s, start * s + c * s**2 / 2
    if a == 0:
        return start + speed * (sp.exp(b * s) - 1) / b, speed * (sp.exp(b * s) - 1) / b**2 - c * s / b
    square, slope = sp.expand(b**2 - 4 * a * c), 2 * a * start + b
    is_complex = sp.Tuple(a, b, c, start).has(sp.I)
    if c != 0 and not square.has(sp.I) and _sign(square.xreplace(unshifted), problem) < 0:
        if is_complex:
            raise NotAffine
        turn = sp.sqrt(-square)
        below = sp.cos(turn * s / 2) - slope / turn * sp.sin(turn * s / 2)
        caveats.margins.append((((sp.pi - 2 * sp.atan(slope / turn)) / turn - s).xreplace(unshifted), source))
        return -(b + 2 * below.diff(problem.time) / below) / (2 * a), -(b * s / 2 + sp.log(below)) / a
    # The distance from a root of the rate solves Bernoulli's equation.
    gap = -b if c == 0 else sp.sqrt(square)
    root = -(b + gap) / (2 * a)
    pull = (slope + gap) / 2
    below = 1 - pull * (s if gap == 0 else (1 - sp.exp(-gap * s)) / gap)
    if gap.has(sp.I):  # the logarithm keeps to its principal branch if its argument cannot wind around zero
        _require_smaller(pull.xreplace(unshifted), (gap - pull).xreplace(unshifted), caveats)
    elif not is_complex and not _never_explodes((a * speed).xreplace(unshifted), slope.xreplace(unshifted), problem):
        caveats.margins.append((below.xreplace(unshifted), source))
    return root + pull / a * sp.exp(-gap * s) / below, root * s - sp.log(below) / a


def _sign(term: Term, problem: Problem) -> int:
    """Return the sign; if the parameters leave it open, that which it has at their usual values, as a condition."""
    with suppress(Depends):
        return problem.signs.settle(lambda own: own.sign(term))
    choice = Sample(Region(problem.defaults))(term)
    if len(choice) > 1:
        raise NotAffine
    problem.signs.adopt({term: choice})
    return min(choice)


def _never_explodes(push: Term, slope: Term, problem: Problem) -> bool:
    """With real roots, only a start beyond the repelling one explodes. Both arguments are positive there."""

    def holds(signs: Signs) -> bool:
        return signs.is_in(-push, NONNEGATIVE) or signs.is_in(-slope, NONNEGATIVE)

    with suppress(Depends):
        return problem.signs.prove(holds)
    return False


def _require_smaller(first: Term, second: Term, caveats: Caveats) -> None:
    if first.free_symbols or second.free_symbols:
        caveats.smaller.append((first, second))
    elif abs(complex(first)) > abs(complex(second)):
        raise NotAffine
