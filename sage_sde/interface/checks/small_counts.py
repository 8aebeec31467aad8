"""Point to ``exact=True`` where the Langevin equation of some reactions meets counts that are too small for it."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...alerts import warn
from ...schemes.catalog import methods
from ...simulation.ensembles.driver import ready, simulate
from ...symbolic.equations.model import Model
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.tree import symbols
from ..plans.planning import plan
from ..reading.request import Request

#: A count is small below this, and matters if it is so at this share of the saved times of the paths.
_SMALL, _SHARE = 5.0, 0.05

#: Products start from nothing, so this first share of the interval is not looked at.
_BEGINNING = 0.1

#: The paths and the saved times that are looked at.
_PATHS, _TIMES = 64, 32

_KEPT_VERDICTS = 64

_verdicts: dict[Hashable, str] = {}


def check_counts_of_paths(request: Request, times: np.ndarray, x: np.ndarray) -> None:
    """Warn if the paths of a solution call for it."""
    if units := _units(request):
        _advise(_small_count(request, units, times, x))


def check_counts_of_means(request: Request, method: str, steps: int) -> None:
    """Warn if a few trial paths call for it. They take the method and the steps of a run that kept none."""
    if not (units := _units(request)):
        return
    times = np.linspace(request.grid.start, request.grid.end, min(steps, _TIMES) + 1)[1:]
    grid = replace(request.grid.with_steps(steps), save=tuple(times.tolist()))
    key = request.prepared, grid, method, request.p.tobytes(), request.x0[:_PATHS].tobytes(), request.inputs.identity
    if key not in _verdicts:
        trial = replace(request, grid=grid, method=request.method or methods[method], averaging=None, observed=None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run itself has given them
            run = plan(replace(trial, paths=request.paths if request.inputs.rows > 1 else _PATHS), "means")[0]
            run = run.part(0, _PATHS)
            x = simulate(ready(run, request.execution.backend), "trial paths", "").values
        _verdicts[key] = _small_count(request, units, times, x)
        for old in list(_verdicts)[:-_KEPT_VERDICTS]:
            _verdicts.pop(old, None)
    _advise(_verdicts[key])


def _units(request: Request) -> dict[int, float]:
    """Return one molecule of each state that Langevin reactions move, and that cannot be negative."""
    model: Model = request.prepared.declared
    if not (request.execution.check and model.diffusion.rates):
        return {}
    values = dict(zip(model.parameters, request.p.tolist()))
    changes = {place: by for place, by in model.diffusion.given.items() if symbols(by).keys() <= values.keys()}
    units: dict[int, float] = {}
    for (r, _), by in zip(changes, values_at(list(changes.values()), values)):
        if 0 < (size := abs(float(by))) < np.inf:
            units[r] = min(units.get(r, 1.0 if size % 1 == 0 else np.inf), size)
    return {r: unit for r, unit in units.items() if model.domain[r][0].is_trivial_zero()}


def _small_count(request: Request, units: dict[int, float], times: np.ndarray, x: np.ndarray) -> str:
    """Return the advice on the state that is small most often, if that matters."""
    later = np.flatnonzero(times >= request.grid.start + _BEGINNING * request.grid.span)
    sample = x[: 16 * _PATHS, later[:: max(1, len(later) // _TIMES)]]
    shares = {}
    for r, unit in units.items():
        # A state that never stirs from 0 is right as it is.
        if sample.size and (sample[..., r].any() or request.x0[:, r].any()):
            shares[r] = float(np.mean(sample[..., r] < _SMALL * unit))
    worst = max(shares, key=shares.__getitem__, default=None)
    if worst is None or shares[worst] < _SHARE:
        return ""
    name, start = request.prepared.model.state[worst], request.x0[0, worst]
    if not request.start.leg and 0 < start < units[worst] * (1 - 1e-9):
        return (
            f"{name} starts at {start:.3g}, which is less than the {units[worst]:.3g} by which one reaction moves it, "
            "so noise swamps it and nearly all paths fall to zero. If it is in moles or is a concentration, convert "
            "amounts and rates to molecules; or, with V molecules to the unit, divide each change by V and multiply "
            "each rate by V"
        )
    return (
        f"the count of {name} comes near zero, where the Langevin equation is only a rough account of reactions. "
        f"To follow them one by one, build the model with exact=True, or with a list of those that move {name}"
    )


def _advise(advice: str) -> None:
    if advice:  # the equation is solved as it stands, so nothing has gone wrong in the run
        warn(f"{advice}; check=False silences this", UserWarning)
