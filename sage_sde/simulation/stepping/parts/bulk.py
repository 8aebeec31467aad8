"""Measure how large the states are, for the pilot paths of adaptive steps."""

from __future__ import annotations

from ....codegen.arithmetic import where
from ....codegen.graph import Value
from ....schemes.contract import Vector
from ..move import Move, Part, Registers
from ..system import BoundSystem


class Bulk(Part):
    """Its registers ``bulk`` are the time integrals of 1 and of the absolute value of each state, while finite."""

    def __init__(self, d: int) -> None:
        self.sizes = {"bulk": 1 + d}

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        return {"bulk": [0.0] * self.sizes["bulk"]}

    def advance(self, move: Move) -> None:
        pairs, is_finite = zip(move.old["bulk"], [1.0, *move.new["x"]]), move.bridge.is_finite
        move.new["bulk"] = [where(is_finite, so_far + move.clock.h * abs(x), so_far) for so_far, x in pairs]
