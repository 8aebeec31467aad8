"""Translate jumps and events into the programs that a simulation runs."""

from __future__ import annotations

from collections.abc import Sequence

from ...codegen.program import Program
from ...codegen.tables import Table
from ...simulation.stepping.rules import EventRule, Firings, JumpRule, Times, Update
from ..calculus.derivative import derivative
from ..equations.firings import Event, Firing
from ..equations.model import Model
from ..randomness.drawing import key_input, lower_with_laws
from ..tree import Expr, symbols
from .conditions import translated_condition
from .holds import hold_program
from .inequalities import Plain
from .reactions import as_reactions
from .scope import Scope


def translated_firings(model: Model, scope: Scope) -> Firings:
    """Return the rules of a model's jumps and events."""
    jumps = (JumpRule(scope.program([jump.rate]), _update(model, scope, jump)) for jump in model.jumps)
    return Firings(
        as_reactions(model, scope, tuple(jumps)), tuple(_event(model, scope, event) for event in model.events)
    )


def _update(model: Model, scope: Scope, firing: Firing) -> Update:
    new = model.new_values(firing)
    return Update(tuple(new), Program.of(lower_with_laws(new.values(), scope.variables, key_input(scope.graph))))


def _event(model: Model, scope: Scope, event: Event) -> EventRule:
    times = given_times(model, event)
    when = _times(scope, times) if times else translated_condition(model, scope, Plain(event._level, event._is_strict))
    hold = None if event.hold.is_trivial_zero() else hold_program(model, scope, event)
    return EventRule(when, _update(model, scope, event), event.stop, hold)


def given_times(model: Model, event: Event) -> Sequence[Expr]:
    """Return the times of an event, if they are known ahead. So is that of ``t >= 5``, which must not miss 5."""
    if (level := event._level) is None:
        return event._times
    slope = None if model.states_in(level) or not level.is_polynomial(model.time) else derivative(level, model.time)
    if slope is None or not slope.is_numeric() or float(slope) <= 0:
        return ()
    return [(model.time - level / slope).expand()]


def _times(scope: Scope, times: Sequence[Expr]) -> Times:
    if symbols(*times):
        return Times(scope.program(times))
    return Times(Table(sorted(float(scope.lower(time)) for time in times)))
