"""BAOAB (Leimkuhler and Matthews, 2013): half a kick, half a flight, friction and noise exactly, and the same back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..codegen.arithmetic import sqrt, total
from ..codegen.graph import Value
from ..codegen.program import Program
from .contract import Clock, FormedCoefficients, Increments, Vector
from .decay import decay, mean_decay


class Langevin(NamedTuple):
    """
    A model as dq = v(p) dt and dp = (F - friction p) dt + G dW, where friction and G depend on q and the time.

    ``kicks`` holds the momenta in groups. The force F on a momentum may read those of the other groups, as a magnetic
    one does. ``friction`` has an output for each momentum, in that order.
    """

    positions: tuple[int, ...]
    kicks: tuple[tuple[int, ...], ...]
    friction: Program

    def step(self, system: FormedCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
        """Return the state after one step."""
        t, h = clock.t, clock.h
        x = _kicked(system, t, h / 2, [x[r] for r in range(len(system.rows))], self.kicks)
        x = self._flown(system, t + h / 4, h / 2, x)
        x = self._thermalised(system, t + h / 2, x, noise)
        x = self._flown(system, t + 3 * h / 4, h / 2, x)
        return _kicked(system, t + h, h / 2, x, reversed(self.kicks))

    def _flown(self, system: FormedCoefficients, t: Value, h: Value, x: Sequence[Value]) -> list[Value]:
        velocity, result = system.drift(t, x), list(x)
        for r in self.positions:
            result[r] = x[r] + h * velocity[r]
        return result

    def _thermalised(self, system: FormedCoefficients, t: Value, x: Sequence[Value], noise: Increments) -> list[Value]:
        G, result = system.diffusion(t, x), list(x)
        for r, friction in zip((r for group in self.kicks for r in group), system.evaluate(self.friction, t, x)):
            z = friction * noise.h
            spread = sqrt(mean_decay(2 * z))
            result[r] = decay(z) * x[r] + total(spread * G[r, k] * noise.dW[k] for k in system.rows[r])
        return result


def _kicked(
    system: FormedCoefficients, t: Value, h: Value, x: list[Value], groups: Iterable[Sequence[int]]
) -> list[Value]:
    """The force on a momentum is its drift at rest."""
    for group in map(set, groups):
        force = system.drift(t, [0.0 * value if r in group else value for r, value in enumerate(x)])
        x = [value + h * force[r] if r in group else value for r, value in enumerate(x)]
    return x
