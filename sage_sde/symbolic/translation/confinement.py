"""
Find the domain that a model implies, though it declares none.

Noise such as sqrt(|x|) is real on both sides of 0, but if the drift at 0 does not point across, paths keep to their
side. Steps would overshoot, and wander off on the other; a clamp brings them back.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from sage.symbolic.ring import SR

from ..calculus.derivative import derivative
from ..equations.model import Model
from ..feller.ends import End
from ..feller.walls import Walls
from ..lowering.to_graph import values_at
from ..tree import Expr, name_of, parts, subexpressions, substitute, symbols
from .singularities import singularities


class _Trial(Walls):
    def is_never_crossed(
        self, state: int, side: int, values: Mapping[str, float], interval: tuple[float, float]
    ) -> bool:
        def question(end: End) -> bool:
            return end.has_no_local_time() and end.never_pushes_out()

        return bool(self._answer(question, state, side, values, interval))


class Confinement:
    """The zeros of a model's noise at which a clamp may stand."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._trial = cache(lambda n, side: _Trial(self.clamped(((n, side),))))

    @cached_property
    def _zeros(self) -> list[tuple[int, Expr]]:
        """Each state and value of it at which an absolute value under a root vanishes."""
        roots = singularities(self._model, self._model.diffusion.expressions(), below=1)
        inside = [parts(node)[0] for node in subexpressions(*(root.level for root in roots)) if name_of(node) == "abs"]
        moved = {r for firing in self._model.firings for r in self._model.new_values(firing)}  # an update may cross
        return [zero for expr in inside for zero in self._linear_zeros(expr) if zero[0] not in moved]

    def _linear_zeros(self, expr: Expr) -> Iterator[tuple[int, Expr]]:
        model = self._model
        for factor in parts(expr) if name_of(expr) == "mul" else [expr]:
            if len(states := model.states_in(factor)) == 1 and str(model.time) not in symbols(factor):
                variable = model.state[states[0]]
                if not model.states_in(slope := derivative(factor, variable)) and not slope.is_trivial_zero():
                    yield states[0], -substitute(factor, {variable: SR(0)}) / slope

    def clamps(
        self, values: Mapping[str, float], x0: np.ndarray, interval: tuple[float, float]
    ) -> tuple[tuple[int, int], ...]:
        """Return the zeros that paths from ``x0`` never cross: the position of each, and its side of the paths."""
        found: dict[tuple[int, int], tuple[float, int]] = {}
        levels = values_at([place for _, place in self._zeros], values) if self._zeros else []
        for n, ((r, _), level) in enumerate(zip(self._zeros, levels)):
            for side in (-1, 1):
                is_open = self._model.domain[r][side > 0].is_infinity() and np.all(side * (level - x0[:, r]) >= 0)
                if is_open and self._trial(n, side).is_never_crossed(r, side, values, interval):
                    found[r, side] = min(found.get((r, side), (np.inf, n)), (side * level, n))
                    break
        return tuple((n, side) for (_, side), (_, n) in found.items())

    def clamped(self, clamps: tuple[tuple[int, int], ...]) -> Model:
        """Return the model with those clamps."""
        domain, boundary = list(self._model.domain), list(self._model.boundary)
        for n, side in clamps:
            r, place = self._zeros[n]
            domain[r] = (place, domain[r][1]) if side < 0 else (domain[r][0], place)
            boundary[r] = ("clamp", boundary[r][1]) if side < 0 else (boundary[r][0], "clamp")
        model = replace(self._model, domain=tuple(domain), boundary=tuple(boundary))
        vars(model)["index"] = self._model.index  # each zero is tried on a model of its own
        return model
