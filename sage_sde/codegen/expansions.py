"""Operations that neither LLVM nor SciPy's C interface has, in terms of those that they do."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy import special

from .arithmetic import at_least, equal, floor, isnan, polynomial, sqrt, total, where
from .graph import Value, apply


def _divide(a: Value, b: Value) -> Value:
    """Multiply where that is exact, as it is for a power of two."""
    is_power_of_two = isinstance(b, float) and abs(math.frexp(b)[0]) == 0.5 and 1e-300 < abs(b) < 1e300
    return a * (1 / b) if is_power_of_two else apply("truediv", a, b)


def _sign(x: Value) -> Value:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


def _heaviside(x: Value, at_zero: Value) -> Value:
    return where(x > 0.0, 1.0, where(x < 0.0, 0.0, where(equal(x, 0.0), at_zero, x)))


def _lambert_w(branch: float, x: Value) -> Value:
    """Refine a first guess by the iteration of Fritsch, Shafer and Crowley, which has order 4."""
    p = sqrt(at_least(2.0 * (math.e * x + 1.0), 0.0)) * (-1.0 if branch else 1.0)
    near_branch_point = polynomial([-1.0, 1.0, -1 / 3, 11 / 72, -43 / 540, 769 / 17280], p)
    if branch:
        logarithm = apply("log", -x)
        far = logarithm - apply("log", -logarithm)
    else:
        logarithm = apply("log", 1.0 + x)
        far = where(abs(x) < 1e-3, x, logarithm * (1.0 - apply("log", 1.0 + logarithm) / (2.0 + logarithm)))
    w = where(x < -0.25, near_branch_point, far)
    for _ in range(3):
        z = apply("log", x / w) - w
        q = 2.0 * (1.0 + w) * (1.0 + w + z * (2 / 3))
        w = w * (1.0 + z / (1.0 + w) * (q - z) / (q - 2.0 * z))
    w = where(abs(p) < 1e-2, near_branch_point, w)
    w = where(equal(x, 0.0), -math.inf if branch else 0.0, where(equal(x, math.inf), math.nan if branch else x, w))
    return where(x < -math.exp(-1.0), math.nan, w)


def _polygamma(order: float, x: Value) -> Value:
    """Use the asymptotic series far enough to the right, the recurrence back to x, and reflection below 0."""
    n, shift = int(order), 20
    y = where(x > 0.0, x, 1.0 - x)
    inverse = 1.0 / (y + shift)
    series = [float(b) * math.factorial(k + n - 1) / math.factorial(k) for k, b in enumerate(special.bernoulli(18))]
    tail = polynomial(series, -inverse) * apply("power", inverse, order)
    head = total(apply("power", y + k, -order - 1) for k in reversed(range(shift)))
    value = (-1) ** (n + 1) * (tail + math.factorial(n) * head)
    cotangent = 1.0 / apply("tan", math.pi * (x - floor(x + 0.5)))
    return where(x > 0.0, value, (-1) ** n * value - math.pi ** (n + 1) * polynomial(_cot_slope(n), cotangent))


def _cot_slope(order: int) -> list[float]:
    """Return a derivative of cot as a polynomial in cot, from cot' = -(1 + cot^2)."""
    coefficients = [0.0, 1.0]
    for _ in range(order):
        slope = [k * c for k, c in enumerate(coefficients)][1:]
        coefficients = [-(a + b) for a, b in zip([*slope, 0, 0], [0, 0, *slope])]
    return coefficients


EXPANSIONS: dict[str, Callable[..., Value]] = {
    "truediv": _divide,
    "maximum": lambda a, b: where((a < b) | isnan(b), b, a),
    "minimum": lambda a, b: where((a > b) | isnan(b), b, a),
    "isfinite": lambda x: abs(x) < math.inf,
    "sign": _sign,
    "heaviside": _heaviside,
    "lambert_w": _lambert_w,
    "polygamma": _polygamma,
}
