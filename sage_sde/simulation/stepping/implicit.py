"""
A model as an implicit method sees it: with the Jacobian of its drift, and able to solve for a stage.

The Jacobian is that of the drift's program, so it holds the clamps and Stratonovich's correction as they are stepped.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from ...codegen.arithmetic import Lazy, floor, isfinite, logical_not, total, where
from ...codegen.graph import Graph, Value
from ...codegen.numpy_source import evaluate
from ...codegen.operations import BOOL
from ...codegen.program import Instruction, Program
from ...schemes import newton
from ...schemes.contract import Clock, Vector
from .boundaries import gap
from .linearized import linearize
from .system import BoundSystem, System, Wall

#: A path falls into a wall if its drift takes it there in so many steps, and is so many times stronger on the wall.
_REACH, _POLE = 4.0, 100.0


class ImplicitSystem(BoundSystem):
    """
    The ``ImplicitCoefficients`` of one step.

    A stage is solved with no pole tamed. It needs none, and taming would upset the balance of a stiff drift's terms.
    """

    def __init__(self, system: System, p: Vector, clock: Clock) -> None:
        super().__init__(system, p, clock)
        self._plain = _without_taming(system.drift) if system.untamed else system.drift
        self._linearized = linearize(_unfolded(self._plain, system.walls, system.levels))

    def drift(self, t: Value, x: Vector) -> Sequence[Value]:
        """Return f. Taming counts only where it makes the whole of f smaller, and not just one side of a balance."""
        tamed = super().drift(t, x)
        if self.system.untamed is None:
            return tamed
        return [where(abs(own) <= abs(other), own, other) for own, other in zip(self._plain_drift(t, x), tamed)]

    def solved(self, t: Value, weight: Value, base: Vector, guess: Vector) -> tuple[list[Value], list[Value]]:
        """Return the X that is base + weight f(t, X), and that f. Evaluating it would amplify the error in X."""
        if self._linearized.is_linear:
            x = newton.linear_root(self.linearized_at(t), weight, base, [np.float64(0)] * len(base))
        else:
            x = newton.root(self.linearized_at(t), weight, base, guess, is_polynomial=self._linearized.is_polynomial)
        return x, [(end - start) * (1 / weight) for start, end in zip(base, x)]

    def predicted(self, t: Value, weight: Value, x: Sequence[Value]) -> list[Value]:
        """Return x + weight (I - weight J)^-1 f, with f and J taken at (t, x); or NaN."""
        return newton.linear_root(self.linearized_at(t), weight, x, x)

    def or_swallowed(self, t: Value, start: Sequence[Value], end: list[Value]) -> list[Value]:
        """
        Return ``end``; or a point beyond an absorbing wall, if the solve has failed as a pole there draws the path in.

        No step that holds the moment of that fall has a root, however short it is.
        """
        walls = [wall for wall in self.system.walls if wall.kind == "absorb" and self.system.untamed]
        has_failed = logical_not(isfinite(total(end)))
        for wall in walls:
            is_near = _REACH * self._pull(wall, t, start) > gap(wall, self.levels[wall], start)
            falls = has_failed & is_near & self.has_pole_ahead(wall, t, start)
            end = [where(falls, 2.0 * a - b, own) for a, b, own in zip(self._onto(wall, start), start, end)]
        return end

    def has_pole_ahead(self, wall: Wall, t: Value, x: Sequence[Value]) -> Value:
        """Tell whether the drift is far stronger on a wall than here."""
        return abs(self._pull(wall, t, self._onto(wall, x))) > _POLE * abs(self._pull(wall, t, x))

    def _pull(self, wall: Wall, t: Value, x: Vector) -> Value:
        return wall.side * self._h * self._plain_drift(t, x)[wall.state]

    def _onto(self, wall: Wall, x: Sequence[Value]) -> list[Value]:
        return [self.levels[wall] if r == wall.state else value for r, value in enumerate(x)]

    def _plain_drift(self, t: Value, x: Vector) -> list[Value]:
        return evaluate(self._plain, t=[self.time(t)], x=x, p=self.p)

    def linearized_at(self, t: Value) -> newton.Linearization:
        """Return the function of the state that gives the drift and its Jacobian."""
        return partial(self._linearized.at, self.time(t), self.p)


@lru_cache(maxsize=32)
def _without_taming(drift: Program) -> Program:
    """Shut the gates that read the step. Unlike the drift as it was written, this one stays finite on a pole."""
    is_free, shut = (
        drift.depends_only_on({bank for bank, _ in drift.inputs} - {"h"}),
        Instruction("const", (), BOOL, False),
    )
    lines = [shut if line.op == "gate" and not free else line for line, free in zip(drift.instructions, is_free)]
    graph = Graph()
    return Program.of(
        Program(tuple(lines), drift.outputs).replay(lambda line: graph.input(line.data[0], line.data[1], rank=1))
    )


@lru_cache(maxsize=32)
def _unfolded(drift: Program, walls: tuple[Wall, ...], levels: Program) -> Program:
    """
    Return the drift with its mirror image beyond each reflecting wall.

    The noise of a long step carries a stage far beyond the wall, and a stiff drift must pull it back from there too.
    """
    if not any(wall.kind == "reflect" for wall in walls):
        return drift
    graph, d = Graph(), len(drift.outputs)
    x, p = list[Value](graph.inputs("x", d, rank=2)), Lazy(lambda index: graph.input("p", index))
    signs: list[Value] = [1.0] * d
    bounds = {wall[:2]: level for wall, level in zip(walls, evaluate(levels, p=p)) if wall.kind == "reflect"}
    for r in {r for r, _ in bounds}:
        x[r], signs[r] = _folded(x[r], bounds.get((r, -1)), bounds.get((r, 1)))
    f = evaluate(drift, t=graph.inputs("t", 1, rank=1), x=x, p=p)
    return Program.of(sign * entry for sign, entry in zip(signs, f))


def _folded(x: Value, low: Value | None, high: Value | None) -> tuple[Value, Value]:
    """Return the image of ``x`` between the walls, and -1 if it is a mirror image, else 1."""
    if low is not None and high is not None:
        period = 2.0 * (high - low)
        x = x - period * floor((x - low) / period + 0.5)
    level: Value = high if low is None else low
    is_beyond = x > level if low is None else x < level
    return where(is_beyond, 2.0 * level - x, x), where(is_beyond, -1.0, 1.0)
