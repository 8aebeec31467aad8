"""Write a function as a sum of products with one exponential each, which is the form that known means have."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import sympy as sp

from .conversion import Term
from .rearranging import terms_in

_CIRCULAR = (sp.sin, sp.cos, sp.sinh, sp.cosh)


class Wave(NamedTuple):
    """``weight * factor * exp(exponent)``. The weight is free of the variables, and the exponent has no constant."""

    weight: Term
    factor: Term
    exponent: Term


def waves(term: Term, variables: Collection[Term]) -> list[Wave]:
    """Return the summands of ``term``, with sines and the like as exponentials."""

    def as_exponential(node: Term) -> Term:
        return sp.exp(node.exp * sp.expand_log(sp.log(node.base))) if node.is_Pow else node.rewrite(sp.exp, deep=False)

    def is_exponential(node: Term) -> bool:
        if node.is_Pow:
            return bool(node.exp.has(*variables) and not node.base.has(*variables) and not node.base.is_nonpositive)
        return isinstance(node, _CIRCULAR) and node.has(*variables)

    found = []
    for product, weight in terms_in(opened(term).replace(is_exponential, as_exponential), variables).items():
        factors = sp.Mul.make_args(product)
        exponent = sp.Add(*(f.args[0] for f in factors if isinstance(f, sp.exp)))
        found.append(Wave(weight, sp.Mul(*(f for f in factors if not isinstance(f, sp.exp))), exponent))
    return found


def opened(term: Term) -> Term:
    """Split logarithms and powers over their positive factors, so that exp(y) comes out of them."""

    def split(power: Term) -> Term:
        factors = sp.Mul.make_args(power.base)
        outside = sp.Add(*(f.args[0] for f in factors if isinstance(f, sp.exp) and f.args[0].is_real))
        inside = [f for f in factors if not (isinstance(f, sp.exp) and f.args[0].is_real)]
        return sp.exp(outside * power.exp) * sp.expand_power_base(sp.Mul(*inside) ** power.exp, deep=False)

    term = term.replace(sp.log, lambda u: sp.expand_log(sp.log(sp.factor_terms(u)), deep=False))
    return term.replace(lambda node: node.is_Pow and not node.exp.is_Integer, split)


def real_form(mean: Term) -> Term:
    """Return a value that is known to be real without the imaginary unit, or else as a real part."""
    if not mean.has(sp.I):
        return mean
    calls = [call for call in mean.atoms(sp.Pow, sp.Function) if call.has(sp.I) and not isinstance(call, sp.exp)]
    if not all(call.is_Pow and call.exp.is_Integer for call in calls):
        return sp.re(mean, evaluate=False)
    # SymPy cannot see that the roots and logarithms of parameters are real.
    reals = {call: sp.Dummy(real=True) for call in mean.atoms(sp.Pow, sp.Function) if not call.has(sp.I)}
    return mean.xreplace(reals).as_real_imag()[0].xreplace({dummy: call for call, dummy in reals.items()})
