"""Translate a question into the programs and the runs of the particle filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from ..codegen.arithmetic import floor, isnan, where
from ..codegen.graph import Value, apply
from ..codegen.program import Program
from ..interface.plans.planning import plan
from ..interface.reading.preparation import Prepared
from ..interface.reading.request import Execution, Request
from ..simulation.engines.run import Run
from ..simulation.grids.grid import make_grid
from ..simulation.likelihoods.particles import Planner, Sensors
from ..simulation.stepping.boundaries import clamped
from ..symbolic.equations.model import Model
from ..symbolic.randomness.families import Choice, Law, Normal
from ..symbolic.randomness.variables import as_random, is_random, random_variables, tagged_variable
from ..symbolic.translation.scope import Scope
from ..symbolic.tree import Expr, substitute
from .formulas import (
    Bench,
    Undone,
    Unstarted,
    Unsuited,
    covariance_of,
    degree,
    has_laws,
    holds,
    is_stepwise,
    mean_of,
    reading,
    undone,
)
from .gaussian_design import is_normal, normal_scale
from .question import FLAT, STATIONARY, Question, kept_by_form

# isort: split
from sage.functions.other import sqrt
from sage.symbolic.ring import SR

#: A reading of a whole number may be off by this share, through rounding.
_ROUNDING = 1e-12


@kept_by_form
def sensors_of(question: Question) -> Sensors:
    """Return the programs. States that are to be stationary set out from the bank ``x``."""
    model, names, flat = question.model, question.names, question.starting(FLAT)
    densities = tuple(map(partial(density_of, model, names), question.observed, question.data.columns))
    draws = tuple(Bench(model, names).program([expr]) for expr in question.observed)
    sources = {r: source for r in flat if (source := _source_of(question, r))}
    if unknown := [r for r in flat if r not in sources]:
        raise Unstarted(unknown, 0)
    given = [x if isinstance(start, str) else start for x, start in zip(model.state, question.starts)]
    drawn = Bench(model, names, len(draws)).program(sources[r][1] if r in flat else own for r, own in enumerate(given))
    scope = Scope(model, names)
    values = drawn.replay(lambda line: scope.graph.input(line.data[0], line.data[1], line.kind))
    start = Program.of(own if r in flat else values[r] for r, own in enumerate(clamped(values, scope.levels)))
    return Sensors(densities, draws, start, tuple(k for k, _ in sources.values()), question.starting(STATIONARY))


def require_first_readings(question: Question, sensors: Sensors) -> None:
    """Refuse a series that lacks the reading from which a flat state is drawn."""
    _, values, is_first = question.readings
    is_blank = np.isnan(values)
    is_idle = np.append(is_first[1:], True) & is_blank.all(axis=1)
    for r, k in zip(question.starting(FLAT), sensors.spent):
        for row in np.flatnonzero(is_first & is_blank[:, k] & ~is_idle)[:1]:
            raise Unstarted([r], int(row))


def _source_of(question: Question, r: int) -> tuple[int, Expr] | None:
    """Return a column that tells where a state is with nothing else known, and the law of the state given its entry."""
    model = question.model
    is_own = holds([str(model.state[r])])
    for k, expr in sorted(enumerate(question.observed), key=lambda pair: has_laws(pair[1])):
        if model.states_in(expr) == [r] and is_normal((scaled := normal_scale(model, expr)).inner):
            value, variance = (
                substitute(scaled.value, {reading(): reading(k)}),
                covariance_of(scaled.inner, scaled.inner),
            )
            if has_laws(expr):
                value += sqrt(variance) * tagged_variable(Normal(SR(0), SR(1)), k + 1)
            found = undone(mean_of(scaled.inner), value, is_own, lambda part: part.is_symbol())
            if found.inner.is_symbol() and not is_own(variance):
                return k, found.value
    return None


def density_of(model: Model, names: Sequence[str], expr: Expr, column: str) -> Program:
    """Return the program of the log density of a reading ``y``, given the state."""
    bench = Bench(model, names)
    if not has_laws(expr):
        if not is_stepwise([name for name, r in model.index.items() if not _is_counted(model, r)], expr):
            raise Unsuited(
                f"the column {column!r} reads {expr} exactly, which no particle would ever hit; give the reading a "
                f"noise, as in laws.normal({expr}, sd)"
            )
        (y,) = bench.y
        return Program.of([where(abs(bench.lower(expr) - y) <= _ROUNDING * abs(y), 0.0, -math.inf)])
    found = undone(expr, reading(), has_laws, is_random)
    if is_random(found.inner) and len(random_variables(found.inner)) == 1:
        return Program.of([_score(bench, as_random(found.inner).law, found)])
    if is_normal(found.inner):
        law = Normal(mean_of(found.inner), sqrt(covariance_of(found.inner, found.inner)))
        return Program.of([_score(bench, law, found)])
    raise Unsuited(f"the reading {expr} has no density in closed form; write it with one law")


def _score(bench: Bench, law: Law, found: Undone) -> Value:
    """Return the log density of a reading, which is minus infinity outside the support."""
    value = bench.lower(found.value)
    whole = floor(value + 0.5) if law.is_discrete and not isinstance(law, Choice) else value
    bench.variables[str(_VALUE)] = whole
    stretch = 0.0 if law.is_discrete else apply("log", abs(bench.lower(found.slope)))
    if isinstance(law, Normal):  # so arranged that few operations are done for each particle
        miss, variance = value - bench.lower(law.args[0]), bench.lower(law.variance())
        score = miss * miss * (-0.5 / variance) + (stretch - 0.5 * apply("log", 2 * math.pi * variance))
        return score if found.slope.is_numeric() else where(isnan(value), -math.inf, score)
    score = bench.lower(law.log_density(_VALUE)) + stretch
    is_inside = abs(value - whole) <= _ROUNDING * abs(whole)
    low, high = law.support()
    is_inside = is_inside if low.is_infinity() else is_inside & (whole >= bench.lower(low))
    is_inside = is_inside if high.is_infinity() else is_inside & (whole <= bench.lower(high))
    return where(is_inside, score, -math.inf)


_VALUE = SR.symbol("sage_sde_value")


def _is_counted(model: Model, r: int) -> bool:
    """Tell a state that moves only by jumps of sizes that can recur."""
    updates = [model.new_values(firing).get(r, SR(0)) for firing in model.firings]
    is_still = model.drift[r].is_trivial_zero() and all(row != r for row, _ in model.diffusion.given)
    return is_still and all(variable.law.is_discrete for variable in random_variables(*updates))


@lru_cache(maxsize=16)
def takes_no_steps(model: Model) -> bool:
    """Tell a model whose paths are exact at any step: one that rests between firings, or has constant coefficients."""
    varies, is_walled = (
        holds([*model.index, str(model.time)]),
        any(not e.is_infinity() for own in model.domain for e in own),
    )
    is_constant = all(degree(expr, varies) == 0 for expr in (*model.drift, *model.diffusion.expressions()))
    return model.is_stepless or (is_constant and not (is_walled or model.region or model.firings))


def planner(prepared: Prepared) -> Planner:
    """Return the function that plans the paths through some times, as ``expectation`` would."""
    execution = Execution("llvm", 1, None, False, False)

    def planned(p: np.ndarray, times: np.ndarray, steps: int, x0: np.ndarray) -> Run:
        grid = make_grid((times[0], times[-1]), steps * (len(times) - 1), None, times)
        params = dict(zip(prepared.model.parameters, p.tolist()))
        request = Request.read(prepared, x0[0].tolist(), grid, len(x0), None, params, None, execution)
        return plan(request, "means", allow_lattice=False)[0]

    return planned
