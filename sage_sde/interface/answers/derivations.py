"""Read the arguments of the symbolic calls, and derive their results within a time limit."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ...arguments import choice, whole
from ...references.algebra.conversion import to_sage
from ...references.algebra.problem import Problem, read_constant, read_start, read_values
from ...references.algebra.rearranging import factored
from ...references.algebra.signs import relations
from ...references.algebra.time_limit import time_limit
from ...references.boundaries import classes
from ...references.densities import fokker_planck as forward_equation
from ...references.densities import stationary
from ...references.moments import moment as means
from ...references.moments.closures import CLOSURES
from ...references.moments.moment_equations import MomentEquations
from ...references.solutions.exact_solution import ExactSolution
from ...references.solutions.jump_solution import JumpSolution
from ...references.transforms import change_of_variables, invariants
from ...symbolic.equations.features import EVENTS, JUMPS, refuse_unhandled
from ...symbolic.equations.model import Model
from ...symbolic.tree import Expr


def exact_solution(model: Model, x0: Any, t0: Any, params: Any, timeout: Any) -> ExactSolution:
    """Return the solution as a formula."""
    refuse_unhandled(model, "exact_solution()", (JUMPS, EVENTS))
    start, time = read_start(model, x0), read_constant(model, t0, "t0")
    with time_limit(timeout, "the search for an exact solution"):
        kind = JumpSolution if model.firings else ExactSolution
        return kind(model, start, time, read_values(model, params, *start, time), timeout)


def from_solution(state: Any, expr: Any, wiener: Any, params: Any, options: dict[str, Any], timeout: Any) -> Model:
    """Return the model that a formula solves. ``options`` are those of ``SDE``."""
    with time_limit(timeout, "the search for the equation"):
        return change_of_variables.from_solution(state, expr, wiener, params, **options)


def transform(model: Model, new_variables: Any, timeout: Any) -> Model:
    """Return the model of new variables."""
    refuse_unhandled(model, "transform()", (JUMPS, EVENTS))
    with time_limit(timeout, "the change of variables"):
        return change_of_variables.transform(model, new_variables)


def first_integral(model: Model, timeout: Any) -> Expr:
    """Return a function that the drift leaves constant."""
    refuse_unhandled(model, "first_integral()", (JUMPS, EVENTS))
    with time_limit(timeout, "the search for a first integral"):
        return to_sage(invariants.first_integral(Problem(model)))


def moment(model: Model, function: Expr, x0: Any, t0: Any, params: Any, timeout: Any) -> Expr:
    """Return the mean of ``function`` as a formula."""
    refuse_unhandled(model, "moment()", (JUMPS, EVENTS))
    start, time = read_start(model, x0), read_constant(model, t0, "t0")
    with time_limit(timeout, f"the search for the mean of {function}"):
        return means.moment(model, function, read_values(model, params, function, *start, time), start, time)


def jump_generator(model: Model, function: Expr) -> tuple[Expr, list[Expr]]:
    """Return the jumps' part of the generator, with means over the laws in updates, and its conditions."""
    problem = Problem(model, bounds=[(-sp.oo, sp.oo)] * len(model.state))  # a jump may leave the domain
    term = problem.convert(function)
    parts = (to_sage(jump.rate) * to_sage(factored(jump.mean_size(term, (), problem.signs))) for jump in problem.jumps)
    return sum(parts), relations(problem.signs.conditions)


def moment_equations(model: Model, order: Any, closure: Any, timeout: Any) -> MomentEquations:
    """Return the equations of the moments up to an order."""
    refuse_unhandled(model, "moment_equations()", (JUMPS,), advice="moment() takes events at given times")
    name = closure.replace("-", "") if isinstance(closure, str) else closure
    name = None if closure is None else choice(name, "closure", CLOSURES)
    with time_limit(timeout, "the derivation of the moment equations"):
        return MomentEquations(model, whole(order, "order"), name)


def fokker_planck(model: Model, timeout: Any) -> Expr:
    """Return the equation of the density."""
    refuse_unhandled(model, "fokker_planck()", (JUMPS,))
    with time_limit(timeout, "the derivation of the Fokker-Planck equation"):
        return forward_equation.fokker_planck(model)


def boundary_types(model: Model, params: Any, timeout: Any) -> tuple[str, str]:
    """Return Feller's classes of the two ends."""
    refuse_unhandled(model, "boundary_types()")
    with time_limit(timeout, "the classification of the boundaries"):
        return classes.boundary_types(Problem(model, read_values(model, {} if params is None else params)))


def stationary_density(model: Model, params: Any, timeout: Any) -> Expr:
    """Return the normalised stationary density."""
    refuse_unhandled(model, "stationary_density()")
    with time_limit(timeout, "the search for a stationary density"):
        return stationary.stationary_density(Problem(model, read_values(model, params)))
