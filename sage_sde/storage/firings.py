"""The jumps and the events of a model as JSON. Each keeps the name of its count, which is its identity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..symbolic.equations.firings import Event, Firing, Jump
from ..symbolic.equations.model import Model
from ..symbolic.expressions.counts import is_count
from ..symbolic.tree import Expr
from .fields import field, require

_Read = Callable[[Any], Expr]


def write_firings(model: Model, write: Callable[[Expr], int]) -> dict[str, Any]:
    """Return the entries that the record of a model gains; none if it has neither jumps nor events."""

    def shared(firing: Firing) -> dict[str, Any]:
        return {"count": firing._name, "update": [[write(x), write(value)] for x, value in firing.update.items()]}

    def own(event: Event) -> dict[str, Any]:
        when = [write(time) for time in event._times] or write(event.when)
        return {"when": when, "stop": event.stop, "hold": write(event.hold)}

    entries = {
        "jumps": [shared(jump) | {"rate": write(jump.rate)} for jump in model.jumps],
        "events": [shared(event) | own(event) for event in model.events],
        "exact_reactions": list(model.exact_reactions),
    }
    return {name: listed for name, listed in entries.items() if listed}


def read_jumps(record: dict[str, Any], read: _Read) -> list[Jump]:
    """Return the jumps of a model's record."""
    return [
        _named(Jump(read(field(entry, "rate", int)), _read_update(entry, read)), entry)
        for entry in _listed(record, "jumps")
    ]


def read_events(record: dict[str, Any], read: _Read) -> list[Event]:
    """Return the events of a model's record."""

    def event(entry: dict[str, Any]) -> Event:
        places, hold = field(entry, "when", int, list), read(field(entry, "hold", int))
        when = list(map(read, places)) if isinstance(places, list) else read(places)
        return _named(Event(when, _read_update(entry, read), stop=field(entry, "stop", bool), hold=hold), entry)

    return list(map(event, _listed(record, "events")))


def read_exact_reactions(record: dict[str, Any], model: Model) -> tuple[int, ...]:
    """Return the positions that the first jumps had among the reactions."""
    positions = tuple(_listed(record, "exact_reactions"))
    require(all(type(k) is int and k >= 0 for k in positions), "exact_reactions must hold positions")
    require(len(set(positions)) == len(positions) <= len(model.jumps), "exact_reactions does not fit the jumps")
    require(len(model.count_index) == len(model.firings), "a jump and an event share their count")
    return positions


def _listed(record: dict[str, Any], name: str) -> list[Any]:
    return field(record, name, list) if name in record else []


def _read_update(entry: dict[str, Any], read: _Read) -> dict[Expr, Expr]:
    pairs = field(entry, "update", list)
    update = {read(state): read(value) for state, value in pairs}
    require(len(update) == len(pairs), "an update names a state twice")
    return update


def _named(firing: Firing, entry: dict[str, Any]) -> Any:
    name = field(entry, "count", str)
    require(is_count(name), "a count is not named as sage_sde names them")
    return firing._with(name=name)
