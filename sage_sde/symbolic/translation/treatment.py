"""Decide, for given parameters, what a simulation must do at the walls, roots and poles of a model."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...alerts import warn
from ...codegen.numpy_source import evaluate
from ...schemes.method import Method
from ...simulation.grids.grid import Grid
from ...simulation.stepping.floors import shape_beside
from ...simulation.stepping.parts.functionals import Functional
from ...simulation.stepping.system import BoundSystem, System, Wall
from ..equations.model import Model
from ..feller.walls import Walls
from ..tree import Expr, name_of, parts
from .programs import Translation
from .regions import continued_outside
from .singularities import Census, Singularity, Span, singularities
from .taming import Taming

#: Stand-ins for an unbounded state, and for the distance that is kept from a wall that paths never rest on.
_FAR, _NEAR, _NEAR_SHARE = 1e30, 1e-30, 2.0**-40

_MAX_EXPANDED = 400
_KEPT = 32

#: Each wall is tried at a point with all the states.
_WALLS_AT_ONCE = 2048


class _Setting(NamedTuple):
    """What a plan depends on, in a form that hashes. ``watched`` holds the state and side of each running extreme."""

    p: bytes
    x0: bytes
    interval: tuple[float, float]
    longest_step: float
    shortest_step: float
    watched: frozenset[tuple[int | None, int]]


class _Plan(NamedTuple):
    """The walls as they are treated, the poles that are tamed, and those of them that lie inside the domain."""

    walls: tuple[Wall, ...]
    poles: tuple[int, ...]
    inner_poles: tuple[int, ...]
    is_rough: bool
    has_derivatives: bool


class Treatment:
    """The systems that simulate one model. Parameters that call for the same treatment share one, and its kernel."""

    def __init__(self, model: Model, translation: Translation) -> None:
        self._model, self._translation = model, translation
        self._feller, self._taming = Walls(model), Taming(model)
        self._built, self._planned = lru_cache(_KEPT)(self._build), lru_cache(_KEPT)(self._plan)

    def system(
        self, method: Method, p: np.ndarray, grid: Grid, x0: np.ndarray, extremes: Sequence[Functional], h: float
    ) -> System:
        """Return the system for a run from ``x0`` that follows running ``extremes``. Its steps get down to ``h``."""
        watched = frozenset((extreme.state, extreme.side) for extreme in extremes)
        setting = _Setting(p.tobytes(), x0.tobytes(), (grid.start, grid.end), grid.h, h, watched)
        plan, slow = self._planned(method, setting)
        for wall, level in slow:
            warn(
                f"the wall at {self._model.state[wall.state]} = {level:g} lies far nearer to a root or pole of the "
                "coefficients than a step resolves, so the result may be far off, and converges very slowly. Put the "
                "wall on the root or pole itself, where it is handled exactly"
            )
        return self._built(plan, bool(grid.breaks))

    def _plan(self, method: Method, setting: _Setting) -> tuple[_Plan, list[tuple[Wall, float]]]:
        """Return the plan, and the walls at which it will converge slowly, with their levels."""
        (p, x0), interval = map(np.frombuffer, setting[:2]), setting.interval
        values, bound = dict(zip(self._model.parameters, p.tolist())), BoundSystem(self._translation.system, p)
        levels = {wall: float(level) for wall, level in bound.levels.items()}
        poles = self._poles_to_tame(p, interval, setting.longest_step, levels, x0)
        inside = self._pole_census.survey(p, interval, self._box(levels, levels)) if poles else []
        singular = {r for n in poles for r in self._taming.poles[n].states} | (self._rooted if levels else set())
        walls = tuple(self._treated(w, w.state in singular, w[:2] in setting.watched, values, interval) for w in levels)
        floors = {
            wall: shape_beside(bound, wall, interval[1], x0, setting.shortest_step)
            for wall in levels
            if wall.state in singular and self._is_ordinary(wall, values)
        }
        is_rough = method._minds_roots and (
            any(shape.is_root for shape in floors.values()) or self._is_rough(p, values, interval, levels)
        )
        plan = _Plan(walls, poles, tuple(n for n in poles if inside[n][1]), is_rough, method._reads_derivatives)
        return plan, [(wall, levels[wall]) for wall, shape in floors.items() if shape.is_slow(wall.kind)]

    def _orders(self, wall: Wall, values: dict[str, float]) -> tuple[float, float]:
        """Return the powers of the drift and the variance at a wall. One with no expansion counts as ordinary."""
        return self._feller.orders(wall.state, wall.side, values) or (0.0, 0.0)

    def _is_ordinary(self, wall: Wall, values: dict[str, float]) -> bool:
        push, power = self._orders(wall, values)
        return power == 0 and push >= 0

    def _build(self, plan: _Plan, is_switched: bool) -> System:
        system = self._translation.milstein_system if plan.has_derivatives else self._translation.system
        if plan.poles or (plan.is_rough and plan.has_derivatives):
            system = self._taming.tamed(system, plan.poles, plan.is_rough)
        system = continued_outside(system)
        fences = self._taming.fences(plan.inner_poles)
        return replace(system, walls=plan.walls, fences=fences, is_rough=plan.is_rough, is_switched=is_switched)

    @cached_property
    def _rooted(self) -> set[int]:
        """The states under a root in the noise, as it was typed."""
        found = singularities(self._model, self._model.diffusion.expressions(), below=1)
        return {r for singularity in found for r in self._model.states_in(singularity.level)}

    def _treated(
        self, wall: Wall, is_singular: bool, is_watched: bool, values: dict[str, float], interval: tuple[float, float]
    ) -> Wall:
        """Return the wall with the kind of step that gives the declared process with the least bias."""
        if wall.kind == "clamp" and not (is_singular or is_watched):
            return wall
        push, power = self._orders(wall, values)
        is_infinite, is_balanced = push < 0 or power < 0, math.isclose(push, power - 1, abs_tol=1e-9)
        # With this balance the drift vanishes on the wall too, so a clamp would hold for ever what steps throw there.
        is_trap = is_balanced and 1 < power < 2
        matters = wall.kind != "clamp" or is_watched or is_infinite or is_trap
        is_out_of_reach = matters and self._feller.is_out_of_reach(wall.state, wall.side, values, interval)
        if is_out_of_reach and (wall.kind == "absorb" or is_watched):  # a clamp would show paths on the wall
            layer = power if is_balanced and 0 < power < 2 else None
            return wall._replace(kind="reflect", power=layer, keeps_starts=wall.kind == "absorb", is_exact=True)
        if wall.kind == "clamp" and not (is_infinite or is_out_of_reach):
            # With a layer, it holds every path that arrives.
            return wall._replace(power=power) if 0 < power < 1 and push > 0 else wall
        # Under a square root and a finite drift the wall exerts no force, and a mirror would only add to the state.
        # An infinite coefficient makes a clamp a mirror.
        is_idle = 1 <= power < 2 and not (is_infinite or is_trap)
        kind = "absorb" if wall.kind == "absorb" else "clamp" if is_idle else "reflect"
        is_bessel = power < 2 and (is_balanced or (power < 1 and push > power - 1 and (power != 0 or push < 0)))
        if kind == "clamp" or is_out_of_reach or not is_bessel:
            return wall._replace(kind=kind)
        return wall._replace(kind=kind, power=power, is_exact=kind == "absorb")

    def _box(self, levels: dict[Wall, float], open_walls: Collection[Wall] = ()) -> tuple[Span, ...]:
        """Return the range of each state, without the ``open_walls`` themselves."""
        ends = [[-_FAR, _FAR] for _ in self._model.state]
        for wall, level in levels.items():
            inset = _NEAR + _NEAR_SHARE * abs(level) if wall in open_walls else 0.0
            ends[wall.state][wall.side > 0] = level - wall.side * inset
        return tuple((low, high) for low, high in ends)

    @cached_property
    def _pole_census(self) -> Census:
        return Census(self._model, [pole.singularity for pole in self._taming.poles], below=0)

    def _poles_to_tame(
        self, p: np.ndarray, interval: tuple[float, float], h: float, levels: dict[Wall, float], start: np.ndarray
    ) -> tuple[int, ...]:
        """Return the poles in the domain, and those so little beyond a wall that a step from there is too long."""
        if not self._taming.poles:
            return ()
        survey = self._pole_census.survey(p, interval, self._box(levels))
        is_crowded = np.zeros(len(survey), dtype=bool)
        walls = list(levels) if (True, False) in survey else []
        for first in range(0, len(walls), _WALLS_AT_ONCE):
            own = walls[first : first + _WALLS_AT_ONCE]
            points = np.tile(start[:, None], len(own))
            points[[wall.state for wall in own], range(len(own))] = [levels[wall] for wall in own]
            with np.errstate(all="ignore"):
                rates = evaluate(self._taming.crowding, t=np.array(interval), x=points, p=p)
            is_crowded |= [bool(np.any(h * rate > 1)) for rate in rates]
        return tuple(n for n, (counts, vanishes) in enumerate(survey) if counts and (vanishes or is_crowded[n]))

    @cached_property
    def _root_census(self) -> Census:
        found = singularities(self._model, self._model.diffusion.entries.values(), below=1)
        roots = [each for each in found if not (each.power.is_numeric() and float(each.power) < 0)]  # poles are tamed
        levels = [
            Singularity(_sharpened(level), power) for level, power in roots if not _is_positive(self._model, level)
        ]
        return Census(self._model, levels, below=1)

    def _is_rough(
        self, p: np.ndarray, values: dict[str, float], interval: tuple[float, float], levels: dict[Wall, float]
    ) -> bool:
        """Tell whether G may fail to be Lipschitz at a point that paths reach and go on from."""

        def is_found(open_walls: Collection[Wall]) -> bool:
            return (True, True) in self._root_census.survey(p, interval, self._box(levels, open_walls))

        if is_found(levels):
            return True
        lasting = [wall for wall in levels if wall.kind != "absorb"]
        if not (lasting and is_found({*levels} - {*lasting})):
            return False
        reached = {wall for wall in lasting if not self._feller.is_out_of_reach(*wall[:2], values, interval)}
        return is_found({*levels} - reached)


def _sharpened(level: Expr) -> Expr:
    """
    Return what vanishes where a root's level does, or all but does, in a form that intervals judge well.

    They do not see terms cancel, as in the determinant of a covariance; expanding shows it. A floor, as in
    max(x, 1e-12), may be too low to help, so it is taken to be 0.
    """
    if name_of(level) == "max" and len(floors := [arg for arg in parts(level) if arg.is_numeric()]) == 1:
        return level - floors[0]
    return level.expand() if name_of(level) == "add" and len(str(level)) < _MAX_EXPANDED else level


def _is_positive(model: Model, level: Expr) -> bool:
    """Tell a quadratic that has no zero, by taking off one square after another."""
    if name_of(level) != "add" or len(str(level)) >= _MAX_EXPANDED:
        return False
    for variable in (model.state[r] for r in model.states_in(level)):
        if not (level.is_polynomial(variable) and level.degree(variable) == 2):
            return False
        c, b, a = (level.expand().coefficient(variable, n) for n in range(3))
        if not (a.is_numeric() and float(a) > 0):
            return False
        level = (c - b * b / (4 * a)).expand()
    return level.is_numeric() and float(level) > 0
