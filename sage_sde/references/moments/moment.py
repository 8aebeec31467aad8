"""The mean of an expression: by equations that close, by a normal law, or by Riccati's equations."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.calculus.accumulators import with_accumulators
from ...symbolic.equations.model import Model
from ...symbolic.expressions import display
from ...symbolic.tree import Expr
from ..algebra.changes import InfiniteMean
from ..algebra.conversion import Term, to_sage, to_sympy
from ..algebra.problem import Problem
from ..algebra.signs import relations
from ..algebra.switches import Stretch
from ..precision.careful import Careful, careful, plain
from ..precision.conditional import Override, provided
from .affine import Chart, NotAffine
from .atoms import with_atoms
from .formulas import in_sage
from .gaussian import gaussian_mean, is_gaussian
from .horizon import before_start, past_poles
from .means import by_closure
from .mixtures import of_time_integrals, since_last_reset
from .riccati import affine_mean


def moment(model: Model, expr: Expr, values: Mapping[str, Term], x0: Sequence[Expr], t0: Expr) -> Expr:
    """Return the mean of ``expr`` as a formula in the time, with its conditions."""
    search = _Search(values, t0)
    mean, extended = search.mean(model, expr, x0), with_accumulators(model, expr)
    problem = search.problem(extended.model)
    overrides = list(past_poles(problem, problem.convert(extended.expr)))
    if search.is_by_law and not model.events:  # the law is a point at the start, where its formula may be 0/0
        start = dict(zip(extended.model.index, search.start(problem, x0))) | {problem.time.name: problem.span[0]}
        with suppress(NotImplementedError, TypeError, ValueError):
            first = to_sage(to_sympy(extended.expr, {**values, **start}))
            overrides.append((model.time == to_sage(problem.span[0]), first, ""))
    overrides += search.overrides
    # A polynomial that starts at the time 0 stays an expression of Sage's own class.
    if isinstance(mean, Careful) or overrides or problem.span[0] != 0:
        overrides.insert(0, before_start(problem))
    return provided(mean, list({str(condition): condition for condition in search.conditions}.values()), overrides)


class _Search:
    """It gathers the conditions of all the means that one result is made of."""

    def __init__(self, values: Mapping[str, Term], t0: Expr) -> None:
        self._values, self._t0 = values, t0
        self.conditions, self.overrides, self.is_by_law = list[Expr](), list[Override](), False

    def problem(self, model: Model) -> Problem:
        problem = Problem(model, self._values)
        problem.span = problem.convert(self._t0), sp.oo
        return problem

    def start(self, problem: Problem, x0: Sequence[Expr]) -> list[Term]:
        return problem.start([*x0, *[SR(0)] * (len(problem.state) - len(x0))])

    def mean(self, model: Model, expr: Expr, x0: Sequence[Expr]) -> Expr:
        extended = with_accumulators(model, expr)
        try:
            return self._directly(extended.model, extended.expr, x0)
        except InfiniteMean:
            raise
        except NotImplementedError as refusal:
            for route in (of_time_integrals, since_last_reset, with_atoms):
                known, problem = len(self.conditions), self.problem(extended.model)
                with suppress(NotImplementedError):
                    found = route(model, extended, problem, x0, self._part)
                    if found is not None:
                        self.conditions += relations(problem.signs.conditions)
                        self.is_by_law = True
                        return careful(found, is_delicate=True)
                del self.conditions[known:]
            for name, meaning in extended.meanings.items():
                refusal.args = (re.sub(rf"\b{name}\b", display.text(meaning), str(refusal)),)
            raise

    def _part(self, model: Model, expr: Expr, x0: Sequence[Expr]) -> Expr:
        found = plain(self.mean(model, expr, x0))
        self.overrides.clear()  # they give the value of this part alone
        return found

    def _directly(self, model: Model, expr: Expr, x0: Sequence[Expr]) -> Expr:
        problem, provisos, overrides = self.problem(model), list[Expr](), list[Override]()
        try:
            stretches, is_delicate = by_closure(problem, expr, self.start(problem, x0)), False
        except InfiniteMean:
            raise
        except NotImplementedError as refusal:
            problem = self.problem(model)  # without the conditions of the failed attempt
            target = problem.convert(expr)
            try:
                chart = Chart(problem, expr, self.start(problem, x0))
                stretches, is_delicate = _by_law(chart, provisos, overrides), True
            except NotImplementedError as error:
                is_plain = target.is_polynomial(*problem.state) is True
                raise (refusal if is_plain or isinstance(error, NotAffine) else error) from None
        self.conditions += [*relations(problem.signs.conditions), *provisos]
        self.overrides, self.is_by_law = overrides, self.is_by_law or is_delicate
        return in_sage(stretches, problem.time, is_delicate)


def _by_law(chart: Chart, provisos: list[Expr], overrides: list[Override]) -> list[Stretch]:
    problem, target, form = chart.problem, chart.target, None
    if not target.has(*chart.variables):
        return [Stretch(*problem.span, target)]
    with suppress(NotAffine):
        form = chart.affine(y for y in chart.variables if target.has(y))
    if form is not None and is_gaussian(form):
        try:
            stretches = gaussian_mean(problem, form, target, overrides)
        except NotImplementedError as refusal:  # the variance may have no closed form
            try:
                stretches = [Stretch(*problem.span, affine_mean(chart, provisos)[1])]
            except NotImplementedError:
                raise refusal from None
    else:
        form, mean = affine_mean(chart, provisos)
        stretches = [Stretch(*problem.span, mean)]
    chart.require_free_motion(form)
    return stretches
