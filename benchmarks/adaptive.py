"""Adaptive against fixed steps on an eccentric Kepler orbit, at equal error, on one core."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from timing import race, require_mean, use_one_core, verdict

use_one_core()

import numpy as np
from sage.all import SR, column_matrix

from sage_sde import SDE, Solution
from sage_sde.interface.plans.planning import plan
from sage_sde.interface.reading.request import Execution, Request
from sage_sde.simulation.ensembles.adaptation import tuned, tuning_of
from sage_sde.simulation.ensembles.driver import ready, simulate

PATHS, JUDGED, TARGET = 2**14, 32, 5
x, y, u, v = map(SR.symbol, "xyuv")
PULL = (x**2 + y**2) ** -1.5
ORBIT = SDE([x, y, u, v], [u, v, -x * PULL, -y * PULL], column_matrix([0, 0, 0.01, 0]))
START, ENERGY = [1.9, 0, 0, 19**-0.5], (u**2 + v**2) / 2 - (x**2 + y**2) ** -0.5


def orbit(paths: int = PATHS, **options: Any) -> Solution:
    """Return the ends of the paths."""
    return ORBIT.solve(START, (0, 6), paths=paths, method="SRA1", save="end", seed=1, threads=1, check=False, **options)


def error(solution: Solution) -> float:
    """Return the mean distance of some paths from half a million even steps along the same Brownian paths."""
    grid, execution = solution._source.grid, Execution("auto", 1, None, False, False)
    request = Request.read(ORBIT._prepared, START, grid, JUDGED, "SRA1", None, None, execution, adaptive=True)
    run = replace(plan(request, "paths", pilot=False)[0], seed=solution.seed)
    even = tuning_of(run)._replace(threshold=1e9, least_depth=math.ceil(math.log2(2**19 / grid.steps)))
    truth = simulate(ready(tuned(run, even), "auto"), "the reference", "").values
    return float(np.linalg.norm(solution.x[:JUDGED] - truth, axis=2).mean())


def check(solution: Solution) -> None:
    """By Ito's formula, the noise raises the mean energy from -0.5 by 0.0003."""
    require_mean(solution[ENERGY], -0.4997)


def compare(name: str, target: float | None, **options: Any) -> None:
    """Print a row. The fixed steps are as many as give the same error, by their order 2."""
    adaptive = orbit(adaptive=True, **options)
    reached, steps = error(adaptive), 20_000
    steps = round(steps * math.sqrt(error(orbit(JUDGED, steps=steps)) / reached))
    ours, fixed = race([lambda: orbit(adaptive=True, **options), lambda: orbit(steps=steps)], check, runs=3)
    print(
        f"Kepler, {name}: {adaptive.steps_taken.mean():,.0f} adaptive steps, error {reached:.1e}, {ours:.2f} s; "
        f"{steps:,} fixed steps, error {error(orbit(JUDGED, steps=steps)):.1e}, {fixed:.2f} s; {fixed / ours:.1f} times"
        + (f" (target {target}: {verdict(fixed / ours >= target)})" if target else "")
    )


if __name__ == "__main__":
    compare("to a tolerance, pilots included", TARGET, tol=1e-3)
    compare("on a grid of 1,600 steps, few of which are halved", None, steps=1600)
