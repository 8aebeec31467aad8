"""Translate a question about one state that is read exactly into a likelihood of its transitions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..codegen.numpy_source import evaluate
from ..interface.answers.grid_likelihood import grid_likelihood
from ..interface.reading.preparation import Prepared
from ..simulation.likelihoods.leaps import LeapLikelihood, Leaps
from ..simulation.likelihoods.transitions import Chain, ChainLikelihood, Linearised, Scale, TransitionLikelihood
from ..symbolic.calculus.ito import in_calculus
from ..symbolic.equations.features import JUMPS, refuse_unhandled
from ..symbolic.lowering.to_graph import values_at
from ..symbolic.translation.scope import Scope
from ..symbolic.tree import Expr, substitute, symbols
from .formulas import Bench, Undone, Unsuited, degree, has_laws, holds, logarithm, mean_of, reading, undone
from .gaussian_design import Moments, in_logarithms
from .inverses import inverse_of
from .question import FLAT, STATIONARY, Question

# isort: split
from sage.functions.log import exp, log
from sage.symbolic.ring import SR


class Chained(NamedTuple):
    """The likelihood, and the maker of a quick one that gives starting values, if there is any."""

    likelihood: ChainLikelihood
    rough: Callable[[np.ndarray], Linearised] | None


def chained(question: Question, prepared: Prepared) -> Chained:
    """Return the likelihood, or raise ``NotImplementedError``."""
    model, names = question.model, question.names
    refuse_unhandled(model, "the grid likelihood", [JUMPS], advice="use method='particle'")
    if len(model.state) > 1 or len(question.observed) > 1 or has_laws(question.observed[0]):
        raise Unsuited(
            "the grid likelihood needs one state that one column reads exactly; use 'gaussian' or 'particle'"
        )
    found = undone(question.observed[0], reading(), holds(model.index), lambda part: part.is_symbol())
    inverse = None if found.inner.is_symbol() or model.jumps else inverse_of(question, question.observed[0])
    if not inverse and (not found.inner.is_symbol() or holds(question.free)(found.value)):
        raise Unsuited(
            f"the grid likelihood cannot tell the state from a reading of {question.observed[0]}; use method='gaussian'"
        )
    if model.jumps:
        return Chained(_with_leaps(question, found), None)
    chain = Chain(question.readings, inverse or _scale(question, found), _start(question))

    def rough(p: np.ndarray) -> Linearised:
        variance = Scope(model, names).program([model.diffusion.covariance.get((0, 0), SR(0))])
        return Linearised(prepared.translation.system.drift, variance, chain.transitions, p)

    def make(p: np.ndarray) -> TransitionLikelihood:
        return grid_likelihood(prepared, chain.transitions, p[: len(model.parameters)])

    return Chained(ChainLikelihood(chain, make, len(model.parameters)), rough)


def _scale(question: Question, found: Undone) -> Scale:
    program = Bench(question.model, question.names).program([found.value, log(abs(found.slope))])
    return lambda t, y: evaluate(program, t=[t], y=[y], p=question.p)


def _start(question: Question) -> float | None:
    (start,) = question.starts
    if isinstance(start, str):
        return None if start == FLAT else math.nan
    if has_laws(start) or holds(question.free)(start):
        raise Unsuited("the grid likelihood needs a known start; leave x0 out, or use method='gaussian'")
    return float(values_at([start], {**question.values, str(question.model.time): question.readings.t[0]})[0])


def _with_leaps(question: Question, found: Undone) -> ChainLikelihood:
    model, start = question.model, _start(question)
    (x,), varies = model.state, holds([*model.index, str(model.time)])
    diffusive = Moments(list(in_calculus(model, "ito").drift), {(0, 0): SR(model.diffusion.covariance.get((0, 0), 0))})
    logged, ((drift,), variances) = in_logarithms(question, diffusive)
    values = [model.new_values(jump)[0] for jump in model.jumps]
    sizes = [logarithm(_cancelled(value / x, x)) if logged else _cancelled(value - x, x) for value in values]
    rates, variance = [jump.rate for jump in model.jumps], variances[0, 0]
    is_walled = any(not end.is_infinity() for end in model.domain[0]) and not logged
    is_steady = not any(map(varies, [variance, *rates, *sizes])) and str(model.time) not in symbols(drift)
    if (
        is_walled
        or not is_steady
        or degree(drift, varies) > 1
        or variance.is_trivial_zero()
        or question.starting(STATIONARY)
    ):
        raise Unsuited(
            "with jumps, the grid likelihood needs a linear drift, a constant noise, and rates and sizes that hold "
            "neither the state nor the time, in the state or its logarithm; and no wall or stationary start"
        )
    if logged:
        found = Undone(x, log(found.value, hold=True), found.slope / found.value)
        start = start if start is None else math.log(start)
    bench, origin = Bench(model, question.names), substitute(drift, {x: SR(0)})
    square = sum(rate * mean_of(size**2) for rate, size in zip(rates, sizes))
    leaps = Leaps(
        bench.program([origin, drift.diff(x), variance, sum(rates), square]),
        bench.program([sum(rate * mean_of(exp(reading() * size)) for rate, size in zip(rates, sizes))]),
    )
    chain = Chain(question.readings, _scale(question, found), start, bool(logged))

    def make(p: np.ndarray) -> TransitionLikelihood:
        likelihood = LeapLikelihood(leaps, chain.transitions)
        likelihood.refine(p)
        return likelihood

    return ChainLikelihood(chain, make, len(question.names))


def _cancelled(expr: Expr, x: Expr) -> Expr:
    return expr.expand() if str(x) in symbols(expr) else expr
