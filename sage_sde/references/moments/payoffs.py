"""Cut a function of several variables at its switches, if those all lie across one direction."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.rearranging import factored, is_zero
from ..algebra.signs import Signs
from ..algebra.switches import Stretch, stretches
from ..algebra.waves import waves
from ..boundaries.singular_points import zeros_inside
from .affine import NotAffine


def along_one_direction(target: Term, variables: Sequence[Term], signs: Signs) -> tuple[Term, list[Stretch]]:
    """Return a linear function of the variables, and the stretches of its values on which ``target`` is smooth."""
    directions, v = list[Term](), sp.Dummy(real=True)

    def locate(level: Term, ends: tuple[Term, Term]) -> tuple[list[Term], Callable[[Term], Term]]:
        level = _without_exponentials(level, variables, signs)
        if not level.has(*variables):
            return [], lambda _: level
        first = next(y for y in variables if level.has(y))
        direction = sp.Add(*(factored(level.diff(y) / level.diff(first)) * y for y in variables))
        directions.append(direction)
        if direction.diff(first) != 1 or not is_zero(direction - directions[0]):
            raise NotAffine
        line = level.xreplace(dict.fromkeys(variables, sp.S.Zero) | {first: v})
        if not line.is_polynomial(v) or any(direction.diff(y).has(*variables) for y in variables):
            raise NotAffine
        return zeros_inside([line], v, {v: ends}, signs), lambda point: line.xreplace({v: point})

    found = stretches(Stretch(-sp.oo, sp.oo, target), variables, locate, signs)
    return directions[0] if directions else sp.S.Zero, found


def _without_exponentials(level: Term, variables: Sequence[Term], signs: Signs) -> Term:
    """Return a function with the sign of ``level``: for a exp(u) - b exp(v), that is u - v - log(b/a)."""
    parts = waves(level, variables)
    if len(parts) > 2 or any(part.factor != 1 or part.exponent.has(sp.I) for part in parts):
        return level
    sides = [1 if signs.is_positive(part.weight) else -1 for part in parts]
    if len(set(sides)) == 1:
        return sp.Integer(sides[0])
    (a, _, u), (b, _, v) = parts
    return sides[0] * (u - v - sp.log(-b / a))
