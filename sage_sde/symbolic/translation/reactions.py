"""An exact reaction differs from another jump at a wall: if it lacks its reactants, it does not happen."""

from __future__ import annotations

from ...codegen.arithmetic import where
from ...codegen.program import Program
from ...simulation.stepping.rules import JumpRule, Update
from ..equations.firings import Jump
from ..equations.model import Model
from ..randomness.drawing import key_input, lower_with_laws
from ..randomness.variables import random_variables
from .scope import Scope

#: Sums of a fraction such as 0.001 miss a wall by rounding, but not by this share of the fraction.
_HAIR = 1e-6


def as_reactions(model: Model, scope: Scope, rules: tuple[JumpRule, ...]) -> tuple[JumpRule, ...]:
    """Return the rules of all jumps, given those that they would have if none were a reaction."""
    reactions = zip(model.jumps[: len(model.exact_reactions)], rules)
    own = tuple(
        JumpRule(_rate(model, scope, jump), rule.update if model.is_stepless else _update(model, scope, jump))
        for jump, rule in reactions
    )
    return own + rules[len(own) :]


def _rate(model: Model, scope: Scope, jump: Jump) -> Program:
    """Gillespie's method itself holds back a reaction that only adds numbers, and does so at less cost."""
    new, rate = model.new_values(jump), scope.lower(jump.rate)
    changes = {r: value - model.state[r] for r, value in new.items()}
    walls = [
        (r, side, bound)
        for r in new
        for side, bound, kind in zip((-1, 1), model.domain[r], model.boundary[r])
        if kind != "absorb" and not bound.is_infinity()
    ]
    is_plain = all(expr.is_numeric() for expr in (*changes.values(), *(bound for *_, bound in walls)))
    for r, side, bound in () if model.is_stepless and is_plain and not model.region else walls:
        if not random_variables(changes[r]) and not (changes[r].is_numeric() and float(changes[r]) * side < 0):
            by = scope.lower(changes[r])
            rate = where(side * (scope.x[r] + by - scope.lower(bound)) <= _HAIR * abs(by), rate, 0.0)
    return Program.of([rate])


def _update(model: Model, scope: Scope, jump: Jump) -> Update:
    """A step may have left a state in debt beyond its clamp. To forget that debt would create matter."""
    new = model.new_values(jump)
    values = lower_with_laws(new.values(), scope.variables, key_input(scope.graph))
    periodic = {r for r, _, _ in model.periods}
    owed = (0.0 if r in periodic else scope.hidden[r] - scope.x[r] for r in new)
    return Update(tuple(new), Program.of(value + debt for value, debt in zip(values, owed)))
