"""Measure how large the states are, for the pilot paths of adaptive steps."""

from __future__ import annotations

from ....codegen.arithmetic import isfinite, total, where
from ....codegen.graph import Value
from ....schemes.contract import Vector
from ..move import Move, Part, Registers
from ..system import BoundSystem


class Bulk(Part):
    """Its registers ``bulk`` are the time integrals of 1 and of the absolute value of each state, roughly."""

    def __init__(self, d: int) -> None:
        self.sizes = {"bulk": 1 + d}

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        return {"bulk": [0.0] * self.sizes["bulk"]}

    def advance(self, move: Move) -> None:
        """The loop of halving calls :func:`with_bulk` instead, once for a whole run of steps."""


def with_bulk(registers: Registers, time: Value, is_moving: Value) -> Registers:
    """Return the registers with the state counted for so long a time."""
    pairs, counts = zip(registers["bulk"], [1.0, *registers["x"]]), is_moving & isfinite(total(registers["x"]))
    return registers | {"bulk": [where(counts, so_far + time * abs(x), so_far) for so_far, x in pairs]}
