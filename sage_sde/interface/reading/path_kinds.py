"""What the singular points and the walls of a model mean for paths with different parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...codegen.intervals import Interval, enclose
from ...codegen.program import Program
from ...simulation.engines.run import Run
from ...simulation.grids.switches import sides_of
from ...simulation.stepping.system import BoundSystem, Wall
from ...simulation.stepping.walker import Walker
from ...symbolic.translation.scope import Scope
from ...symbolic.translation.singularities import singularities
from .preparation import Prepared

#: It stands for the end of an unbounded state.
_FAR = np.float64(1e30)


def marks(prepared: Prepared, sample: Run, interval: tuple[float, float]) -> Iterator[np.ndarray]:
    """
    Tell of each path in ``sample`` whether a root or a pole lies in its domain, or a switch in the interval.

    That may hold for a narrow range of a parameter only, which a few evenly spread cases would miss.
    """
    p = [Interval(value, value) if np.ndim(value) else value for value in sample.parameters]
    ends = [[-_FAR, _FAR] for _ in prepared.model.state]
    with np.errstate(all="ignore"):
        for wall, level in BoundSystem(prepared.translation.system, sample.parameters).levels.items():
            ends[wall.state][wall.side > 0] = level
    banks = {"p": p, "t": [Interval(*np.array(interval))], "x": [Interval(*pair) for pair in ends]}
    for levels in _levels(prepared):
        if sample.own.keys() & levels.reads("p"):
            yield enclose(levels, **banks)[0].holds_zero
    for side in _sides(prepared):
        if sample.own.keys() & side.reads("p"):
            yield enclose(side, **banks)[0].is_wide


@lru_cache(maxsize=8)
def _levels(prepared: Prepared) -> list[Program]:
    model = prepared.model
    scope, coefficients = Scope(model, list(model.parameters)), [*model.drift, *model.diffusion.expressions()]
    return [scope.program([each.level]) for each in singularities(model, coefficients, below=1)]


@lru_cache(maxsize=8)
def _sides(prepared: Prepared) -> list[Program]:
    return [side for sides in sides_of(prepared.translation.as_typed) for side in sides]


def with_shared_walls(
    prepared: Prepared, walker: Walker, values: Mapping[str, float], offered: Sequence[Wall]
) -> Walker:
    """Return the walker of a path with each wall treated as the first of ``offered`` that is right for it too."""

    def shared(wall: Wall) -> Wall:
        others = (other for other in offered if other[:2] == wall[:2])
        return next((other for other in others if other == wall or _serves(prepared, other, wall, values)), wall)

    walls = tuple(map(shared, walker.system.walls))
    return walker if walls == walker.system.walls else replace(walker, system=replace(walker.system, walls=walls))


def _serves(prepared: Prepared, other: Wall, wall: Wall, values: Mapping[str, float]) -> bool:
    """
    Tell whether ``other`` is right for a path that by itself would take ``wall``.

    A layer reads the Bessel dimension on each path. So it serves wherever the variance has its power and the drift is
    no more singular than a Bessel process's, whether or not the wall can be reached. Without noise it is never entered.
    """
    if (orders := prepared.feller.orders(wall.state, wall.side, values)) is None:
        return False
    (push, power), absorbs = orders, wall.kind == "absorb" or wall.keeps_starts
    if power == math.inf:
        return push >= 0 and (other.kind == "absorb" if absorbs else other.kind != "absorb" and not other.keeps_starts)
    is_alike = other.kind == "absorb" if absorbs else other._replace(power=None) == wall._replace(power=None)
    return is_alike and other.kind != "clamp" and other.power == power and push >= power - 1 - 1e-9
