"""The method's own step."""

from __future__ import annotations

from ....codegen.graph import Value
from ....schemes.contract import Vector
from ....schemes.method import Method
from ..implicit import ImplicitSystem
from ..move import Move, Part, Registers
from ..system import BoundSystem


class Scheme(Part):
    """Its registers ``x`` are the state, which may lie beyond a clamp."""

    def __init__(self, method: Method, d: int) -> None:
        self._method, self.sizes = method, {"x": d}

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        return {"x": list(x)}

    def advance(self, move: Move) -> None:
        system, clock, x = move.bound.system, move.clock, move.old["x"]
        if self._method._is_implicit:
            bound = ImplicitSystem(system, move.bound.p, clock)
            move.aim_at(
                bound.or_swallowed(clock.t, x, self._method._step(bound, clock, x, move.noise, system.is_rough))
            )
        else:
            move.aim_at(self._method._step(move.bound, clock, x, move.noise, system.is_rough))
