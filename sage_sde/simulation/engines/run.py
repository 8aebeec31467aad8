"""A simulation as plain data, which any thread or worker can carry out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ...codegen.graph import Value
from ...noise.streams import Draws, Stream
from ...schemes.contract import Clock, Vector
from ..grids.grid import Grid
from .quasi import Quasi

#: Told the number of path-steps just done. It may raise to stop the run.
Pulse = Callable[[int], None]


class Process(Hashable, Protocol):
    """
    What happens to one path, in arithmetic that runs on arrays and graph nodes alike.

    Its memory is a list of registers; ``p`` holds the parameters. Equal processes share a compiled kernel.
    """

    @property
    def outputs(self) -> int:
        """The number of values that :meth:`observe` returns."""

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return what is saved."""

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the times at which the path blew up and was absorbed; infinity for never."""


def require_hope(process: Any, registers: Vector) -> None:
    """Let a process, or the one that it wraps, end the whole run on seeing the registers of some paths."""
    while process is not None and not hasattr(process, "require_hope"):
        process = getattr(process, "level", None) or getattr(process, "walker", None)
    if process is not None:
        process.require_hope(registers)


@dataclass(frozen=True)
class Wrapper:
    """The base of a ``Process`` that has a step of its own, and leaves the rest to an inner one."""

    process: Process

    @property
    def outputs(self) -> int:
        return self.process.outputs

    @property
    def cost(self) -> int:
        return self.process.cost

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return self.process.start(t, x, p)

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        return self.process.observe(registers, t, p)

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        return self.process.fate(registers)


@dataclass(frozen=True, eq=False)
class Run:
    """
    The paths with the indices ``paths``.

    ``x0`` has one row for all, or a row for each; every array in ``given`` has a row for each.
    ``one_by_one`` is for runs with too few paths to fill vector lanes.

    ``own`` holds the parameters that differ by path: a column for each of their places in ``p``, which is NaN there.
    With a ``drawing``, some of those columns and some starts are NaN too, until the run is :meth:`drawn`.
    ``quasi`` makes the Wiener processes quasi-random.
    """

    process: Process
    grid: Grid
    p: np.ndarray
    x0: np.ndarray
    seed: int
    paths: range
    backend: str
    one_by_one: bool = False
    given: Mapping[Stream, np.ndarray] = field(default_factory=dict)
    own: Mapping[int, np.ndarray] = field(default_factory=dict)
    drawing: Callable[[Run], Run] | None = None
    quasi: Quasi | None = None

    def part(self, start: int, stop: int) -> Run:
        """Return the run for a slice of the paths."""
        x0 = self.x0 if len(self.x0) == 1 else self.x0[start:stop]
        given = {stream: array[start:stop] for stream, array in self.given.items()}
        own = {place: column if len(column) == 1 else column[start:stop] for place, column in self.own.items()}
        return replace(self, x0=x0, paths=self.paths[start:stop], given=given, own=own)

    def drawn(self) -> Run:
        """Return the run with the random starts and parameters that its seed gives its paths."""
        return self.drawing(self) if self.drawing else self

    @property
    def parameters(self) -> Vector:
        """``p``, with an array over the paths for each parameter that differs by path."""
        return [self.own.get(place, value) for place, value in enumerate(self.p)] if self.own else self.p

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the output: paths, saved times, observed values."""
        return len(self.paths), self.grid.saved_count, self.process.outputs

    def first_registers(self) -> list[Value]:
        """Return the registers at the start, each a number or an array over the paths. ``own`` comes last."""
        with np.errstate(all="ignore"):
            first = self.process.start(np.float64(self.grid.start), self.x0.T, self.parameters)
        return [*first, *(self.quasi.on(self.grid).first_registers if self.quasi else ()), *self.own.values()]
