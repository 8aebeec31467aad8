"""The integral of exp(potential) over a box: by the integrals of Gauss and Euler, or else numerically."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from scipy.special import expit, logsumexp
from sympy.utilities.iterables import connected_components

from .algebra import factored, is_zero, terms_in
from .conversion import Term, on_arrays
from .region import Region

Interval = tuple[Term, Term]

_NEAR = sp.Rational(1, 10**24)
_MOST_POINTS = 2**22
_TOLERANCE, _WORST_ROUNDING = 1e-11, 1e-7


def is_integrable_at(slope: Term, x: Term, end: Term, inward: int, region: Region) -> bool:
    """Tell whether a function with this logarithmic derivative is integrable at ``end``, by its local power."""
    verdicts = []
    # Several points, as a slope such as sin(x) has no power.
    for scale in range(1, 8):
        offset = -inward * scale / _NEAR if end.is_infinite else inward * scale * _NEAR
        at = offset if end.is_infinite else end + offset
        verdicts.append(_excess_power(slope, x, at, offset, region) * (-1 if end.is_infinite else 1) > 1e-9)
    return all(verdicts)


def _excess_power(slope: Term, x: Term, at: Term, offset: Term, region: Region) -> float:
    power = region.at({x: at}).value(slope * offset)
    return float("nan") if power is sp.nan else float(power + 1)


def total_mass(potential: Term, box: Mapping[Term, Interval], region: Region) -> Term | None:
    """Return the integral, or None if it diverges."""
    parts = terms_in(potential, box)
    links = [(x, y) for product in parts for x in box for y in box if product.has(x) and product.has(y)]
    mass = sp.S.One
    for group in connected_components((list(box), links)):
        own = {product: c for product, c in parts.items() if product.has(*group)}
        factor = _mass_of_group(own, {x: box[x] for x in group}, region)
        if factor is None:
            return None
        mass *= factor
    return mass


def _mass_of_group(parts: Mapping[Term, Term], box: Mapping[Term, Interval], region: Region) -> Term | None:
    state, potential = list(box), sp.Add(*(c * product for product, c in parts.items()))
    is_everywhere = all(end.is_infinite for ends in box.values() for end in ends)
    if is_everywhere and potential.is_polynomial(*state) and sp.total_degree(potential, *state) == 2:
        return _gaussian(potential, state, region)
    if len(box) == 1:
        x, (low, high) = state[0], box[state[0]]
        for rule in (_gamma, _beta, _student, _truncated, _gaussian_in_logarithm):
            if (mass := rule(parts, x, low, high, region)) is not None:
                return mass
    parameters = sp.Tuple(potential, *(end for ends in box.values() for end in ends)).free_symbols - set(state)
    if parameters:
        raise NotImplementedError(
            f"the density is a multiple of exp({potential}), whose integral was not found in closed form; "
            f"give numbers for {', '.join(sorted(map(str, parameters)))} in params="
        )
    return _numerically(potential, box)


def _gaussian(potential: Term, state: Sequence[Term], region: Region) -> Term | None:
    precision = -sp.hessian(potential, state)
    if not all(region.is_positive(precision[:k, :k].det()) for k in range(1, len(state) + 1)):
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


def _gamma(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, region: Region) -> Term | None:
    """Integrate u^a exp(-b u^k) over the distance u from the end of a half-line, or from 0 on the line."""
    if not (low.is_infinite or high.is_infinite):
        return None
    rest, u = dict(parts), sp.Dummy(positive=True)
    if low.is_infinite and high.is_infinite:
        potential = sp.Add(*(c * product for product, c in parts.items()))
        if not is_zero(potential.xreplace({x: u}) - potential.xreplace({x: -u})):
            return None
        copies, distance, place = 2, x, u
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


def _beta(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, region: Region) -> Term | None:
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
    return None if rest else left * right * (high - low) ** (a + b + 1) * euler


def _student(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, region: Region) -> Term | None:
    """Integrate a power of a positive quadratic over the line."""
    if len(parts) != 1 or not (low.is_infinite and high.is_infinite):
        return None
    ((product, power),) = parts.items()
    if not (isinstance(product, sp.log) and product.args[0].is_polynomial(x) and sp.degree(product.args[0], x) == 2):
        return None
    a, b, c = sp.Poly(product.args[0], x).all_coeffs()
    least = factored(c - b**2 / (4 * a))
    return least**power * sp.sqrt(sp.pi * least / a) * sp.gamma(-power - sp.S.Half) / sp.gamma(-power)


def _truncated(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, region: Region) -> Term | None:
    """Integrate the exponential of a linear or a concave quadratic function between walls."""
    if not parts.keys() <= {x, x**2}:
        return None
    a, b = -parts.get(x**2, sp.S.Zero), parts.get(x, sp.S.Zero)
    if a == 0:
        return (sp.exp(b * high) - sp.exp(b * low)) / b
    if not region.is_positive(a):
        return None
    # The tail is taken on the side of the walls, where a difference of erf would cancel to nothing.
    centre = factored(b / (2 * a))
    side = 1 if high.is_infinite or (low.is_finite and region.is_positive(low - centre)) else -1
    tails = [
        0 if end.is_infinite else sp.erfc(side * sp.sqrt(a) * (end - centre), evaluate=False) for end in (low, high)
    ]
    return side * (tails[0] - tails[1]) * sp.sqrt(sp.pi / a) * sp.exp(a * centre**2) / 2


def _gaussian_in_logarithm(parts: Mapping[Term, Term], x: Term, low: Term, high: Term, region: Region) -> Term | None:
    u = sp.Dummy(real=True)
    potential = sp.Add(*(c * product for product, c in parts.items())).xreplace({x: sp.exp(u)})
    potential = sp.expand_log(potential, force=True) + u
    if low != 0 or not high.is_infinite or not potential.is_polynomial(u) or sp.degree(potential, u) != 2:
        return None
    mass = _gaussian(potential, [u], region)
    return None if mass is None else mass * sp.exp(potential.xreplace({u: 0}))


def _numerically(potential: Term, box: Mapping[Term, Interval]) -> Term:
    """Refine the trapezoidal rule, in variables that decay doubly exponentially, until it settles."""
    points, previous = 32, np.inf
    while points ** len(box) <= _MOST_POINTS:
        estimate, allowed = _trapezoidal(potential, box, points)
        if abs(estimate - previous) < allowed:
            # A fraction stays in the exponent, where it cannot overflow.
            return sp.exp(estimate if abs(estimate) < 100 else sp.Rational(estimate))
        points, previous = 2 * points, estimate
    raise NotImplementedError(f"the integral of exp({potential}) was found neither in closed form nor numerically")


def _trapezoidal(potential: Term, box: Mapping[Term, Interval], points: int) -> tuple[float, float]:
    """Return the logarithm of the integral, and the change that counts as settled: 0 if the grid is too poor."""
    axes = [_axis(float(low), float(high), points) for low, high in box.values()]
    grids = np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij", sparse=True)
    weights = sum(np.meshgrid(*(logs for _, logs in axes), indexing="ij", sparse=True))
    size = sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(potential)))
    values, sizes = on_arrays([potential, size], dict(zip(box, grids)))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(values + weights, nan=-np.inf, neginf=-np.inf)
        estimate = float(logsumexp(logs))
        rim = max(np.moveaxis(logs, axis, 0)[[0, -1]].max() for axis in range(len(box)))
        is_covered = max(rim, _highest_unresolved_peak(logs)) < estimate + np.log(_TOLERANCE)
        # Large terms that cancel in the potential set a floor that no refinement passes.
        rounding = np.finfo(float).eps * float(np.nansum(np.exp(logs - estimate) * sizes))
    return estimate, _TOLERANCE + rounding if is_covered and rounding < _WORST_ROUNDING else 0.0


def _highest_unresolved_peak(logs: np.ndarray) -> float:
    """Bound the peaks that are narrower than the grid, which two refinements in a row could both miss."""
    inner = (slice(1, -1),) * logs.ndim
    centre = logs[inner]
    is_peak, bend = np.isfinite(centre), np.zeros_like(centre)
    for axis in range(logs.ndim):
        for shift in (-1, 1):
            drop = centre - np.roll(logs, shift, axis)[inner]
            is_peak &= drop >= 0
            bend += drop
    return float((centre + bend)[is_peak & (bend > logs.ndim)].max(initial=-np.inf))


def _axis(low: float, high: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that lie strictly between the ends, and the logarithms of their weights."""
    u, step = np.linspace(-4.5, 4.5, points + 1, retstep=True)
    v, speed = np.sinh(u), np.cosh(u) * step
    if np.isinf(low) and np.isinf(high):
        nodes, weights = np.sinh(v), np.cosh(v) * speed
    elif np.isinf(low) or np.isinf(high):
        distance = np.exp(2 * v)
        nodes, weights = (low + distance if np.isinf(high) else high - distance), 2 * distance * speed
    else:
        width, below, above = high - low, expit(2 * v), expit(-2 * v)
        nodes, weights = np.where(v < 0, low + width * below, high - width * above), 2 * width * below * above * speed
    inside = (nodes > low) & (nodes < high)
    return nodes[inside], np.log(weights[inside])
