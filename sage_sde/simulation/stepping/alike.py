"""
The step of a large model, traced once for all its states.

A Runge-Kutta method treats every state alike. So it is shown a model of one state, which stands for each in turn
(:mod:`...codegen.strips`), and the coefficients are compiled once for all its stages.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...codegen.operations import REAL
from ...codegen.program import Instruction, Program
from ...codegen.strips.recording import Strips
from ...codegen.strips.vectors import across
from ...schemes.contract import Clock, Entries, Increments, Vector
from ...schemes.method import Method
from .system import BoundSystem, System

#: Fewer states run faster as straight code, and compile soon enough.
_MIN_STATES = 32

#: Every state pays for as many noises as the one with the most. So they must be few, and this share of them real.
_MAX_NOISES, _MIN_REAL = 4, 0.75

#: These families take G at one stage for all its columns, and the others take each column at a stage of its own.
_WHOLE, _BY_COLUMN = ("Euler", "SRA", "SRI"), ("SRIm", "RI")


class _Slot(NamedTuple):
    """One noise of each state, or ``None`` if it has no more, and the program of their entries of G."""

    noises: list[int | None]
    program: Program


def treats_alike(method: Method, system: System) -> bool:
    """Tell whether :func:`step_of_all` takes the method's step, and is worth it."""
    if system.d < _MIN_STATES or method._is_implicit:
        return False
    if (most := max(map(len, system.rows))) > _MAX_NOISES or len(system.diffusion.places) < _MIN_REAL * most * system.d:
        return False
    return method.family in _WHOLE or (method.family in _BY_COLUMN and (system.m == 1 or _is_diagonal(system)))


def _is_diagonal(system: System) -> bool:
    """Tell whether each noise drives a state of its own, with a strength that depends on no other."""
    return max(map(len, system.rows)) <= 1 and all(
        len(column.places) <= 1 and {r for r, _ in column.places}.issuperset(column.program.reads("x"))
        for column in system.columns
    )


def step_of_all(
    strips: Strips, method: Method, bound: BoundSystem, clock: Clock, x: Vector, noise: Increments
) -> list[Value]:
    """Return the next state."""
    system: Any = _AnyState(strips, bound, clock.h)
    dW, I10 = (Lazy(partial(system.noise, vector)) for vector in (noise.dW, noise.I10))
    (end,) = method._step(system, clock, [strips.of(x)], Increments(noise.h, dW, I10), bound.system.is_rough)
    return list(strips.entries(end, len(x)))


class _AnyState:
    """The ``Coefficients`` of a state that stands for each. Its noise k is the k-th that drives each."""

    def __init__(self, strips: Strips, bound: BoundSystem, h: Value) -> None:
        self._strips, self._bound, self._h, self._slots = strips, bound, h, _slots(bound.system)
        self.m = len(self._slots)
        self.rows = [list(range(self.m))]

    def noise(self, vector: Vector, k: int) -> Value:
        return across(self._strips, vector, self._slots[k].noises)

    def drift(self, t: Value, x: Vector) -> list[Value]:
        return [self._value(self._bound.system.drift, t, x)]

    def diffusion(self, t: Value, x: Vector) -> Entries:
        return {(0, k): self._value(slot.program, t, x) for k, slot in enumerate(self._slots)}

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        return self.diffusion(t, x)

    def _value(self, program: Program, t: Value, x: Vector) -> Value:
        bound = self._bound
        return self._strips.call(program, bound.time(t), x[0], bound.system.d, bound.p, self._h)


@lru_cache(maxsize=4)
def _slots(system: System) -> list[_Slot]:
    places, program = system.diffusion
    if [r for r, _ in places] == list(range(system.d)):
        return [_Slot([k for _, k in places], program)]
    positions: dict[object, int] = {place: n for n, place in enumerate(places)}
    zero = len(program.instructions)
    padded = Program((*program.instructions, Instruction("const", (), REAL, 0.0)), (*program.outputs, zero))
    slots = []
    for slot in range(max(map(len, system.rows))):
        noises = [row[slot] if slot < len(row) else None for row in system.rows]
        slots.append(_Slot(noises, padded.select(positions.get(place, len(places)) for place in enumerate(noises))))
    return slots
