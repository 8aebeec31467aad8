"""Choose the likelihood for a question, and set it up."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..interface.reading.preparation import Prepared
from ..schemes.catalog import methods
from ..simulation.grids.fitting import fitted, with_pulses_resolved
from ..simulation.grids.grid import make_grid
from ..simulation.likelihoods import linear
from ..simulation.likelihoods.gaussian import GaussianFilter
from ..simulation.likelihoods.mixtures import Mixture, Variable
from ..simulation.likelihoods.objective import Objective
from ..simulation.likelihoods.openings import Opened
from ..simulation.likelihoods.particles import ParticleFilter
from ..simulation.stepping.walker import Walker
from ..symbolic.equations.features import EVENTS, JUMPS, PERIODS, REGION, features_of, refuse_unhandled
from ..symbolic.equations.model import Model
from .bounds import bounds_of
from .chain_design import chained
from .formulas import Unstarted, Unsuited, is_kinked, jumps_with
from .gaussian_design import gaussian_design, is_normal, moments_of, normal_scale, scheduled_events, settling_of
from .particle_design import planner, require_first_readings, sensors_of, takes_no_steps
from .question import STATIONARY, Question
from .starts import revealed, with_stand_in
from .states import typical_states


@dataclass(frozen=True)
class Setup:
    """
    A likelihood, by the name of its method. It ``is_exact`` if it errs only as far as its own ``error`` says.

    ``rough(p)`` makes a quicker one, whose maximum is a good start. ``misread`` is as in ``Gaussian``.
    """

    method: str
    likelihood: Any
    is_exact: bool
    has_slopes: bool = False
    rough: Callable[[np.ndarray], Any] | None = None
    is_cheap: bool = False
    misread: tuple[str, ...] = ()

    def objective(self, question: Question) -> Objective:
        """Return it as a function of the free parameters."""
        free = [question.names.index(name) for name in question.free]
        return Objective(self.likelihood, question.p, free, bounds_of(question), self.has_slopes, self.is_cheap)


_Builder = Callable[[Question, Prepared], Setup]


def chosen(question: Question, prepared: Prepared) -> Setup:
    """Return the likelihood that was asked for, or else the most exact that fits."""
    if question.particles and question.method in ("gaussian", "grid"):
        raise ValueError(f"particles is for method='particle', not {question.method!r}; leave it out")
    if question.particles or question.method == "particle":
        return _by_particles(question, prepared)
    if question.method:
        return _opened(_by_mixture if question.method == "gaussian" else _by_grid, question, prepared)
    model, rest, misread = question.model, revealed(question)[0], False
    is_diffusion = not (model.jumps or _hard_walls(model) or {*features_of(model)} - _filtered_features(model))
    by_gaussian = partial(_opened, _by_mixture)
    with suppress(Unsuited):
        if is_diffusion and (gaussian_design(rest).is_exact or _mixed(rest)):
            return by_gaussian(question, prepared)
        misread = is_diffusion and bool(gaussian_design(rest).misread)
    with suppress(NotImplementedError):
        return _opened(_by_grid, question, prepared)
    order: list[_Builder] = [_by_particles, by_gaussian] if is_diffusion else [_by_particles]
    is_smooth = not any(is_kinked(model.index, expr) for expr in question.observed)
    if is_diffusion and is_smooth and all(is_normal(normal_scale(model, expr).inner) for expr in question.observed):
        with suppress(Unsuited, Unstarted):
            if misread:
                return _by_particles(question, prepared)
        order.reverse()
    reasons = []
    for build in order:
        try:
            return build(question, prepared)
        except Unsuited as reason:
            reasons.append(str(reason))
    held = " and ".join([*features_of(model), *_hard_walls(model)])
    advice = ". Or take method='gaussian', which sees only the mean and variance of jumps" if held == JUMPS else ""
    raise Unsuited(f"{f'a model with {held} needs the particle filter here, but ' if held else ''}{reasons[0]}{advice}")


def _opened(build: _Builder, question: Question, prepared: Prepared) -> Setup:
    """A start that the first reading reveals adds its own density, whatever its law."""
    rest, densities = revealed(question)
    if not densities or (build is _by_mixture and _is_kalman(question)):
        return build(question, prepared)
    setup, opened = build(rest, prepared), partial(Opened, densities=densities, readings=question.data.readings)
    rough = None if (inner := setup.rough) is None else lambda p: opened(inner(p))
    return replace(setup, likelihood=opened(setup.likelihood), has_slopes=False, rough=rough)


def _mixed(question: Question) -> tuple[Question, Variable] | None:
    """Return the result of :func:`.with_stand_in`, if it makes the Gaussian filter exact."""
    found = None if _is_kalman(question) else with_stand_in(question)
    return found if found and _is_kalman(found[0]) else None


def _by_mixture(question: Question, prepared: Prepared) -> Setup:
    """Return the Gaussian filter, mixed over a start that is not normal if that makes it exact."""
    if not (found := _mixed(question)):
        return by_gaussian_filter(question, prepared)
    setup = by_gaussian_filter(found[0], prepared)
    return replace(setup, likelihood=Mixture(setup.likelihood, found[1], question.readings), has_slopes=False)


def _is_kalman(question: Question) -> bool:
    with suppress(Unsuited):
        return gaussian_design(question).is_exact
    return False


def _filtered_features(model: Model) -> set[str]:
    return {JUMPS, EVENTS} if len(scheduled_events(model)) == len(model.events) else {JUMPS}


def _hard_walls(model: Model) -> list[str]:
    sides = (side for pairs in zip(model.domain, model.boundary) for side in zip(*pairs))
    return sorted({f"{kind}ing walls" for end, kind in sides if kind != "clamp" and not end.is_infinity()})


def by_gaussian_filter(question: Question, prepared: Prepared, is_rough: bool = False) -> Setup:
    """If it ``is_rough``, and good only for a start, it passes over what it cannot handle."""
    model = question.model
    if not is_rough:
        advice = "use method='particle', or for one state that is read exactly, 'grid'"
        refuse_unhandled(
            model, "the Gaussian filter", _filtered_features(model), also=_hard_walls(model), advice=advice
        )
    design, logged, is_exact, require_resolved, misread = gaussian_design(question)
    require_resolved(question)
    guess = typical_states(question) if design.settled else np.ones(len(model.state))
    guess[list(logged)] = np.log(abs(guess[list(logged)]))
    breaks = partial(_breaks, prepared, question.readings.t)
    exprs = *model.drift, *model.diffusion.expressions(), *(jump.rate for jump in model.jumps), *question.observed
    has_slopes = not jumps_with([*question.free, *model.index], *exprs)
    events = [np.array(event._times, float) for event in scheduled_events(model)]
    likelihood = GaussianFilter(design, question.readings, breaks, guess, logged, events)
    return Setup("gaussian", likelihood, is_exact, has_slopes, is_cheap=design.has_formula, misread=misread)


def _breaks(prepared: Prepared, t: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the times at which ``solve`` would break its steps."""
    if not t.min() < t.max():
        return np.empty(0)
    method, programs, p = methods["EulerMaruyama"], prepared.translation.as_typed, p[: len(prepared.model.parameters)]
    walker, grid = (
        Walker(prepared.system(method), method, prepared.sampler(method)),
        make_grid((t.min(), t.max()), len(t), None),
    )
    grid = fitted(grid, walker, programs, p, np.ones(walker.system.d))
    return np.array(with_pulses_resolved(grid, programs, p, grid.h).breaks)


def _by_grid(question: Question, prepared: Prepared) -> Setup:
    likelihood, rough = chained(question, prepared)
    return Setup("grid", likelihood, True, rough=rough)


def _normal_rest(question: Question) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the packed stationary law as a function of the parameters, if it is normal. No path then need wait."""
    model = question.model
    is_free = all(end.is_infinity() for ends in model.domain for end in ends) and not features_of(model)
    if not (is_free and (settled := question.starting(STATIONARY))):
        return None
    with suppress(ValueError):
        if (dynamics := settling_of(model, question.names, moments_of(model), settled)).is_linear:
            return lambda p: linear.stationary(linear.coefficients(dynamics, p, None))
    return None


def _by_particles(question: Question, prepared: Prepared) -> Setup:
    model = question.model
    refuse_unhandled(model, "the particle filter", (JUMPS, EVENTS, REGION, PERIODS))
    if question.starting(STATIONARY) and (prepared.translation.as_typed or prepared.translation.system.firings.timed):
        raise ValueError("x0 asks for the stationary law, but the model depends on the time; give values or laws in x0")
    guess = typical_states(question) if question.starting(STATIONARY) else np.ones(len(model.state))
    require_first_readings(question, sensors := sensors_of(question))
    arguments = guess, planner(prepared), question.seed, question.particles, takes_no_steps(model)
    return Setup("particle", ParticleFilter(sensors, question.readings, *arguments, _normal_rest(question)), True)
