"""Read the arguments of the exit problems, and choose between formulas and quadrature."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...alerts import warn
from ...references.algebra.problem import read_constant, read_values
from ...references.algebra.tabulated import TabulatedProblem
from ...references.algebra.time_limit import time_limit
from ...references.exits.answers import as_formulas, as_numbers
from ...references.exits.pieces import coefficients_of
from ...symbolic.equations.domain import for_each_state
from ...symbolic.equations.features import refuse_unhandled
from ...symbolic.equations.model import Model
from ...symbolic.expressions.reading import as_expressions
from ...symbolic.tree import Expr, symbols

_BY_SAMPLING = "estimate it with expectation() of exit_time on the interval (0, oo)"


def exit_probability(model: Model, x0: Any, params: Any, timeout: Any) -> tuple[Any, Any]:
    """Return the chances of leaving by the low and by the high wall."""
    low, high = _solve(model, x0, params, timeout, "exit_probability()", is_timed=False)
    return low, high


def mean_exit_time(model: Model, x0: Any, params: Any, timeout: Any) -> Any:
    """Return the mean time until a wall absorbs the path."""
    return _solve(model, x0, params, timeout, "mean_exit_time()", is_timed=True)[0]


def _solve(model: Model, x0: Any, params: Any, timeout: Any, call: str, is_timed: bool) -> list[Any]:
    _check(model, call)
    starts = [
        start if str(start) in model.index else read_constant(model, start, "x0")
        for start in as_expressions(for_each_state(x0, model.state, "x0"), "x0")
    ]
    if not starts:
        raise ValueError("x0 is empty; give a number, an expression or a list of numbers")
    with time_limit(timeout, f"the work of {call}"):
        problem = TabulatedProblem(model, read_values(model, {} if params is None else params, *starts))
        terms = coefficients_of(problem)
        if terms.has(problem.time):
            raise NotImplementedError(
                f"{call} needs coefficients that do not depend on the time; read the survival of density(), or "
                + _BY_SAMPLING
            )
        (low, high), points = problem.bounds[0], [problem.convert(start) for start in starts]
        if (high - low).is_extended_nonpositive:
            raise ValueError(f"the domain of {model.state[0]} is empty for these parameters: ({low}, {high})")
        if terms.free_symbols <= {*problem.state} and all(term.is_number for term in (low, high, *points)):
            rows = as_numbers(problem, [problem.start([start])[0] for start in starts], is_timed)
            return rows[0] if len(rows) == 1 else list(_as_doubles(rows).T)
        if len(starts) > 1:
            _refuse_several(model, starts, problem.values)
        values = read_values(model, params, *starts)
        return as_formulas(lambda: TabulatedProblem(model, values), starts[0], is_timed)


def _check(model: Model, call: str) -> None:
    advice = f"give a threshold as a wall, with domain={{{model.state[0]}: (low, high)}} and boundary='absorb', or "
    refuse_unhandled(model, call, advice=advice + _BY_SAMPLING)
    if len(model.state) > 1:
        raise NotImplementedError(f"{call} is for one state, but the model has {len(model.state)}; {_BY_SAMPLING}")
    if not model.can_stop:
        raise ValueError(
            f"{call} needs an absorbing wall; add domain={{{model.state[0]}: (low, high)}} and boundary='absorb' to "
            "the model. One of the two ends may be infinite"
        )


def _refuse_several(model: Model, starts: list[Expr], values: dict[str, Any]) -> None:
    names = [name for name in {**model.parameters, **symbols(*starts)} if not getattr(values.get(name), "is_number", 0)]
    raise ValueError(f"several starts need numbers for {', '.join(names)}; for a formula, give one variable as x0")


def _as_doubles(rows: list[list[Any]]) -> np.ndarray:
    doubles = np.array(rows, dtype=float)
    if any(math.isinf(float(value)) and not value.is_infinity() for row in rows for value in row):
        warn("a mean time is too long for an array of doubles, which shows it as infinite; give one start at a time")
    return doubles
