"""Read the arguments of the linear-noise approximation."""

from __future__ import annotations

from typing import Any

from ...references.algebra.problem import read_start, read_values
from ...references.algebra.tabulated import TabulatedProblem
from ...references.algebra.time_limit import time_limit
from ...references.moments.equilibria import has_only_numbers, linearize
from ...references.moments.linear_noise import LinearNoise
from ...symbolic.equations.features import JUMPS, PERIODS, REGION, refuse_unhandled
from ...symbolic.equations.model import Model


def linear_noise(model: Model, point: Any, params: Any, timeout: Any) -> LinearNoise:
    """Return the fluctuations about an equilibrium."""
    refuse_unhandled(model, "linear_noise()", (JUMPS, REGION, PERIODS), advice="use sol.spectrum() on its paths")
    given = read_start(model, point, "point")
    with time_limit(timeout, "the linear-noise approximation"):
        problem = TabulatedProblem(model, read_values(model, {} if params is None else params, *given))
        is_formula = any(value.variables() for value in given) or not has_only_numbers(problem, [])
        if params is None and is_formula:
            problem = TabulatedProblem(model)
        return LinearNoise(model.state, linearize(problem, [problem.convert(value) for value in given]), timeout)
