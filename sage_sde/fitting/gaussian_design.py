"""Translate a question into the programs of the Gaussian filter, and say whether that filter is exact for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..codegen.program import Program
from ..simulation.likelihoods.beliefs import pairs
from ..simulation.likelihoods.closure import Dynamics
from ..simulation.likelihoods.filter_step import Design
from ..simulation.likelihoods.updates import Channel
from ..symbolic.calculus.ito import in_calculus
from ..symbolic.equations.firings import Event
from ..symbolic.equations.model import Model
from ..symbolic.randomness.families import LogNormal, Normal
from ..symbolic.randomness.variables import as_random, is_random, random_variables
from ..symbolic.translation.scope import Scope
from ..symbolic.tree import Expr, name_of, parts, substitute, symbols
from ..symbolic.tree import replace as rewrite
from .formulas import (
    Bench,
    Undone,
    Unstarted,
    covariance_of,
    degree,
    has_laws,
    holds,
    jumps_with,
    logarithm,
    mean_of,
    reading,
    undone,
)
from .question import FLAT, STATIONARY, Question, kept_by_form

# isort: split
from sage.functions.log import exp, log
from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR


class Gaussian(NamedTuple):
    """
    A design, the states that it takes in logarithms, and whether its likelihood is the true one.

    ``misread`` names the starts and the events whose laws it takes as normal, though they are not.
    """

    design: Design
    logged: tuple[int, ...]
    is_exact: bool
    require_resolved: Callable[[Question], None]
    misread: tuple[str, ...]


class Moments(NamedTuple):
    """The mean change of the state in unit time, and its covariance by :func:`.pairs`, jumps included."""

    drift: list[Expr]
    variance: dict[tuple[int, int], Expr]


@kept_by_form
def gaussian_design(question: Question) -> Gaussian:
    """Return the design. It knows nothing of regions, periods, walls that are no clamps, and unscheduled events."""
    model, names, flat, settled = question.model, question.names, question.starting(FLAT), question.starting(STATIONARY)
    logged, moments = in_logarithms(question, moments_of(model))
    change = {model.state[r]: exp(model.state[r]) for r in logged}
    open_ends = (SR(-Infinity), SR(Infinity))
    model = replace(model, domain=tuple(open_ends if r in logged else own for r, own in enumerate(model.domain)))
    scaled = [normal_scale(model, _simplified_logs(substitute(expr, change))) for expr in question.observed]
    channels = tuple(_channel(model, names, own) for own in scaled)
    starts = [
        SR(0) if isinstance(s, str) else logarithm(s) if r in logged else s for r, s in enumerate(question.starts)
    ]
    dynamics = _dynamics(model, names, moments)
    settling = settling_of(model, names, moments, settled) if settled else None
    updates = [_state_after(model, event) for event in scheduled_events(model)]
    kicks = tuple(Bench(model, names).program(_belief(update)) for update in updates)
    design = Design(
        dynamics, channels, len(names), Bench(model, names).program(_belief(starts)), flat, settled, settling, kicks
    )
    check = partial(_require_resolved, design=design, moments=moments)
    is_walled = any(not end.is_infinity() for ends in model.domain for end in ends)
    misread = [f"the start of {x}" for x, start in zip(model.state, starts) if not is_normal(start)]
    misread += ["what an event adds"] * (not all(map(is_normal, chain(*updates))))
    are_normal = not misread and all(is_normal(own.inner) for own in scaled)
    is_plain = all(channel.is_affine and not channel.moments.select([1]).reads("x") for channel in channels)
    is_exact = dynamics.is_linear and are_normal and is_plain and not (is_walled or model.jumps)
    return Gaussian(design, logged, is_exact, check, tuple(misread))


def _belief(state: Sequence[Expr]) -> list[Expr]:
    return [*map(mean_of, state), *(covariance_of(state[i], state[j]) for i, j in pairs(len(state)))]


def _state_after(model: Model, event: Event) -> list[Expr]:
    return [model.new_values(event).get(r, x) for r, x in enumerate(model.state)]


def scheduled_events(model: Model) -> list[Event]:
    """Return the events that the filter can take: doses and the like, at given times and affine in the state."""
    is_state = holds(model.index)

    def is_affine(value: Expr) -> bool:
        return degree(value, lambda part: is_state(part) or has_laws(part)) <= 1 and not any(
            is_state(variable.expr) for variable in random_variables(value)
        )

    return [
        event
        for event in model.events
        if event._level is None and not (event.stop or symbols(*event._times)) and SR(event.hold).is_trivial_zero()
        if all(map(is_affine, _state_after(model, event)))
    ]


def moments_of(model: Model) -> Moments:
    """Return the moments in Ito's calculus."""
    drift, given = list(in_calculus(model, "ito").drift), model.diffusion.covariance
    variance = {place: SR(given.get(place, 0)) for place in pairs(len(drift))}
    for jump in model.jumps:
        changes = {r: value - model.state[r] for r, value in model.new_values(jump).items()}
        for i, change in changes.items():
            drift[i] += jump.rate * mean_of(change)
            variance |= {(i, j): variance[i, j] + jump.rate * mean_of(change * changes[j]) for j in changes if j >= i}
    return Moments(drift, variance)


def in_logarithms(question: Question, moments: Moments) -> tuple[tuple[int, ...], Moments]:
    """Take the logarithm of each state that grows and shakes in proportion to itself, and is read in proportion."""
    model, (drift, variance) = question.model, moments
    logged = tuple(r for r in range(len(drift)) if _is_proportional(question, moments, r))
    if not logged:
        return (), moments
    sizes = [x if r in logged else SR(1) for r, x in enumerate(model.state)]
    variance = {(i, j): _divided(entry, sizes[i] * sizes[j]) for (i, j), entry in variance.items()}
    drift = [_divided(f, sizes[r]) - variance[r, r] / 2 if r in logged else f for r, f in enumerate(drift)]

    def changed(expr: Expr) -> Expr:
        return _simplified_logs(substitute(expr, {model.state[r]: exp(model.state[r]) for r in logged}))

    return logged, Moments(list(map(changed, drift)), {place: changed(entry) for place, entry in variance.items()})


def _divided(expr: Expr, divisor: Expr) -> Expr:
    return SR(sum(term / divisor for term in parts(expr))) if name_of(expr) == "add" else expr / divisor


def _is_proportional(question: Question, moments: Moments, r: int) -> bool:
    model, start = question.model, question.starts[r]
    x, (low, high) = model.state[r], model.domain[r]
    is_own, noise = holds([str(x)]), _divided(moments.variance[r, r], x**2)
    if any(r in new or any(map(is_own, new.values())) for new in map(model.new_values, model.events)):
        return False
    if (
        noise.is_trivial_zero()
        or is_own(noise)
        or not high.is_infinity()
        or not (low.is_infinity() or low.is_trivial_zero())
    ):
        return False
    if (
        degree(rewrite(_divided(moments.drift[r], x), lambda n, _: SR(1) if str(n) == f"log({x})" else None), is_own)
        == math.inf
    ):
        return False
    if not isinstance(start, str) and (
        not is_normal(logarithm(start)) if has_laws(start) else start.is_numeric() and start <= 0
    ):
        return False
    columns = [k for k, expr in enumerate(question.observed) if is_own(expr)]
    for k in columns:
        own = normal_scale(model, _simplified_logs(substitute(question.observed[k], {x: exp(x)})))
        if degree(mean_of(own.inner), is_own) != 1 or is_own(covariance_of(own.inner, own.inner)):
            return False
        if "log" in str(own.value) and not question.is_positive[k]:
            return False
    return bool(columns)


def _simplified_logs(expr: Expr) -> Expr:
    return rewrite(expr, lambda node, args: logarithm(args[0]) if name_of(node) == "log" else None)


def normal_scale(model: Model, expr: Expr) -> Undone:
    """Return a reading on the scale on which it is nearest to a normal variable with an affine mean."""
    is_state = holds(model.index)

    def is_unknown(part: Expr) -> bool:
        return is_state(part) or has_laws(part)

    found = undone(expr, reading(), is_unknown, lambda part: part.is_symbol() or is_random(part))
    factors = parts(found.inner) if name_of(found.inner) == "mul" else [found.inner]
    is_lognormal = (is_random(own) and isinstance(as_random(own).law, LogNormal) for own in factors)
    if any(is_lognormal) or any(name_of(own) == "exp" and has_laws(own) for own in factors):
        return Undone(logarithm(found.inner), log(found.value, hold=True), found.slope / found.value)
    return found


def is_normal(expr: Expr) -> bool:
    """Tell whether an expression is normal, or certain, given its variables."""
    variables = random_variables(expr)
    are_normal = all(isinstance(own.law, Normal) and not has_laws(own.law.args[1]) for own in variables)
    return are_normal and all(degree(part, has_laws) <= 1 for part in (expr, *(own.law.args[0] for own in variables)))


def _channel(model: Model, names: Sequence[str], scaled: Undone) -> Channel:
    mean, variance = mean_of(scaled.inner), covariance_of(scaled.inner, scaled.inner)
    is_count = any(variable.law.is_discrete for variable in random_variables(scaled.inner)) and is_random(scaled.inner)
    scale = Bench(model, names).program([scaled.value, 0 if is_count else log(abs(scaled.slope))])
    is_affine = degree(mean, holds(model.index)) <= 1
    moments = _program(model, names, [mean, variance], is_clamped=not is_affine)
    return Channel(scale, moments, is_affine, variance.is_trivial_zero() and is_affine)


def _program(model: Model, names: Sequence[str], exprs: Sequence[Expr], is_clamped: bool) -> Program:
    return (Scope(model, names) if is_clamped else Bench(model, names)).program(exprs)


def _dynamics(model: Model, names: Sequence[str], moments: Moments) -> Dynamics:
    """Polynomials have exact means under a normal law, if they are also read beyond the walls."""
    is_state, variance = holds(model.index), list(moments.variance.values())
    degrees = [max(degree(expr, is_state) for expr in own) for own in (moments.drift, variance)]
    limits = Bench(model, names)
    ends = [float(end) if end.is_infinity() else limits.lower(end) for pair in model.domain for end in pair]
    return Dynamics(
        _program(model, names, moments.drift, degrees[0] == math.inf),
        _program(model, names, variance, degrees[1] == math.inf),
        Program.of(ends),
        is_linear=degrees[0] <= 1 and degrees[1] == 0,
        is_rough=jumps_with(model.index, *moments.drift),
    )


def settling_of(model: Model, names: Sequence[str], moments: Moments, settled: Sequence[int]) -> Dynamics:
    """Return the dynamics of the states that start from their stationary law."""
    own = Moments(
        [moments.drift[r] for r in settled],
        {(i, j): moments.variance[settled[i], settled[j]] for i, j in pairs(len(settled))},
    )
    if model.events:
        raise ValueError("x0 asks for the stationary law, but the model has events; give values or laws in x0")
    outside = {str(model.time), *(name for name, r in model.index.items() if r not in settled)}
    for name in sorted(name for name in outside if any(map(holds([name]), [*own.drift, *own.variance.values()]))):
        raise ValueError(
            f"x0 asks for the stationary law of {', '.join(str(model.state[r]) for r in settled)}, but there is none, "
            f"as the coefficients depend on {name}; give values or laws in x0"
        )
    parts_of = {field: tuple(getattr(model, field)[r] for r in settled) for field in ("state", "domain", "boundary")}
    return _dynamics(replace(model, periods=(), **parts_of), names, own)  # type: ignore[arg-type]


def _require_resolved(question: Question, design: Design, moments: Moments) -> None:
    """Refuse a series whose first row leaves states flat, unless the model is linear in those."""
    if design.dynamics.is_linear and all(channel.is_affine for channel in design.channels):
        return
    readings, flat = question.readings, set(design.flat)
    rows = np.flatnonzero(readings.is_first & ~np.append(readings.is_first[1:], False))
    seen = [set(channel.moments.select([0]).reads("x")) & flat for channel in design.channels]
    is_read = ~np.isnan(readings.values[rows])
    for pattern, first in zip(*np.unique(is_read, axis=0, return_index=True)):
        usable = [
            own for own, channel, read in zip(seen, design.channels, pattern) if read and channel.is_affine and own
        ]
        known = set().union(*usable)
        unknown = flat if len(usable) < len(known) else flat - known
        is_unknown = holds([str(question.model.state[r]) for r in unknown])
        is_bent = any(own & unknown and not channel.is_affine for own, channel in zip(seen, design.channels))
        if (
            is_bent
            or any(map(is_unknown, moments.variance.values()))
            or max(degree(f, is_unknown) for f in moments.drift) > 1
        ):
            raise Unstarted(sorted(unknown), int(rows[first]))
