"""Carry out ``fit`` and ``log_likelihood``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..alerts import warn
from ..interface.reading.preparation import Prepared
from ..simulation.likelihoods.curvature import Maximum, sandwich, with_kinks
from ..simulation.likelihoods.maximum import maximised
from ..simulation.likelihoods.objective import Objective
from ..simulation.likelihoods.search import approach, ascend, other_starts
from ..simulation.likelihoods.surface import noisily_maximised, roughly_maximised, with_ridges
from ..symbolic.equations.model import Model
from .choosing import Setup, by_gaussian_filter, chosen
from .complaints import no_likelihood, reading_at, unstarted, warn_of_approximation, warn_of_error, warn_of_flaws
from .formulas import Unstarted, is_kinked
from .question import Question, Typed, read_question
from .result import Fit
from .states import out_of_range
from .table import Table

# isort: split
from sage.symbolic.ring import SR


def _read(prepared: Prepared, typed: Typed) -> tuple[Question, Table, Setup]:
    question, table = read_question(prepared.model, typed)
    try:
        return question, table, chosen(question, prepared)
    except Unstarted as fault:
        raise ValueError(unstarted(question, table, fault)) from None


def _impossible_in_itself(question: Question, table: Table) -> str:
    found = out_of_range(question)
    return (
        f"{reading_at(question, table, found[0])} is impossible: {found[1]}. Correct it, or put NaN there"
        if found
        else ""
    )


def log_likelihood(prepared: Prepared, typed: Typed) -> float:
    """Return it at the given parameters. It is minus infinity, with a warning, if a reading is impossible."""
    question, table, setup = _read(prepared, typed)
    if complaint := _impossible_in_itself(question, table):
        warn(complaint)
        return -math.inf
    likelihood, p = setup.likelihood, question.p
    likelihood.refine(p)
    if setup.method == "particle" and not question.particles and math.isfinite(value := likelihood.estimate(p)):
        warn_of_error(question, setup)
        return value
    terms = likelihood.terms(p)
    if np.isfinite(terms).all():
        warn_of_error(question, setup)
        warn_of_approximation(question, setup)
        return float(terms.sum())
    complaint = no_likelihood(question, table, setup, terms)
    if np.isnan(terms[np.isfinite(terms).argmin()]):
        raise ValueError(complaint)
    warn(complaint)
    return -math.inf


def fit(prepared: Prepared, typed: Typed, make_model: Callable[[Model], Any]) -> Fit:
    """Return the maximum of the likelihood. ``make_model`` makes an ``SDE``."""
    question, table, setup = _read(prepared, typed)
    if complaint := _impossible_in_itself(question, table):
        raise ValueError(complaint)
    objective = setup.objective(question)
    theta, is_near, covariance = _start(question, prepared, setup, objective)
    if not np.isfinite(terms := objective.terms(theta)).all():
        raise ValueError(no_likelihood(question.at(objective.full(theta)), table, setup, terms))
    if not terms.any() and not question.readings.gaps.any():
        raise ValueError(
            "the likelihood is conditional on the first readings of each series, and there are no others; "
            "give more rows, or say in x0 where the state starts"
        )
    if setup.method == "particle":
        maximum = _by_particles(question, prepared, objective, theta, covariance)
    elif question.free:
        with np.errstate(all="ignore"):
            maximum = with_kinks(objective, maximised(objective, theta, is_near), _switching(question))
    else:
        maximum = Maximum(theta, objective.value(theta), np.empty((0, 0)), {})
    question = question.at(objective.full(maximum.theta))
    if not math.isfinite(maximum.value):
        raise ValueError(no_likelihood(question, table, setup, setup.likelihood.terms(question.p)))
    estimates = {name: SR(question.values[name]) for name in question.model.parameters}
    model = make_model(replace(question.model, defaults={**question.model.defaults, **estimates}))
    covariance = maximum.covariance if setup.is_exact or not question.free else sandwich(objective, maximum)
    result = Fit(model, question, setup, objective, maximum, covariance)
    warn_of_flaws(question, result.flaws)
    warn_of_error(question, setup)
    return result


def _switching(question: Question) -> list[int]:
    """Return the places of the free parameters that move a switch or a kink."""
    exprs = *question.model.drift, *question.model.diffusion.expressions(), *question.observed
    return [n for n, name in enumerate(question.free) if any(is_kinked([name], expr) for expr in exprs)]


def _start(
    question: Question, prepared: Prepared, setup: Setup, objective: Objective
) -> tuple[np.ndarray, bool, np.ndarray | None]:
    """Return where to begin, with the likelihood refined there; whether that is near the end; and any covariance."""
    theta = objective.first
    if setup.method == "particle" and question.free:
        return _start_of_particles(question, prepared, objective)
    if setup.rough and question.free:
        rough = replace(setup, likelihood=setup.rough(question.p), is_cheap=True).objective(question)
        near = ascend(rough, approach(rough, theta))
        if len(rough.terms(near)) > len(theta) and _is_possible(objective, near):
            return near, True, None
    starts = (
        own for own in (theta, *other_starts(objective, 0 if setup.rough else 12)) if _is_possible(objective, own)
    )
    if (found := next(starts, None)) is None:
        objective.refine(theta)
    return theta if found is None else found, False, None


def _is_possible(objective: Objective, theta: np.ndarray) -> bool:
    objective.refine(theta)
    return objective.value(theta) > -math.inf


@contextmanager
def _exploring(objective: Objective) -> Iterator[None]:
    """Parameters that a search only tries may well be refused or warned of by the simulator."""
    objective.likelihood.is_tolerant = True  # type: ignore[attr-defined]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        objective.likelihood.is_tolerant = False  # type: ignore[attr-defined]


def _start_of_particles(
    question: Question, prepared: Prepared, objective: Objective
) -> tuple[np.ndarray, bool, np.ndarray | None]:
    """The Gaussian filter gives the start if it can, and the simplex method otherwise."""
    theta, covariance, model = objective.first, None, question.model
    with _exploring(objective):
        with suppress(NotImplementedError, ValueError):
            rough = by_gaussian_filter(question, prepared, is_rough=True).objective(question)
            if _is_possible(rough, theta):
                found = maximised(rough, theta)
                objective.refine(found.theta)
                if objective.value(found.theta) > objective.value(theta) - 2:
                    theta, covariance = (
                        np.where(np.isnan(found.covariance.diagonal()), theta, found.theta),
                        found.covariance,
                    )
        if (
            covariance is None
            or np.isnan(covariance).any()
            or model.events
            or model.region
            or model.periods
            or model.can_stop
        ):
            with suppress(ValueError):
                objective.likelihood.settle(objective.full(theta))  # type: ignore[attr-defined]
            theta, covariance = roughly_maximised(objective, theta), None
    if covariance is None:
        objective.refine(theta)
    return theta, True, covariance


def _by_particles(
    question: Question, prepared: Prepared, objective: Objective, theta: np.ndarray, covariance: np.ndarray | None
) -> Maximum:
    maximum = Maximum(theta, math.nan, np.empty((0, 0)), {})
    if question.free:
        with _exploring(objective):
            maximum = noisily_maximised(objective, theta, covariance, question.seed)
            with suppress(NotImplementedError, ValueError), np.errstate(all="ignore"):
                rough = by_gaussian_filter(question, prepared, is_rough=True).objective(question)
                rough.refine(maximum.theta)
                maximum = with_ridges(objective, rough, maximum)
    return maximum._replace(value=objective.likelihood.estimate(objective.full(maximum.theta)))  # type: ignore[attr-defined]
