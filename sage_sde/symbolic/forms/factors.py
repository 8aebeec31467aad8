"""Decide, for given parameters and starts, which states QE takes as square-root processes, and whether it serves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from sage.symbolic.ring import SR

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...schemes.square_roots import SquareRoots
from ..calculus.ito import in_calculus
from ..equations.model import Model
from ..expressions.functionals import SIDES
from ..lowering.to_graph import values_at
from ..translation.scope import Scope
from ..translation.singularities import Singularity, singularities
from ..tree import Expr, name_of, parts, subexpressions
from .algebra import Misfit
from .driven import square_roots_form
from .roots import SquareRoot, root_level, square_root

_KEPT, _TIMES, _MOST_REASONS = 32, 65, 3

#: Within this share of variance times step from a wall, QE gets the law wrong: it has an atom in place of a peak.
BLURRED = 0.02


class Found(NamedTuple):
    """A factor, the ``level`` of its wall, whether paths can reach that, and its ``variance`` per unit of distance."""

    state: int
    side: int
    level: float
    is_reached: bool
    variance: float


class Factors:
    """The square-root processes of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._read, self._form = lru_cache(None)(self._read_state), lru_cache(_KEPT)(self._build)

    @cached_property
    def _ito(self) -> Model:
        try:
            return in_calculus(self._model, "ito")
        except NotImplementedError as error:
            raise Misfit(str(error)) from None

    @cached_property
    def are_possible(self) -> bool:
        """A cheap test that nearly all other models fail."""
        model, diffusion = self._model, self._model.diffusion
        if diffusion.form == "matrix" and not singularities(model, diffusion.given.values(), below=1):
            return False
        return any({*model.states_in(f)} <= {r} for r, f in enumerate(model.drift))

    def _read_state(self, r: int, side: int) -> tuple[SquareRoot, Program] | str:
        """Return the process, and the program of its numbers and of the declared bound; or why there is none."""
        try:
            root = square_root(self._ito, r, side, root_level(self._ito, r))
        except Misfit as reason:
            return str(reason)
        bound, level = self._model.domain[r][side > 0], root.distance.level
        exprs = [level, level if bound.is_infinity() else bound, root.inflow, root.variance]
        return root, Scope(self._model, list(self._model.parameters)).program(exprs)

    def _found(self, r: int, side: int, p: np.ndarray, x0: np.ndarray, times: np.ndarray) -> Found:
        if isinstance(read := self._read(r, side), str):
            raise Misfit(read)
        with np.errstate(all="ignore"):
            level, bound, inflow, variance = evaluate(read[1], t=[times], p=p)
        x, inset = self._model.state[r], side * (level - bound)
        if not (np.all(side * (level - x0[:, r]) >= 0) and np.all(variance >= 0)):
            raise Misfit(f"the variance of {x} is not positive on the side of {level:g} where it starts")
        if not np.all(inflow >= 0):
            raise Misfit(f"the drift of {x} points out of its range at {level:g}")
        if inset > 1e-15 * abs(level):
            raise Misfit(f"{x} has a wall at {bound:g}, before its variance vanishes at {level:g}")
        is_reached = bool(np.any(2 * inflow < variance))
        if is_reached and inset >= -1e-15 * abs(level) and self._model.boundary[r][side > 0] == "absorb":
            raise Misfit(f"{x} is absorbed at {level:g}, and QE does not tell when a path first gets there")
        return Found(r, side, float(level), is_reached, float(np.max(variance)))

    def find(self, p: np.ndarray, x0: np.ndarray, interval: tuple[float, float]) -> list[Found]:
        """Return uncorrelated factors, by preference those that reach their walls; or raise ``Misfit``."""
        times, found = np.linspace(*interval, _TIMES), []
        reasons: dict[int, str] = {}
        for r in range(len(self._model.state)):
            for side in (-1, 1):
                try:
                    found.append(self._found(r, side, p, x0, times))
                    break
                except Misfit as reason:
                    if r not in reasons or "not positive on the side" in reasons[r]:
                        reasons[r] = str(reason)
        if not found:
            raise Misfit("; ".join(list(reasons.values())[:_MOST_REASONS]))
        kept: list[Found] = []
        for each in sorted(found, key=lambda each: not each.is_reached):
            if not any((each.state, other.state) in self._ito.diffusion.covariance for other in kept):
                kept.append(each)
        return sorted(kept)

    def form(self, found: Sequence[Found]) -> SquareRoots:
        """Return what the method steps by, or raise ``Misfit``."""
        return self._form(tuple(each[:2] for each in found))

    def _build(self, walls: tuple[tuple[int, int], ...]) -> SquareRoots:
        return square_roots_form(
            self._ito, [read[0] for wall in walls if not isinstance(read := self._read(*wall), str)]
        )

    @cached_property
    def _singularities(self) -> list[Singularity]:
        return singularities(self._model, [*self._model.drift, *self._model.diffusion.expressions()], below=1)

    def are_all_that_is_singular(self, found: Sequence[Found]) -> bool:
        """Tell whether no other state stands under a root, in a pole or in a switch."""
        own = {each.state for each in found}
        return all({*self._model.states_in(each.level)} <= own for each in self._singularities)

    def require_unmisled(
        self, found: Sequence[Found], exprs: Sequence[Expr], point: Mapping[str, float], h: float
    ) -> None:
        """
        Raise ``Misfit`` if a coefficient or an expression makes much of the paths that steps of ``h`` put on a wall.

        ``point`` holds typical values of all variables.
        """
        model = self._model
        exprs = [*exprs, *(expr for firing in model.firings for expr in firing._expressions())]
        singular = [*self._singularities, *singularities(model, exprs, below=1e-9)]
        singular += [Singularity(event._level, SR(0)) for event in model.events if not event._times]
        extremes = [parts(node)[0] for node in subexpressions(*exprs) if SIDES.get(name_of(node))]
        for r, _, level, is_reached, variance in found:
            x, beside = model.state[r], level + BLURRED * variance * h * np.array([-1, 0, 1])
            if any(r in model.states_in(expr) for expr in extremes):
                raise Misfit(f"its steps tell nothing of the extremes of {x} between grid points")
            for each in singular if is_reached else ():
                if r in model.states_in(each.level) and _is_among(each, {**point, str(x): beside}):
                    raise Misfit(
                        f"it puts many paths at exactly {x} = {level:g}, and a coefficient or an expression has a "
                        "pole, a logarithm or a jump there, or nearer than a step resolves"
                    )


def _is_among(singularity: Singularity, points: Mapping[str, Any]) -> bool:
    """Tell whether it is worse than a root, and lies among the points."""
    if singularity.power.is_numeric() and float(singularity.power) > 0:
        return False
    try:
        levels, power = values_at(singularity, points)
    except (KeyError, ValueError):  # it holds a functional of the path
        return False
    return bool(np.min(levels) <= 0 <= np.max(levels) and np.all(power <= 0))
