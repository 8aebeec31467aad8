"""Put together the formulas of means."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.tree import Expr, choose, substitute
from ..algebra.conversion import Term, to_sage
from ..algebra.rearranging import terms_in
from ..algebra.signs import Signs
from ..algebra.switches import Stretch
from ..algebra.waves import Wave
from ..precision.careful import careful, plain
from ..precision.conditioning import well_conditioned
from ..precision.numerical import bound


def by_derivatives(polynomial: Term, variables: Sequence[Term], generating: Callable[[list[Term]], Term]) -> Term:
    """Return the mean of a polynomial times f, where ``generating(s)`` is the mean of exp(s . variables) times f."""
    shifts = [sp.Dummy(real=True) if polynomial.has(y) else sp.S.Zero for y in variables]
    function, total = generating(shifts), sp.S.Zero
    for monomial, coefficient in terms_in(polynomial, variables).items():
        orders = [(s, sp.degree(monomial, y)) for s, y in zip(shifts, variables) if monomial.has(y)]
        total += coefficient * (function.diff(*orders) if orders else function)
    return total.xreplace({s: sp.S.Zero for s in shifts if s != 0})


class Margin(NamedTuple):
    """``wave`` has a mean while ``level`` is positive, and for ever if ``source``, which feeds its tail, is zero."""

    level: Term
    wave: Wave
    source: Term = sp.S.One


def until_explosion(mean: Term, margins: Sequence[Margin], target: Term, signs: Signs) -> Term:
    """Return ``mean`` while all ``margins`` are positive. After that, ``target`` has no finite mean."""
    after = sp.oo if target.is_nonnegative else -sp.oo if target.is_nonpositive else sp.nan
    for level in dict.fromkeys(margin.level for margin in margins):
        own, wave = [margin for margin in margins if margin.level == level], margins[0].wave
        size = sp.Add(*{abs(margin.wave.weight * margin.source) for margin in own})
        branches = [(after, size)]
        is_alone = all(margin.wave == wave for margin in margins) and not sp.Tuple(*wave).has(sp.I)
        if after is sp.nan and is_alone and wave.factor.is_nonnegative:
            size = wave.weight * sp.Add(*{abs(margin.source) for margin in own})
            branches = [(side * sp.oo, side * size) for side in (1, -1) if side in signs.possible(size)]
        pieces = [(value, sp.Gt(test, 0, evaluate=False)) for value, test in [(mean, level), *branches]]
        pieces += [(mean, True)] * (0 in signs.possible(size))
        mean = sp.Piecewise(*pieces[:-1], (pieces[-1][0], True), evaluate=False)
    return mean


def numerical_part(function: Any, variables: Sequence[Term], *lists: Iterable[Term]) -> Expr:
    """Return a function of :mod:`~.numerical`, in which ``variables`` are bound."""
    holders = {variable: sp.Symbol(f"sage_sde_bound_{k}", real=True) for k, variable in enumerate(variables)}
    bounds = {holder.name: bound(k, hold=True) for k, holder in enumerate(holders.values())}
    terms = ([sp.sympify(term).xreplace(holders) for term in entries] for entries in lists)
    return function.of(*([substitute(to_sage(term), bounds) for term in entries] for entries in terms))


def in_sage(stretches: Sequence[Stretch], t: Term, is_delicate: bool) -> Expr:
    """
    Return a mean as one formula in the time. The value on a stretch is a term, or is in Sage already.

    ``is_delicate`` says that its terms may cancel for some values of its parameters, if it has any.
    """
    if len(stretches) == 1:
        return _value_in_sage(stretches[0].value, t, stretches[0].start, is_delicate)
    values = [
        to_sage(value)
        if isinstance(value, sp.Basic) and not value.has(sp.Float)
        else _value_in_sage(value, t, start, True)
        for start, _, value in stretches
    ]
    joined = in_stretches([stretch._replace(value=value) for stretch, value in zip(stretches, values)], t)
    # Sage cannot compile cases for a plot, and a delicate formula is evaluated without that.
    return careful(joined, is_delicate=True)


def in_stretches(stretches: Sequence[Stretch], t: Term) -> Expr:
    """Join values that are in Sage already."""
    conditions = [*(to_sage(t) < to_sage(stretch.end) for stretch in stretches[:-1]), True]
    return choose(zip(conditions, (SR(plain(stretch.value)) for stretch in stretches)))


def _value_in_sage(value: Term | Expr, t: Term, start: Term, is_delicate: bool) -> Expr:
    if not isinstance(value, sp.Basic):
        return careful(value, is_delicate=True)
    if value.has(sp.I, sp.Piecewise, sp.erfc) or (is_delicate and value.free_symbols - {t}):
        return careful(to_sage(value), is_delicate=True)
    return well_conditioned(value, t, start)
