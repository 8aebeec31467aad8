"""The integral of exp(potential) over a box: by the integrals of Gauss and Euler, or else numerically."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from sage.functions.hypergeometric import hypergeometric_M
from sympy.utilities.iterables import connected_components

from ..algebra.coefficients import Interval
from ..algebra.conversion import DIGITS, Term
from ..algebra.rearranging import factored, is_zero, terms_in
from ..algebra.signs import NULL, Signs
from .numerical_mass import numerical_mass
from .potential import kinks

#: Above this power, an exact mass holds factorials too long to be of use.
_HIGHEST_EXACT_POWER = 100


class _Kummer(sp.Function):
    """The confluent hypergeometric function M, which SymPy has only in a form that does not carry over to Sage."""

    def _sage_(self) -> Any:
        return hypergeometric_M(*(arg._sage_() for arg in self.args))


def total_mass(potential: Term, box: Mapping[Term, Interval], signs: Signs) -> Term | None:
    """Return the integral, or None if it diverges."""
    parts = terms_in(potential, box)
    if potential.free_symbols <= box.keys():
        high = [u for u, c in parts.items() if isinstance(u, sp.log) and abs(c) > _HIGHEST_EXACT_POWER]
        parts |= {u: parts[u].evalf(DIGITS) for u in high}
    links = [(x, y) for product in parts for x in box for y in box if product.has(x) and product.has(y)]
    mass = sp.S.One
    for group in connected_components((list(box), links)):
        own = {product: c for product, c in parts.items() if product.has(*group)}
        factor = _mass_of_group(own, {x: box[x] for x in group}, signs)
        if factor is None:
            return None
        mass *= factor
    return mass


def _mass_of_group(parts: Mapping[Term, Term], box: Mapping[Term, Interval], signs: Signs) -> Term | None:
    state, potential = list(box), sp.Add(*(c * product for product, c in parts.items()))
    is_everywhere = all(end.is_infinite for ends in box.values() for end in ends)
    if is_everywhere and potential.is_polynomial(*state) and sp.total_degree(potential, *state) == 2:
        return _gaussian(potential, state, signs)
    if len(box) == 1:
        x, (low, high) = state[0], box[state[0]]
        for rule in (_gamma, _beta, _pareto, _student, _truncated, _gaussian_in_logarithm):
            if (mass := rule(parts, x, low, high, signs)) is not None:
                return mass
    parameters = sp.Tuple(potential, *(end for ends in box.values() for end in ends)).free_symbols - set(state)
    if parameters:
        raise NotImplementedError(
            f"the density is a multiple of exp({potential}), whose integral was not found in closed form; "
            f"give numbers for {', '.join(sorted(map(str, parameters)))} in params="
        )
    return numerical_mass(potential, box)


def _gaussian(potential: Term, state: Sequence[Term], signs: Signs) -> Term | None:
    precision = -sp.hessian(potential, state)
    if not all(signs.is_positive(precision[:k, :k].det()) for k in range(1, len(state) + 1)):
        return None
    tilt = sp.Matrix([potential.diff(x) for x in state]).xreplace(dict.fromkeys(state, 0))
    peak = factored(tilt.dot(precision.LUsolve(tilt)) / 2)
    return sp.exp(peak) * sp.sqrt(2 * sp.pi) ** len(state) / sp.sqrt(factored(precision.det()))


def _logarithm_of(parts: dict[Term, Term], distance: Term, x: Term) -> tuple[Term, Term]:
    """Remove the logarithms of multiples of ``distance``. Return their power, and the constant they leave."""
    power, constant = sp.S.Zero, sp.S.One
    for product in [product for product in parts if isinstance(product, sp.log)]:
        ratio = factored(product.args[0] / distance)
        if not ratio.has(x):
            power, constant = power + parts[product], constant * ratio ** parts.pop(product)
    return factored(power), constant


def _gamma(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    """Integrate u^a exp(-b u^k) over the distance u from the end of a half-line, or from a centre on the line."""
    if not (low.is_infinite or high.is_infinite):
        return None
    rest, u = dict(parts), sp.Dummy(positive=True)
    if low.is_infinite and high.is_infinite:
        potential = sp.Add(*(c * product for product, c in parts.items()))
        centre = min(kinks(potential, x), key=sp.default_sort_key, default=sp.S.Zero)
        if not is_zero(potential.xreplace({x: centre + u}) - potential.xreplace({x: centre - u})):
            return None
        copies, distance, place = 2, x - centre, centre + u
    else:
        copies, distance, place = (1, x - low, low + u) if high.is_infinite else (1, high - x, high - u)
    power, constant = _logarithm_of(rest, distance, x)
    shifted = terms_in(sp.Add(*(c * product for product, c in rest.items())).xreplace({x: place}), [u])
    constant *= sp.exp(shifted.pop(sp.S.One, 0))
    if len(shifted) != 1:
        return None
    ((product, coefficient),) = shifted.items()
    base, k = product.as_base_exp()
    if base != u or k.has(u):
        return None
    shape = factored((power + 1) / k)
    return copies * constant * sp.gamma(shape) * factored(-coefficient) ** -shape / sp.Abs(k)


def _beta(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    if low.is_infinite or high.is_infinite:
        return None
    rest = dict(parts)
    for product in [p for p in rest if isinstance(p, sp.log)]:
        ratio = factored(product.args[0] / ((x - low) * (high - x)))
        if not ratio.has(x):
            power = rest.pop(product)
            for factor in (sp.log(ratio * (x - low)), sp.log(high - x)):
                rest[factor] = rest.get(factor, 0) + power
    (a, left), (b, right) = _logarithm_of(rest, x - low, x), _logarithm_of(rest, high - x, x)
    euler = sp.gamma(factored(a + 1)) * sp.gamma(factored(b + 1)) / sp.gamma(factored(a + b + 2))
    # With numbers, the quadrature is as good as Kummer's function, and keeps clear of its overflow.
    if rest.keys() == {x} and sp.Tuple(a, b, rest[x], low, high).free_symbols and (a, b) != (0, 0):
        euler *= sp.exp(rest[x] * low) * _Kummer(factored(a + 1), factored(a + b + 2), rest.pop(x) * (high - low))
    return None if rest else left * right * (high - low) ** (a + b + 1) * euler


def _pareto(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    """Integrate a power of a linear function from a wall, to another or to infinity."""
    if len(parts) != 1 or (low.is_infinite and high.is_infinite):
        return None
    ((product, power),) = parts.items()
    if not isinstance(product, sp.log) or (slope := product.args[0].diff(x)).has(x):
        return None
    if not (low.is_infinite or high.is_infinite):
        first, last = (product.args[0].subs(x, end) for end in (low, high))
        if not power.free_symbols and not (first + last).free_symbols:
            return None
        if signs.settle(lambda own: own.is_in(power + 1, NULL)):
            return sp.log(last / first) / slope
        return (last ** factored(power + 1) - first ** factored(power + 1)) / factored(slope * (power + 1))
    wall, side = (low, 1) if high.is_infinite else (high, -1)
    return -side * product.args[0].subs(x, wall) ** (power + 1) / factored(slope * (power + 1))


def _student(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    """Integrate a power of a positive quadratic over the line."""
    if len(parts) != 1 or not (low.is_infinite and high.is_infinite):
        return None
    ((product, power),) = parts.items()
    if not (isinstance(product, sp.log) and product.args[0].is_polynomial(x) and sp.degree(product.args[0], x) == 2):
        return None
    a, b, c = sp.Poly(product.args[0], x).all_coeffs()
    least = factored(c - b**2 / (4 * a))
    return least**power * sp.sqrt(sp.pi * least / a) * sp.gamma(-power - sp.S.Half) / sp.gamma(-power)


def _truncated(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    """Integrate the exponential of a linear or a concave quadratic function between walls."""
    if not parts.keys() <= {x, x**2}:
        return None
    a, b = -parts.get(x**2, sp.S.Zero), parts.get(x, sp.S.Zero)
    if a == 0:
        return (sp.exp(b * high) - sp.exp(b * low)) / b
    if not signs.is_positive(a):
        return None
    # The tail is taken on the side of the walls, where a difference of erf would cancel to nothing.
    centre = factored(b / (2 * a))
    side = 1 if high.is_infinite or (low.is_finite and signs.leans_positive(low - centre)) else -1
    tails = [
        0 if end.is_infinite else sp.erfc(side * sp.sqrt(a) * (end - centre), evaluate=False) for end in (low, high)
    ]
    return side * (tails[0] - tails[1]) * sp.sqrt(sp.pi / a) * sp.exp(a * centre**2) / 2


def _gaussian_in_logarithm(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, signs: Signs) -> Term | None:
    u = sp.Dummy(real=True)
    potential = sp.Add(*(c * product for product, c in parts.items())).xreplace({x: sp.exp(u)})
    potential = sp.expand_log(potential, force=True) + u
    if low != 0 or not high.is_infinite or not potential.is_polynomial(u) or sp.degree(potential, u) != 2:
        return None
    mass = _gaussian(potential, [u], signs)
    return None if mass is None else mass * sp.exp(potential.xreplace({u: 0}))
