"""The method's own step."""

from __future__ import annotations

from ....codegen.arithmetic import isfinite, logical_not, total, where
from ....codegen.graph import Value
from ....codegen.strips.recording import strips_of
from ....schemes.contract import Vector
from ....schemes.method import Method
from ..alike import step_of_all, treats_alike
from ..bridge import Bridge
from ..implicit import ImplicitSystem
from ..move import Move, Part, Registers
from ..recorded import explicit_step
from ..system import BoundSystem
from .layers import is_in_layer


class Scheme(Part):
    """Its registers ``x`` are the state, which may lie beyond a clamp. A step that ``has_loops`` takes no strips."""

    def __init__(self, method: Method, d: int, has_loops: bool) -> None:
        self._method, self.sizes, self._has_loops = method, {"x": d}, has_loops

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        return {"x": list(x)}

    def advance(self, move: Move) -> None:
        system, clock, x = move.bound.system, move.clock, move.old["x"]
        if self._method._is_implicit:
            bound = ImplicitSystem(system, move.bound.p, clock)
            end = self._method._step(bound, clock, x, move.noise, system.is_rough)
            move.aim_at(bound.or_swallowed(clock.t, x, _or_left_to_layers(move, bound, end)))
        elif (strips := strips_of(x)) and not self._has_loops and treats_alike(self._method, system):
            move.aim_at(step_of_all(strips, self._method, move.bound, clock, x, move.noise))
        else:
            move.aim_at(explicit_step(self._method, move.bound, clock, x, move.noise))


def _or_left_to_layers(move: Move, bound: ImplicitSystem, end: list[Value]) -> list[Value]:
    """
    Return ``end``; or a step by the noise alone, if the solve has failed in the layer of a pole.

    The layer takes that step anew by its exact law. To halve it instead would spoil that law, since solves fail just
    where the noise points to the wall.
    """
    x, has_failed = move.old["x"], logical_not(isfinite(total(end)))
    bridge = Bridge(move.bound, move.clock, x, end)
    for wall in (wall for wall in bound.system.walls if wall.power is not None and bound.system.untamed):
        is_left = has_failed & is_in_layer(bridge, wall) & bound.has_pole_ahead(wall, move.clock.t, x)
        kicks = (total(bridge.G[r, k] * move.noise.dW[k] for k in row) for r, row in enumerate(bound.rows))
        end = [where(is_left, start + kick, own) for start, kick, own in zip(x, kicks, end)]
    return end
