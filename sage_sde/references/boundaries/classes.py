"""Feller's classes of the ends of a state's range, with exact numbers and symbolic parameters."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import sympy as sp
from sympy.core.function import AppliedUndef, PoleError

from ...symbolic.feller.ends import End, position
from ...symbolic.feller.expansion import LOGARITHM, Expansion, Formula
from ...symbolic.feller.series import NoExpansion, Order, Series
from ..algebra.coefficients import Terms, formulas
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..algebra.signs import NONZERO, POSITIVE, SETTLE, Depends, Signs
from .by_limits import class_by_limits

_SPECIAL_TERMS = 3


class Beside(Expansion):
    """
    The neighbourhood of an end ``level`` of state ``i``, which lies above it for ``inward`` 1.

    The questions that parameters raise go to ``signs``. Answers hold for all values of the other states and all
    times of the problem's span: at each generic point, or else uniformly. A function of the time alone counts as
    finite, as every formula ends at the first pole in time.
    """

    def __init__(
        self, problem: Problem, i: int, level: Term, inward: int, signs: Signs, is_generic: bool = True
    ) -> None:
        others = {y: ends for j, (y, ends) in enumerate(zip(problem.state, problem.bounds)) if j != i}
        super().__init__(Terms(signs, others | {problem.time: problem.span}, is_generic), self._of_leaf)
        self._x, self._level, self._inward, self._u = problem.state[i], level, inward, sp.Dummy(positive=True)
        self._coefficients = problem.drift[i], problem.covariance[i, i]
        self._formula = formulas([self._x, self._u, *(() if is_generic else others)])

    def _of_leaf(self, term: Term) -> Series:
        if term == self._x:
            return position(self, None if self._level.is_infinite else self._level, self._inward)
        if term.has(sp.nan, sp.zoo, sp.I, sp.oo, -sp.oo):
            raise NoExpansion
        return self.ratio(1, order=Order(1)) if term == self._u else self.term(term)

    def special(self, formula: Formula, args: Sequence[Series]) -> Series:
        """Ask SymPy for the series of a special function."""
        term, u = formula.content, self._u
        if not term.has(self._x) or term.has(u, AppliedUndef, sp.Derivative):
            raise NoExpansion
        place = -self._inward / u if self._level.is_infinite else self._level + self._inward * u
        try:
            found = sp.series(term.xreplace({self._x: place}), u, 0, _SPECIAL_TERMS)
        except (NotImplementedError, PoleError, ValueError, TypeError):
            raise NoExpansion from None
        rests = {order: sp.Dummy() for order in found.atoms(sp.Order)}
        found = found.xreplace(rests)
        parts = [found.diff(rest) * order.expr for order, rest in rests.items()]
        known = self.series(found.xreplace(dict.fromkeys(rests.values(), 0)))
        return self.add(known, *(Series((), self.series(part).size) for part in parts))

    def series(self, term: Term) -> Series:
        """Return the series of ``term`` in the distance to the end."""
        return self(self._formula(sp.S(term)))

    def end(self, coefficients: tuple[Term, Term] | None = None) -> End:
        """Return the end, for the state's own Ito drift and variance, or for another such pair."""
        drift, variance = map(self.series, coefficients or self._coefficients)
        return End(self, drift, variance, self._inward, not self._level.is_infinite)

    def limit(self, term: Term) -> Term:
        """Return the limit of ``term``, which may be infinite."""
        large, level, _ = self.split(self.series(term))
        if not large.terms:
            return level
        if not (sign := self.sign(large)):
            raise NoExpansion
        return sign * sp.oo

    def is_integrable(self, logarithm: Term) -> bool:
        """Tell whether the exponential of ``logarithm`` is integrable, by its terms that grow."""
        measure = self.ratio(1 if self._level.is_infinite else -1, order=LOGARITHM)
        sign = self.sign(Series(self.split(self.add(self.series(logarithm), measure))[0].terms))
        if sign is None:
            raise NoExpansion
        return sign < 0


def boundary_types(problem: Problem) -> tuple[str, str]:
    """Return the classes of the low and the high end of a model's only state."""
    if len(problem.state) > 1:
        raise NotImplementedError(
            f"Feller's classes are defined for one state, but the model has {len(problem.state)}; "
            "build an SDE of the one state, with parameters in place of the others"
        )
    problem.span = -sp.oo, sp.oo
    signs = problem.signs.guided_by(None)
    # A model whose noise is switched off is not what a symbol for its strength stands for.
    strength = factored(problem.covariance[0, 0]).as_independent(*problem.state, problem.time, as_Add=False)[0]
    signs.learn(strength, NONZERO)
    if (radicand := strength_under_root(problem)) is not None:
        signs.learn(radicand, POSITIVE)
    low, high = (_class_of_end(problem, level, inward, signs) for level, inward in zip(problem.bounds[0], (1, -1)))
    return low, high


def strength_under_root(problem: Problem) -> Term | None:
    """Return the factor of one state's variance that holds parameters alone, if real noise needs it to be positive."""
    x, signs = problem.state[0], problem.signs.guided_by(None)
    strength, shape = factored(problem.covariance[0, 0]).as_independent(x, problem.time, as_Add=False)
    if strength.free_symbols and not strength.is_nonnegative:
        for side in (1, -1):
            with suppress(NotImplementedError):
                if signs.settle(partial(problem.is_above_zero, side * shape, {}, strictly=False)):
                    return side * strength
    return None


def _class_of_end(problem: Problem, level: Term, inward: int, signs: Signs) -> str:
    place = f"{problem.state[0]} = {level}"
    try:
        found = signs.settle(partial(class_if_found, problem, level, inward))
    except Depends as doubt:
        names = sorted({case.answer for case in doubt.cases} - {None})
        listed = "; ".join(f"{name!r} if {doubt.when(name)}" for name in names)
        raise NotImplementedError(f"the class of {place} depends on the parameters: {listed}. So {SETTLE}") from None
    if found is None:
        raise NotImplementedError(
            f"the class of {place} was not found: the drift and the variance must be real there, and behave like "
            "powers, logarithms and exponentials, in the same way at all times. Does the model need a domain=?"
        )
    return found


def class_if_found(
    problem: Problem, level: Term, inward: int, signs: Signs, coefficients: tuple[Term, Term] | None = None
) -> str | None:
    """Return Feller's class of an end, for the model's own Ito drift and variance or for another such pair."""
    coefficients = coefficients or (problem.drift[0], problem.covariance[0, 0])
    with suppress(NoExpansion):
        near = Beside(problem, 0, level, inward, signs)
        end = near.end(coefficients)
        return None if near.sign(end.variance) == -1 else end.feller_class()
    with suppress(NoExpansion):
        return class_by_limits(problem.state[0], level, inward, *coefficients)
    return None
