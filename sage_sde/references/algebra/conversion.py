"""Carry expressions between Sage and SymPy, with exact numbers and real variables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from sage.rings.real_double import RealDoubleElement
from sage.rings.real_mpfr import RR, RealNumber
from sage.symbolic.ring import SR

from ...symbolic.expressions.from_sympy import from_sympy
from ...symbolic.lowering.tabulated import table_of
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.tree import Expr, Fold, name_of, rebuild

#: A SymPy expression.
Term = Any

#: The precision of every number that is not exact.
DIGITS = 60
_HIGHEST_ROOT = 1000
#: In bits.
_LONGEST_RADICAND = 200
#: A fraction whose two parts multiply to less than this is too simple to lie near a float by chance.
SHORT_FRACTION = 10**11

_DIRECT = {
    "add": sp.Add, "mul": sp.Mul, "max": sp.Max, "min": sp.Min,
    "lt": sp.Lt, "le": sp.Le, "gt": sp.Gt, "ge": sp.Ge, "eq": sp.Eq, "ne": sp.Ne,
    "sec": lambda u: 1 / sp.cos(u), "csc": lambda u: 1 / sp.sin(u),
    "sech": lambda u: 1 / sp.cosh(u), "csch": lambda u: 1 / sp.sinh(u),
    "unit_step": lambda u: sp.Heaviside(u, 1),
    "lambert_w": lambda branch, u: sp.LambertW(u, branch),
    "real_nth_root": lambda u, n: sp.sign(u) * sp.Abs(u) ** (1 / n) if n.is_odd else u ** (1 / n),
    "cases": lambda *args: sp.Piecewise(
        *((value, bool(test) if test.is_number else test) for test, value in zip(args[0::2], args[1::2]))
    ),
}  # fmt: skip


def to_sympy(expr: Expr, known: Mapping[str, Term]) -> Term:
    """Return ``expr`` with floats as fractions. A variable that is not in ``known`` becomes a real symbol."""

    def visit(node: Expr, args: list[Term]) -> Term:
        name = name_of(node)
        if name == "symbol":
            return known[str(node)] if str(node) in known else _symbol(node)
        if name == "constant":
            return _constant(node)
        if name == "pow":
            return power(*args)
        return _DIRECT[name](*args) if name in _DIRECT else _function(node, args)

    return Fold(visit)(SR(expr))


def _constant(node: Expr) -> Term:
    number = node.pyobject()
    if isinstance(number, (float, RealNumber, RealDoubleElement)) and math.isfinite(number):
        return exact(float(number))
    return sp.sympify(number if isinstance(number, int) else node._sympy_(), strict=True)


def power(base: Term, exponent: Term) -> Term:
    """Use long floats where SymPy, in trying to extract a root, would build huge integers."""
    if exponent.is_Rational and exponent.q > _HIGHEST_ROOT:
        return base ** sp.Float(exponent, DIGITS)
    number, rest = base.as_independent(*base.free_symbols, as_Add=False)
    if exponent.is_Rational and exponent.q > 4 and number.is_real and number != 0:
        bits = sum((abs(n.p) * n.q).bit_length() - 1 for n in number.atoms(sp.Rational))
        if bits * exponent.q > _LONGEST_RADICAND:
            return abs(number).evalf(DIGITS) ** exponent * (sp.sign(number) * rest) ** exponent
    return base**exponent


def substituted(term: Term, values: Mapping[Term, Term]) -> Term:
    """Return ``term.xreplace(values)``, with each power taken by :func:`power`."""
    if term in values or not term.has(sp.Pow) or not term.has(*values):
        return sp.sympify(term.xreplace(values), strict=True)
    args = [substituted(arg, values) for arg in term.args]
    return power(*args) if term.is_Pow else term.func(*args)


def _symbol(variable: Expr) -> Term:
    """Keep the sign that the user has assumed, which Sage tells without Maxima."""
    if variable.is_positive():
        return sp.Symbol(str(variable), positive=True)
    return sp.Symbol(str(variable), **{"negative" if variable.is_negative() else "real": True})


def _function(node: Expr, args: list[Term]) -> Term:
    if name_of(node).endswith("(undefined)"):
        return sp.Function(node.operator().name(), real=True)(*args)
    if table_of(node):
        raise NotImplementedError(f"{node} is an interpolant, from which no formula is derived; simulate the model")
    names = [f"sage_sde_argument_{index}" for index in range(len(args))]
    try:
        outer = rebuild(node, [SR.symbol(name) for name in names])._sympy_()
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        outer = None
    if outer is None or isinstance(outer, sp.core.function.AppliedUndef):
        raise NotImplementedError(f"the function {name_of(node)}, in {node}, is not known to the algebra")
    return outer.xreplace(dict(zip(map(sp.Symbol, names), args)))


def to_sage(term: Term) -> Expr:
    """Return ``term`` in Sage."""
    try:
        return from_sympy(sp.sympify(term, strict=True), "the result")
    except TypeError as error:
        raise NotImplementedError(str(error)) from None


def exact(number: float) -> Term:
    """Return the simplest fraction within rounding of ``number``; a short one may be a few roundings away."""
    value = RR(float(number))
    if not value:
        return sp.S.Zero
    short, close = (value.nearby_rational(max_error=abs(value) * error) for error in (4e-15, 3e-16))
    is_short = abs(short.numerator() * short.denominator()) < SHORT_FRACTION
    if not is_short and float(decimal := f"{float(number):.12e}") == float(number):
        return sp.Rational(*Fraction(decimal).as_integer_ratio())
    fraction = short if is_short else close
    return sp.Rational(int(fraction.numerator()), int(fraction.denominator()))


def on_arrays(terms: Sequence[Term], point: Mapping[Term, Any]) -> list[np.ndarray]:
    """Evaluate in doubles, given a number or an array for each symbol."""
    return values_at([to_sage(term) for term in terms], {key.name: value for key, value in point.items()})
