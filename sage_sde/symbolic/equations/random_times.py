"""Random times of events. Each random variable in them becomes a parameter, which has the variable as its default."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import count

from sage.functions.log import exp
from sage.symbolic.ring import SR

from ..randomness.families import Exponential, Gamma, LogNormal, Normal, Uniform
from ..randomness.variables import RandomVariable, as_random, is_random, random_variables, tagged_variable
from ..tree import Expr, replace, same, symbols
from .firings import Event


def with_drawn_times(events: Sequence[Event], taken: Collection[str]) -> tuple[tuple[Event, ...], dict[str, Expr]]:
    """Return the events with no law in their times, and the defaults of the new parameters, which are not ``taken``."""
    names = (name for n in count(1) if (name := f"draw{n}") not in taken)
    defaults: dict[str, Expr] = {}

    def free_of_parameters(node: Expr, _: list[Expr]) -> Expr | None:
        return _standardized(as_random(node)) if is_random(node) and symbols(node) else None

    def drawn(event: Event) -> Event:
        times = [replace(time, free_of_parameters) for time in event._times]
        # The outermost variables come first, since their arguments go with them.
        for variable in reversed(random_variables(*times)):
            name = next((name for name, other in defaults.items() if same(other, variable.expr)), None) or next(names)
            defaults[name] = variable.expr
            times = [_with_symbol(time, variable.expr, name) for time in times]
        return event._with(when=tuple(times))

    own = tuple(drawn(event) if random_variables(*event._times) else event for event in events)
    used = symbols(*(time for event in own for time in event._times))
    return own, {name: value for name, value in defaults.items() if name in used}


def _with_symbol(expr: Expr, variable: Expr, name: str) -> Expr:
    return replace(expr, lambda node, _: SR.symbol(name) if is_random(node) and same(node, variable) else None)


def _standardized(variable: RandomVariable) -> Expr:
    """A default holds no parameter, so those move out of the law, as its place and its scale."""
    law, tag, zero, one = variable.law, variable.tag, SR(0), SR(1)
    if not random_variables(*law.args):
        if isinstance(law, (Normal, LogNormal)):
            normal = law.args[0] + law.args[1] * tagged_variable(Normal(zero, one), tag)
            return exp(normal) if isinstance(law, LogNormal) else normal
        if isinstance(law, Uniform):
            return law.args[0] + (law.args[1] - law.args[0]) * tagged_variable(Uniform(zero, one), tag)
        if isinstance(law, (Exponential, Gamma)) and not symbols(*law.args[:-1]):
            return tagged_variable(type(law)(*law.args[:-1], one), tag) / law.args[-1]
    raise ValueError(
        f"the time of an event holds {variable.expr}, whose arguments are not all numbers; write a parameter T in its "
        f"place, and pass params={{T: laws.{variable.expr}}} to each call"
    )
