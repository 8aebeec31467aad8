"""Fit the methods that are read off a model, BAOAB and QE, to a request; and tell when QE is the default."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...noise.samplers import WeakSampler
from ...schemes.catalog import methods
from ...simulation.engines.run import Run
from ...simulation.grids.grading import graded
from ...simulation.sampling.checkpoint import stored_identity
from ...simulation.stepping.system import System, Wall
from ...simulation.stepping.walker import Walker
from ...symbolic.equations.fingerprint import digest
from ...symbolic.forms.algebra import Misfit
from ...symbolic.forms.factors import BLURRED, Found
from ..reading.request import Request

#: The levels of a mean to a tolerance have at least so many steps.
_LEVELS_REACH = 16

#: An expression is straight if it bends by less than this share of its size.
_STRAIGHT, _MOST_HALVINGS = 0.002, 48

#: The last step before a quantile, as a share of the interval.
_FOR_QUANTILES = 2.0**-14

#: With more saved times than the first number, the steps are short enough for quantiles as they are.
_MOST_TIMES_OF_QUANTILES, _MOST_GRADED_TIMES = 2**7, 2**10


def with_form(request: Request, walker: Walker) -> Walker:
    """Return a treated walker with the form that its method needs, or refuse the method."""
    method = walker.method
    try:
        if method.family == "BAOAB":
            return replace(walker, system=replace(walker.system, form=request.prepared.langevin))
        return _with_factors(request, walker) if method.family == "QE" else walker
    except Misfit as reason:
        raise ValueError(
            f"the method {method.name}, for {method._needs}, does not fit: {reason}. Leave method out, or take another"
        ) from None


def prefers_qe(request: Request) -> bool:
    """Tell whether a mean should be taken by QE: a factor reaches its wall, and nothing speaks against it."""
    model, factors = request.prepared.model, request.prepared.factors
    if not factors.are_possible or model.region or (model.diffusion.rates and len(model.state) > 1):
        return False
    with suppress(Misfit):
        found = _factors(request)
        if any(each.is_reached for each in found) and factors.are_all_that_is_singular(found):
            factors.form(found)
            return not _was_begun_otherwise(request)
    return False


def with_wall_resolved(request: Request, run: Run) -> Run:
    """
    Shorten the last steps of QE before each saved time, if the answer depends on the law close to a wall.

    QE blurs that law over a distance in proportion to its step, and paths so near the wall soon forget earlier steps.
    """
    walker, grid, averaging = run.process, run.grid, request.averaging
    assert isinstance(walker, Walker)
    if walker.method.family != "QE" or not averaging or not (reached := [f for f in _factors(request) if f.is_reached]):
        return run
    shortest = min(_step_for_expressions(run, walker, factor) for factor in reached)
    is_shown = walker.observables and any(factor.state in walker.observables.reads("x") for factor in reached)
    if averaging.probabilities and is_shown and grid.saved_count <= _MOST_TIMES_OF_QUANTILES:
        shortest = min(shortest, _FOR_QUANTILES * grid.span)
    times = grid.saved_times()[::-1][:_MOST_GRADED_TIMES]
    return replace(run, grid=graded(grid, times, shortest, per_halving=2))


def _step_for_expressions(run: Run, walker: Walker, factor: Found) -> float:
    """Return a step so short that the expressions are straight within its blur. QE gets the mean right even there."""
    grid, r = run.grid, factor.state
    steps = grid.h * 0.5 ** np.arange(_MOST_HALVINGS)
    usual = abs(run.x0[0, r] - factor.level) or BLURRED * factor.variance * grid.span

    def observed(distances: np.ndarray) -> np.ndarray:
        x = run.x0[0][:, None] + 0 * distances
        x[r] = factor.level - factor.side * distances
        values = walker.observe(walker.start(np.float64(grid.end), x, run.p), np.float64(grid.end), run.p)
        return np.nan_to_num([value + 0 * distances for value in values])

    with np.errstate(all="ignore"):
        wall, near, far = (observed(n * BLURRED * factor.variance * steps) for n in range(3))
        size = abs(observed(usual * np.array([0.0, 1.0, 2.0, 4.0]))).max(axis=1, keepdims=True)
        is_bent = (abs(wall - 2 * near + far) > _STRAIGHT * size).any(axis=0) & (
            BLURRED * factor.variance * steps < usual
        )
    return float(steps[is_bent][-1] * BLURRED) if is_bent.any() else grid.h


def _was_begun_otherwise(request: Request) -> bool:
    """A checkpoint from before QE was the default goes on by the method that it began with."""
    identity = stored_identity(request.averaging.checkpoint if request.averaging else None)
    return bool(identity) and identity.get("method") != digest(methods["QE"].family, None)


def _factors(request: Request) -> list[Found]:
    model, factors, grid, averaging = request.prepared.model, request.prepared.factors, request.grid, request.averaging
    found = factors.find(request.p[: len(model.parameters)], request.x0, (grid.start, grid.end))
    values = dict(zip((request.observed or model).parameters, request.p.tolist()))
    point = {**values, **dict(zip(model.index, request.x0[0].tolist())), str(model.time): grid.end}
    h = min(grid.h, grid.span / _LEVELS_REACH) if averaging and averaging.tol else grid.h
    factors.require_unmisled(found, averaging.exprs if averaging else [], point, h)
    return found


def _with_factors(request: Request, walker: Walker) -> Walker:
    found = _factors(request)
    form, own = request.prepared.factors.form(found), {each[:2] for each in found}
    # The step keeps to these walls itself.
    walls = tuple(Wall(*wall[:2], "clamp") if wall[:2] in own else wall for wall in walker.system.walls)
    system = replace(walker.system, walls=walls, form=form)
    _require_untreated(request, system, found)
    return replace(walker, system=system, sampler=WeakSampler(max(form.normals, system.m), gaussian=True))


def _require_untreated(request: Request, system: System, found: list[Found]) -> None:
    """QE steps by programs of its own, which know nothing of tamed poles and layers."""
    is_tamed = system.untamed and not request.prepared.factors.are_all_that_is_singular(found)
    if is_tamed or any(wall.power is not None for wall in system.walls):
        raise Misfit("another state has a pole or a singular wall, which it cannot treat")
