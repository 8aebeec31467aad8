"""What a path carries after the registers of its process: the bridge of quasi-random noise, and its own parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from .quasi import Bridge
from .run import Process, Run, Wrapper


@dataclass(frozen=True)
class _Carrying(Wrapper):
    """Any process, with the parameters at ``places`` read from the last registers."""

    places: tuple[int, ...]

    def _split(self, registers: Sequence[Value], p: Vector) -> tuple[Sequence[Value], Vector]:
        own = dict(zip(self.places, registers[-len(self.places) :]))
        return registers[: -len(self.places)], Lazy(lambda place: own[place] if place in own else p[place])

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return [*self.process.start(t, x, p), *(p[place] for place in self.places)]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        inner, p = self._split(registers, p)
        return [*self.process.step(inner, clock, draws, p), *registers[len(inner) :]]

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        inner, p = self._split(registers, p)
        return self.process.observe(inner, t, p)


@dataclass(frozen=True)
class _Bridged(Wrapper):
    """Any process, on quasi-random noise."""

    bridge: Bridge

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return [*self.process.start(t, x, p), *self.bridge.first_registers]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        size = len(registers) - len(self.bridge.first_registers)
        draws, kept = self.bridge.drawn(registers[size:], clock, draws)
        return [*self.process.step(registers[:size], clock, draws, p), *kept]

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        return self.process.observe(registers[: len(registers) - len(self.bridge.first_registers)], t, p)


def carrier(run: Run) -> Process:
    """Return the process that a back end runs on the first registers of ``run``."""
    process = _Bridged(run.process, run.quasi.on(run.grid)) if run.quasi and run.quasi.m else run.process
    return _Carrying(process, tuple(run.own)) if run.own else process
