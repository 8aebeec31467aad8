"""
The limit that absorbing walls, events and running extremes put on an adaptive implicit step.

They watch the path between its points as a Brownian bridge. A stiff state strays far less than that bridge would, so
where such a state is watched, its rate must be resolved after all.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce

from ...codegen.arithmetic import total
from ...codegen.graph import Value
from ...schemes.contract import Clock, Vector
from .boundaries import gap
from .implicit import ImplicitSystem
from .parts.functionals import Functional
from .rules import Condition
from .system import System

#: A bridge comes this many standard deviations of a step from its ends once in 1e10 steps.
_REACH = 3.4


def or_misses_watched(
    rejects: Callable[[Value], Value],
    system: System,
    functionals: Sequence[Functional],
    p: Vector,
    clock: Clock,
    t: Value,
    x: Vector,
    threshold: Value,
) -> Callable[[Value], Value]:
    """Return a test of a step's length from (t, x), which also rejects one that is too long for what is watched."""
    programs = [
        *(functional.program for functional in functionals if functional.side),
        *(face.level for face in system.region.faces_that("absorb")),
        *(event.when.level for event in system.firings.events if isinstance(event.when, Condition)),
    ]
    states = sorted({r for program in programs for r in program.reads("x") if system.rows[r]})
    walls = [wall for wall in system.walls if wall.kind == "absorb" and system.rows[wall.state]]
    if not (states or walls):
        return rejects
    bound = ImplicitSystem(system, p, clock)
    (_, jacobian), G = bound.linearized_at(t)(x), bound.diffusion(t, x)
    gaps = {wall: gap(wall, bound.levels[wall], x) for wall in walls}

    def is_stiff(r: int, h: Value) -> Value:
        return -h * jacobian[r, r] > threshold if (r, r) in jacobian else False

    def is_near(r: int, distance: Value, h: Value) -> Value:
        return distance * distance < _REACH**2 * h * total(G[r, k] * G[r, k] for k in system.rows[r])

    def test(h: Value) -> Value:
        near = (is_stiff(wall.state, h) & is_near(wall.state, distance, h) for wall, distance in gaps.items())
        return reduce(operator.or_, [rejects(h), *(is_stiff(r, h) for r in states), *near])

    return test
