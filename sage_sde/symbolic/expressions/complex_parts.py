"""
Write a real expression with complex insides, such as ``abs(exp(I*x) + exp(I*y))``, in real arithmetic.

Sage's own ``real_part`` takes variables to be complex, and does not look inside ``abs`` or ``cases``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from sage.functions.hyperbolic import cosh, sinh
from sage.functions.log import exp, log
from sage.functions.trig import arctan2, cos, sin
from sage.symbolic.constants import pi
from sage.symbolic.ring import SR

from ..tree import Expr, Fold, Inventory, choose, name_of, parts, rebuild, same
from .sage_names import advice_to_declare
from .zero import provably_equal

#: Higher powers go through the angle.
_MAX_MULTIPLIED_POWER = 8

COMPLEX_FUNCTIONS = "imag_part", "arg"


class _Pair(NamedTuple):
    re: Expr
    im: Expr = SR(0)

    @property
    def is_real(self) -> bool:
        return bool(self.im.is_trivial_zero())

    @property
    def square(self) -> Expr:
        """The square of the modulus."""
        return self.re**2 + self.im**2


def is_complex_number(node: Expr) -> bool:
    """Tell a number that is not real, such as ``I`` or ``2.5*I``."""
    return bool(node.is_numeric() and not node.is_real() and not node.is_infinity())


def needs_real_form(node: Expr) -> bool:
    """Tell the nodes that code cannot be generated for until :func:`real_form` has taken them out."""
    return is_complex_number(node) or _is_root_of_negative(node) or name_of(node) in COMPLEX_FUNCTIONS


def holds_complex_number(exprs: Inventory) -> bool:
    """Tell whether there is a number that is not real, or a root of a negative one."""
    names, pairs = exprs.names, zip(exprs.nodes, exprs.names, exprs.parts) if "pow" in exprs.kinds else ()
    powers = (node for node, name, own in pairs if name == "pow" and names[own[0]] == "constant")
    return any(map(is_complex_number, exprs.named("constant"))) or any(map(_is_root_of_negative, powers))


def _is_root_of_negative(node: Expr) -> bool:
    if name_of(node) != "pow" or not all(part.is_numeric() and part.is_real() for part in parts(node)):
        return False
    return float(parts(node)[0]) < 0


def real_form(expr: Expr, name: str) -> Expr:
    """Return the same function of real variables with no complex number in it, if its value is proved real."""
    value = Fold(_split)(expr)
    if not (value.is_real or provably_equal(value.im)):
        raise ValueError(
            f"{name} is complex: {expr}. Values must be real, so take real(), imag() or abs() of it, or write its two "
            f"parts as two states; an odd root is real_nth_root(x, 3). I is Sage's imaginary unit; "
            f"{advice_to_declare('I')}"
        )
    return value.re


def _split(node: Expr, args: list[_Pair]) -> _Pair:
    name = name_of(node)
    if is_complex_number(node):
        return _Pair(node.real_part(), node.imag_part())
    if _is_root_of_negative(node):
        return _polar((-args[0].re) ** args[1].re, pi * args[1].re)
    if name in _PROJECTIONS and (name != "abs" or not args[0].is_real):
        return _PROJECTIONS[name](*args)
    if all(arg.is_real for arg in args):
        new = [arg.re for arg in args]
        return _Pair(node if all(map(same, new, parts(node))) else rebuild(node, new))
    if name in _RULES:
        return _RULES[name](*args)
    if name in ("add", "time_integral"):
        return _Pair(*(rebuild(node, side) for side in zip(*args)))
    if name == "cases":
        return _Pair(*(choose(zip([arg.re for arg in args[0::2]], side)) for side in zip(*args[1::2])))
    if all(arg.is_real or provably_equal(arg.im) for arg in args):
        return _Pair(rebuild(node, [arg.re for arg in args]))
    raise ValueError(
        f"{node} has a complex argument, which only sums, products, powers, exp, log and the trigonometric and "
        f"hyperbolic functions can take here. I is Sage's imaginary unit; {advice_to_declare('I')}"
    )


def _product(*factors: _Pair) -> _Pair:
    return reduce(lambda a, b: _Pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re), factors)


def _inverse(z: _Pair) -> _Pair:
    return _Pair(z.re / z.square, -z.im / z.square)


def _polar(modulus: Expr, angle: Expr) -> _Pair:
    return _Pair(modulus * cos(angle), modulus * sin(angle))


def _angle(z: _Pair) -> Expr:
    return SR(arctan2(z.im, z.re))


def _log(z: _Pair) -> _Pair:
    return _Pair(log(z.square) / 2, _angle(z))


def _exp(z: _Pair) -> _Pair:
    return _polar(exp(z.re), z.im)


def _power(z: _Pair, w: _Pair) -> _Pair:
    if not w.is_real:
        return _exp(_product(w, _log(z)))
    if w.re.is_numeric() and float(w.re).is_integer() and 0 < (count := abs(int(w.re))) <= _MAX_MULTIPLIED_POWER:
        return _product(*[z if float(w.re) > 0 else _inverse(z)] * count)
    return _polar(z.square ** (w.re / 2), w.re * _angle(z))


def _quotient(above: str | None, below: str) -> Callable[[_Pair], _Pair]:
    return lambda z: _product(_RULES[above](z) if above else _Pair(SR(1)), _inverse(_RULES[below](z)))


_PROJECTIONS: dict[str, Callable[[_Pair], _Pair]] = {
    "real_part": lambda z: _Pair(z.re),
    "imag_part": lambda z: _Pair(z.im),
    "conjugate": lambda z: _Pair(z.re, -z.im),
    "abs": lambda z: _Pair(z.square.sqrt()),
    "arg": lambda z: _Pair(_angle(z)),
}

_RULES: dict[str, Callable[..., _Pair]] = {
    "mul": _product,
    "pow": _power,
    "exp": _exp,
    "log": _log,
    "sin": lambda z: _Pair(sin(z.re) * cosh(z.im), cos(z.re) * sinh(z.im)),
    "cos": lambda z: _Pair(cos(z.re) * cosh(z.im), -sin(z.re) * sinh(z.im)),
    "sinh": lambda z: _Pair(sinh(z.re) * cos(z.im), cosh(z.re) * sin(z.im)),
    "cosh": lambda z: _Pair(cosh(z.re) * cos(z.im), sinh(z.re) * sin(z.im)),
    "tan": _quotient("sin", "cos"),
    "cot": _quotient("cos", "sin"),
    "sec": _quotient(None, "cos"),
    "csc": _quotient(None, "sin"),
    "tanh": _quotient("sinh", "cosh"),
    "coth": _quotient("cosh", "sinh"),
    "sech": _quotient(None, "cosh"),
    "csch": _quotient(None, "sinh"),
}
