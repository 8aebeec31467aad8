"""
The means of prey and predators at t = 5, each to a root mean square error of 0.3%, beside diffrax at its best.

Its solvers for general noise were tried with 50 to 1,600 steps: Euler, ItoMilstein, EulerHeun, Heun, Midpoint, Ralston,
ReversibleHeun, SPaRK and GeneralShARK, the last seven with Stratonovich's drift. Their biases were measured with the
gradient of the backward equation's solution as a control variate, for the first two on copies of them in Numba. All see
a death only at the end of a step. In Euler's method that error partly cancels the other, that its orbits spiral out.
So it is the cheapest, with about 800 steps. ItoMilstein, with 400, takes twice as long. The others are still 0.35% off
or more with 200 to 500 steps, each of which is dearer than Euler's.
"""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from timing import over_seeds, paths_for, race, require_mean, use_one_core, verdict

use_one_core()

import diffrax
import numpy as np
import peers
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu

from sage_sde import models

START, END, SHARE, TARGET = (50, 30), 5, 0.003, 20

#: From the backward equation on 50, 100 and 200 cells a side, extrapolated. A long run of ours agrees.
TRUTH = np.array([51.153, 29.225])
ERROR = SHARE * TRUTH

#: The bias of Euler's method with these steps, from a smooth curve through those that were measured.
THEIR_STEPS, THEIR_BIAS = 800, ERROR * [-0.45, -0.57]

#: diffrax is quickest in batches of about this size. It is timed on a few of them.
BATCH, BATCHES = 2**11, 8

BEST = {"steps": 56, "paths": 2**16, "sampling": "sobol"}
RANDOM = {"steps": 48, "paths": 150_000, "antithetic": True}
TOL = {"tol": round(float(ERROR.min()), 4)}


def backward_means(cells: int, steps: int) -> np.ndarray:
    """Return the means from the backward equation, by central differences and the trapezoidal rule."""
    u = (5 * np.sinh(np.linspace(0, 2.4, cells + 1))) ** 2
    a, b = np.diff(u)[:-1], np.diff(u)[1:]

    def stencil(low: np.ndarray, own: np.ndarray, high: np.ndarray) -> Any:
        """Its first and last rows are empty, as paths rest on the edges."""
        return sparse.diags([np.r_[low, 0], np.r_[0, own, 0], np.r_[0, high]], [-1, 0, 1])

    same, slope = stencil(0 * a, 1 + 0 * a, 0 * a), stencil(-b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b)))
    bend = stencil(1 / (a * (a + b)), -1 / (a * b), 1 / (b * (a + b)))
    x, y = (grid.ravel() for grid in np.meshgrid(u, u, indexing="ij"))
    birth, predation, death = 1.5 * x, 0.05 * x * y, 2.5 * y
    drift = (birth - predation, slope, same), (predation - death, same, slope)
    noise = (birth + predation, bend, same), (predation + death, same, bend), (-predation, slope, slope)
    generator = sum(sparse.diags(factor) @ sparse.kron(in_x, in_y) for factor, in_x, in_y in drift + noise)
    matrix = (sparse.identity(len(x)) - END / steps / 2 * generator).tocsc()
    solve, means = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve, np.c_[x, y]
    for _ in range(steps):
        means = 2 * solve(means) - means
    return np.array([interpolate.RectBivariateSpline(u, u, own.reshape(len(u), -1)).ev(*START) for own in means.T])


def ours(**options: Any) -> Callable[[int], np.ndarray]:
    """Return our call, as a function of the seed."""
    model = models.predator_prey()
    return lambda seed: model.expectation(list(model.state()), START, (0, END), seed=seed, threads=1, **options).mean


def diffrax_seconds() -> tuple[float, float]:
    """Return its time, scaled to the paths that it needs, and their number."""
    batches: list[np.ndarray] = []
    call = peers.diffrax_extinction(diffrax.Euler(), BATCH, THEIR_STEPS, END)
    [time] = race([call], batches.append, runs=BATCHES)
    ends = np.concatenate(batches)
    for own, mean in zip(ends.T, TRUTH + THEIR_BIAS):
        require_mean(own, mean)
    paths = paths_for(ends.std(axis=0), THEIR_BIAS, ERROR)
    return time * paths / BATCH, paths


def main() -> None:
    """Print a row for each call: with settings chosen by hand, and with ``tol``, which asks for no choice."""
    if not np.all(abs(backward_means(100, 200) - TRUTH) < ERROR / 5):
        raise SystemExit("wrong answer: the reference")
    theirs, paths = diffrax_seconds()
    print(f"to {SHARE:.1%}: diffrax, Euler, {THEIR_STEPS} steps, scaled to {paths:,.0f} paths: {theirs:.1f} s")
    for options, seeds in ((BEST, 24), (RANDOM, 12), (TOL, 16), (TOL | {"sampling": "sobol"}, 16)):
        ours(**options)(seeds)
        time, share = over_seeds(ours(**options), TRUTH, ERROR, seeds)
        is_met = theirs >= TARGET * time and share <= 1
        print(f"  {options}: {time:.2f} s, root mean square error {share * SHARE:.2%} over {seeds} seeds")
        print(f"    {theirs / time:.1f} times as fast, target {TARGET} {verdict(is_met)}", flush=True)


if __name__ == "__main__":
    main()
