"""
The one gate at which a call refuses what it does not handle.

A call names the features that it handles, and is refused all others. So a new row of ``FEATURES`` is refused everywhere
until a call opts in, and can never be ignored.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

from .model import Model

JUMPS, EVENTS = "jumps", "events"
REGION, PERIODS = "a curved or moving region", "periodic states"

#: What a model may hold beyond a drift, a diffusion and fixed walls: its name in a refusal, and how to find it.
FEATURES: dict[str, Callable[[Model], object]] = {
    JUMPS: lambda model: model.jumps,
    EVENTS: lambda model: model.events,
    REGION: lambda model: model.region,
    PERIODS: lambda model: model.periods,
}


def features_of(model: Model) -> list[str]:
    """Return the names of the features that a model has."""
    return [name for name, is_in in FEATURES.items() if is_in(model)]


def refuse_unhandled(
    model: Model, call: str, handled: Collection[str] = (), *, also: Collection[str] = (), advice: str = ""
) -> None:
    """
    Raise ``NotImplementedError`` if the model has a feature that is not among ``handled``.

    ``also`` names features that came with the arguments of the call, such as random parameters.
    """
    if unhandled := [name for name in (*features_of(model), *also) if name not in handled]:
        mend = f"; {advice}" if advice else ""
        raise NotImplementedError(f"{call} does not handle a model with {' and '.join(unhandled)}{mend}")
