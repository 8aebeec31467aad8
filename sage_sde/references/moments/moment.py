"""The mean of an expression: by equations that close, by a normal law, or by Riccati's equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.calculus.accumulators import with_accumulators
from ...symbolic.equations.model import Model
from ...symbolic.tree import Expr
from ..algebra.changes import InfiniteMean
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.signs import relations
from ..algebra.switches import Stretch
from ..precision.conditional import provided
from .affine import Chart, NotAffine
from .formulas import in_sage
from .gaussian import gaussian_mean, is_gaussian
from .means import by_closure
from .riccati import affine_mean


def moment(model: Model, expr: Expr, values: Mapping[str, Term], x0: Sequence[Expr], t0: Expr) -> Expr:
    """Return the mean of ``expr`` as a formula in the time, with its conditions."""
    model, expr, added = with_accumulators(model, expr)

    def prepared() -> tuple[Problem, list[Term]]:
        problem = Problem(model, values)
        problem.span = problem.convert(t0), sp.oo
        return problem, problem.start([*x0, *[SR(0)] * len(added)])

    (problem, start), provisos = prepared(), list[Expr]()
    try:
        stretches, is_delicate = by_closure(problem, expr, start), False
    except InfiniteMean:
        raise
    except NotImplementedError as refusal:
        problem, start = prepared()  # without the conditions of the failed attempt
        target = problem.convert(expr)
        try:
            stretches, is_delicate = _by_law(Chart(problem, expr, start), provisos), True
        except NotImplementedError as error:
            is_plain = target.is_polynomial(*problem.state) is True
            raise (refusal if is_plain or isinstance(error, NotAffine) else error) from None
    return provided(in_sage(stretches, problem.time, is_delicate), [*relations(problem.signs.conditions), *provisos])


def _by_law(chart: Chart, provisos: list[Expr]) -> list[Stretch]:
    problem, target, form = chart.problem, chart.target, None
    if not target.has(*chart.variables):
        return [Stretch(*problem.span, target)]
    with suppress(NotAffine):
        form = chart.affine(y for y in chart.variables if target.has(y))
    if form is not None and is_gaussian(form):
        try:
            stretches = gaussian_mean(problem, form, target)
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
