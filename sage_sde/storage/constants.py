"""Sage's numbers as JSON, exactly. Digits are hexadecimal: Python limits the length of decimal integers."""

from __future__ import annotations

import math
import reprlib
from typing import Any

from sage.rings.infinity import Infinity
from sage.rings.integer import Integer
from sage.rings.rational import Rational
from sage.rings.real_mpfr import RealField, RealNumber
from sage.symbolic import constants
from sage.symbolic.ring import SR

from ..symbolic.tree import Expr

_NAMED = {
    "+Infinity": SR(Infinity),
    "-Infinity": SR(-Infinity),
    **{
        name: getattr(constants, name)
        for name in (
            "pi", "NaN", "golden_ratio", "log2", "euler_gamma", "catalan", "khinchin", "twinprime", "mertens",
            "glaisher",
        )
    },
}  # fmt: skip

#: Sage allocates all the bits of a real at once.
_MAX_PRECISION = 2**20

KINDS = ("rational", "double", "real", "constant")


def write_constant(expr: Expr) -> list[Any]:
    """Return the node of a number. One of any other kind becomes the double that the solver uses for it."""
    if str(expr) in _NAMED:
        return ["constant", str(expr)]
    value = expr.pyobject() if expr.is_numeric() else None
    if isinstance(value, (int, Integer, Rational)):
        value = Rational(value)
        return ["rational", hex(int(value.numerator())), hex(int(value.denominator()))]
    if isinstance(value, RealNumber):
        sign, mantissa, exponent = value.sign_mantissa_exponent()
        return ["real", int(value.precision()), hex(int(sign * mantissa)), int(exponent)]
    return ["double", float(expr).hex()]


def read_constant(node: list[Any]) -> Expr:
    """Return the number that :func:`write_constant` wrote."""
    match node:
        case ["constant", str(name)] if name in _NAMED:
            return _NAMED[name]
        case ["rational", str(above), str(below)] if int(below, 16) > 0:
            value = Integer(int(above, 16)) / Integer(int(below, 16))
            return SR(value.numerator() if value.denominator() == 1 else value)
        case ["real", int(precision), str(mantissa), int(exponent)] if (
            1 < precision <= _MAX_PRECISION and abs(exponent) <= 2 * _MAX_PRECISION
        ):
            return SR(RealField(precision)(Integer(int(mantissa, 16)) * Integer(2) ** exponent))
        case ["double", str(digits)] if math.isfinite(float.fromhex(digits)):
            return SR(float.fromhex(digits))
    raise ValueError(f"{reprlib.repr(node)} is not a number")
