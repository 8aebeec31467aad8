"""
Give a run a layer at each wall where a population dies out.

There the variance goes as the distance, and the drift vanishes too. An ordinary step converges, but its bias may fall
little faster than the root of the step, and halving the step hides most of it. A layer makes that bias far smaller, and
costs next to nothing away from the wall.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...simulation.engines.run import Run
from ...simulation.stepping.system import Wall
from ...simulation.stepping.walker import Walker
from ..reading.request import Request

#: Each layer is long to compile.
_MOST_LAYERS = 4

_LAYERED: dict[str, Any] = {"power": 1.0, "is_exact": True, "is_extinction": True}


def with_exact_extinction(request: Request, run: Run, walker: Walker) -> tuple[Run, Walker]:
    """Return the run and its process with such layers, if the method was left open or the paths are quasi-random."""
    # Family SRIm gives a growing population too little spread, and its surplus of deaths partly makes up for that.
    is_ordinary = request.method or walker.method.family == "SRIm"
    if is_ordinary and not (request.averaging and request.averaging.is_quasi):
        return run, walker
    walker = layered(request, walker) or walker
    return replace(run, process=walker), walker


def layered(request: Request, walker: Walker) -> Walker | None:
    """Return the walker with such layers, if it can have any."""
    model, system, inputs = request.prepared.model, walker.system, request.inputs
    if not model.absorbs or system.region.faces or system.form or walker.halves:
        return None
    vectors = [case.p for case in inputs.cases.spread()] if inputs.differ else [request.p]

    def dies_out(wall: Wall, p: np.ndarray) -> bool:
        values = dict(zip(model.parameters, p.tolist()))
        push, power = request.prepared.feller.orders(wall.state, wall.side, values) or (0.0, 0.0)
        return power == 1 and push >= 1

    def is_extinction(wall: Wall) -> bool:
        return wall.kind == "absorb" and wall.power is None and all(dies_out(wall, p) for p in vectors)

    if not 0 < len(found := set(filter(is_extinction, system.walls))) <= _MOST_LAYERS:
        return None
    walls = tuple(wall._replace(**_LAYERED) if wall in found else wall for wall in system.walls)
    places = {wall[:2] for wall in found}  # a layer finds its own hits, so these are no longer watched as events are
    firings = replace(system.firings, barriers=tuple(own for own in system.firings.barriers if own.wall not in places))
    return replace(walker, system=replace(system, walls=walls, firings=firings))
