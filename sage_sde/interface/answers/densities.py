"""Read the arguments of ``density``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arguments import positive, time_interval
from ...results.density import Density
from ...results.density_problem import Problem
from ...symbolic.equations.features import PERIODS, refuse_unhandled
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import parameter_values, read_params
from ...symbolic.expressions.reading import is_sequence
from ...symbolic.randomness.variables import random_variables
from ..reading.distributions import is_distribution
from ..reading.inputs import split_start
from ..reading.preparation import Prepared
from .start_clouds import start_cloud

# isort: split
from sage.symbolic.expression import Expression

#: By the number of states.
_DEFAULT_TOL, _LEAST_TOL, _MOST_TOL = {1: 1e-5, 2: 1e-2}, 1e-10, 0.03

_ADVICE = "use statistics(), or solve() and plot_histogram()"


def density(prepared: Prepared, x0: Any, interval: Any, tol: Any, params: Any, timeout: Any) -> Density:
    """Return the law over time."""
    model = prepared.model
    if (count := len(model.state)) > 2:
        raise NotImplementedError(f"density() handles one or two states, but the model has {count}; {_ADVICE}")
    if hasattr(x0, "exit_time") and hasattr(x0, "interval"):
        raise TypeError(
            "density() does not go on from a solution; give its sol.x[:, -1], whose rows are equally likely"
        )
    numbers, entries = split_start(model, x0)
    formulas = [entry for entry in entries.values() if isinstance(entry, Expression)]
    if any(model.states_in(formula) for formula in formulas):
        raise ValueError("x0 holds a state; give numbers, laws, or formulas in the parameters")
    names = [*model.parameters, *(name for name in model.parameters_of(*formulas) if name not in model.parameters)]
    is_random = _has_random_parameters(model, read_params(params, names))
    refuse_unhandled(model, "density()", [PERIODS], also=["random parameters"] * is_random, advice=_ADVICE)
    tol = _DEFAULT_TOL[count] if tol is None else positive(tol, "tol")
    if tol < _LEAST_TOL:
        raise ValueError(f"tol must be at least {_LEAST_TOL:g}, since rounding outweighs that; got {tol:g}")
    values, interval = parameter_values(model, params, names), time_interval(interval)
    start = start_cloud(model, numbers, entries, values | {str(model.time): interval[0]})
    p = np.array([values[name] for name in model.parameters])
    seconds = None if timeout is None else positive(timeout, "timeout")
    return Density(Problem(model, prepared.translation, p, start, interval, min(tol, _MOST_TOL), seconds))


def _has_random_parameters(model: Model, given: Mapping[str, Any]) -> bool:
    return any(
        is_sequence(value) or is_distribution(value) or (isinstance(value, Expression) and random_variables(value))
        for value in {**model.defaults, **given}.values()
    )
