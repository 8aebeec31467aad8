"""The file of a solution. ``docs/results.rst`` describes it; every version must stay readable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..archive import read_archive, warn_of_other_format, write_archive
from ..arguments import choice, real, whole
from ..schemes.method import Method
from ..simulation.brownian.brownian_path import BrownianPath
from ..simulation.brownian.recorders import NoiseSource
from ..simulation.choosing.accuracy import Accuracy
from ..simulation.ensembles.continuation import seed_of_leg
from ..simulation.ensembles.history import History
from ..simulation.grids.grid import Grid
from ..symbolic.equations.model import Model
from .accuracy import read_accuracy, write_accuracy
from .fields import doubles, field, require
from .histories import history_arrays, read_history
from .interpolants import INTERPOLANT
from .latex_names import apply_latex_names
from .models import least_version, read_model, write_model
from .runs import read_grid, read_method, read_noise, write_grid, write_method, write_noise

#: Version 2 added what an older reader must not ignore: breaks and earlier legs. Version 3 added jumps, events and
#: the other features of a model. A file is written in the first version that can hold it.
_KIND, _VERSION = "solution", 3

#: What our checks raise, and what Sage does when an operation is given the wrong operands.
_FAULTS = (ValueError, TypeError, ArithmeticError, RuntimeError)


class Contents(NamedTuple):
    """The arguments of ``Solution``, with the bare model."""

    model: Model
    x: np.ndarray
    exit_time: np.ndarray
    x0: np.ndarray
    method: Method
    params: dict[str, Any]
    source: NoiseSource
    noise: BrownianPath | None
    seed: int
    leg: int
    overshoot: np.ndarray | None
    accuracy: Accuracy | None
    origins: Mapping[str, str]
    history: History | None
    steps_taken: np.ndarray | None


def write_solution(solution: Contents, t: np.ndarray, path: Any) -> None:
    """Write the file, unless it could not be read back."""
    warn_of_other_format(path, "For a table, use sol.to_pandas(), which has to_csv() and the like")
    noise, given = (None, {}) if solution.noise is None else write_noise(solution.noise)
    grid, breaks = write_grid(solution.source.grid)
    own = {f"params.{name}": value for name, value in solution.params.items() if np.ndim(value)}
    header = {
        "model": write_model(solution.model),
        "params": {name: None if np.ndim(value) else value for name, value in solution.params.items()},
        **({"origins": dict(solution.origins)} if solution.origins else {}),
        "method": write_method(solution.method),
        "grid": grid,
        "seed": solution.source.seed,
        "backend": "numpy" if solution.source.backend == "numpy" else "auto",
        "noise": noise,
        "follows": {"seed": solution.seed, "leg": solution.leg} if solution.leg else None,
    } | write_accuracy(solution.accuracy)
    paths = {"t": t, "x": solution.x, "exit_time": solution.exit_time, "x0": solution.x0}
    paths |= {} if solution.overshoot is None else {"overshoot": solution.overshoot}
    paths |= {} if solution.steps_taken is None else {"steps_taken": solution.steps_taken.astype(float)}
    arrays = {name: np.asarray(array) for name, array in paths.items()} | given | breaks | own
    arrays |= history_arrays(solution.history)
    try:
        _contents(header, arrays)
    except _FAULTS as error:
        raise ValueError(
            f"this solution cannot be saved so that it loads again: {error}. Nothing was written; "
            "numpy.savez(path, t=sol.t, x=sol.x) keeps the bare paths"
        ) from error
    is_new = own or any(node[0] == INTERPOLANT for node in header["model"]["nodes"])
    version = max(least_version(solution.model), 3 if is_new else 2 if breaks or solution.leg else 1)
    write_archive(path, _KIND, version, header, arrays)


def read_solution(path: Any) -> Contents:
    """Return what the file holds, checked."""
    _, header, arrays = read_archive(path, _KIND, _VERSION)
    try:
        contents = _contents(header, arrays)
    except _FAULTS as error:
        raise ValueError(
            f"{path} is not a valid solution: {error}. Restore it from a copy, or upgrade sage_sde if a newer "
            "one wrote it; numpy.load can still read its arrays"
        ) from error
    model = contents.model
    apply_latex_names([*model.state, model.time, *model.parameters.values()], header["model"]["latex_names"])
    return contents


def _contents(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Contents:
    model, grid = read_model(field(header, "model", dict)), read_grid(field(header, "grid", dict), arrays)
    (d, m), method = model.diffusion.shape, read_method(field(header, "method", str, dict))
    seed = whole(field(header, "seed", int), "seed", least=0)
    typed_seed, leg = _read_leg(header.get("follows"), seed)
    x, exit_time, x0 = _read_paths(arrays, grid, d, leg)
    source = NoiseSource(m, grid, seed, choice(field(header, "backend", str), "backend", ("auto", "numpy")))
    record = field(header, "noise", dict, None)
    require(record is not None or "dW" not in arrays, "the array dW has no record of noise")
    noise = None if record is None else read_noise(record, arrays, grid, len(x), m)
    params = _read_params(field(header, "params", dict), model, arrays, len(x))
    origins = {name: str(origin) for name, origin in dict(header.get("origins", {})).items()}
    overshoot = doubles(arrays, "overshoot", len(x), d) if "overshoot" in arrays else None
    require(overshoot is None or np.isfinite(overshoot).all(), "overshoot must be finite")
    history = read_history(arrays, model, len(x))
    accuracy = read_accuracy(header.get("accuracy"))
    steps = doubles(arrays, "steps_taken", len(x)) if "steps_taken" in arrays else None
    require(steps is None or np.all((steps >= 0) & (steps < 2**53)), "steps_taken must hold counts")
    later = accuracy, origins, history, None if steps is None else steps.astype(np.int64)
    return Contents(model, x, exit_time, x0, method, params, source, noise, typed_seed, leg, overshoot, *later)


def _read_leg(record: Any, noise_seed: int) -> tuple[int, int]:
    """Return the seed that the user gave, and the number of runs that came before."""
    if record is None:
        return noise_seed, 0
    seed, leg = whole(field(record, "seed", int), "seed", least=0), whole(field(record, "leg", int), "leg")
    require(seed_of_leg(seed, leg) == noise_seed, "seed does not fit follows")
    return seed, leg


def _read_paths(
    arrays: Mapping[str, np.ndarray], grid: Grid, d: int, leg: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    t, x = doubles(arrays, "t", grid.saved_count), doubles(arrays, "x", None, grid.saved_count, d)
    require(np.allclose(t, grid.saved_times(), rtol=1e-15, atol=1e-9 * grid.h), "t is not the grid's saved times")
    exit_time, x0 = doubles(arrays, "exit_time", len(x)), doubles(arrays, "x0", None, d)
    is_inside = (exit_time > -np.inf if leg else exit_time >= grid.start) & (exit_time <= grid.end + grid.h)
    require(np.all(is_inside | (exit_time == np.inf)), "exit_time holds a time outside the interval")
    require(len(x0) in (1, len(x)) and np.isfinite(x0).all(), "x0 must be finite, with one row or one a path")
    return x, exit_time, x0


def _read_params(values: dict[str, Any], model: Model, arrays: Mapping[str, np.ndarray], paths: int) -> dict[str, Any]:
    """A parameter that differs by path is null in the header, and has an array."""
    require(values.keys() >= model.parameters.keys(), f"params must give each of {list(model.parameters)}")
    own = {name: doubles(arrays, f"params.{name}", paths) for name in values if f"params.{name}" in arrays}
    require(all(np.isfinite(column).all() for column in own.values()), "params must be finite")
    return {name: own[name] if name in own else real(value, f"the parameter {name}") for name, value in values.items()}
