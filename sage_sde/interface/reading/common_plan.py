"""
Plan a run whose starts or parameters differ by path.

Each of a few cases is planned as if all paths were like it. The plan that is right for all of them is taken, and if
there is none, the call is refused.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...alerts import warn
from ...schemes.method import Method
from ...simulation.engines.run import Run
from ...simulation.ensembles.drawing import require_inside
from ...simulation.grids.grid import Grid
from ...simulation.stepping.system import System
from ...simulation.stepping.walker import Walker
from .inputs import Inputs
from .path_kinds import marks, with_shared_walls
from .preparation import Prepared

_APART = "Use sweep, or run the groups of paths in separate calls"

#: Breaks around a smooth pulse need not agree more closely than this share of the gaps between them.
_SLACK = 0.25


_Planner = Callable[[Inputs, Method | None], tuple[Run, Walker]]


class _Plan(NamedTuple):
    run: Run
    walker: Walker


def confined_for_all(prepared: Prepared, inputs: Inputs, interval: tuple[float, float]) -> Prepared:
    """Return the model with the clamps that it implies, which must be the same on all paths."""
    if not inputs.differ:
        return prepared.confined(dict(zip(inputs.names, inputs.p.tolist())), inputs.x0, interval)
    cases = inputs.cases.spread()
    found = [prepared.confined(dict(zip(inputs.names, case.p.tolist())), case.x0, interval) for case in cases]
    for case, other in zip(cases, found):
        if other is not found[0]:
            raise ValueError(
                f"the paths with {_values(inputs, cases[0].p)} and those with {_values(inputs, case.p)} do not keep to "
                f"the same side of a zero of the noise, and so need different steps. Give the model a domain. {_APART}"
            )
    return found[0]


def plan_for_all(
    inputs: Inputs, prepared: Prepared, interval: tuple[float, float], plan: _Planner
) -> tuple[Run, Walker]:
    """Return the run and its process, given what plans them for one vector of parameters, by a method or by default."""
    system, names = prepared.translation.system, list(prepared.model.index)
    require_inside(inputs.cases.sample, system, names)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plans = _by_one_method(inputs, inputs.cases.spread(marks(prepared, inputs.cases.sample, interval)), plan)
        told, unlikely = list(caught), []
        for corner in inputs.cases.corners():
            with suppress(ValueError):
                unlikely.append(_planned(plan, inputs, corner, plans[0].walker.method))
    for each in {without_numbers(str(each.message)): each for each in told}.values():
        warn(str(each.message), each.category)
    grid, walker = _common_grid(inputs, prepared, plans), _common_walker(inputs, prepared, plans, unlikely)
    run = inputs.put_into(replace(plans[0].run, process=walker, grid=grid))
    if inputs.drawing:
        return replace(
            run,
            drawing=replace(inputs.drawing, system=system if system.walls or any(system.region) else None, names=names),
        ), walker
    require_inside(run, system, names)
    return run, walker


def without_numbers(message: str) -> str:
    """Return what tells the kind of a warning."""
    return re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?", "", message)


def _by_one_method(inputs: Inputs, cases: Sequence[Run], plan: _Planner) -> list[_Plan]:
    """Where some paths have a default method that is made for the model, such as QE, all take it if they can."""
    plans = [_planned(plan, inputs, case, None) for case in cases]
    special_first = sorted(plans, key=lambda each: each.walker.system.form is None)
    *others, last = dict.fromkeys(each.walker.method for each in special_first)
    for method in others:
        with suppress(ValueError):
            return [_planned(plan, inputs, case, method) for case in cases]
    return [_planned(plan, inputs, case, last) for case in cases] if others else plans


def _planned(plan: _Planner, inputs: Inputs, case: Run, method: Method | None) -> _Plan:
    try:
        return _Plan(*plan(Inputs(inputs.names, case.p, case.x0), method))
    except ValueError as error:
        if values := _values(inputs, case.p):
            error.args = (f"on a path with {values}, {error}",)
        raise


def _values(inputs: Inputs, p: np.ndarray) -> str:
    return ", ".join(f"{name} = {p[place]:.4g}" for place, name in list(inputs.varying.items())[:6])


def _common_grid(inputs: Inputs, prepared: Prepared, plans: Sequence[_Plan]) -> Grid:
    finest = max(plans, key=lambda plan: len(plan.run.grid.breaks))
    for plan in plans:
        if not _serves(finest.run.grid, plan.run.grid):
            time = prepared.model.time
            raise ValueError(
                f"the model has a switch, a pole or a narrow pulse at a time {time} that differs by path: it is not "
                f"the same for {_values(inputs, finest.run.p)} as for {_values(inputs, plan.run.p)}, and all paths "
                f"share one grid. {_APART}; or let an Event at that time set a state that stands for the switch"
            )
    return finest.run.grid


def _serves(grid: Grid, other: Grid) -> bool:
    """Tell whether ``grid`` has each break of ``other``: exactly where something switches, and nearly elsewhere."""
    if grid == other:
        return True
    if replace(other, breaks=grid.breaks, blurs=grid.blurs) != grid:
        return False
    own, wanted, blurs = np.array(grid.breaks), np.array(other.breaks), np.array(other.blurs)
    gaps = np.diff(wanted, prepend=wanted[:1], append=wanted[-1:])
    slack = np.where(blurs == 0, _SLACK * np.minimum(gaps[:-1], gaps[1:]), 0.0)
    nearest = np.interp(wanted, own, np.arange(len(own))).round().astype(int)
    return bool(np.all((abs(own[nearest] - wanted) <= slack) & (np.array(grid.blurs)[nearest] >= blurs)))


def _common_walker(inputs: Inputs, prepared: Prepared, plans: Sequence[_Plan], unlikely: Sequence[_Plan]) -> Walker:
    """Return the walker that is right for all ``plans``, and if possible for the ``unlikely`` ones too."""
    plans, unlikely = _sharing_walls(inputs, prepared, plans, unlikely)
    needed = list(dict.fromkeys(plan.walker for plan in plans))
    is_switched = any(walker.system.is_switched for walker in needed)
    others = [plan.walker for plan in unlikely if plan.walker.system.is_switched == is_switched]
    fitting = [own for own in dict.fromkeys([*needed, *others]) if all(_covers(own, other) for other in needed)]
    if fitting:
        return max(fitting, key=lambda own: sum(_covers(own, other) for other in others))
    first, second = next(
        ((a, b) for a in plans for b in plans if not (_covers(a.walker, b.walker) or _covers(b.walker, a.walker))),
        (plans[0], plans[-1]),
    )
    pairs = zip(first.walker.system.walls, second.walker.system.walls)
    if wall := next((a for a, b in pairs if a != b), None):
        bound = prepared.model.domain[wall.state][wall.side > 0]
        cause = f"the wall at {prepared.model.state[wall.state]} = {bound} is reached or met differently by"
    else:
        cause = "the roots, poles or stiffness of the model call for different steps on"
    raise ValueError(
        f"{cause} paths with {_values(inputs, first.run.p)} and paths with {_values(inputs, second.run.p)}, and no one "
        f"kind of step is right for both. {_APART}"
    )


def _sharing_walls(inputs: Inputs, prepared: Prepared, *groups: Sequence[_Plan]) -> list[Sequence[_Plan]]:
    """Return the plans with each wall treated in the most general of their ways, where that is right for them."""
    walls = dict.fromkeys(wall for plans in groups for plan in plans for wall in plan.walker.system.walls)
    if len(walls) == len(groups[0][0].walker.system.walls):
        return list(groups)
    walls |= {w._replace(kind="absorb", keeps_starts=False): None for w in walls if w.keeps_starts and w.power}
    offered = sorted(walls, key=lambda wall: (wall.power is None, wall.kind != "absorb", wall.kind != "clamp"))

    def shared(plan: _Plan) -> _Plan:
        values = dict(zip(inputs.names, plan.run.p.tolist()))
        return plan._replace(walker=with_shared_walls(prepared, plan.walker, values, offered))

    return [list(map(shared, plans)) for plans in groups]


def _covers(walker: Walker, other: Walker) -> bool:
    """Tell whether the steps of ``walker`` are right wherever those of ``other`` are."""
    if walker == other:
        return True
    return replace(other, system=walker.system, sampler=walker.sampler) == walker and _covers_system(
        walker.system, other.system
    )


def _covers_system(system: System, other: System) -> bool:
    """Taming a pole, fencing it and minding a root do no harm where they are not needed."""
    programs = ("drift", "diffusion", "noise_derivatives", "untamed")
    more = (*programs, "fences", "is_rough", "is_switched")
    return (
        replace(other, **{name: getattr(system, name) for name in more}) == system
        and (other.untamed is None or all(getattr(system, name) == getattr(other, name) for name in programs))
        and set(system.fences) >= set(other.fences)
        and system.is_rough >= other.is_rough
        and system.is_switched >= other.is_switched
    )
