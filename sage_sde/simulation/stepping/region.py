"""The curved and moving faces of a region, and the states that wrap around, as programs."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import floor, isfinite, logical_not, ratio, total, where
from ...codegen.graph import Value
from ...codegen.loops import repeat
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...schemes.contract import Vector

#: Two rounds aim along the normal as exactly as weak order 1 needs. Later ones project the foot itself, and not the
#: point, since that converges from afar too. The last correction is still applied, which squares its share.
_AIMED_ROUNDS, _MAX_ROUNDS, _SETTLED = 2, 40, 1e-5

#: What rounding leaves in a level, as a share of its terms.
_ROUNDING = 1e-15


class Face(NamedTuple):
    """
    A path is inside where ``level`` is positive. ``slopes`` are its derivatives in ``states``; ``text`` names it.

    Each of the ``cliffs`` gives a part of the level that may leap, and then a normal to the place where it does.
    """

    kind: str
    level: Program
    slopes: Program
    states: tuple[int, ...]
    text: str
    cliffs: tuple[Program, ...] = ()

    def level_at(self, t: Value, x: Vector, p: Vector) -> Value:
        """Return the level. It may be NaN, which counts as outside."""
        return evaluate(self.level, t=[t], x=x, p=p)[0]

    def gradient(self, t: Value, x: Vector, p: Vector) -> dict[int, Value]:
        """Return the inward normal, of any length."""
        return dict(zip(self.states, evaluate(self.slopes, t=[t], x=x, p=p)))

    def excludes(self, t: Value, x: Vector, p: Vector, slack: float = _ROUNDING) -> Value:
        """Tell whether a point is outside by more than rounding."""
        size = total(abs(slope * x[r]) for r, slope in self.gradient(t, x, p).items())
        return logical_not(self.level_at(t, x, p) >= where(isfinite(size), -slack * size, 0.0))

    def to_foot(self, t: Value, x: Sequence[Value], p: Vector, needed: Value) -> dict[int, Value]:
        """Return the way to the nearest point of the face, by projecting on one tangent plane after another."""

        def project(values: list[Value]) -> tuple[Value, list[Value]]:
            rounds, way = values[0], dict(zip(self.states, values[1:]))
            foot = [value + way.get(r, 0.0) for r, value in enumerate(x)]
            normal, undone = self.gradient(t, foot, p), where(rounds < _AIMED_ROUNDS, 1.0, 0.0)
            height = self.level_at(t, foot, p) - undone * total(slope * way[r] for r, slope in normal.items())
            length = ratio(-height, total(slope * slope for slope in normal.values()))
            changes = [length * slope - undone * way[r] for r, slope in normal.items()]
            new = list(map(operator.add, way.values(), changes))
            return total(map(abs, changes)) > _SETTLED * total(map(abs, new)), [rounds + 1.0, *new]

        first = [np.float64(0)] * (1 + len(self.states))
        return dict(zip(self.states, repeat(project, first, limit=_MAX_ROUNDS, needed=needed)[1][1:]))


class Region(NamedTuple):
    """``periods`` gives the low and the high end of each of the ``periodic`` states, one after the other."""

    faces: tuple[Face, ...] = ()
    periodic: tuple[int, ...] = ()
    periods: Program | None = None

    def faces_that(self, kind: str) -> list[Face]:
        """Return the faces that absorb, or those that reflect."""
        return [face for face in self.faces if face.kind == kind]

    def shown(self, x: Sequence[Value], p: Vector) -> list[Value]:
        """Return the state with its periodic entries wrapped. Paths carry them unwrapped, and so stay continuous."""
        result, ends = list(x), evaluate(self.periods, p=p) if self.periods else []
        for r, low, high in zip(self.periodic, ends[0::2], ends[1::2]):
            result[r] = wrapped(x[r], low, high)
        return result

    def shortest(self, differences: Sequence[Value], p: Vector) -> list[Value]:
        """Return differences of states, with the periodic ones taken the short way round."""
        result, ends = list(differences), evaluate(self.periods, p=p) if self.periods else []
        for r, low, high in zip(self.periodic, ends[0::2], ends[1::2]):
            result[r] = wrapped(result[r], (low - high) / 2, (high - low) / 2)
        return result


NO_REGION = Region()


def wrapped(x: Value, low: Value, high: Value) -> Value:
    """Return ``x`` moved by whole periods to between ``low`` and ``high``."""
    moved = x - (high - low) * floor((x - low) * (1.0 / (high - low)))
    return where(moved < low, low, moved)  # rounding can leave it just below, where a condition may differ


def is_outside(faces: Sequence[Face], t: Value, x: Vector, p: Vector) -> Value:
    """Tell whether a point lies beyond any of the faces."""
    return reduce(operator.or_, (face.excludes(t, x, p) for face in faces), False)


def pushed_inside(
    faces: Sequence[Face],
    t: Value,
    x: Vector,
    p: Vector,
    d: int,
    rebound: Callable[[dict[int, Value]], Value] = lambda _: 0.0,
) -> list[Value]:
    """Move a point onto each face in turn that it lies beyond, and further by the ``rebound``, a share of that way."""
    result = [x[r] for r in range(d)]
    for face in faces:
        is_beyond = face.level_at(t, result, p) < 0.0
        ways = face.to_foot(t, result, p, is_beyond)
        factor = 1.0 + rebound(ways)
        for r, way in ways.items():
            result[r] = where(is_beyond & isfinite(way), result[r] + factor * way, result[r])
    return result
