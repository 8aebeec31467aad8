"""Error against time, for us and the peers. It draws docs/images/accuracy.png."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from timing import race, use_one_core

use_one_core()

import diffrax
import jax.numpy as jnp
import numpy as np
import peers
import sdeint
from matplotlib.figure import Figure
from sage.all import SR, cos, diagonal_matrix, log, sin, sqrt

from sage_sde import SDE, BrownianPath

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "accuracy.png"
STRONG_STEPS, WEAK_STEPS = [8, 32, 128, 512], [4, 8, 16, 32, 64]
TIMED_STEPS, SDEINT_PATHS, WEAK_PATHS = 2**20, 50, 2**20
x, y = SR.symbol("x"), SR.symbol("y")

#: Seconds a path, and the error.
Point = tuple[float, float]


class Problem(NamedTuple):
    """One equation for every solver. The functions take a module, NumPy or JAX, and the state."""

    model: SDE
    x0: Any
    drift: Callable[..., Any]
    correction: Callable[..., Any]
    diffusion: Callable[..., Any]

    def for_diffrax(self, solver: Any) -> tuple[Any, Any, Any]:
        """Return the drift in the solver's calculus, the diffusion and the start."""
        share = isinstance(solver, diffrax.AbstractStratonovichSolver)
        return (
            lambda t, u, _: self.drift(jnp, u) - share * self.correction(jnp, u),
            lambda t, u, _: self.diffusion(jnp, u),
            self.x0,
        )


SINH = Problem(
    SDE(x, x / 2 + sqrt(1 + x**2), sqrt(1 + x**2)),
    0.0,
    lambda lib, u: u / 2 + lib.sqrt(1 + u * u),
    lambda lib, u: u / 2,
    lambda lib, u: lib.sqrt(1 + u * u),
)
NON_COMMUTING = Problem(
    SDE([x, y], [-x, -sin(x)], diagonal_matrix([cos(y), sin(x)])),
    [1.0, 1.0],
    lambda lib, u: -lib.array([u[0], lib.sin(u[0])]),
    lambda lib, u: 0.0,
    lambda lib, u: lib.diag(lib.array([lib.cos(u[1]), lib.sin(u[0])])),
)
GOMPERTZ = Problem(
    SDE(x, 2 * x * (1 - log(x)), x / 10),
    0.2,
    lambda lib, u: 2 * u * (1 - lib.log(u)),
    lambda lib, u: u / 200,
    lambda lib, u: u / 10,
)
GOMPERTZ_MEAN = np.exp(0.9975 + (np.log(0.2) - 0.9975) * np.exp(-2) + 0.01 * (1 - np.exp(-4)) / 8)


def our_time(problem: Problem, method: str, steps: int) -> float:
    """Seconds a path, noise included."""
    options = {"steps": steps, "paths": TIMED_STEPS // steps, "method": method, "save": "end", "threads": 1}
    return race([lambda: problem.model.solve(problem.x0, (0, 1), **options)])[0] * steps / TIMED_STEPS


def diffrax_run(problem: Problem, solver: Any, steps: int) -> tuple[float, Callable[[], np.ndarray]]:
    """Seconds a path, and the compiled call."""
    call = peers.diffrax_ends(*problem.for_diffrax(solver), np.shape(problem.x0), solver, TIMED_STEPS // steps, steps)
    return race([call])[0] * steps / TIMED_STEPS, call


def strong_points(problem: Problem, fine: BrownianPath, truth: np.ndarray, solver: Any) -> Iterator[Point]:
    """Errors on one set of paths, and times on the solver's own noise."""
    for steps in STRONG_STEPS:
        path = fine.coarsen(fine.steps // steps)
        if isinstance(solver, str):
            time = our_time(problem, solver, steps)
            ends = problem.model.solve(problem.x0, (0, 1), noise=path, method=solver, save="end").x
        elif solver is sdeint.itoSRI2:
            time, ends = sdeint_run(problem, path)
        else:
            time, _ = diffrax_run(problem, solver, steps)
            noise = (array.reshape(-1, steps, *np.shape(problem.x0)) for array in (path.dW, path.I10))
            ends = peers.diffrax_along(*problem.for_diffrax(solver), solver, *noise)
        yield time, np.linalg.norm(ends.reshape(len(ends), -1) - truth[: len(ends)], axis=1).mean()


def sdeint_run(problem: Problem, path: BrownianPath) -> tuple[float, np.ndarray]:
    """Seconds a path, and the end values on the first few paths."""

    def solve(**noise: np.ndarray) -> np.ndarray:
        f, G = (lambda u, t: problem.drift(np, u)), (lambda u, t: np.atleast_2d(problem.diffusion(np, u)))
        return sdeint.itoSRI2(f, G, np.atleast_1d(problem.x0), path.t, **noise)[-1]

    return race([solve], runs=3)[0], np.array([solve(dW=path.dW[n], I=path.I2[n]) for n in range(SDEINT_PATHS)])


def weak_points(solver: Any) -> Iterator[Point]:
    """Errors of the mean, for as long as they stand clear of the sampling error."""
    for steps in WEAK_STEPS:
        if isinstance(solver, str):
            time = our_time(GOMPERTZ, solver, steps)
            estimate = GOMPERTZ.model.expectation(x, 0.2, (0, 1), steps=steps, paths=16 * WEAK_PATHS, method=solver)
            mean, stderr = estimate.mean, estimate.stderr
        else:
            time, call = diffrax_run(GOMPERTZ, solver, steps)
            ends = np.concatenate([call() for _ in range(WEAK_PATHS * steps // TIMED_STEPS)])
            mean, stderr = ends.mean(), ends.std() / WEAK_PATHS**0.5
        if abs(mean - GOMPERTZ_MEAN) < 4 * stderr:
            return
        yield time, abs(mean - GOMPERTZ_MEAN)


def label_of(solver: Any) -> str:
    """Return the name for the legend."""
    if isinstance(solver, str):
        return f"sage_sde {solver}"
    return "sdeint itoSRI2" if solver is sdeint.itoSRI2 else f"diffrax {type(solver).__name__}"


def draw(axes: Any, title: str, solvers: list[Any], points: Callable[[Any], Iterator[Point]]) -> dict[str, np.ndarray]:
    """Draw a curve for each solver, ours solid, and return the errors."""
    errors = {}
    for solver in solvers:
        label = label_of(solver)
        times, errors[label] = np.array(list(points(solver))).T
        axes.loglog(times, errors[label], "o-" if isinstance(solver, str) else "s--", markersize=4, label=label)
        print(f"{title}, {label}: error {errors[label][-1]:.1e} in {times[-1] * 1e6:.2f} us a path", flush=True)
    axes.set(title=title, xlabel="seconds a path", ylabel="error", ylim=(axes.get_ylim()[0] / 5, None))
    axes.legend(fontsize=8, loc="lower center", ncols=3, columnspacing=0.8)
    return errors


def draw_orders(axes: Any, errors: dict[str, np.ndarray]) -> None:
    """Draw our weak errors against the step, with lines of slope 1 and 2."""
    h = 1 / np.array(WEAK_STEPS)
    for label, order in (("sage_sde Euler", 1), ("sage_sde RI6", 2)):
        values = errors[label]
        slope = np.polyfit(np.log(h[: len(values)]), np.log(values), 1)[0]
        axes.loglog(h[: len(values)], values, "o-", markersize=4, label=f"{label}: slope {slope:.2f}")
        axes.loglog(h, values[1] / 2 * (h / h[1]) ** order, ":", color="grey", label=f"slope {order}")
    axes.set_xticks(h, [f"1/{steps}" for steps in WEAK_STEPS])
    axes.set_xticks([], minor=True)
    axes.set(title="Weak order, from sampled paths", xlabel="step", ylabel="error")
    axes.legend(fontsize=8)


def main() -> None:
    """Measure and draw."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    (scalar, general), (weak, orders) = figure.subplots(2, 2)
    path = BrownianPath.sample(1, (0, 1), 512, paths=500, seed=1)
    solvers = ["Euler", "SRK1W1", diffrax.Euler(), diffrax.SlowRK(), sdeint.itoSRI2]
    draw(scalar, "Strong, scalar", solvers, lambda s: strong_points(SINH, path, np.sinh(1 + path.W[:, -1]), s))
    pair = BrownianPath.sample(2, (0, 1), 8192, paths=500, seed=1)
    fine = NON_COMMUTING.model.solve([1, 1], (0, 1), noise=pair, method="Milstein", save="end").x[:, 0]
    solvers = ["Euler", "SRK2Wm", diffrax.Euler(), diffrax.SPaRK(), sdeint.itoSRI2]
    draw(general, "Strong, non-commuting", solvers, lambda s: strong_points(NON_COMMUTING, pair, fine, s))
    solvers = ["Euler", "RI6", "RI5", diffrax.Euler(), diffrax.Heun()]
    draw_orders(orders, draw(weak, "Weak, Gompertz", solvers, weak_points))
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
