"""The random variables of an update, called its marks, and means over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.randomness.families import FAMILIES
from ...symbolic.randomness.variables import as_random, is_random, random_variables
from ...symbolic.tree import Expr, replace
from .conversion import Term, to_sympy
from .rearranging import terms_in
from .switches import is_rough, levels, on_side
from .waves import opened, real_form, waves

_SIGNS = {"normal": "real", "uniform": "real", "choice": "real", "exponential": "positive", "gamma": "positive"}
_SIGNS |= {"lognormal": "positive", **dict.fromkeys(("poisson", "binomial", "geometric"), "nonnegative")}


class Mark(NamedTuple):
    """A random variable. The arguments of its law may hold the state, and the marks before it."""

    symbol: Term
    family: str
    args: tuple[Term, ...]
    #: The variable as the user typed it.
    variable: Expr = None

    @property
    def choices(self) -> list[tuple[Term, Term]]:
        """Each value of a choice, with its probability."""
        return list(zip(self.args, self.args[len(self.args) // 2 :]))


def with_marks(exprs: Sequence[Expr], convert: Callable[[Expr], Term]) -> tuple[list[Term], tuple[Mark, ...]]:
    """Return the expressions with a symbol for each random variable, and those variables."""
    variables = random_variables(*exprs)
    holders = {variable.tag: SR.symbol(f"sage_sde_mark_{k}") for k, variable in enumerate(variables)}
    if len(holders) < len(variables):
        raise NotImplementedError("one random variable stands in an update with two sets of arguments; make two")
    symbols = {str(holders[v.tag]): sp.Dummy(v.law.name, **{_SIGNS[v.law.name]: True}) for v in variables}

    def term_of(expr: Expr) -> Term:
        term = convert(replace(expr, lambda node, _: holders[as_random(node).tag] if is_random(node) else None))
        return term.xreplace({held: symbols[held.name] for held in term.free_symbols if held.name in symbols})

    marks = [Mark(symbols[str(holders[v.tag])], v.law.name, tuple(map(term_of, v.law.args)), v.expr) for v in variables]
    return [term_of(expr) if marks else convert(expr) for expr in exprs], tuple(marks)


def mean_over(term: Term, marks: Sequence[Mark]) -> tuple[Term, list[Term]]:
    """Return the mean over the marks, and the margins that must be positive for it to be that."""
    pending, margins, is_real = list(marks), list[Term](), not term.has(sp.I)
    while pending:
        outer = [mark for mark in pending if not any(sp.Tuple(*other.args).has(mark.symbol) for other in pending)]
        # A mark that chooses between others comes first, since it hides them.
        mark = max(outer, key=lambda own: own.family == "choice" or any(levels(term, [own.symbol])))
        pending.remove(mark)
        if term.has(mark.symbol):
            term = _mean(term, mark, margins)
    if any(margin.has(*(mark.symbol for mark in marks)) for margin in margins):
        raise NotImplementedError(f"whether the mean is finite depends on the draw: it needs {margins} to be positive")
    return real_form(term) if is_real else term, margins


def extremes(term: Term, marks: Sequence[Mark]) -> Iterator[tuple[Term, dict[Term, tuple[Term, Term]]]]:
    """Yield formulas that together take all values of ``term``, with the open ranges of their new variables."""
    if not marks:
        yield term, {}
        return
    *inner, (z, family, args, _) = marks
    share, ends = sp.Dummy(positive=True), (sp.S.Zero, sp.oo)
    if not term.has(z):
        values = [z]
    elif family == "choice":
        values = [value for value, chance in marks[-1].choices if chance != 0]
    elif family == "uniform":
        values, ends = [args[0] * (1 - share) + args[1] * share], (sp.S.Zero, sp.S.One)
    elif family == "binomial":
        values, ends = [sp.S.Zero, args[0] * share, args[0]], (sp.S.Zero, sp.S.One)
    elif family == "normal":
        values, ends = [share := z], (-sp.oo, sp.oo)
    else:
        values = [share, *[sp.S.Zero] * FAMILIES[family].is_discrete]
    for value in values:
        for found, ranges in extremes(term.xreplace({z: value}), inner):
            yield found, ranges | {share: ends}


def _mean(term: Term, mark: Mark, margins: list[Term]) -> Term:
    z, family, args, _ = mark
    if family == "choice":
        return sp.Add(*(chance * term.xreplace({z: value}) for value, chance in mark.choices))
    if family == "binomial" and args[0] == 1:
        return _mean(term, Mark(z, "choice", (sp.S.One, sp.S.Zero, args[1], 1 - args[1])), margins)
    if family == "lognormal":
        y = sp.Dummy("normal", real=True)
        return _mean(term.xreplace({z: sp.exp(y)}), Mark(y, "normal", args), margins)
    if family == "uniform" and is_rough(term, [z]):
        return _across_switch(term, mark, margins)
    total = sp.S.Zero
    for weight, factor, exponent in waves(term, [z]):
        slope = sp.expand(exponent).diff(z)
        if factor.is_polynomial(z) and not slope.has(z):
            means = (
                c * _tilted_moment(mark, sp.degree(u, z), slope, margins) for u, c in terms_in(factor, [z]).items()
            )
            total += weight * sp.Add(*means)
        else:
            total += weight * _by_density(factor, slope, mark, margins)
    return total


@cache
def _formula(family: str, name: str, argument: int | None = None) -> tuple[Term, tuple[Term, ...]]:
    """Return a formula of a family, and the symbols in it: its own argument, and then those of the law."""
    names = [f"sage_sde_argument_{k}" for k in range(1 + len(FAMILIES[family].argument_names))]
    s, *args = map(SR.symbol, names)
    known = {name: sp.Dummy() for name in names}
    formula = getattr(FAMILIES[family](*args), name)(s if argument is None else argument)
    return to_sympy(formula, known), tuple(known.values())


def _tilted_moment(mark: Mark, n: int, slope: Term, margins: list[Term]) -> Term:
    """Return the mean of z^n exp(slope z)."""
    if slope == 0:
        moment, symbols = _formula(mark.family, "moment", int(n))
        return moment.xreplace(dict(zip(symbols[1:], mark.args)))
    margin, symbols = _formula(mark.family, "mgf_margin")
    margins.append(margin.xreplace(dict(zip(symbols, (sp.expand(slope).coeff(sp.I, 0), *mark.args)))))
    generating, symbols = _formula(mark.family, "mgf")
    if mark.family == "uniform":  # in a form that keeps its digits at a small slope
        s, low, high = symbols
        generating = sp.exp(s * (low + high) / 2) * sp.sinh(s * (high - low) / 2) / (s * (high - low) / 2)
    return generating.diff((symbols[0], n)).xreplace(dict(zip(symbols, (slope, *mark.args))))


def _across_switch(term: Term, mark: Mark, margins: list[Term]) -> Term:
    """Split a uniform mark at a switch, into two uniform ones."""
    z, (low, high) = mark.symbol, mark.args
    call, level = next(levels(term, [z]), (None, z**2))
    if not level.diff(z).is_number or not (low.is_number and high.is_number):
        raise NotImplementedError(f"the mean of {_shown(term)} has no closed form")
    cut, side, total = -level.xreplace({z: 0}) / level.diff(z), sp.sign(level.diff(z)), sp.S.Zero
    if cut.is_number:
        cut = sp.Min(high, sp.Max(low, cut))
    else:
        margins += [cut - low, high - cut]
    for (a, b), sign in (((low, cut), -side), ((cut, high), side)):
        if a != b:
            part = term.xreplace({call: on_side(call, sign)})
            total += (b - a) / (high - low) * _mean(part, Mark(z, "uniform", (a, b)), margins)
    return total


def _by_density(factor: Term, slope: Term, mark: Mark, margins: list[Term]) -> Term:
    """Return the mean of factor * exp(slope z), for powers and logarithms of a gamma or a uniform mark."""
    z, family, args, _ = mark
    powers, p = factor.as_powers_dict(), sp.Dummy()
    logs = powers.get(sp.log(z), sp.S.Zero)
    is_power = powers.keys() <= {z, sp.log(z), sp.S.One} and sp.S(logs).is_Integer and logs >= 0
    if family in ("exponential", "gamma") and is_power and not slope.has(z, sp.I):
        shape, rate = (sp.S.One, *args)[-2:]
        margins += [rate - slope, shape + sp.expand(powers.get(z, 0)).coeff(sp.I, 0)]
        mean = sp.gamma(shape + p) / sp.gamma(shape) * rate**shape / (rate - slope) ** (shape + p)
        return mean.diff((p, logs)).xreplace({p: sp.S(powers.get(z, 0))})
    if family == "uniform" and slope == 0 and len(powers) == 1:
        ((base, n),) = powers.items()
        line = base.args[0] if isinstance(base, sp.log) and n == 1 else base
        if not line.diff(z).has(z):
            return _of_line(line, None if line != base else sp.S(n), mark, margins)
    raise NotImplementedError(f"the mean of {_shown(factor * sp.exp(slope * z))} has no closed form")


def _of_line(line: Term, n: Term | None, mark: Mark, margins: list[Term]) -> Term:
    """Return the mean of a power of a linear function of a uniform mark; of its logarithm if ``n`` is None."""
    ends = [line.xreplace({mark.symbol: end}) for end in mark.args]
    margins += [end for end in ends if end != 0]
    if 0 in ends and n is not None:
        margins.append(sp.expand(n).coeff(sp.I, 0) + 1)

    def primitive(u: Term) -> Term:
        if u == 0:
            return sp.S.Zero
        return u * sp.log(u) - u if n is None else sp.log(u) if n == -1 else u ** (n + 1) / (n + 1)

    return (primitive(ends[1]) - primitive(ends[0])) / (ends[1] - ends[0])


def _shown(term: Term) -> Term:
    return opened(term).xreplace({z: sp.Symbol(f"{z.name}(...)") for z in term.atoms(sp.Dummy)})
