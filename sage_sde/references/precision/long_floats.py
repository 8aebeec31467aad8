"""Evaluate a SymPy expression on an array of MPFR numbers, which neither cancel nor overflow where doubles would."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from sage.rings.real_mpfr import RealField, RealNumber

from ..algebra.conversion import Term, on_arrays
from ..algebra.tabulated import Table

_METHODS = {name: name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", "floor")}
_METHODS |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_METHODS |= {"Abs": "abs", "sign": "sign", "ceiling": "ceil", "gamma": "gamma"}
_PLAIN: dict[Any, Callable[..., Any]] = {
    sp.Max: max, sp.Min: min, sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge,
    sp.Eq: operator.eq, sp.Ne: operator.ne, sp.And: lambda *tests: all(tests), sp.Or: lambda *tests: any(tests),
    sp.Not: operator.not_, sp.frac: lambda u: u - u.floor(), sp.Heaviside: lambda u, half=0.5: u > 0 if u else half,
    sp.Piecewise: lambda *args: next((value for value, test in zip(args[::2], args[1::2]) if test), math.nan),
}  # fmt: skip


@lru_cache(maxsize=1024)
def long_float(number: Term, bits: int) -> Any:
    """Return a number of SymPy as one of MPFR; NaN if it is not real."""
    field = RealField(bits)
    if number.is_Rational:
        return field(int(number.p)) / field(int(number.q))
    value = number.evalf(bits // 3)
    return field(str(value)) if value.is_Number and value.is_finite else field(math.nan)


def long_values(term: Term, points: np.ndarray, bits: int) -> np.ndarray:
    """Return ``term``, which has one variable, at each of ``points``; NaN where it is not real."""
    field = RealField(bits)

    def real(value: Any) -> Any:
        if isinstance(value, RealNumber):
            return value
        return field(math.nan if hasattr(value, "imag_part") and value.imag_part() else value)

    def visit(node: Term) -> np.ndarray:
        if node.is_Symbol:
            return points
        if not node.free_symbols:
            return np.full(points.shape, long_float(sp.S(int(node == sp.true)) if node.is_Boolean else node, bits))
        args = [visit(arg) for arg in (sp.flatten(node.args) if node.is_Piecewise else node.args)]
        if node.is_Add or node.is_Mul:
            return reduce(operator.add if node.is_Add else operator.mul, args)
        if (function := _function(node)) is None:
            return np.frompyfunc(field, 1, 1)(_in_doubles(node, [arg.astype(float) for arg in args]))
        return np.frompyfunc(lambda *numbers: real(function(*numbers)), len(args), 1)(*args)

    with np.errstate(all="ignore"):
        return visit(term)


def _function(node: Term) -> Callable[..., Any] | None:
    if node.is_Pow:
        if node.exp.is_Integer:
            return lambda base, _, n=int(node.exp): base**n
        if node.exp == sp.S.Half:
            return lambda base, _: base.sqrt() if base >= 0 else math.nan
        return lambda base, exponent: base**exponent if base >= 0 else math.nan
    if node.func in _PLAIN:
        return _PLAIN[node.func]
    return operator.methodcaller(_METHODS[name]) if (name := node.func.__name__) in _METHODS else None


def _in_doubles(node: Term, args: list[np.ndarray]) -> np.ndarray:
    """Evaluate a function that MPFR lacks."""
    if isinstance(node, Table):
        return np.asarray(node.spline(*args))
    holders = [own if own.is_number else sp.Symbol(f"u{k}", real=True) for k, own in enumerate(node.args)]
    return on_arrays([node.func(*holders)], {u: arg for u, arg in zip(holders, args) if u.is_Symbol})[0]
