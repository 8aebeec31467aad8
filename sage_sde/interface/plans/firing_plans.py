"""Fit the jumps and events of a model to one run, and warn of those that will not do what they seem to say."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...alerts import warn
from ...codegen.numpy_source import evaluate
from ...simulation.stepping.firing.edges import Reading
from ...simulation.stepping.rules import Edge, Firings
from ...simulation.stepping.spikes import spikes_in
from ...simulation.stepping.system import BoundSystem, System
from ...symbolic.equations.firings import Firing
from ...symbolic.equations.model import Model
from ...symbolic.randomness.variables import check_arguments, random_variables
from ...symbolic.tree import same, substitute
from ..reading.request import Request
from .whole_counts import check_whole_counts


def with_fitted_firings(request: Request, system: System) -> System:
    """Return the system with its firings ready for this run."""
    model, firings = request.prepared.model, system.firings
    if not model.is_stepless:
        integrands = (functional.program for functional in (request.observed.functionals if request.observed else ()))
        spikes = spikes_in(system, [system.drift, system.diffusion.program, *integrands])
        firings = firings if spikes == firings.spikes else replace(firings, spikes=spikes)
    barriers = () if model.is_stepless else request.prepared.translation.barriers.watched_as_edges(system)
    if not model.firings:
        return replace(system, firings=replace(firings, barriers=barriers)) if barriers or firings else system
    values = dict(zip(model.parameters, request.p.tolist()))
    check_arguments([value for firing in model.firings for value in firing._update.values()], values)
    check_arguments([event.hold for event in model.events], values)
    _warn_of_true_starts(request, firings)
    check_whole_counts(request, firings)
    for number, condition in firings.conditions.items():
        noisy = (edge for edge in condition.edges if any(system.rows[r] for r in edge.states))
        if _depends_on_step(request, number, condition.states) and any(_is_shaken(request, system, e) for e in noisy):
            _warn_of_recrossing(model.firings[number])
    events = (
        rule._replace(skips_start=str(e.when) in request.start.fired) for e, rule in zip(model.events, firings.events)
    )
    # Runs of like length share the unit, and so their kernel and their candidates.
    unit = 16.0 ** math.floor(math.log2(request.grid.span) / 4 + 0.4) if firings.varying else 1.0
    return replace(system, firings=replace(firings, events=tuple(events), unit=unit, barriers=barriers))


def _is_shaken(request: Request, system: System, edge: Edge) -> bool:
    """Tell whether noise acts on an edge itself. That of the theta neuron vanishes just where it spikes."""
    if len(edge.states) > 1 or not edge.is_flat:
        return True
    (r,), bound, t = edge.states, BoundSystem(system, request.p), np.linspace(request.grid.start, request.grid.end, 7)
    # The other states may start where they switch the noise off.
    x = [value + np.linspace(0, 1, 7) * (1 + abs(value)) * (n != r) for n, value in enumerate(request.x0[0])]

    def noise(position: np.ndarray) -> float:
        G = bound.diffusion(t, [*x[:r], position, *x[r + 1 :]])
        return max(float(np.max(np.abs(G[r, k]))) for k in system.rows[r])

    with np.errstate(all="ignore"):
        start = Reading(edge.lifted or edge, bound, t, x)
        way = np.divide(-start.level, start.direction[r])
        return bool(np.isfinite(way).all()) and not noise(x[r] + way) < 1e-12 * noise(x[r] + 0.7 * way)


def _warn_of_recrossing(event: Firing) -> None:
    """Say that the firings of an event have no limit as the step shrinks."""
    warn(
        f"'{event}' fires without end: it leaves the path on the edge of its condition, which noise crosses again and "
        "again, so the number of firings grows as the step shrinks. To count passages, let a second event at another "
        "level arm it again; to note the first, let it set a state to 1"
    )


def _depends_on_step(request: Request, number: int, states: tuple[int, ...]) -> bool:
    """Tell whether nothing takes the path off the edge of a noisy condition, though each further firing matters."""
    model = request.prepared.model
    event = model.firings[number]
    movers = (other for other in model.events if {*states} & model.new_values(other).keys() or other.stop)
    if any(other._level is not None and model.states_in(other._level) for other in movers):
        return False
    is_counted = request.averaging and number in model.counted_in(*request.averaging.exprs).values()
    return bool(is_counted) or not _is_idempotent(model, event)


def _is_idempotent(model: Model, event: Firing) -> bool:
    """An update such as n + armed, beside armed -> 0, changes nothing the second time."""
    once = {model.state[r]: value for r, value in model.new_values(event).items()}
    return not random_variables(*once.values()) and all(same(substitute(v, once), v) for v in once.values())


def _warn_of_true_starts(request: Request, firings: Firings) -> None:
    """A condition that holds from the start has not turned true. That matters if firing would change anything."""
    banks = {"t": [np.float64(request.grid.start)], "x": request.x0.T, "p": request.p}
    for number, condition in () if request.start.leg else firings.conditions.items():
        if getattr(request.prepared.model.firings[number], "_may_start_true", False):
            continue
        event = firings.event(number)
        with np.errstate(all="ignore"):
            matters = event.stop or event.update.is_random
            for r, value in zip(event.update.states, () if matters else evaluate(event.update.program, **banks)):
                matters = matters | (value != request.x0[:, r])
            if np.any((evaluate(condition.level, **banks)[0] > 0) & matters):
                warn(
                    f"the condition of '{request.prepared.model.firings[number]}' holds at the start, so it does not "
                    "fire until it has been false. To fire at once, change x0, or add an event at the first time"
                )
