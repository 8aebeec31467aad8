"""Check the ``jumps``, ``events`` and ``exact`` arguments against the rest of a model."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from ...arguments import whole
from ..expressions.reading import is_sequence
from ..tree import symbols
from .firings import Event, Firing, Jump
from .model import Model

_Kind = TypeVar("_Kind", Jump, Event)


def read_firings(given: Any, kind: type[_Kind]) -> tuple[_Kind, ...]:
    """Return the jumps, or the events. One alone needs no list."""
    name = f"{kind.__name__.lower()}s"
    listed = [] if given is None else list(given) if isinstance(given, (list, tuple)) else [given]
    for position, entry in enumerate(listed):
        if isinstance(entry, Firing) and not isinstance(entry, kind):
            raise TypeError(f"{name}[{position}], {entry}, belongs in {'events' if kind is Jump else 'jumps'}=[...]")
        if not isinstance(entry, kind):
            example = "Jump(rate, {x: x + 1})" if kind is Jump else "Event(x >= 1, {x: 0})"
            raise TypeError(f"{name} must be a list such as [{example}], but holds {entry!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} lists one {kind.__name__} twice; for two that look alike, make each by its own call")
    return tuple(listed)


def read_exact(exact: Any, reactions: int) -> tuple[int, ...]:
    """Return the positions of the reactions that are jumps, in increasing order."""
    if isinstance(exact, (bool, np.bool_)):
        return tuple(range(reactions)) if exact else ()
    if not (is_sequence(exact) or isinstance(exact, (set, frozenset))):
        raise TypeError(f"exact must be True, False or a list of positions of reactions, such as [0, 2]; got {exact!r}")
    if any(isinstance(entry, (bool, np.bool_)) for entry in exact):
        raise TypeError("exact must list the positions of reactions, such as [0, 2], and not a truth value for each")
    positions = sorted({whole(entry, "each position in exact", least=0) for entry in exact})
    if positions and positions[-1] >= reactions:
        raise ValueError(f"exact names reaction {positions[-1]}, but the reactions are numbered 0 to {reactions - 1}")
    return tuple(positions)


def check_firings(model: Model) -> None:
    """Object to a jump or an event that does not fit the states and the time."""
    moving = {*model.index, str(model.time)}
    for firing in model.firings:
        if strangers := [name for name in firing._update if name not in model.index]:
            raise ValueError(
                f"'{firing}' updates {strangers[0]}, which is not a state; the states are {list(model.state)}. "
                "To let a parameter change, make it a state with no drift"
            )
    for event in model.events:
        if event._times and (held := sorted(moving & symbols(*event._times).keys())):
            raise ValueError(
                f"the time of '{event}' holds {held[0]}, but may hold only numbers and parameters; "
                f"for a condition, give an inequality such as {held[0]} >= 1"
            )
        if not event._times and not moving & symbols(event.when).keys():
            raise ValueError(
                f"the condition of '{event}' holds neither a state nor the time, so it never turns true; "
                f"the states are {list(model.state)}, and the time is {model.time}"
            )
        if held := sorted(moving & symbols(event.hold).keys()):
            raise ValueError(f"the hold of '{event}' holds {held[0]}, but may hold only numbers and parameters")
