"""Sage's functions as graph operations. Each is NaN where Sage's value is not real."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial, reduce

from ...codegen.arithmetic import (
    at_least,
    at_most,
    equal,
    floor,
    isnan,
    maximum,
    minimum,
    multiply_add,
    ratio,
    sqrt,
    where,
)
from ...codegen.graph import Node, Value, apply
from . import special
from .incomplete_gamma import lower_gamma, upper_gamma

Rule = Callable[..., Value]

_SAME_NAME = (
    "exp", "log", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh",
    "arcsinh", "arccosh", "arctanh", "abs", "floor", "ceil", "erf", "erfc", "erfi", "erfinv", "beta",
    "fresnel_sin", "fresnel_cos",
)  # fmt: skip
_RENAMED = {
    "sgn": "sign", "bessel_K": "kv", "struve_L": "modstruve",
    "exp_integral_e1": "exp1", "sin_integral": "si", "elliptic_kc": "ellipk", "elliptic_ec": "ellipe",
}  # fmt: skip
_RECIPROCAL_OF = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}

#: Above this, repeated multiplication loses more digits than ``pow``.
_MAX_MULTIPLIED_POWER = 8

#: The share of a matrix entry below which a pivot is rounding error, and by which it may be negative.
_PIVOT_NOISE, _PIVOT_TOLERANCE = 1e-15, 1e-9


def power(base: Value, exponent: Value) -> Value:
    """Return ``base**exponent``, by products and a square root for small multiples of 1/2."""
    if isinstance(exponent, Node) or abs(exponent) > _MAX_MULTIPLIED_POWER or (2 * exponent) % 1:
        return apply("power", base, exponent)
    exponent = float(exponent)  # NumPy's numbers are slow
    if exponent < 0:
        return 1.0 / power(base, -exponent)
    if exponent % 1:
        return power(base, exponent - 0.5) * sqrt(base)
    if exponent <= 1:
        return base if exponent else 1.0
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _whole(value: Value, what: str, allowed: Callable[[int], bool], wanted: str) -> float:
    if isinstance(value, Node) or value % 1 or not allowed(int(value)):
        raise ValueError(f"{what} must be {wanted}")
    return float(value)


def _real_nth_root(x: Value, n: Value) -> Value:
    n = _whole(n, "the index of real_nth_root", lambda n: n > 0, "a positive integer")
    if n == 3:
        return apply("cbrt", x)
    return apply("sign", x) * power(abs(x), 1 / n) if n % 2 else power(x, 1 / n)


def _lambert_w(branch: Value, x: Value) -> Value:
    branch = _whole(branch, "the branch of lambert_w", lambda k: k in (0, -1), "0 or -1, the real ones")
    return apply("lambert_w", branch, x)


def _psi(*args: Value) -> Value:
    order = _whole(args[0], "the order of psi", lambda n: 0 <= n <= 8, "0 to 8") if len(args) == 2 else 0
    return apply("polygamma", order, args[-1]) if order else apply("psi", args[-1])


def _gamma(a: Value, *start: Value) -> Value:
    return upper_gamma(a, *start) if start else apply("gamma", a)


def _nonnegative_only(op: str) -> Rule:
    return lambda x: where(x < 0.0, math.nan, apply(op, x))


def _spherical(op: str) -> Rule:
    def rule(n: Value, x: Value) -> Value:
        n = _whole(n, "the order of a spherical Bessel function", lambda n: n >= 0, "a whole number")
        return special.spherical_bessel(op, n, x)

    return rule


def _reciprocal(op: str) -> Rule:
    return lambda x: 1.0 / apply(op, x)


def _of_reciprocal(op: str) -> Rule:
    return lambda x: apply(op, 1.0 / x)


def _guarded_root(value: Value, scale: Value) -> Value:
    negligible = (value <= _PIVOT_NOISE * scale) & (value >= -_PIVOT_TOLERANCE * scale)
    return sqrt(where(negligible, 0.0, value))


def _guarded_ratio(a: Value, b: Value, scale: Value) -> Value:
    """Beside a zero pivot, a semidefinite matrix has zeros; anything else makes the factor NaN."""
    return where(equal(b, 0.0) & (a * a > _PIVOT_TOLERANCE * scale), math.nan, ratio(a, b))


def _determinant_root(a: Value, b: Value, c: Value) -> Value:
    """Take the rounding error off the determinant. It then stops at 0, unless it is negative beyond the tolerance."""
    low, high = (multiply_add(1.0 + share, a * c, -(b * b)) for share in (-_PIVOT_NOISE, _PIVOT_TOLERANCE))
    return sqrt(at_least(low, at_most(high, 0.0)))


def _root_scale(a: Value, c: Value, s: Value) -> Value:
    """The sums are those of the root's diagonal; and the root and the quotient do not wait for each other."""
    square = (a + s) + (c + s) + sys.float_info.min
    return sqrt(square) * (1.0 / square)


RULES: dict[str, Rule] = {
    **{name: partial(apply, name) for name in _SAME_NAME},
    **{name: partial(apply, op) for name, op in _RENAMED.items()},
    **{name: _reciprocal(op) for name, op in _RECIPROCAL_OF.items()},
    **{f"arc{name}": _of_reciprocal(f"arc{op}") for name, op in _RECIPROCAL_OF.items()},
    "pow": power,
    "real_nth_root": _real_nth_root,
    "max": lambda *args: reduce(maximum, args),
    "min": lambda *args: reduce(minimum, args),
    "frac": lambda x: x - floor(x),
    "heaviside": lambda x: apply("heaviside", x, 0.5),
    "unit_step": lambda x: apply("heaviside", x, 1.0),
    "kronecker_delta": lambda a, b: where(isnan(a) | isnan(b), math.nan, where(equal(a, b), 1.0, 0.0)),
    "conjugate": lambda x: x,
    "real_part": lambda x: x,
    "gamma": _gamma,
    "gamma_inc_lower": lower_gamma,
    "binomial": special.binomial,
    "factorial": lambda x: apply("gamma", x + 1.0),
    "log_gamma": _nonnegative_only("gammaln"),
    "psi": _psi,
    "lambert_w": _lambert_w,
    "zeta": lambda x: apply("zetac", x) + 1.0,
    "dilog": special.dilog,
    **{name: partial(special.airy, name) for name in ("airy_ai", "airy_ai_prime", "airy_bi", "airy_bi_prime")},
    **{f"bessel_{kind}": partial(special.bessel, f"{kind.lower()}v") for kind in "JYI"},
    "struve_H": special.struve,
    "elliptic_f": partial(special.elliptic, "ellipkinc"),
    "elliptic_e": partial(special.elliptic, "ellipeinc"),
    "Ei": partial(special.exponential_integral, "expi", 1.0),
    "sinh_integral": lambda x: apply("sign", x) * special.exponential_integral("shi", 0.5, abs(x)),
    "log_integral": lambda x: apply("expi", apply("log", x)),
    "cos_integral": _nonnegative_only("ci"),
    "cosh_integral": lambda x: where(x < 0.0, math.nan, special.exponential_integral("chi", 0.5, x)),
    "spherical_bessel_J": _spherical("jv"),
    "spherical_bessel_Y": _spherical("yv"),
    "sage_sde_guarded_root": _guarded_root,
    "sage_sde_guarded_ratio": _guarded_ratio,
    "sage_sde_determinant_root": _determinant_root,
    "sage_sde_root_scale": _root_scale,
    "sage_sde_whole": lambda u: u,
}
