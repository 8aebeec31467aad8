"""The ways in which a run can step, the runs that they make, and what those cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...noise.areas import AreaSeries
from ...noise.samplers import BrownianSampler
from ...schemes.method import Method
from ..engines.run import Run
from ..ensembles.cases import Cases
from ..grids.fitting import with_more
from ..stepping.walker import Walker
from .stiffness import modes_at

#: Nominal seconds for an operation of one path; and the operations for one normal of the series for the areas.
_OPERATION, _AREA_NORMAL = 6e-11, 30

_EASED_HALVINGS, _STARTS = 28, 32

#: What an implicit step costs, and what halving adds to a step, in explicit steps.
_IMPLICIT, _ADAPTIVE = 5.0, 8.0

#: Runs of up to so many paths are allowed the same effort for each.
COUNTED_PATHS = 1000


class Tail(NamedTuple):
    """The times before a saved one at which short steps begin and end."""

    longest: float
    shortest: float


class Way(NamedTuple):
    """A method, in equal steps or in adaptive ones, and perhaps with a ``tail`` before each saved time."""

    method: Method
    is_adaptive: bool = False
    tail: Tail | None = None


class Plans(NamedTuple):
    """
    ``run_of`` plans the run of a way with a given *fineness*, which for equal steps is their number.

    That is a multiple of ``unit``, from ``least`` to ``most``. ``length_of`` estimates the operations that have to be
    compiled to try a way.
    """

    run_of: Callable[[Way, int], Run]
    unit: int
    least: int
    most: int
    length_of: Callable[[Way], float] = lambda way: 0.0

    def rounded(self, fineness: float) -> int:
        """Return the next fineness that is allowed."""
        return self.unit * math.ceil(min(max(fineness, self.least), self.most) / self.unit - 1e-9)


def pilots_of(run: Run, paths: int) -> Run:
    """Return so many paths that stand for those of ``run``, the extremes among them."""
    if run.own or run.drawing or len(run.x0) > 1:
        return Cases(run).pilots(paths)
    return replace(run, paths=range(paths))


def eased_in(run: Run) -> Run:
    """
    Cut the first of equal implicit steps into ever longer parts, for a start that lies far from where the drift rests.

    Some of the parts suit each stiff mode, and calm it. A method that rings has only those to do that, and needs more.
    """
    assert isinstance(run.process, Walker)
    if not run.process.method._is_implicit or run.process.tuning_at is not None:
        return run
    halvings = np.arange(0.5, _EASED_HALVINGS, 0.5)
    halvings = (
        halvings if run.process.method._rings else halvings[1::2][: max(run.grid.count // 4, _halvings_for_start(run))]
    )
    offsets, start = run.grid.h * 0.5**halvings, run.grid.start
    return replace(run, grid=with_more(run.grid, [start + offsets[offsets > 2**10 * math.ulp(start)]]))


def _halvings_for_start(run: Run) -> int:
    """A long step down a steep, curved drift can land on the wrong side, and half of it too."""
    starts = pilots_of(run, _STARTS)
    with np.errstate(all="ignore"):
        modes = modes_at(starts, np.full(len(starts.x0), run.grid.first_time), starts.x0)
    if modes is None:
        return _EASED_HALVINGS
    return math.ceil(math.log2(1 + 4 * run.grid.h * modes.speeds.max()))


def has_levy_areas(run: Run) -> bool:
    """Tell whether the steps of ``run`` draw areas."""
    assert isinstance(run.process, Walker)
    return isinstance(run.process.sampler, BrownianSampler) and bool(run.process.sampler.pairs)


def step_seconds(run: Run, parts: float = 1.0) -> float:
    """Return the nominal time of one step of one path, if the steps of ``run`` are cut into ``parts``."""
    walker = run.process
    assert isinstance(walker, Walker)
    factor = (_IMPLICIT if walker.method._is_implicit else 1.0) + _ADAPTIVE * (walker.tuning_at is not None)
    sampler, operations = walker.sampler, factor * walker.cost
    if isinstance(sampler, BrownianSampler) and sampler.pairs:
        series = AreaSeries(sampler.m, sampler.pairs)
        terms = series.terms(run.grid.h / parts, run.grid.span)
        operations += terms * (_AREA_NORMAL * series.normals + len(sampler.pairs))
    return operations * _OPERATION
