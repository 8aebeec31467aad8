"""A run that goes on from an earlier one: its noise, and the paths that were absorbed before it began."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ...codegen.graph import Value
from ..engines.absorption import exit_program
from ..engines.run import Run
from ..stepping.walker import Walker


def seed_of_leg(seed: int, leg: int) -> int:
    """Return the seed of the noise of a run that follows ``leg`` others. It is part of what a seed means."""
    if not leg:
        return seed
    return int.from_bytes(hashlib.blake2b(f"{seed:x} {leg:x}".encode(), digest_size=16).digest())


@dataclass(frozen=True, eq=False)
class _Continued(Run):
    """
    ``exit_time`` and ``overshoot`` have the rows of ``x0``.

    The first is finite for a path that is absorbed already; the second leads from ``x0`` to the hidden state.
    ``rest`` is the time until which an event still holds each path.
    """

    exit_time: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))
    overshoot: np.ndarray | None = None
    rest: np.ndarray | None = None

    def part(self, start: int, stop: int) -> Run:
        rows = slice(None) if len(self.x0) == 1 else slice(start, stop)
        overshoot = None if self.overshoot is None else self.overshoot[rows]
        rest = None if self.rest is None else self.rest[rows]
        return Run.part(replace(self, exit_time=self.exit_time[rows], overshoot=overshoot, rest=rest), start, stop)

    def first_registers(self) -> list[Value]:
        registers = super().first_registers()
        process = getattr(self.process, "process", self.process)  # a log of firings has the registers of what it wraps
        for r, column in enumerate(() if self.overshoot is None else self.overshoot.T):
            registers[r] = registers[r] + column
        if program := exit_program(process):
            (place,) = program.reads("registers")
            registers[place] = np.where(self.exit_time < np.inf, self.exit_time, registers[place])
        if self.rest is not None and isinstance(process, Walker):
            for place in process.layout.places.get("rest", ()):
                registers[place] = self.rest
        return registers


def continued(run: Run, exit_time: np.ndarray, overshoot: np.ndarray | None, rest: np.ndarray | None = None) -> Run:
    """Return ``run`` from the hidden states, and with the paths whose ``exit_time`` is finite at rest."""
    if (absorbed := np.count_nonzero(exit_time < np.inf)) and exit_program(run.process) is None:
        raise ValueError(
            f"{absorbed:,} of the paths in x0 were absorbed, but nothing absorbs a path in this run; "
            "to set them going again, pass the array sol.x[:, -1] as x0, with another seed"
        )
    given = {each.name: getattr(run, each.name) for each in fields(Run)}
    return _Continued(**given, exit_time=exit_time, overshoot=overshoot, rest=rest)
