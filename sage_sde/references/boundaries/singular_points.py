"""The points at which coefficients are infinite, or cease to be real."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from ..algebra.coefficients import Interval, Terms
from ..algebra.conversion import Term
from ..algebra.rearranging import denominators
from ..algebra.signs import Signs, in_order


def radicands(terms: Iterable[Term]) -> list[Term]:
    """Return the arguments of roots and logarithms, which must not be negative."""
    calls = {call for term in terms for call in term.atoms(sp.Pow, sp.log)}
    return sorted({c.args[0] for c in calls if not (c.is_Pow and c.exp.is_integer)}, key=sp.default_sort_key)


def divisors(terms: Iterable[Term]) -> list[Term]:
    """Return the factors at whose zeros ``terms`` may have poles."""
    return denominators(term.replace(sp.tan, lambda u: sp.sin(u) / sp.cos(u)) for term in terms)


def singular_points(terms: Sequence[Term], x: Term, box: Mapping[Term, Interval], signs: Signs) -> list[Term]:
    """Return the values of ``x`` inside the box at which a divisor or a radicand of ``terms`` vanishes, in order."""
    return zeros_inside([*divisors(terms), *radicands(terms)], x, box, signs)


def zeros_inside(factors: Iterable[Term], x: Term, box: Mapping[Term, Interval], signs: Signs) -> list[Term]:
    """Return the values of ``x`` inside the box at which one of ``factors`` vanishes, in order."""
    factors = sorted({factor for factor in factors if factor.has(x)}, key=sp.default_sort_key)
    roots = {root for factor in factors for root in _real_roots(factor, x, box, signs)}
    if any(root.has(*box) for root in roots):
        raise NotImplementedError(f"the equation is singular at {x} = {list(roots)}, so its support is not a box")

    def is_inside(root: Term) -> bool:
        gaps = [side * (root - end) for end, side in zip(box[x], (1, -1)) if not end.is_infinite]
        return all(map(signs.is_positive, gaps))

    return in_order(filter(is_inside, sorted(roots, key=sp.default_sort_key)), signs)


def _real_roots(factor: Term, x: Term, box: Mapping[Term, Interval], signs: Signs) -> list[Term]:
    factor = factor.args[0] if isinstance(factor, sp.Abs) else factor
    if factor.is_nonzero:
        return []
    is_polynomial = factor.is_polynomial(x)
    if is_polynomial and factor.free_symbols == {x} and sp.degree(factor, x) > 2:
        return [root.evalf(60) if root.has(sp.CRootOf) else root for root in sp.real_roots(factor, x)]
    is_solved = is_polynomial and sp.degree(factor, x) <= 2 and factor.free_symbols & box.keys() == {x}
    if is_solved:
        return [] if signs.is_positive(-sp.discriminant(factor, x)) else list(sp.roots(factor, x))
    if signs.settle(lambda own: bool(Terms(own, box, is_generic=True).sign(factor))):
        return []
    within = sp.Interval.open(*box[x]) if not sp.Tuple(*box[x]).free_symbols else sp.S.Reals
    roots = sp.solveset(factor, x, within)
    if not (roots.is_empty or isinstance(roots, sp.FiniteSet)):
        raise NotImplementedError(f"the zeros of {factor} were not found; give a domain= that lies between two")
    return list(roots)
