"""
Give a mean a layer at each wall where a population dies out.

There the variance goes as the distance, and the drift vanishes too. An ordinary step converges, but its bias may fall
little faster than the root of the step. A layer makes a step two or three times as dear, and the bias far smaller. That
pays for quasi-random paths, whose error is mostly bias, and for a tolerance, which must bound the bias.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...simulation.engines.run import Run
from ...simulation.stepping.system import Wall
from ...simulation.stepping.walker import Walker
from ..reading.request import Request

#: Each layer is long to compile, and draws its random numbers in every step.
_MOST_LAYERS = 4

_LAYERED: dict[str, Any] = {"power": 1.0, "is_exact": True, "is_extinction": True}


def with_exact_extinction(request: Request, run: Run, walker: Walker) -> tuple[Run, Walker]:
    """Return the run and its process, with such layers if it is quasi-random and takes plain steps."""
    if not (request.averaging and request.averaging.is_quasi):
        return run, walker
    walker = layered(request, walker) or walker
    return replace(run, process=walker), walker


def layered(request: Request, walker: Walker) -> Walker | None:
    """Return the walker with such layers, if it can have any."""
    model, system = request.prepared.model, walker.system
    if not model.absorbs or request.inputs.differ:
        return None
    if system.firings or system.region.faces or system.form or walker.halves:
        return None
    values = dict(zip(model.parameters, request.p.tolist()))

    def is_extinction(wall: Wall) -> bool:
        if wall.kind != "absorb" or wall.power is not None:
            return False
        push, power = request.prepared.feller.orders(wall.state, wall.side, values) or (0.0, 0.0)
        return power == 1 and push >= 1

    if not 0 < len(found := set(filter(is_extinction, system.walls))) <= _MOST_LAYERS:
        return None
    walls = tuple(wall._replace(**_LAYERED) if wall in found else wall for wall in system.walls)
    return replace(walker, system=replace(system, walls=walls))
