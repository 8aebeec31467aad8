"""What an exact solution is written in: the time, the Wiener processes, and integrals along them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import sympy as sp

from ..algebra.conversion import Term, substituted
from ..algebra.rearranging import ROUGH, antiderivatives, fresh_name, in_lowest_terms, terms_in
from ..algebra.region import Region


class Integral(NamedTuple):
    """The integral of ``integrand`` from the start: in time if ``noise`` is None, else against that noise."""

    integrand: Term
    noise: int | None


class Drivers:
    """
    Names each integral that has no closed form. An integrand may hold the integrals named before it.

    ``region`` is a sample point at the start. Without ``closed_forms``, every integral gets a name.
    """

    def __init__(
        self, time: Term, t0: Term, m: int, taken: Collection[str], region: Region, closed_forms: bool = True
    ) -> None:
        self.time, self.t0, self.region, self._taken, self._closed_forms = time, t0, region, taken, closed_forms
        self.wiener = [self._symbol("W" if m == 1 else f"W{k + 1}") for k in range(m)]
        self.integrals: dict[Term, Integral] = {}

    def _symbol(self, name: str) -> Term:
        return sp.Symbol(fresh_name(name, self._taken), real=True)

    @property
    def moving(self) -> list[Term]:
        """Every symbol that changes with time."""
        return [self.time, *self.wiener, *self.integrals]

    def at_start(self, term: Term) -> Term:
        """Return ``term`` at the start."""
        return substituted(term, dict.fromkeys(self.moving, sp.S.Zero) | {self.time: self.t0})

    def integrate(self, term: Term, noise: int | None = None) -> Term:
        """Return the integral of ``term`` from the start, in time or against a noise."""
        parts = terms_in(in_lowest_terms(term, self.time, self.moving), self.moving)
        return sp.Add(*(c * self._integral(u, noise) for u, c in parts.items()))

    def _integral(self, integrand: Term, noise: int | None) -> Term:
        if integrand == 1:
            return self.time - self.t0 if noise is None else self.wiener[noise]
        if noise is None and self._closed_forms and not integrand.has(*self.moving[1:]):
            closed = time_integral(integrand, self.time, self.t0, self.region)
            if closed is not None:
                return closed
        if noise is not None and self._closed_forms and (closed := self._by_ito(integrand, noise)) is not None:
            return closed
        integral = Integral(integrand, noise)
        if integral not in self.integrals.values():
            self.integrals[self._symbol(f"J{len(self.integrals) + 1}")] = integral
        return next(name for name, known in self.integrals.items() if known == integral)

    def _by_ito(self, integrand: Term, noise: int) -> Term | None:
        """Integrate a function of the time and its own noise, if Ito's formula leaves only an integral in time."""
        t, w = self.time, self.wiener[noise]
        is_entire = integrand.replace(sp.exp, lambda u: u).is_polynomial(w, t)
        if integrand.free_symbols & set(self.moving) - {t} != {w} or not is_entire:
            return None
        parts = terms_in(integrand, [w]).items()
        primitives = [(c, next(antiderivatives(u, w, Region(), thorough=False), None)) for u, c in parts]
        if any(primitive is None for _, primitive in primitives):
            return None
        found = sp.Add(*(c * primitive for c, primitive in primitives))
        rest = terms_in(found.diff(t) + integrand.diff(w) / 2, [w])
        if rest.keys() - {sp.S.One}:
            return None
        return found - self.at_start(found) - self.integrate(rest.get(sp.S.One, sp.S.Zero))

    def loading(self, term: Term, noise: int) -> Term:
        """Return the coefficient of one dW in the differential of ``term``."""
        through = [term.diff(name) * j.integrand for name, j in self.integrals.items() if j.noise == noise]
        return sp.Add(term.diff(self.wiener[noise]), *through)

    def stratonovich_drift(self, term: Term) -> Term:
        """Return the coefficient of dt in the differential of ``term``, in Stratonovich's form."""
        rates = {
            name: j.integrand if j.noise is None else -self.loading(j.integrand, j.noise) / 2
            for name, j in self.integrals.items()
            if term.has(name)
        }
        return sp.Add(term.diff(self.time), *(term.diff(name) * rate for name, rate in rates.items()))

    def drift(self, term: Term) -> Term:
        """Return the coefficient of dt in the Ito differential of ``term``."""
        second = [self.loading(self.loading(term, k), k) for k in range(len(self.wiener))]
        return self.stratonovich_drift(term) + sp.Add(*second) / 2

    def bracket(self, term: Term) -> Term:
        """Return the sum over the noises of [L, [L, L0]] term, with L the loading and L0 the drift."""
        total, flow = sp.S.Zero, self.stratonovich_drift
        for k in range(len(self.wiener)):
            along = partial(self.loading, noise=k)
            total += along(along(flow(term))) - 2 * along(flow(along(term))) + flow(along(along(term)))
        return total

    def needed_by(self, terms: Sequence[Term]) -> dict[Term, Integral]:
        """Return the integrals that ``terms`` rest on, inner ones first."""
        held = set().union(*(term.free_symbols for term in terms))
        for name in reversed(self.integrals):
            if name in held:
                held |= self.integrals[name].integrand.free_symbols
        return {name: integral for name, integral in self.integrals.items() if name in held}


def time_integral(integrand: Term, t: Term, t0: Term, region: Region) -> Term | None:
    """Return the integral from ``t0`` to ``t`` in closed form, if one is found that cannot jump."""
    if integrand.has(*ROUGH) or not _is_promising(integrand, t):
        return None
    just_after = region.at({t: t0 + sp.Rational(1, 10**6)})
    for found in antiderivatives(integrand, t, Region().at(just_after.point), thorough=False):
        start = substituted(found, {t: sp.sympify(t0)})
        jumps = found.has(sp.tan, sp.cot) or any(sp.denom(sp.together(a.args[0])).has(t) for a in found.atoms(sp.atan))
        if not jumps and region.value(start) is not sp.nan:
            # SymPy 1.11 expands 0**(b + 1) to 0, so what such a power asks of its exponent is noted at once.
            region.positive += [p.exp for p in sorted(start.atoms(sp.Pow), key=sp.default_sort_key) if p.base == 0]
            return found - start
    return None


def _is_promising(integrand: Term, t: Term) -> bool:
    """Rule out nested functions, over which SymPy spends long to no end."""
    return all(arg.is_polynomial(t) for call in integrand.atoms(sp.Function) for arg in call.args)
