"""
The levels of a mean to a tolerance, for a population that can die out.

The usual levels have weak order 1, and their bias falls slowly at such a wall. With RI5 and the exact step beside the
wall it is small on coarse grids, and falls as the square of the step.
"""

from __future__ import annotations

from dataclasses import replace

from ...schemes.catalog import methods
from ...simulation.engines.run import Run
from ...simulation.stepping.walker import Walker
from ..plans.extinction import layered
from ..plans.planning import plan
from ..reading.request import Request
from .foresight import is_regular_inside

#: The order that is relied on. The errors of the layer and of RI5 can cancel on one grid, which 2 would not allow for.
ORDER_AT_EXTINCTION = 1.5


def with_extinction(request: Request, usual: Run) -> Run | None:
    """Return the coarsest of such levels, if the choice is free and those walls are all that is rough in the model."""
    averaging = request.averaging
    assert averaging and request.observed and isinstance(usual.process, Walker)
    # The points of a sweep and the shifted runs of a derivative must share their noise, whatever their walls are like.
    if request.method or averaging.point or averaging.derivatives or request.prepared.model.is_stepless:
        return None
    if request.inputs.differ or usual.process.system.firings:
        return None
    walker, model = layered(request, usual.process), request.prepared.model
    if not walker or _watches_more(walker):
        return None
    if not is_regular_inside(model, averaging.exprs, request.observed, usual, walker):
        return None
    try:
        run, walker = plan(replace(request, method=methods["RI5"]), "levels", allow_lattice=False)
    except ValueError:  # its step is longer, and may be too long to compile
        return None
    walker = layered(request, walker)
    return replace(run, process=walker) if walker else None


def _watches_more(walker: Walker) -> bool:
    """Tell whether it has other walls, or extremes. Wide layers misjudge those, so coarse levels agree by accident."""
    has_extremes = any(functional.side for functional in walker.functionals)
    return has_extremes or not all(wall.is_extinction for wall in walker.system.walls)


def dies_exactly(run: Run) -> bool:
    """Tell whether a run takes the exact step at some wall."""
    return isinstance(run.process, Walker) and any(wall.is_extinction for wall in run.process.system.walls)
