"""The registers of a path by name, and loops that carry only those that they change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from ...codegen.graph import Value
from ...codegen.loops import repeat
from ..stepping.firing.instant import Instant
from ..stepping.move import Registers
from ..stepping.system import BoundSystem

#: The name and the index of a register.
Place = tuple[str, int]


def places_of(path: Registers, *names: str) -> list[Place]:
    """Return all places of some names."""
    return [(name, index) for name in names for index in range(len(path[name]))]


def read(path: Registers, places: Iterable[Place]) -> list[Value]:
    """Return some registers."""
    return [path[name][index] for name, index in places]


def changed(path: Registers, places: Iterable[Place], values: Iterable[Value]) -> Registers:
    """Return a copy with other values in some places."""
    new = {name: list(own) for name, own in path.items()}
    for (name, index), value in zip(places, values, strict=True):
        new[name][index] = value
    return new


def looped(
    body: Callable[[Registers], Value],
    path: Registers,
    places: Sequence[Place],
    *,
    limit: int,
    needed: Value,
    pause: int = 0,
) -> Value:
    """Do what ``repeat`` does, on ``places`` of ``path`` itself. ``body`` changes a copy, and says whether to go on."""

    def one_round(values: list[Value]) -> tuple[Value, list[Value]]:
        own = changed(path, places, values)
        return body(own), read(own, places)

    is_unfinished, last = repeat(one_round, read(path, places), limit=limit, needed=needed, pause=pause)
    path.update(changed(path, places, last))
    return is_unfinished


class SparseInstant(Instant):
    """An instant whose rounds of events carry only ``places``, however many states and jumps the model has."""

    def __init__(self, bound: BoundSystem, path: Registers, places: Sequence[Place]) -> None:
        super().__init__(bound, path["now"][0], path)
        self._places = places

    def _packed(self, names: list[str], numbers: list[int]) -> list[Value]:
        return [*super()._packed([], numbers), *read(self.registers, self._places)]

    def _unpack(self, values: list[Value], names: list[str], numbers: list[int]) -> None:
        first = len(values) - len(self._places)
        super()._unpack(values[:first], [], numbers)
        self.registers.update(changed(self.registers, self._places, values[first:]))
