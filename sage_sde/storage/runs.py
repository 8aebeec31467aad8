"""How a model was solved, as JSON and arrays: the method, the grid and any given noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..schemes.catalog import find_method, methods
from ..schemes.method import Method
from ..schemes.tableau import Tableau
from ..simulation.brownian.brownian_path import BrownianPath
from ..simulation.exact.gillespie import GILLESPIE
from ..simulation.grids.grid import Grid, make_grid
from .fields import doubles, field, require

_ORDERS = ("strong_order", "weak_order", "deterministic_order")


def write_method(method: Method) -> str | dict[str, Any]:
    """Return the name of a built-in method, or the whole of a user's tableau."""
    if method in (methods.get(method.name), GILLESPIE):
        return method.name
    assert isinstance(method, Tableau)
    described = {key: getattr(method, key) for key in ("name", "family", "literature_name", *_ORDERS)}
    return described | {"coefficients": method._converted(str)}


def read_method(record: str | dict[str, Any]) -> Method:
    """Return the method. ``Tableau`` takes nothing but arithmetic for a coefficient, and evaluates no text."""
    if isinstance(record, str):
        return GILLESPIE if record == GILLESPIE.name else find_method(record)
    return Tableau(
        field(record, "name", str),
        field(record, "family", str),
        literature_name=field(record, "literature_name", str, None),
        **{key: field(record, key, float, int, None) for key in _ORDERS},
        **field(record, "coefficients", dict),
    )


def write_grid(grid: Grid) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the record of a grid, and the arrays of its breaks if it has any."""
    save = grid.save if isinstance(grid.save, str) else list(grid.save)
    record = {"interval": [grid.start, grid.end], "dt": grid.h, "steps": grid.count, "save": save}
    return record, {"breaks": np.array(grid.breaks), "blurs": np.array(grid.blurs)} if grid.breaks else {}


def read_grid(record: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Grid:
    """Return the grid, made as ``solve`` made it: from the steps if they are equal, else from their length."""
    interval, save = field(record, "interval", list), field(record, "save", str, list)
    dt, steps = field(record, "dt", float, int), field(record, "steps", int)
    is_even = make_grid(interval, steps, None).h == dt
    grid = make_grid(interval, steps, None, save) if is_even else make_grid(interval, None, dt, save)
    require((grid.h, grid.count) == (dt, steps), f"{steps} steps of {dt} do not make up the interval {interval}")
    if "breaks" not in arrays:
        return grid
    breaks = doubles(arrays, "breaks", None)
    blurs = doubles(arrays, "blurs", len(breaks))
    is_sound = np.isfinite(breaks).all() and np.all(np.diff(breaks) >= 0) and np.all(blurs >= 0)
    require(is_sound, "breaks must be finite and in order, and blurs must not be negative")
    return replace(grid, breaks=tuple(breaks.tolist()), blurs=tuple(blurs.tolist()))


def write_noise(noise: BrownianPath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a record and arrays. A coarsened path is stored as the finest one, from which its integrals come."""
    factors: list[int] = []
    while noise._finer:
        noise, factor = noise._finer
        factors.insert(0, factor)
    return {"seed": noise._seed, "coarsened": factors}, dict(noise._given)


def read_noise(
    record: dict[str, Any], arrays: Mapping[str, np.ndarray], grid: Grid, paths: int, m: int
) -> BrownianPath:
    """Return the ``BrownianPath`` that drove ``paths`` paths of ``m`` noises on ``grid``."""
    dW = doubles(arrays, "dW", paths, None, m)
    shapes = {"I10": dW.shape, "I2": (*dW.shape, m)}
    integrals = {name: doubles(arrays, name, *shape) for name, shape in shapes.items() if name in arrays}
    noise = BrownianPath(dW, (grid.start, grid.end), **integrals, seed=field(record, "seed", int, None))
    for factor in field(record, "coarsened", list):
        noise = noise.coarsen(factor)
    is_uniform = replace(grid, breaks=(), blurs=()).is_uniform  # a break splits a step of the noise too
    require(is_uniform and noise.steps == grid.count, "the steps of the noise are not those of the grid")
    return noise
