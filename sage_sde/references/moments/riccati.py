"""
Exponential moments of an affine model.

The mean of exp(u . Y) is exp(A + B . Y0), where A and B solve Riccati's equations backwards in time from A = 0 and
B = u. It is finite just as long as their solution from the real part of u is (Keller-Ressel and Mayerhofer, 2015).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import count, product
from typing import NamedTuple

import sympy as sp

from ...symbolic.tree import Expr
from ..algebra.changes import require_positive
from ..algebra.conversion import Term, to_sage
from ..algebra.marks import mean_over
from ..algebra.problem import Problem
from ..algebra.rearranging import terms_in
from ..algebra.region import Region
from ..algebra.switches import Stretch
from ..algebra.waves import Wave, real_form, waves
from ..precision.numerical import fourier_tail, riccati_mean
from .affine import Affine, Chart, NotAffine
from .formulas import Margin, by_derivatives, numerical_part, until_explosion
from .linear_systems import closed_integral, stretches_in_time
from .payoffs import along_one_direction
from .scalar_riccati import Caveats, solve_scalar

#: Weak noise brings high powers, for which Sage would compute whole numbers that no memory holds.
_HIGHEST_POWER = 1000


def affine_mean(chart: Chart, provisos: list[Expr]) -> tuple[Affine, Term | Expr]:
    """Return the coordinates, and the mean of the target: as a term, or in Sage if a part is numerical."""
    problem, y = chart.problem, chart.variables
    direction, stretches = along_one_direction(chart.target, y, problem.signs)
    parts = [(stretch, wave) for stretch in stretches for wave in waves(stretch.value, y)]
    if not all(wave.factor.is_polynomial(*y) for _, wave in parts):
        raise NotAffine
    seeds = [variable for variable in y if sp.Tuple(direction, *(wave.factor for _, wave in parts)).has(variable)]
    form = chart.affine([*seeds, *(monomial for _, wave in parts for monomial in terms_in(wave.exponent, y))])
    if form.events:
        raise NotAffine
    equations = _Equations(problem, form)
    if len(stretches) == 1:
        with suppress(NotImplementedError):
            found = [(wave, Caveats([], [])) for _, wave in parts]
            mean = sp.Add(*(wave.weight * equations.closed_form(wave, caveats) for wave, caveats in found))
            if not chart.target.has(sp.I) and any(map(_is_complex_root, mean.atoms(sp.Pow))):
                raise NotAffine  # Sage would take minutes over the real part, each time that a number is put in
            smaller = dict.fromkeys(pair for _, caveats in found for pair in caveats.smaller)
            provisos += [abs(to_sage(a)) <= abs(to_sage(b)) for a, b in smaller]
            margins = [Margin(level, wave, source) for wave, caveats in found for level, source in caveats.margins]
            mean = mean if chart.target.has(sp.I) else real_form(mean)
            return form, until_explosion(mean, margins, chart.target, problem.signs)
    else:
        _require_density(chart, form, direction, stretches)
    mean = sum(to_sage(wave.weight) * equations.on_stretch(wave, direction, stretch) for stretch, wave in parts)
    is_real = not chart.target.has(sp.I) and any(wave.exponent.has(sp.I) for _, wave in parts)
    return form, mean.real_part(hold=True) if is_real else mean


def _is_complex_root(power: Term) -> bool:
    return bool(power.is_number and not power.exp.is_Integer and power.has(sp.I))


def _require_density(chart: Chart, form: Affine, direction: Term, stretches: Sequence[Stretch]) -> None:
    """Refuse a switch at which the law may have an atom, since the inversion would count half of that."""
    drivers, size = direction, len(form.variables)
    for _ in range(size):
        drivers = sp.Tuple(drivers, *(f for y, f in zip(form.variables, form.drift) if drivers.has(y)))
    is_noisy = any(drivers.has(y) and form.covariance[k, k] != 0 for k, y in enumerate(form.variables))
    if not is_noisy or any(stretch.end in chart.bounds.get(direction, ()) for stretch in stretches[:-1]):
        raise NotImplementedError(
            "the function has a switch, and the law was not proved to have a density there; "
            "estimate the mean with expectation()"
        )


class _Unknown(NamedTuple):
    """An unknown of the numerical equations, and the reciprocal of its natural size."""

    symbol: Term
    initial: Term
    rate: Term
    weight: Term


class _Equations:
    """``rates`` holds the rates of ``B`` and then of A. In them, ``share`` multiplies all that comes from jumps."""

    def __init__(self, problem: Problem, form: Affine) -> None:
        self._problem, self._form, self._share = problem, form, sp.Dummy(real=True)
        self._B, self._margins = [sp.Dummy(real=True) for _ in form.variables], list[Term]()
        self._numbers = count(1)
        B = sp.Matrix(len(self._B), 1, self._B)
        growth = B.dot(form.drift) + B.dot(form.covariance * B) / 2
        for jump in form.jumps:
            factors = [_exponential(b, jump.update[y] - y) for b, y in zip(self._B, form.variables) if y in jump.update]
            mean, margins = mean_over(sp.Mul(*factors), jump.marks)
            growth += self._share * jump.rate * (mean - 1)
            self._margins += [margin for margin in margins if not margin.is_positive]
        self._rates = [*(growth.diff(y) for y in form.variables), growth.xreplace(dict.fromkeys(form.variables, 0))]

    def _slopes(self, wave: Wave) -> list[Term]:
        exponent = self._form.in_variables(wave.exponent)
        return [exponent.diff(y) for y in self._form.variables]

    def closed_form(self, wave: Wave, caveats: Caveats) -> Term:
        """Return the mean of a wave, if each B that moves has an equation of its own with constant coefficients."""
        slopes = self._slopes(wave)
        bounding = [sp.expand(u).coeff(sp.I, 0) for u in slopes]
        if sp.Tuple(*slopes).has(sp.I):
            self._exponent(bounding, [sp.S.Zero] * len(slopes), caveats)
        mean = by_derivatives(wave.factor, self._form.variables, lambda s: sp.exp(self._exponent(slopes, s, caveats)))
        if mean.has(sp.nan, sp.zoo):
            raise NotAffine
        return mean

    def _exponent(self, slopes: Sequence[Term], shifts: Sequence[Term], caveats: Caveats) -> Term:
        problem, t = self._problem, self._problem.time
        start = {b: u + s for b, u, s in zip(self._B, slopes, shifts)}
        *rates, rate_of_A = (rate.xreplace({self._share: 1}) for rate in self._rates)
        fixed = {b: start[b] for b, rate in zip(self._B, rates) if rate == 0}
        moving = {b: rate.xreplace(fixed) for b, rate in zip(self._B, rates) if b not in fixed}
        if any(rate.has(t, *(moving.keys() - {b})) or not rate.is_polynomial(b) for b, rate in moving.items()):
            raise NotAffine
        parts = terms_in(rate_of_A.xreplace(fixed), moving)
        exponent = closed_integral(parts.pop(sp.S.One, sp.S.Zero), t, problem.span[0], Region(problem.defaults))
        margins = [
            margin.xreplace({b: sp.expand(u).coeff(sp.I, 0) for b, u in fixed.items()}) for margin in self._margins
        ]
        if parts.keys() - moving.keys() or sp.Tuple(*parts.values(), *margins).has(t, *moving):
            raise NotAffine
        unshifted = {s: sp.S.Zero for s in shifts if s != 0}
        for margin in margins:
            require_positive(margin.xreplace(unshifted), "the function", [t], problem.signs)
        for b, y0 in zip(self._B, self._form.start):
            end, integral = start[b], 0
            if b in moving:
                feeds = [abs(y0), abs(sp.S(parts.get(b, 0)).xreplace(unshifted))]
                source = sp.S.One if any(0 not in problem.signs.possible(u) for u in feeds) else sp.Add(*feeds)
                end, integral = solve_scalar(moving[b], b, start[b], unshifted, problem, caveats, source)
            exponent += parts.get(b, 0) * integral + end * y0
        logarithms = {call: sp.Dummy() for call in exponent.atoms(sp.log)}
        powers = [exponent.xreplace(logarithms).diff(holder) for holder in logarithms.values()]
        if any(power.is_Rational and abs(power) > _HIGHEST_POWER for power in powers):
            raise NotAffine
        return exponent

    def on_stretch(self, wave: Wave, direction: Term, stretch: Stretch) -> Expr:
        """Return the mean of a wave where ``direction`` lies within a stretch, as a numerical part."""
        if stretch.start.is_infinite:
            return self._numerical(wave, None if stretch.end.is_infinite else stretch.end - direction)
        above = self._numerical(wave, direction - stretch.start)
        return above if stretch.end.is_infinite else above - self._numerical(wave, direction - stretch.end)

    def _numerical(self, wave: Wave, level: Term | None) -> Expr:
        """Return the mean of a wave; if there is a ``level``, on the event that it is positive."""
        problem, form, w, A = self._problem, self._form, sp.Dummy(real=True), sp.Dummy(real=True)
        t, t0, at_zero = problem.time, problem.span[0], dict.fromkeys(form.variables, sp.S.Zero)
        slopes = self._slopes(wave)
        if level is not None and sp.Tuple(*slopes).has(sp.I):
            raise NotAffine
        turn = sp.S.Zero if level is None else sp.I * w * level
        sizes = [abs(y0) + abs(f.xreplace(at_zero)) * (t - t0) for y0, f in zip(form.start, form.drift)]
        initial = [*(u + turn.diff(y) for u, y in zip(slopes, form.variables)), sp.S.Zero]
        unknowns = list(map(_Unknown, [*self._B, A], initial, self._rates, [*sizes, sp.S.One]))
        factor, unknowns = _with_derivatives(wave.factor, form, unknowns)
        exponent = A + sp.Add(*(b * y0 for b, y0 in zip(self._B, form.start))) + turn.xreplace(at_zero)
        # Only the rates and the margins read the running time; all else reads that of the mean.
        now = sp.Dummy(real=True)
        rates, margins = ([u.xreplace({t: now}) for u in us] for us in ([u.rate for u in unknowns], self._margins))
        breaks = [stretch.end for stretch in stretches_in_time(problem, sp.Tuple(*self._rates))[:-1]]
        return numerical_part(
            riccati_mean if level is None else fourier_tail,
            [now, w, self._share, *(unknown.symbol for unknown in unknowns)],
            [t0, *breaks, t],
            [unknown.initial for unknown in unknowns],
            rates,
            margins,
            [factor, exponent],
            [unknown.weight for unknown in unknowns],
            [next(self._numbers)],
        )


def _exponential(b: Term, size: Term) -> Term:
    """Return exp(b size), with a logarithm in the size as a power."""
    parts = [part.as_independent(sp.log, as_Add=False) for part in sp.Add.make_args(size)]
    return sp.Mul(*(u.args[0] ** (b * c) if isinstance(u, sp.log) else sp.exp(b * c * u) for c, u in parts))


def _with_derivatives(polynomial: Term, form: Affine, plain: list[_Unknown]) -> tuple[Term, list[_Unknown]]:
    """Add the derivatives of A and B by their start, and return with them the factor that ``polynomial`` brings."""
    orders = list(product(*(range(sp.degree(polynomial, y) + 1) for y in form.variables)))
    names = {order: [sp.Dummy(real=True) if any(order) else u.symbol for u in plain] for order in orders}

    def derivative(term: Term, order: Sequence[int], of_exponential: Term = sp.S.Zero) -> Term:
        def once(inner: Term, k: int) -> Term:
            raised = ((low, tuple(n + (j == k) for j, n in enumerate(low))) for low in orders)
            pairs = [pair for low, high in raised if high in names for pair in zip(names[low], names[high])]
            return sp.Add(*(inner.diff(a) * b for a, b in pairs))

        for k in (k for k, n in enumerate(order) for _ in range(n)):
            term = once(term, k) + term * once(of_exponential, k)
        return term

    unknowns = list(plain)
    for order, (j, unknown) in product(orders[1:], enumerate(plain)):
        is_own = sum(order) == 1 and j < len(order) and order[j] == 1
        weight = unknown.weight / sp.Mul(*(sp.Max(u.weight, sp.Rational(1, 10**30)) ** n for u, n in zip(plain, order)))
        weight = sp.Min(weight, sp.Max(unknown.weight, 1))
        unknowns.append(_Unknown(names[order][j], sp.Integer(is_own), derivative(unknown.rate, order), weight))
    exponent = sp.Add(*(u.symbol * y0 for u, y0 in zip(plain, [*form.start, 1])))
    monomials = sp.Poly(polynomial, *form.variables).terms() if len(orders) > 1 else [((), polynomial)]
    return sp.Add(*(c * derivative(sp.S.One, order, exponent) for order, c in monomials)), unknowns
