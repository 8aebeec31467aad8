"""The ways in which a run can step, the runs that they make, and what those cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...noise.areas import AreaSeries
from ...noise.samplers import BrownianSampler
from ...schemes.method import Method
from ..engines.run import Run
from ..grids.fitting import with_more
from ..grids.grid import Grid
from ..stepping.walker import Walker

#: Nominal seconds for an operation of one path; and the operations for one normal of the series for the areas.
_OPERATION, _AREA_NORMAL = 6e-11, 30

_EASING_STEPS = 56

#: Runs of up to so many paths all get the same choice, as long as they are cheap.
COUNTED_PATHS = 1000


class Way(NamedTuple):
    """A method, in equal steps or in adaptive ones."""

    method: Method
    is_adaptive: bool = False


class Plans(NamedTuple):
    """
    ``run_of`` plans the run of a way with a given *fineness*, which for equal steps is their number.

    That is a multiple of ``unit``, from ``least`` to ``most``.
    """

    run_of: Callable[[Way, int], Run]
    unit: int
    least: int
    most: int

    def rounded(self, fineness: float) -> int:
        """Return the next fineness that is allowed."""
        return self.unit * math.ceil(min(max(fineness, self.least), self.most) / self.unit - 1e-9)


def eased_in(grid: Grid) -> Grid:
    """Return the grid with its first step in ever longer parts. Some suit each stiff mode, and let it come to rest."""
    offsets = grid.h * np.sqrt(0.5) ** np.arange(1, _EASING_STEPS + 1)
    return with_more(grid, [grid.start + offsets[offsets > 2**10 * math.ulp(grid.start)]])


def step_seconds(run: Run, parts: float = 1.0) -> float:
    """Return the nominal time of one step of one path, if the steps of ``run`` are cut into ``parts``."""
    assert isinstance(run.process, Walker)
    sampler, operations = run.process.sampler, float(run.process.cost)
    if isinstance(sampler, BrownianSampler) and sampler.pairs:
        series = AreaSeries(sampler.m, sampler.pairs)
        terms = series.terms(run.grid.h / parts, run.grid.span)
        operations += terms * (_AREA_NORMAL * series.normals + len(sampler.pairs))
    return operations * _OPERATION
