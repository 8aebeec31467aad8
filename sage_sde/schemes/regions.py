"""The region of mean-square stability, as a formula. It comes from the step function that the solvers run."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from types import SimpleNamespace
from typing import Any

import sympy

from .contract import Clock, Increments
from .exact import each_entry, is_decimal, parse
from .families import FAMILIES
from .stability import LinearEquation

#: For dx = a x dt + b x dW, a h = p + i s and b^2 h = q.
p, q, s = sympy.symbols("p q s", real=True)

_b, _w, _u = sympy.symbols("b w u")


def region(family: str, entries: Mapping[str, Any], plane: str) -> Any:
    """Return the inequality, with the factor of growth on its left. It is exact unless a coefficient is a decimal."""
    texts: list[str] = []
    each_entry(entries, texts.append)
    table = SimpleNamespace(**each_entry(entries, lambda text: parse(text, sympy.Rational, sympy.sqrt)))
    growth = _growth(family, table, plane)
    return sympy.StrictLessThan(sympy.nfloat(growth) if any(map(is_decimal, texts)) else growth, 1, evaluate=False)


def _growth(family: str, table: Any, plane: str) -> Any:
    """Return the factor by which a step multiplies the mean of |x|^2: in p and q, or for ``'complex'`` in p and s."""
    if plane == "complex":
        parts = (part.subs(p, p + sympy.I * s) for part in sympy.fraction(sympy.cancel(_step(family, table, 0))))
        above, below = (sympy.expand(part * part.conjugate()) for part in parts)
        scale = below.subs({p: 0, s: 0})
        return sympy.expand(above / scale) / sympy.expand(below / scale)
    above, below = sympy.fraction(sympy.together(_step(family, table, _b)))
    terms, is_weak = sympy.Poly(above, _w, _u).terms(), FAMILIES[family].is_weak
    # The variable u is I10 - dW/2, which is independent of dW and has the variance 1/12.
    mean = sum(
        first * second * _moment(i + k, is_weak) * _moment(j + l, False) / 12 ** ((j + l) // 2)
        for ((i, j), first), ((k, l), second) in product(terms, terms)
    )
    number, below = sympy.factor(below).as_coeff_Mul()
    return sympy.expand(mean / number**2).subs(_b, sympy.sqrt(q)) / below**2


def _step(family: str, table: Any, b: Any) -> Any:
    """Return the end of a step of length 1 from x = 1."""
    one = sympy.S.One
    noise = Increments(one, [_w], [_w / 2 + _u])
    (end,) = FAMILIES[family].step(table, LinearEquation(p, b), Clock(0, one, one, one), [one], noise)
    return end.xreplace({number: sympy.Rational(number) for number in end.atoms(sympy.Float)})  # such as 0.5


def _moment(power: int, is_three_point: bool) -> Any:
    if power % 2 or not power:
        return sympy.Integer(not power)
    return sympy.Integer(3) ** (power // 2 - 1) if is_three_point else sympy.factorial2(power - 1)
