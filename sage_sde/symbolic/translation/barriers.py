"""
Absorbing walls and faces as conditions, for the models in which they must be watched as events are.

A step samples their hits by itself, which is quicker. But that takes each for a plane that noise crosses, and cannot
put a hit in order with the crossing of an event or with a reflection.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from ...codegen.program import Program
from ...simulation.stepping.rules import Barrier, Condition
from ...simulation.stepping.system import System
from ..calculus.derivative import derivative
from ..equations.domain import level_of
from ..equations.model import Model
from ..tree import Expr, substitute, symbols
from .conditions import translated_condition
from .inequalities import Plain, may_break
from .sawteeth import sawteeth_in
from .scope import Scope


class Barriers:
    """Those of one model, each translated when it is first needed."""

    def __init__(self, model: Model, scope: Scope) -> None:
        self._model, self._scope, self._wall = model, scope, cache(self._translated_wall)
        self._levels = [level_of(inequality) for inequality, kind in model.region if kind == "absorb"]

    def watched_as_edges(self, system: System) -> tuple[Barrier, ...]:
        """Return them all, or none. A wall with a layer has an exact law of its own, and keeps it."""
        if not (system.firings.conditions or self._is_hard(system)):
            return ()
        walls = [wall for wall in system.walls if wall.kind == "absorb" and wall.power is None]
        faces = (Barrier(condition, face=n) for n, condition in enumerate(self._faces))
        return (*(Barrier(self._wall(*wall[:2]), wall=wall[:2]) for wall in walls), *faces)

    @property
    def pieces(self) -> list[Program]:
        """The levels of the pieces of the faces, which may switch at times of their own."""
        return [piece.level for condition in self._faces for piece in condition.pieces]

    def _is_hard(self, system: System) -> bool:
        mirrored = {r for face in system.region.faces_that("reflect") for r in face.states}
        if any(wall.kind == "absorb" and wall.state in mirrored for wall in system.walls):
            return True
        crowded = mirrored | {wall.state for wall in system.walls if wall.kind != "clamp" and wall.power is None}
        return any(
            not is_convex or crowded.intersection(face.states) or not any(system.rows[r] for r in face.states)
            for face, is_convex in zip(self._faces, self._are_convex)
        )

    @cached_property
    def _are_convex(self) -> list[bool]:
        return [not face.pieces and self._is_convex(level) for face, level in zip(self._faces, self._levels)]

    def _is_convex(self, level: Expr) -> bool:
        """Tell a half space or an ellipsoid, which no step can pass over. Parameters are taken to be positive."""
        states = [self._model.state[r] for r in self._model.states_in(level)]
        if not all(level.is_polynomial(x) for x in states) or may_break(self._model, level):
            return False
        if any(tooth.makes_leap(level) for tooth in sawteeth_in(self._model, [level])):
            return False
        bends = [derivative(derivative(level, x), y) for x in states for y in states]
        if any(map(self._model.states_in, bends)):
            return False
        try:
            values = [float(substitute(bend, dict.fromkeys(symbols(bend), 0.7))) for bend in bends]
        except (TypeError, ValueError, ArithmeticError):
            return False
        curvatures = np.linalg.eigvalsh(np.reshape(values, (len(states), -1)))
        return bool(curvatures[-1] <= 1e-12 * abs(curvatures[0]))

    @cached_property
    def _faces(self) -> list[Condition]:
        outsides = (Plain(-level, False) for level in self._levels)
        return [translated_condition(self._model, self._scope, each, holds_if_undefined=True) for each in outsides]

    def _translated_wall(self, r: int, side: int) -> Condition:
        beyond = side * (self._model.state[r] - self._model.domain[r][side > 0])
        return translated_condition(self._model, self._scope, Plain(beyond, False))
