"""What a simulation needs to know of its walls, for numbers as parameters. It uses neither SymPy nor Maxima."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from sage.functions.min_max import max_symbolic

from ..calculus.ito import ito_correction
from ..equations.model import Model
from ..lowering.tabulated import table_of
from ..tree import Expr, Fold, name_of
from .ends import End, position
from .expansion import Expansion, Formula
from .ranges import Ranges, finite
from .series import NoExpansion, Series

_MOST_REMEMBERED = 20_000
_ALL_TIME = -math.inf, math.inf


class _Local(NamedTuple):
    """The Ito drift and the variance of one state, and the names of the parameters that its walls depend on."""

    drift: Formula
    variance: Formula
    parameters: tuple[str, ...]


class Walls:
    """The finite walls of a model. ``side`` is -1 for the low wall of a state, and 1 for the high one."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._time = str(model.time)
        self._formula: Fold[Formula] = Fold(_as_formula)
        self._locals: dict[int, _Local | None] = {}
        self._bounds: dict[int, tuple[Formula, ...]] = {}
        self._answers: dict[tuple[Any, ...], Any] = {}

    def is_out_of_reach(
        self, state: int, side: int, values: Mapping[str, float], interval: tuple[float, float]
    ) -> bool:
        """Tell whether paths that start inside are proved never to touch the wall during ``interval``."""
        return bool(self._answer(End.is_out_of_reach, state, side, values, (min(interval), max(interval))))

    def orders(self, state: int, side: int, values: Mapping[str, float]) -> tuple[float, float] | None:
        """
        Return the powers of the distance to the wall that the Ito drift and the variance behave like.

        The other states and the time are generic. Factors of a logarithm are left out. The power is infinite for
        zero and for what vanishes faster than any power. ``None`` means that no expansion was found.
        """
        return self._answer(_powers, state, side, values, None)

    def _answer(
        self,
        question: Callable[[End], Any],
        state: int,
        side: int,
        values: Mapping[str, float],
        interval: tuple[float, float] | None,
    ) -> Any:
        if state not in self._locals:
            self._locals[state] = self._local(state)
        if (local := self._locals[state]) is None:
            return None
        key = state, side, interval, *[values.get(name) for name in local.parameters]
        if key not in self._answers:
            if len(self._answers) > _MOST_REMEMBERED:
                self._answers.clear()
            try:
                self._answers[key] = question(self._end(local, state, side, values, interval))
            except (NoExpansion, ArithmeticError, ValueError, RecursionError):
                self._answers[key] = None
        return self._answers[key]

    def _end(
        self, local: _Local, state: int, side: int, values: Mapping[str, float], interval: tuple[float, float] | None
    ) -> End:
        numbers, index = Ranges(is_generic=interval is None), self._model.index
        variables: dict[str, Series] = {}

        def bound(formula: Formula) -> float:
            return formula.content if isinstance(formula.content, float) else expand.constant(expand(formula))

        def variable(name: str) -> Series:
            if name == self._time:
                return expand.term(numbers.between(*(interval or _ALL_TIME)))
            if name not in index:
                return leaf(float(values.get(name, math.nan)))
            if index[name] == state:
                return position(expand, expand.constant(expand(self._bounds_of(state)[side > 0])), -side)
            return expand.term(numbers.between(*map(bound, self._bounds_of(index[name]))))

        def leaf(content: float | str) -> Series:
            if isinstance(content, float):
                return expand.term(finite(content))
            if content not in variables:
                variables[content] = variable(content)
            return variables[content]

        expand = Expansion(numbers, leaf)
        return End(expand, expand(local.drift), expand(local.variance), -side, is_finite=True)

    def _bounds_of(self, state: int) -> tuple[Formula, ...]:
        if state not in self._bounds:
            self._bounds[state] = tuple(map(self._formula, self._model.domain[state]))
        return self._bounds[state]

    def _local(self, state: int) -> _Local | None:
        if self._drift is None:
            return None
        drift, variance = self._formula(self._drift[state]), self._formula(self._variance(state))
        index, names = self._model.index, _names(drift, variance)
        bounds = [bound for name in names if name in index for bound in self._bounds_of(index[name])]
        names |= _names(*bounds, *self._bounds_of(state))
        return _Local(drift, variance, tuple(name for name in names if name not in index and name != self._time))

    @cached_property
    def _drift(self) -> tuple[Expr, ...] | None:
        """The Ito drift, unless the noise of a Stratonovich model has no derivative."""
        model = self._model
        if model.calculus == "ito":
            return model.drift
        try:
            return tuple(f + correction for f, correction in zip(model.drift, ito_correction(model)))
        except NotImplementedError:
            return None

    def _variance(self, state: int) -> Expr:
        """Return one entry of G G^T; the whole matrix would cost far more."""
        diffusion, row = self._model.diffusion, self._model.diffusion.given_rows.get(state, {})
        if diffusion.form == "covariance":
            terms = [row[state]] if state in row else []
        elif diffusion.rates:
            terms = [change**2 * max_symbolic(diffusion.rates[k], 0, hold=True) for k, change in row.items()]
        else:
            links = diffusion.correlation or {}
            terms = [entry**2 for entry in row.values()]
            terms += [2 * row[k] * row[j] * links[k, j] for k in row if links for j in row if j < k and (k, j) in links]
        return sum(terms, self._model.time.parent().zero())


def _as_formula(node: Expr, args: list[Formula]) -> Formula:
    """A leaf holds the name of a variable, or a number."""
    name = name_of(node)
    if name == "symbol":
        return Formula("leaf", content=str(node))
    if table := table_of(node):
        return Formula("interpolant", args, table.spline)
    if name != "constant":
        return Formula(name, args)
    try:
        return Formula("leaf", content=float(node))
    except (TypeError, ValueError):
        return Formula("leaf", content=math.nan)


def _names(*formulas: Formula) -> set[str]:
    seen, pending = set(formulas), list(formulas)
    while pending:
        new = set(pending.pop().args) - seen
        seen |= new
        pending += new
    return {formula.content for formula in seen if isinstance(formula.content, str)}


def _powers(end: End) -> tuple[float, float]:
    def power(series: Series) -> float:
        series = end.arithmetic.trimmed(series)
        if not series.terms:
            if series.rest is not None:
                raise NoExpansion
            return math.inf
        order = series.terms[0][0]
        flatness = end.arithmetic.smallness(order._replace(power=0, logs=0))
        return flatness * math.inf if flatness else round(float(order.power), 12)

    return power(end.push), power(end.variance)
