"""What an end of an interval is like. Each question is asked alone, so a formula gets only the conditions it needs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import sympy as sp

from ...symbolic.feller.ends import End
from ...symbolic.feller.series import NoExpansion
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.region import Region
from ..algebra.signs import Signs
from ..algebra.tabulated import tangent_beside
from ..boundaries.classes import Beside, class_if_found
from ..densities.potential import potential_of


class Edge:
    """The end ``level`` of an interval that lies above it for ``inward`` 1, and holds the point of ``region``."""

    def __init__(self, problem: Problem, level: Term, inward: int, drift: Term, variance: Term, region: Region) -> None:
        self._problem, self._x, self._region = problem, problem.state[0], region
        self.level, self.inward = level, inward
        self._coefficients = self._without_tables(drift), self._without_tables(variance)

    def limit(self, term: Term) -> Term:
        """Return the limit of ``term``."""
        if self.level.is_finite:
            value = term.xreplace({self._x: self.level})
            is_hidden = any(power.base.is_zero for power in value.atoms(sp.Pow))  # as in 0^a
            if not (is_hidden or value.has(sp.nan, sp.zoo, sp.oo, -sp.oo)) and self._region.value(value) is not sp.nan:
                return value
        smooth = self._without_tables(term)
        return self._problem.signs.settle(lambda signs: self._beside(signs).limit(smooth))

    @cached_property
    def is_reached(self) -> bool:
        """Whether paths arrive in a finite time, other than by an explosion."""
        return self.level.is_finite and self._ask(lambda signs: self._class(signs) in ("regular", "exit"))

    @cached_property
    def can_be_left(self) -> bool:
        """Whether paths can start here."""
        return self.level.is_finite and self._ask(lambda signs: self._class(signs) in ("regular", "entrance"))

    @cached_property
    def attracts(self) -> bool:
        """Whether the scale density is integrable, so that paths may tend to this end."""
        return self._ask(lambda signs: self._is_integrable(signs, of_scale=True))

    @cached_property
    def has_finite_speed(self) -> bool:
        """Whether the speed density is integrable."""
        return self._ask(lambda signs: self._is_integrable(signs, of_scale=False))

    @cached_property
    def is_mild(self) -> bool:
        """Whether the scale density has a limit that is not zero, and the end is regular."""

        def is_so(end: End) -> bool:
            return end.is_ordinary() or (end.has_bounded_push() and not end.has_no_local_time())

        return self.is_reached and self._ask(lambda signs: is_so(self._end(signs)))

    @cached_property
    def push(self) -> int:
        """The sign of the drift on the end itself; positive if it points inward."""

        def sign(end: End) -> int:
            return 1 if end.always_pushes_in() else 0 if end.never_pushes_out() else -1

        return self._ask(lambda signs: sign(self._end(signs)))

    @cached_property
    def is_still(self) -> bool:
        """Whether the noise vanishes."""
        return self._ask(lambda signs: self._end(signs).is_still())

    def _ask(self, question: Callable[[Signs], Any]) -> Any:
        def answer(signs: Signs) -> Any:
            """A case of the parameters that has no answer is one that the conditions must rule out."""
            try:
                return question(signs)
            except NoExpansion:
                raise NotImplementedError(
                    f"Feller's class of {self._x} = {self.level} was not found: the drift and the variance must behave "
                    "like powers, logarithms and exponentials there. Move the end of domain= away from it"
                ) from None

        return self._problem.signs.settle(answer)

    def _beside(self, signs: Signs) -> Beside:
        return Beside(self._problem, 0, self.level, self.inward, signs)

    def _end(self, signs: Signs) -> End:
        return self._beside(signs).end(self._coefficients)

    def _without_tables(self, term: Term) -> Term:
        return tangent_beside(term, self._x, self.level, self.inward, self.limit)

    def _class(self, signs: Signs) -> str:
        if (found := class_if_found(self._problem, self.level, self.inward, signs, self._coefficients)) is None:
            raise NoExpansion
        return found

    def _is_integrable(self, signs: Signs, of_scale: bool) -> bool:
        with suppress(NoExpansion):
            return (End.has_finite_scale if of_scale else End.has_finite_speed)(self._end(signs))
        with suppress(NoExpansion):
            if (kind := self._class(signs)) != "natural":
                return kind != ("entrance" if of_scale else "exit")
        drift, variance = self._coefficients
        potential = potential_of([2 * drift / variance], [self._x], self._region)  # it has a sign where waves have none
        return self._beside(signs).is_integrable(-potential if of_scale else potential - sp.log(variance))
