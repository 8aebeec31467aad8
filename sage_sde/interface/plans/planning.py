"""Turn a request into a run: choose its method, fit its grid, and treat its walls, roots and poles."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Literal

from ...codegen.collector import collector_paused
from ...noise.samplers import BrownianSampler
from ...schemes.catalog import fitting_method
from ...schemes.method import Method
from ...simulation.engines.run import Run
from ...simulation.ensembles.adaptation import adaptive, piloted
from ...simulation.ensembles.region_checks import require_in_region
from ...simulation.grids.fitting import fitted, require_no_gap, with_conditions_resolved, with_pulses_resolved
from ...simulation.grids.grid import Grid
from ...simulation.stepping.walker import Walker
from ..reading.common_plan import plan_for_all
from ..reading.request import Request
from .extinction import with_exact_extinction
from .firing_plans import with_fitted_firings
from .read_off import prefers_qe, with_form, with_wall_resolved
from .scales import require_workable_scales
from .start_checks import check_start
from .stepless import plan_stepless

#: What a run is for: paths, means on one grid, or the levels of a multilevel mean.
Purpose = Literal["paths", "means", "levels"]

#: The levels of a multilevel mean see for themselves what lasts this share of the interval.
_LEVELS_SEE = 64

#: The kernel of a level holds a coarse step and two fine ones. An adaptive step is as long as some plain ones.
_LEVEL_COPIES, ADAPTIVE_COPIES = 3, 6


def plan(request: Request, purpose: Purpose, *, allow_lattice: bool = True, pilot: bool = True) -> tuple[Run, Walker]:
    """Return the run, with seed 0, and its process. Without a ``pilot``, adaptive steps are left to be tuned."""
    run, walker = _on_grid(request, purpose, allow_lattice=allow_lattice)
    if not request.adaptive or request.prepared.model.is_stepless:
        may_die_exactly = purpose == "paths" or (purpose == "means" and request.averaging)
        return with_exact_extinction(request, run, walker) if may_die_exactly else (run, walker)
    run, walker = adaptive(run), replace(walker, tuning_at=len(run.p))
    return piloted(run, request.execution.backend, for_levels=purpose == "levels") if pilot else run, walker


@collector_paused()
def _on_grid(request: Request, purpose: Purpose, *, allow_lattice: bool) -> tuple[Run, Walker]:
    if (inputs := request.inputs).differ:
        return plan_for_all(
            inputs,
            request.prepared,
            (request.grid.start, request.grid.end),
            lambda case, method: _on_grid(
                replace(request, inputs=case, method=method or request.method), purpose, allow_lattice=allow_lattice
            ),
        )
    if request.prepared.model.is_stepless:
        _require_starts_in_region(request)
        return plan_stepless(request)
    prepared, observed, method = request.prepared, request.observed, request.method or _default_method(request, purpose)
    copies = ADAPTIVE_COPIES if request.adaptive else _LEVEL_COPIES if purpose == "levels" else 1
    prepared.require_room(method, copies=copies, with_areas=purpose != "levels")
    _require_starts_in_region(request)
    sampler = prepared.sampler(method, allow_lattice=allow_lattice, with_areas=purpose != "levels")
    walker = Walker(prepared.system(method), method, sampler)
    if observed:
        walker = replace(walker, functionals=observed.functionals, observables=observed.program)
    h = min(request.grid.h, request.grid.span / _LEVELS_SEE) if purpose == "levels" else request.grid.h
    grid = _fitted_grid(request, walker, h)
    check_start(prepared.model, prepared.translation, request.p, grid.first_time, request.x0)
    require_workable_scales(prepared.translation, list(prepared.model.index), request.p, grid, request.x0[0])
    walker = _treated(request, walker, grid, h)
    return with_wall_resolved(
        request, Run(walker, grid, request.p, request.x0, 0, range(request.paths), "auto")
    ), walker


def _require_starts_in_region(request: Request) -> None:
    stopped = request.start.exit_time < math.inf  # a face may have moved on since it absorbed them
    starts = request.x0[~stopped] if len(stopped) == len(request.x0) else request.x0
    region, names = request.prepared.translation.system.region, list(request.prepared.model.index)
    require_in_region(region, names, request.grid.start, starts, request.p)


def _default_method(request: Request, purpose: Purpose) -> Method:
    """Checkpoints name the method, so a default that changes must still find the files of the old one."""
    if purpose != "paths" and not request.adaptive and prefers_qe(request):
        return fitting_method("QE", request.prepared.structure)
    purpose = "paths" if request.adaptive and purpose == "means" else purpose
    name = "RI5" if purpose == "means" else "SRK2Wm" if purpose == "levels" and _is_watched(request) else None
    return fitting_method(name, request.prepared.structure)


def _is_watched(request: Request) -> bool:
    """Tell whether anything looks between the ends of a step."""
    model, functionals = request.prepared.model, request.observed.functionals if request.observed else ()
    return any(functional.side for functional in functionals) or model.absorbs or request.prepared.has_conditions


def _fitted_grid(request: Request, walker: Walker, h: float) -> Grid:
    translation, grid, p = request.prepared.translation, request.grid, request.p
    programs = *translation.as_typed, *(functional.program for functional in walker.functionals)
    grid = fitted(grid, walker, programs, p, request.x0[0])
    if grid.breaks and translation.has_gap:
        require_no_gap(grid, walker.system, p)
    return with_conditions_resolved(with_pulses_resolved(grid, programs, p, h), walker.system, p, request.x0[0], h)


def _treated(request: Request, walker: Walker, grid: Grid, h: float) -> Walker:
    prepared, sampler = request.prepared, walker.sampler
    p = request.p[: len(prepared.model.parameters)]
    system = prepared.treatment.system(walker.method, p, grid, request.x0[0], walker.functionals, h)
    if isinstance(sampler, BrownianSampler) and sampler.pairs and system.diffusion != walker.system.diffusion:
        sampler = replace(sampler, pairs=system.area_pairs())  # a tamed column may read more states
    return _kept(with_form(request, replace(walker, system=with_fitted_firings(request, system), sampler=sampler)))


@lru_cache(maxsize=32)
def _kept(walker: Walker) -> Walker:
    """Return an equal walker of an earlier call, which has its parts laid out already."""
    return walker
