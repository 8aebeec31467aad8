"""How time grows with paths, steps and the size of the model; and what a small call costs."""

from __future__ import annotations

import itertools

import numpy as np
from sage.all import SR, diagonal_matrix
from timing import race, require_mean, use_one_core, verdict

from sage_sde import SDE, models


def paths_and_steps() -> None:
    """Ten times the paths, or the steps, should take ten times as long."""
    gbm = models.logarithmic_walk(0.05, 0.2)
    sizes = [(10**4, 200), (10**5, 200), (10**4, 2000)]
    calls = [lambda p=p, n=n: gbm.solve(1, (0, 1), steps=n, paths=p, save="end", threads=1).x for p, n in sizes]
    base, more_paths, more_steps = race(calls, lambda ends: require_mean(ends, np.exp(0.05)), runs=31)
    print(f"ten times the paths: {more_paths / base:.1f} times the time; ten times the steps: {more_steps / base:.1f}")


def small_call() -> None:
    """The Python around a kernel."""
    gbm, rates = models.logarithmic_walk(), itertools.count()
    [time] = race([lambda: gbm.solve(1, (0, 1), steps=100, paths=10, params={"mu": next(rates) / 1e3})], runs=500)
    print(f"a small call with new parameters: {time * 1e3:.2f} ms, target 2 {verdict(time < 2e-3)}")


def lorenz_96(size: int) -> SDE:
    """Return the model with forcing 8 and diagonal noise."""
    u = [SR.symbol(f"u{n}") for n in range(size)]
    drift = [(u[(n + 1) % size] - u[n - 2]) * u[n - 1] - u[n] + 8 for n in range(size)]
    return SDE(u, drift, diagonal_matrix([state / 10 for state in u]))


def large_model(size: int) -> None:
    """The cost of a step for each state. ``large.py`` has the times to a first result."""
    x0 = np.random.default_rng(0).normal(2, 3, size)
    model = lorenz_96(size)

    def solve() -> np.ndarray:
        return model.solve(x0, (0, 10), steps=2000, paths=16, save="end", threads=1).x

    # The quadratic terms keep the energy, so in equilibrium the forcing makes up for the damping.
    [warm] = race([solve], lambda u: require_mean((8 * u - 0.995 * u**2).mean(axis=2), 0, 0.5), 3)
    print(f"Lorenz-96, {size} states: {warm / (2000 * 16 * size) * 1e9:.1f} ns a state and path-step")


if __name__ == "__main__":
    use_one_core()
    paths_and_steps()
    small_call()
    large_model(100)
    large_model(1000)
