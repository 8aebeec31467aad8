"""The length of the rest after an event, which may be random."""

from __future__ import annotations

from ...codegen.program import Program
from ..equations.firings import Event
from ..equations.model import Model
from ..randomness.drawing import key_input, lower_with_laws
from .scope import Scope


def hold_program(model: Model, scope: Scope, event: Event) -> Program:
    """Return its program. It shares the key of the update, so that a variable that stands in both is one draw."""
    exprs = [*model.new_values(event).values(), event.hold]
    return Program.of(lower_with_laws(exprs, scope.variables, key_input(scope.graph))[-1:])
