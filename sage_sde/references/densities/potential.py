"""The logarithm of a stationary density, from its gradient."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.rearranging import ROUGH, antiderivatives, factored, terms_in, without
from ..algebra.region import Region


def potential_of(slopes: Sequence[Term], state: Sequence[Term], region: Region) -> Term:
    """Return a continuous function with this gradient, real around the point of ``region``."""
    potential = sp.S.Zero
    for i, (slope, x) in enumerate(zip(slopes, state)):
        rest = without(factored(slope - potential.diff(x)), state[:i])
        found = None if rest is None else _continuous_antiderivative(rest, x, region)
        if found is None:
            raise NotImplementedError(
                f"the logarithm of the density has the slope {slope}, with no elementary integral"
            )
        potential += found
    return sp.Add(*(c * u for u, c in terms_in(potential, state).items() if u != 1))


def exponential_of(potential: Term, state: Sequence[Term]) -> Term:
    """Return exp(potential), with its logarithms as powers."""
    parts = terms_in(potential, state)
    powers = [u.args[0] ** factored(c) for u, c in parts.items() if isinstance(u, sp.log)]
    return sp.Mul(*powers) * sp.exp(sp.Add(*(c * u for u, c in parts.items() if not isinstance(u, sp.log))))


def kinks(term: Term, x: Term) -> set[Term]:
    """Return the points at which a switch in ``term`` that is linear in ``x`` turns."""
    switches = [call.args[0] for call in term.atoms(sp.Abs, sp.sign, sp.Heaviside)]
    switches += [call.args[0] - call.args[1] for call in term.atoms(sp.Max, sp.Min, sp.Rel)]
    return {factored(-z.subs(x, 0) / z.diff(x)) for z in switches if z.is_polynomial(x) and sp.degree(z, x) == 1}


def _is_rough(term: Term, x: Term) -> bool:
    return any(call.has(x) for call in term.atoms(*ROUGH))


def _continuous_antiderivative(slope: Term, x: Term, region: Region) -> Term | None:
    total = sp.S.Zero
    for product, coefficient in terms_in(slope, [x]).items():
        found = (_across_kink if _is_rough(product, x) else _smooth_antiderivative)(product, x, region)
        if found is None:
            return None
        total += coefficient * found
    return total


def _smooth_antiderivative(term: Term, x: Term, region: Region) -> Term | None:
    return next((f for f in antiderivatives(term, x, region) if not may_jump(f, x)), None)


def _across_kink(term: Term, x: Term, region: Region) -> Term | None:
    """Integrate outward from the one kink of ``term``, on each of its sides."""
    points, u = kinks(term, x), sp.Dummy("distance", positive=True)
    if len(points) != 1:
        return None
    kink, sides = points.pop(), []
    for side in (1, -1):
        smooth = side * term.xreplace({x: kink + side * u})
        smooth = smooth.xreplace({c: c.func(sp.expand(c.args[0])) for c in smooth.atoms(sp.Abs, sp.sign, sp.Heaviside)})
        found = None if _is_rough(smooth, u) else _smooth_antiderivative(smooth, u, region)
        if found is None:
            return None
        # No path crosses a point where the integral diverges, so any constant will do there.
        start = found.replace(lambda power: power.is_Pow and power.base == u and power.exp.free_symbols, lambda _: 0)
        start = start.subs(u, 0) if start.subs(u, 0).is_finite else sp.limit(start, u, 0)
        sides.append(found if start.has(sp.oo, -sp.oo, sp.zoo) else found - start)
    right, left = (found.xreplace({u: sp.Abs(x - kink)}) for found in sides)
    return (right + left) / 2 + sp.sign(x - kink) * (right - left) / 2


def may_jump(term: Term, x: Term) -> bool:
    """Tell whether an antiderivative holds an arc tangent that may change its branch."""
    return any(a.has(sp.tan, sp.cot) or sp.denom(sp.together(a.args[0])).has(x) for a in term.atoms(sp.atan))
