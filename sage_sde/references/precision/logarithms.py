"""Evaluate a function by its sign and the logarithm of its size, so that no exponential in it overflows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...symbolic.tree import Expr, name_of, parts

_Signed = tuple[Any, Any]


def in_logarithms(expr: Expr, compiled: Callable[[Expr], Callable[..., Any]]) -> Callable[..., _Signed]:
    """``compiled`` turns a part of ``expr`` into a function of arrays of doubles."""
    name = name_of(expr)
    if name not in _RULES:
        direct = compiled(expr)
        return lambda *args: _signed(direct(*args) + 0 * args[0])
    inner = [in_logarithms(part, compiled) for part in parts(expr)]
    return lambda *args: _RULES[name](*(function(*args) for function in inner))


def _signed(value: Any) -> _Signed:
    return np.sign(value), np.log(abs(value))


def _value(number: _Signed) -> Any:
    return number[0] * np.exp(number[1])


def _sum(*terms: _Signed) -> _Signed:
    signs, sizes = map(np.array, zip(*terms))
    up, down = (np.logaddexp.reduce(np.where(side * signs > 0, sizes, -np.inf)) for side in (1, -1))
    gap = np.where(up == down, 0.0, up - down)
    return np.sign(gap), np.maximum(up, down) + np.log(-np.expm1(-abs(gap)))


def _power(base: _Signed, exponent: _Signed) -> _Signed:
    n = _value(exponent)
    return np.where(base[0] < 0, (-1.0) ** n.round(9), 1.0), n * base[1]


def _hyperbolic(u: _Signed, sign: int) -> _Signed:
    ones = np.ones_like(u[1])
    return _sum((ones, _value(u) - np.log(2)), (sign * ones, -_value(u) - np.log(2)))


def _extreme(side: int, first: _Signed, *others: _Signed) -> _Signed:
    for other in others:
        is_beyond = side * _sum(other, (-first[0], first[1]))[0] > 0
        first = np.where(is_beyond, other[0], first[0]), np.where(is_beyond, other[1], first[1])
    return first


_RULES: dict[str, Callable[..., _Signed]] = {
    "add": _sum,
    "mul": lambda *factors: (np.prod([sign for sign, _ in factors], axis=0), sum(size for _, size in factors)),
    "pow": _power,
    "exp": lambda u: (np.ones_like(u[1]), _value(u)),
    "log": lambda u: _signed(np.where(u[0] < 0, np.nan, u[1])),
    "abs": lambda u: (abs(u[0]), u[1]),
    "cosh": lambda u: _hyperbolic(u, 1),
    "sinh": lambda u: _hyperbolic(u, -1),
    "max": lambda *args: _extreme(1, *args),
    "min": lambda *args: _extreme(-1, *args),
}
