"""Our public calls against the peers, on one core. Arguments pick rows by a word of their names."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from timing import race, require_mean, use_one_core, verdict

use_one_core()

import diffrax
import numpy as np
import pathwise
import peers
import sdeint
from sage.all import SR, exp, log, oo, sin
from scipy import linalg

from sage_sde import SDE, models, sde

PATHS, STEPS = 2**15, 256
x = SR.symbol("x")


class Row(NamedTuple):
    """One comparison. ``theirs`` builds the peer's call, so that rows which are left out cost nothing."""

    work: str
    peer: str
    target: float | None
    path_steps: int
    ours: Callable[[], Any]
    theirs: Callable[[], Callable[[], Any]]
    check: Callable[[Any], None]
    runs: int = 5


def solving(model: SDE, x0: Any, method: str, save: str) -> Callable[[], np.ndarray]:
    """Return our call on the common grid."""
    return lambda: model.solve(x0, (0, 1), steps=STEPS, paths=PATHS, method=method, save=save, threads=1).x


def check_gbm(values: np.ndarray) -> None:
    """The first two moments at the end."""
    ends = values.reshape(PATHS, -1)[:, -1]
    require_mean(ends, np.exp(peers.MU), 1e-5)
    require_mean((ends - np.exp(peers.MU)) ** 2, np.exp(2 * peers.MU) * np.expm1(peers.SIGMA**2), 1e-4)


def clamped_predator_prey() -> SDE:
    """Return the very equation that diffrax gets: rates read at the nearest point of the quadrant, and no stopping."""
    y, a, k1, k2, k3 = SR.var("y a k1 k2 k3")
    birth, predation, death = k1 * a * x, k2 * x * y, k3 * y
    return SDE(
        [x, y],
        [birth - predation, predation - death],
        covariance=[[birth + predation, -predation], [-predation, predation + death]],
        params={a: 0.5, k1: 3, k2: 0.05, k3: 2.5},
        domain={x: (0, oo), y: (0, oo)},
    )


def check_predator_prey(values: np.ndarray) -> None:
    """The mean growth of the first integral by time 1 is 0.2138."""
    u, v = values.reshape(PATHS, 2).T
    u, v = u[(u > 0) & (v > 0)], v[(u > 0) & (v > 0)]
    require_mean(0.05 * (u + v) - 2.5 * np.log(u) - 1.5 * np.log(v) + 10.881854, 0.2138, 0.005)


def check_lorenz(states: np.ndarray) -> None:
    """
    Over a long time z neither grows nor shrinks, so xy averages 8/3 z.

    With this noise z averages 24.2, give or take 0.4 on the shortest run (4,000 paths of Heun's method in NumPy).
    """
    u, v, w = states.reshape(-1, 3).T
    require_mean(np.mean(u * v) / np.mean(w), 8 / 3, 0.2)
    require_mean(np.mean(w), 24.2, 2.0)


def transcendental_second_moment() -> float:
    """Solve the backward equation of the model with exp, log, sin and a power by finite differences."""
    u, du = np.linspace(-12, 12, 961, retstep=True)
    drift, half_variance = np.sin(u) * np.exp(-u * u) - u * np.log(2 + u * u), (1 + u * u) ** 0.6 / 2
    up, down = half_variance / du**2 + drift / (2 * du), half_variance / du**2 - drift / (2 * du)
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return float((linalg.expm(generator - np.diag(generator.sum(axis=1))) @ u**2)[480])


def ensemble_rows() -> Iterator[Row]:
    """Many paths."""
    gbm, size, generator = models.logarithmic_walk(peers.MU, peers.SIGMA), PATHS * STEPS, np.random.default_rng()

    def rust(scheme: Any) -> Callable[[], Callable[[], np.ndarray]]:
        return lambda: lambda: pathwise.simulate(pathwise.gbm(peers.MU, peers.SIGMA), scheme, PATHS, STEPS, 1.0, 1.0)

    def jitted(solver: Any) -> Callable[[], Callable[[], np.ndarray]]:
        return lambda: peers.diffrax_gbm(solver, PATHS, STEPS)

    for work, method, save, peer, target, theirs in [
        ("Euler, GBM, all steps", "Euler", "all", "pathwise-sde", 2, rust(pathwise.euler())),
        ("Euler, GBM, ends", "Euler", "end", "NumPy loop", 3, lambda: lambda: peers.numpy_gbm(PATHS, STEPS)),
        (
            "Euler, GBM, ends",
            "Euler",
            "end",
            "Numba loop",
            1.7,
            lambda: lambda: peers.numba_gbm(generator, PATHS, STEPS),
        ),
        ("Euler, GBM, ends", "Euler", "end", "diffrax", 25, jitted(diffrax.Euler())),
        ("order 1.5, GBM, all steps", "SRK1W1", "all", "pathwise-sde", 1.5, rust(pathwise.sri())),
        ("order 1.5, GBM, ends", "SRK1W1", "end", "diffrax SlowRK", 30, jitted(diffrax.SlowRK())),
    ]:
        yield Row(work, peer, target, size, solving(gbm, 1, method, save), theirs, check_gbm)
    for work, model in [("clamped", clamped_predator_prey()), ("absorbed", models.predator_prey())]:
        yield Row(
            f"RI6, predator-prey, {work}",
            "diffrax Euler",
            None,
            size,
            solving(model, [50, 30], "RI6", "end"),
            lambda: peers.diffrax_predator_prey(PATHS, STEPS),
            check_predator_prey,
        )
    model = SDE(x, sin(x) * exp(-(x**2)) - x * log(2 + x**2), (1 + x**2) ** 0.3)
    truth = transcendental_second_moment()
    yield Row(
        "Euler, exp, log, sin, pow",
        "Numba loop",
        None,
        size,
        solving(model, 0, "Euler", "end"),
        lambda: lambda: peers.numba_transcendental(generator, PATHS, STEPS),
        lambda ends: require_mean(ends**2, truth, 0.003),
    )


def single_path_rows() -> Iterator[Row]:
    """One path of Lorenz's system."""
    lorenz, start, h = models.lorenz(), np.ones(3), 1e-3
    f, G = peers.lorenz_drift, peers.lorenz_diffusion

    def solve(save: Any) -> Callable[[], np.ndarray]:
        return lambda: lorenz.solve(start, (0, 1000), steps=10**6, method="SRK1W1", save=save).x

    def by_sdeint(solver: Any, steps: int) -> Callable[[], Callable[[], np.ndarray]]:
        return lambda: lambda: solver(f, G, start, h * np.arange(steps + 1))

    def by_paper(solver: Any, steps: int, **options: str) -> Callable[[], np.ndarray]:
        return lambda: solver(f, G, h, start, sde.wiener_process(steps, 3, (0, steps * h))[2], **options)

    times = np.arange(1, 2001) / 2
    yield Row(
        "one Lorenz path, 2,000 times",
        "jitcsde",
        20,
        10**6,
        solve(times),
        lambda: peers.jitcsde_lorenz(times, h),
        check_lorenz,
    )
    yield Row(
        "one Lorenz path, all steps",
        "sdeint itoSRI2",
        500,
        10**6,
        solve("all"),
        by_sdeint(sdeint.itoSRI2, 10**6),
        check_lorenz,
        2,
    )
    for name, ours, theirs in [
        ("Euler", by_paper(sde.EulerMaruyamaWm, 50_000), sdeint.itoEuler),
        ("SRK2Wm", by_paper(sde.strongSRKp1Wm, 50_000, name="SRK2Wm"), sdeint.itoSRI2),
    ]:
        yield Row(
            f"paper's interface, {name}",
            f"sdeint {theirs.__name__}",
            1,
            50_000,
            ours,
            by_sdeint(theirs, 50_000),
            check_lorenz,
        )


def main(words: list[str]) -> None:
    """Print the table."""
    print(f"{'ns per path-step':30} {'peer':16} {'ours':>8} {'theirs':>8} {'ratio':>7} {'target':>7}")
    for row in (*ensemble_rows(), *single_path_rows()):
        if words and not any(word in f"{row.work} {row.peer}" for word in words):
            continue
        ours, theirs = (1e9 * time / row.path_steps for time in race([row.ours, row.theirs()], row.check, row.runs))
        target = "" if row.target is None else f"{row.target:7} {verdict(theirs / ours >= row.target)}"
        print(f"{row.work:30} {row.peer:16} {ours:8.1f} {theirs:8.1f} {theirs / ours:7.2f} {target}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
