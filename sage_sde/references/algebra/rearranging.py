"""Small tools for rearranging and integrating expressions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import count

import sympy as sp
from sympy.integrals.manualintegrate import manualintegrate

from .conversion import DIGITS, Term
from .region import Region

#: Functions with jumps or kinks.
ROUGH = (sp.Piecewise, sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.floor, sp.ceiling, sp.frac)
_ELEMENTARY = (
    sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.cot, sp.sinh, sp.cosh, sp.tanh, sp.coth,
    sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh, sp.erf, sp.erfi,
)  # fmt: skip
#: exp(n u) counts as a power of exp(u) up to this n; polynomials of higher degree are slow to factor.
_HIGHEST_HIDDEN_POWER = 8
_LAST_DIGITS = 10.0 ** (5 - DIGITS)


def fresh_name(name: str, taken: Collection[str]) -> str:
    """Return ``name``, with as many underscores after it as make it new."""
    return next(new for n in count() if (new := name + "_" * n) not in taken)


def terms_in(expr: Term, variables: Collection[Term]) -> dict[Term, Term]:
    """Write ``expr`` as a sum: map each product that holds ``variables`` to its coefficient."""
    collected = defaultdict(list)
    for coefficient, product in _summands(sp.sympify(expr, strict=True), set(variables)):
        collected[sp.powsimp(product)].append(coefficient)
    sums = {product: sp.Add(*coefficients) for product, coefficients in collected.items()}
    return {product: total for product, total in sums.items() if total != 0 and sp.expand(total) != 0}


def _summands(expr: Term, variables: set[Term]) -> list[tuple[Term, Term]]:
    """Multiply out. Unlike ``expand``, leave coefficients alone and keep exponentials out of denominators."""
    if not expr.free_symbols & variables:
        return [(expr, sp.S.One)]
    if expr.is_Add:
        return [pair for arg in expr.args for pair in _summands(arg, variables)]
    if expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 1):
        pairs = [(sp.S.One, sp.S.One)]
        for factor in expr.args if expr.is_Mul else [expr.base] * int(expr.exp):
            merged: dict[Term, Term] = defaultdict(int)
            for b, v in _summands(factor, variables):
                for a, u in pairs:
                    merged[u * v] += a * b
            pairs = [(coefficient, product) for product, coefficient in merged.items()]
        return pairs
    if expr.is_Pow and expr.exp.is_Add and not expr.base.free_symbols & variables and expr.base != 0:
        fixed, moving = expr.exp.as_independent(*variables, as_Add=True)
        return [(expr.base**fixed, expr.base**moving)]
    if isinstance(expr, (sp.exp, sp.sin, sp.cos)):
        return _addition_formula(expr, variables)
    return [(sp.S.One, expr)]


def _addition_formula(call: Term, variables: set[Term]) -> list[tuple[Term, Term]]:
    parts = terms_in(call.args[0], variables)
    fixed = parts.pop(sp.S.One, sp.S.Zero)
    moving = sp.Add(*(sp.expand(coefficient) * product for product, coefficient in parts.items()))
    if isinstance(call, sp.exp):
        pairs = [(sp.exp(fixed), sp.exp(moving))]
    elif isinstance(call, sp.sin):
        pairs = [(sp.sin(fixed), sp.cos(moving)), (sp.cos(fixed), sp.sin(moving))]
    else:
        pairs = [(sp.cos(fixed), sp.cos(moving)), (-sp.sin(fixed), sp.sin(moving))]
    split = [(a, *u.as_independent(*variables, as_Add=False)) for a, u in pairs if a != 0]
    return [(a * b, u) for a, b, u in split]


def collected(expr: Term, variables: Collection[Term]) -> Term:
    """Return ``expr`` as a sum over its distinct products of ``variables``."""
    return sp.Add(*(factored(c) * product for product, c in terms_in(expr, variables).items()))


def over_one_denominator(expr: Term, t: Term, variables: Collection[Term]) -> dict[Term, Term]:
    """Like :func:`terms_in`, with each rational function of ``t`` counted as a coefficient, in lowest terms."""
    groups = defaultdict(list)
    for product, coefficient in terms_in(expr, variables).items():
        factors = sp.Mul.make_args(product)
        ratio = sp.Mul(*(f for f in factors if f.free_symbols & set(variables) == {t} and f.is_rational_function(t)))
        groups[product / ratio].append(coefficient * ratio)
    return {product: factored(sp.Add(*ratios)) for product, ratios in groups.items()}


def in_lowest_terms(expr: Term, t: Term, variables: Collection[Term]) -> Term:
    """Return ``expr`` multiplied out, with the poles in ``t`` that cancel removed."""
    if not any(pole.has(t) for pole in denominators([expr])):
        return expr
    return sp.Add(*(ratio * product for product, ratio in over_one_denominator(expr, t, variables).items()))


def factored(expr: Term) -> Term:
    """Factor over the rationals, with every root, power and function left as it is."""
    hidden, back = hide_irrationals([expr])
    return expr if expr.has(sp.Float) else sp.factor(hidden[0]).xreplace(back)


def hide_irrationals(exprs: Iterable[Term]) -> tuple[list[Term], dict[Term, Term]]:
    """Return rational functions, and what their new symbols stand for."""
    holders: dict[Term, Term] = {}

    def hide(expr: Term) -> Term:
        if expr.is_Rational or expr.is_Symbol:
            return expr
        if expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer):
            return expr.func(*map(hide, expr.args))
        if isinstance(expr, sp.exp):
            multiple, unit = expr.args[0].as_coeff_Mul()
            if multiple.is_Integer and multiple != 1 and abs(multiple) <= _HIGHEST_HIDDEN_POWER:
                return holders.setdefault(sp.exp(unit), sp.Dummy(real=True)) ** multiple
        return holders.setdefault(expr, sp.Dummy(real=True))

    hidden = [hide(sp.sympify(expr, strict=True)) for expr in exprs]
    return hidden, {holder: expr for expr, holder in holders.items()}


def simpler_forms(expr: Term) -> Iterator[Term]:
    """Yield equal expressions, the cheap ones first."""
    yield expr
    if expr.has(sp.Float):
        yield (expr := _without_rounding(sp.powsimp(sp.expand(expr))))
    yield (fraction := factored(expr))
    above, below = (factored(sp.expand(part)) for part in sp.fraction(fraction))
    yield above / below
    yield sp.simplify(above / below)


def _without_rounding(expr: Term) -> Term:
    """Make whole the long floats that are whole but for their last digits, as those that cancel are."""
    return expr.xreplace({f: sp.Integer(round(f)) for f in expr.atoms(sp.Float) if abs(f - round(f)) < _LAST_DIGITS})


def without(expr: Term, variables: Collection[Term]) -> Term | None:
    """Return ``expr`` in a form that is free of ``variables``, if one is found."""
    if expr.has(*variables) and not expr.has(*ROUGH):
        here = Region()
        there = here.at({x: x * sp.Rational(9, 10) for x in variables})
        if sp.nan not in (here.value(expr), there.value(expr)) and not here.agree(expr, there.value(expr)):
            return None
    return next((form for form in simpler_forms(expr) if not form.has(*variables)), None)


def is_zero(expr: Term) -> bool:
    """Tell whether ``expr`` is proved to vanish."""
    if Region().value(expr) is not sp.nan and not Region().agree(expr + 1, 1):
        return False
    return any(form == 0 for form in simpler_forms(expr))


def shortest(expr: Term) -> Term:
    """Return the shortest of the :func:`simpler_forms`."""
    return min(simpler_forms(expr), key=sp.count_ops)


def antiderivatives(expr: Term, x: Term, region: Region, thorough: bool = True) -> Iterator[Term]:
    """Yield elementary antiderivatives that are real near the sample point, for generic parameters."""
    for integrate in (_by_terms, manualintegrate, _by_heuristics)[: 3 if thorough else 2]:
        try:
            found = _generic(integrate(expr, x)).rewrite([sp.sec, sp.csc], sp.cos)
            if all(isinstance(call, _ELEMENTARY) for call in found.atoms(sp.Function) if call.has(x)):
                found = _with_real_logarithms(found, x, region)
                is_closed = not found.has(sp.Integral, sp.RootSum, sp.I)
                if is_closed and region.value(found) is not sp.nan and region.agree(found.diff(x), expr):
                    yield found
        except (NotImplementedError, sp.PolynomialError, ValueError, TypeError):  # SymPy gives up in each way
            continue


def _by_terms(expr: Term, x: Term) -> Term:
    if expr.is_rational_function(x):
        hidden, back = hide_irrationals([expr])
        expr = sp.apart(hidden[0], x).xreplace(back)
    return sp.Add(*(c * _integral(product, x) for product, c in terms_in(expr, [x]).items()))


def _by_heuristics(expr: Term, x: Term) -> Term:
    return sp.integrate(expr, x, conds="none", meijerg=False)


def _integral(product: Term, x: Term) -> Term:
    if product.has(sp.sin, sp.cos):
        return _oscillating_integral(product, x) or sp.Integral(product, x)
    power, rate = _power_and_rate(product, x) or (0, 0)
    if rate != 0:
        return _by_parts(power, 1 / rate, x) * sp.exp(rate * x)
    return sp.integrate(product, x, conds="none", meijerg=False, heurisch=False)


def _power_and_rate(product: Term, x: Term) -> tuple[int, Term] | None:
    """Return n and r, if ``product`` is x^n exp(r x)."""
    power = product.as_powers_dict()[x]
    rest = sp.powsimp(product / x**power)
    rate = sp.expand(rest.args[0] / x) if isinstance(rest, sp.exp) else sp.S.Zero if rest == 1 else x
    return (int(power), rate) if sp.S(power).is_Integer and power >= 0 and not rate.has(x) else None


def _by_parts(power: int, scale: Term, x: Term) -> Term:
    """Return the polynomial that multiplies exp(x/scale) in the integral of x^power exp(x/scale)."""
    return sp.Add(*(sp.ff(power, k) * x ** (power - k) * scale * (-scale) ** k for k in range(power + 1)))


def _oscillating_integral(product: Term, x: Term) -> Term | None:
    """Integrate x^n exp(r x) times sines and cosines of multiples of x, as complex exponentials."""
    total = sp.S.Zero
    for wave, c in terms_in(product.rewrite([sp.sin, sp.cos], sp.exp), [x]).items():
        if (found := _power_and_rate(wave, x)) is None:
            return None
        power, rate = found
        growth, turn = rate.coeff(sp.I, 0), rate.coeff(sp.I, 1)
        inverse = (growth - sp.I * turn) / (growth**2 + turn**2)
        amplitude = x ** (power + 1) / (power + 1) if rate == 0 else _by_parts(power, inverse, x)
        rotation = sp.cos(turn * x) + sp.I * sp.sin(turn * x)
        total += sp.exp(growth * x) * _real_part(c * amplitude * rotation)
    return total


def _real_part(term: Term) -> Term:
    """Return the real part of a polynomial in the imaginary unit."""
    unit = sp.Dummy()
    parts = terms_in(term.xreplace({sp.I: unit}), [unit])
    return sp.Add(*(c * sp.re(power.xreplace({unit: sp.I})) for power, c in parts.items()))


def _generic(expr: Term) -> Term:
    """Keep the branch of each case distinction that holds where no two parameters coincide."""

    def generic_branch(*branches: Term) -> Term:
        cases = [(value, test.replace(sp.Ne, lambda *_: sp.true)) for value, test in branches]
        return sp.Piecewise(*((value, test.replace(sp.Eq, lambda *_: sp.false)) for value, test in cases))

    return expr.replace(sp.Piecewise, generic_branch)


def _with_real_logarithms(expr: Term, x: Term, region: Region) -> Term:
    return expr.replace(sp.log, lambda u: sp.log(region.sign(u) * u if u.has(x) else u))


def denominators(exprs: Iterable[Term]) -> list[Term]:
    """Return the factors that ``exprs`` divide by and that might vanish."""
    bases = {power.base for expr in exprs for power in expr.atoms(sp.Pow) if power.exp.is_negative}
    factors = {part.as_base_exp()[0] for base in bases for part in sp.Mul.make_args(factored(base))}
    return sorted((f for f in factors if not (f.is_number or f.is_nonzero)), key=sp.default_sort_key)
