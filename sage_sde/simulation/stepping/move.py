"""A step of one path while it is being taken, and what the parts that take it have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...schemes.contract import Clock, Increments, Vector
from .bridge import Bridge, Track
from .system import BoundSystem, Wall

#: The share of a step that stands for "no wall was hit".
MISSED = 2.0

#: The memory of a path: lists of values by name.
Registers = dict[str, list[Value]]


class Exponentials(NamedTuple):
    """The exponential variables of a step, which may depend on its tracks. Drawn ones have a known bound."""

    given: Callable[[Sequence[Track]], Vector]
    are_drawn: bool = True

    #: Where they are at hand: uniform variables no greater than exp(-exponential), which take no logarithm.
    uniforms: Vector = None

    def from_position(self, first: int) -> Vector:
        """Return those from ``first`` on, as they are before any track has a say in them."""
        values = self.given([])
        return Lazy(lambda index: values[first + index])


@dataclass
class Move:
    """
    What the parts of a step read and change, each in its turn.

    ``new`` begins as a copy of ``old``. The path follows ``bridge`` for a ``share`` of the step, until ``end``.
    ``hits`` holds the shares at which walls were hit, where that is settled before the tracks are.
    """

    bound: BoundSystem
    clock: Clock
    noise: Increments
    exponentials: Exponentials
    old: Registers
    new: Registers
    end: Value
    share: Value = 1.0
    landing: Callable[[list[Value]], list[Value]] | None = None
    hits: dict[Wall, Value] = field(default_factory=dict)
    tracks: list[Track] = field(default_factory=list)
    track_exponentials: list[Value] = field(default_factory=list)
    bridge: Bridge = field(init=False)

    def aim_at(self, x: Sequence[Value]) -> None:
        """Let the path head for ``x``, by a Brownian bridge."""
        self.new["x"], self.bridge = list(x), Bridge(self.bound, self.clock, self.old["x"], x)


class Part:
    """One thing that happens to a path in a step. ``sizes`` names its registers, and says how many each name has."""

    sizes: Mapping[str, int] = {}

    #: The exponential variables that it takes in a step.
    exponential_count = 0

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        """Return the first values of the part's registers."""
        return {}

    def advance(self, move: Move) -> None:
        """Do the part's work."""
        raise NotImplementedError


class Layout:
    """The places of the parts' registers in the flat list that a back end holds."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.places: dict[str, range] = {}
        self.size = 0
        for name, size in (entry for part in parts for entry in part.sizes.items()):
            self.places[name], self.size = range(self.size, self.size + size), self.size + size

    def read(self, flat: Vector, name: str) -> list[Value]:
        """Return the registers of one name; none if no part has it."""
        return [flat[place] for place in self.places.get(name, ())]

    def unpack(self, flat: Vector) -> Registers:
        """Return all registers by name."""
        return {name: list(map(flat.__getitem__, places)) for name, places in self.places.items()}

    def pack(self, registers: Registers) -> list[Value]:
        """Return the flat list."""
        return [value for name in self.places for value in registers[name]]
