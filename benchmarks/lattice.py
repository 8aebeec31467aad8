"""One path of a lattice of 1,000 states, beside jitcsde: the time to a first result, and then that of a step."""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from timing import race, require_mean, seconds, use_one_core, verdict

use_one_core()

import jitcsde  # noqa: E402
import llvmlite.binding  # noqa: E402, F401 (imports are left out on both sides)
import numpy as np  # noqa: E402
from sage.all import SR, diagonal_matrix  # noqa: E402

from sage_sde import SDE  # noqa: E402

SIZE, H, TURNS = 1000, 0.005, 7
START = np.random.default_rng(0).normal(1, 1, SIZE)

#: It takes the times to save, and returns the states at each.
Solver = Callable[[np.ndarray], np.ndarray]


class Lattice(NamedTuple):
    """A ring of states, each with its own noise. ``drift`` reads those from two to the left to one to the right."""

    drift: Callable[..., Any]
    noise: Callable[[Any], Any]

    def rows(self, x: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Return the drift and the diagonal of the diffusion."""
        return [self.drift(x[n - 2], x[n - 1], x[n], x[(n + 1) % SIZE]) for n in range(SIZE)], list(map(self.noise, x))

    def check(self, path: np.ndarray) -> None:
        """In equilibrium the mean of x^2 stays put, so by Ito's formula that of 2 x f + g^2 is zero."""
        x = path[len(path) // 4 :].T
        drift, noise = (np.reshape(rows, (SIZE, -1)) for rows in self.rows(x))
        require_mean((2 * x * drift + noise**2).mean(axis=0), 0.0, 0.01)


LATTICES = {
    "Lorenz-96": Lattice(lambda far, left, x, right: (right - far) * left - x + 8, lambda x: x / 10),
    "double wells": Lattice(lambda _, left, x, right: left + right - x - x**3, lambda x: 1),
}


def typed_in_sage(lattice: Lattice) -> tuple[Any, ...]:
    """Return the arguments of ``SDE``."""
    x = [SR.symbol(f"x{n}") for n in range(SIZE)]
    drift, noise = lattice.rows(x)
    return x, drift, diagonal_matrix(SR, noise, sparse=True)


def typed_in_symengine(lattice: Lattice) -> tuple[Any, ...]:
    """Return the arguments of ``jitcsde``."""
    return lattice.rows([jitcsde.y(n) for n in range(SIZE)])


def ours(*typed: Any) -> Solver:
    """The default method, which has the strong order 1.5."""
    model = SDE(*typed)
    return lambda times: model.solve(START, (0, times[-1]), dt=H, save=times, threads=1).x[0]


def theirs(*typed: Any) -> Solver:
    """Its scheme of order 1.5, with tolerances so loose that every step has the length ``H``."""
    solver = jitcsde.jitcsde(*typed, verbose=False)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):  # its build would read our pyproject.toml
        solver.compile_C(omp=False)

    def solve(times: np.ndarray) -> np.ndarray:
        solver.set_initial_value(START, 0.0)
        solver.set_integration_parameters(atol=1e6, rtol=1e6, first_step=H, max_step=H)
        return np.array([solver.integrate(time) for time in times])

    return solve


def first_result(build: Callable[..., Solver], typed: Sequence[Any]) -> Solver:
    """Go from the typed expressions to a path of 200 steps."""
    solve = build(*typed)
    if not np.isfinite(solve(np.array([0.5, 1.0]))).all():
        raise SystemExit("wrong answer: the path is not finite")
    return solve


def waits(name: str) -> list[float]:
    """Return, for us and for jitcsde, the time of typing a model and that of its first result."""
    lattice, times = LATTICES[name], []
    for typing, build in (typed_in_sage, ours), (typed_in_symengine, theirs):
        in_typing, typed = seconds(partial(typing, lattice))
        times += [in_typing, seconds(partial(first_result, build, typed))[0]]
    return times


def compare_waits(name: str) -> None:
    """Each turn has a fresh process, in which the libraries are loaded but neither solver has compiled anything."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        in_sage, soon, in_symengine, late = np.median(pool.map(waits, [name] * TURNS, chunksize=1), axis=0)
    print(
        f"{name}, first result: {soon:.3f} s, jitcsde {late:.2f} s; "
        f"{late / soon:.1f} times, target 10 {verdict(late >= 10 * soon)} "
        f"(before that, typing the model takes {in_sage:.2f} s in Sage and {in_symengine:.2f} s in SymEngine)"
    )


def compare_steps(name: str) -> None:
    """Print the time of a step."""
    lattice = LATTICES[name]
    own, other = ours(*typed_in_sage(lattice)), theirs(*typed_in_symengine(lattice))
    times = np.arange(1.0, 101.0)
    fast, slow = race([lambda: own(times), lambda: other(times)], lattice.check, runs=3)
    unit = 1e6 * H / times[-1]
    print(
        f"{name}, a step: {fast * unit:.1f} us, jitcsde {slow * unit:.1f} us; "
        f"{slow / fast:.1f} times, target 2 {verdict(slow >= 2 * fast)}"
    )


if __name__ == "__main__":
    for compare, each in itertools.product((compare_waits, compare_steps), LATTICES):
        compare(each)
