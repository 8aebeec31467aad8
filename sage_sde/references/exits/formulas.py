"""The stretches of a piece in closed form. Each integral is looked for only when it is needed."""

from __future__ import annotations

from functools import cached_property

import sympy as sp

from ...symbolic.feller.series import NoExpansion
from ..algebra.conversion import Term
from ..algebra.rearranging import ROUGH, antiderivatives, factored, terms_in
from ..algebra.signs import POSITIVE
from ..algebra.tabulated import Table
from ..densities.potential import exponential_of, may_jump
from .pieces import Piece


class NoFormula(Exception):
    """An integral has no closed form that is known here."""


class Formulas:
    """The integrals of the pieces of one line."""

    def __init__(self) -> None:
        self._densities: dict[Piece, _Densities] = {}

    def number(self, term: Term) -> Term:
        """Return a constant as it is."""
        return term

    def segment(self, piece: Piece, start: Term, side: int) -> _Stretch:
        """Return the stretch from ``start`` to an end of its piece."""
        return _Stretch(self._densities.setdefault(piece, _Densities(piece)), start, side)


class _Densities:
    """The densities s and m of a piece, and their antiderivatives."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece

    @cached_property
    def s(self) -> Term:
        piece = self.piece
        return exponential_of(-self.antiderivative(factored(2 * piece.drift / piece.variance)), [piece.x])

    @cached_property
    def m(self) -> Term:
        return 2 / (factored(self.piece.variance) * self.s)

    @cached_property
    def scale(self) -> Term:
        return self.antiderivative(self.s)

    @cached_property
    def speed(self) -> Term:
        return self.antiderivative(self.m)

    def antiderivative(self, term: Term) -> Term:
        x = self.piece.x
        if term.has(Table) or any(call.has(x) for call in term.atoms(*ROUGH)):
            raise NoFormula(term)
        parts = terms_in(_merged(term), [x]).items()
        return sp.Add(*(c * self._of_product(_merged(product)) for product, c in parts))

    def _of_product(self, product: Term) -> Term:
        x = self.piece.x
        base, power = product.as_base_exp()
        if not power.has(x) and not power.is_Integer and not base.diff(x).has(x) and base.has(x):
            return base ** factored(power + 1) / (base.diff(x) * factored(power + 1))
        if isinstance(product, sp.exp) and power.is_polynomial(x) and sp.degree(power, x) == 2:
            return self._gaussian(*sp.Poly(power, x).all_coeffs())
        if power == -2 and isinstance(base, (sp.cosh, sp.sinh)) and not (rate := base.args[0].diff(x)).has(x):
            return (sp.tanh(base.args[0]) if isinstance(base, sp.cosh) else -1 / sp.tanh(base.args[0])) / rate
        if not _is_hopeless(product, x):
            signs = self.piece.problem.signs
            known = {p: sp.Dummy(positive=True) for p in product.free_symbols - {x} if signs.possible(p) == POSITIVE}
            back = {holder: p for p, holder in known.items()}
            for found in antiderivatives(product.xreplace(known), x, self.piece.region.at(back), thorough=False):
                if not may_jump(found, x):
                    return found.xreplace(back)
        raise NoFormula(product)

    def _gaussian(self, a: Term, b: Term, c: Term) -> Term:
        """Integrate exp(a x^2 + b x + c)."""
        sign = 1 if self.piece.problem.signs.is_positive(a) else -1
        root, error_function = sp.sqrt(factored(sign * a)), sp.erfi if sign > 0 else sp.erf
        height = sp.exp(factored(c - b**2 / (4 * a)))
        return height * sp.sqrt(sp.pi) * error_function(root * (self.piece.x + factored(b / (2 * a)))) / (2 * root)


def _merged(term: Term) -> Term:
    """Join the powers of each base, so that exponents that cancel do."""
    return sp.powsimp(term).replace(sp.Pow, lambda base, exponent: base ** factored(exponent))


def _is_hopeless(product: Term, x: Term) -> bool:
    """Spot what leads to higher functions, on which SymPy would spend seconds before it gave up."""
    factors = [factor for factor in sp.Mul.make_args(product) if factor.has(x)]
    if any(call.has(x) for call in product.atoms(sp.erf, sp.erfi)):
        return len(factors) > 1
    for factor in factors:
        if factor.is_Pow and not factor.exp.has(x) and not (2 * factor.exp).is_Integer:
            rest, slope = product / factor, factor.base.diff(x)
            return factored(rest / slope).has(x) and (slope.has(x) or not rest.is_polynomial(x))
    exponents = [factor.args[0] for factor in factors if isinstance(factor, sp.exp)]
    rest = sp.Mul(*(factor for factor in factors if not isinstance(factor, sp.exp)))
    if not exponents:
        return False
    slope = sp.Add(*exponents).diff(x)
    is_elementary = not factored(rest / slope).has(x) or (not slope.has(x) and rest.is_polynomial(x))
    return not is_elementary and not (rest == 1 and sp.Add(*exponents).has(sp.sqrt(x)))


class _Stretch:
    """The fields of a ``Segment`` that a row of stretches reads."""

    def __init__(self, densities: _Densities, start: Term, side: int) -> None:
        self._of, self._piece, self._start, self._side = densities, densities.piece, start, side

    def _at_end(self, term: Term, side: int) -> Term:
        try:
            value = self._piece.edges[side].limit(term)
        except NoExpansion:
            raise NoFormula(term) from None
        if value.has(sp.oo, -sp.oo, sp.zoo, sp.nan):
            raise NoFormula(term)
        return value

    def _near(self, term: Term) -> Term:
        if self._start == self._piece.ends[1 - self._side]:
            return self._at_end(term, 1 - self._side)
        return term.xreplace({self._piece.x: self._start})

    def _far(self, term: Term) -> Term:
        return self._at_end(term, self._side)

    def _across(self, antiderivative: Term) -> Term:
        return (2 * self._side - 1) * (self._far(antiderivative) - self._near(antiderivative))

    @cached_property
    def ratio(self) -> Term:
        return self._far(self._of.s) / self._near(self._of.s)

    @cached_property
    def scale(self) -> Term:
        return self._across(self._of.scale) / self._near(self._of.s)

    @cached_property
    def speed(self) -> Term:
        return self._across(self._of.speed) * self._near(self._of.s)

    @cached_property
    def far_speed(self) -> Term:
        return self._across(self._of.speed) * self._far(self._of.s)

    @cached_property
    def time(self) -> Term:
        left = (2 * self._side - 1) * (self._far(self._of.scale) - self._of.scale)
        return self._across(self._of.antiderivative(self._of.m * left))
