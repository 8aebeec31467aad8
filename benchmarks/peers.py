"""The other solvers, each set up as its documentation advises for speed. Functions return a call to time."""

from __future__ import annotations

import contextlib
import itertools
import logging
import tempfile
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import jitcsde
import numba
import numpy as np

MU, SIGMA = 0.05, 0.2
_seeds = itertools.count()


def numpy_gbm(paths: int, steps: int) -> np.ndarray:
    """Euler's method, vectorised over the paths."""
    generator, h, x = np.random.default_rng(), 1 / steps, np.ones(paths)
    for _ in range(steps):
        x += x * (MU * h + SIGMA * h**0.5 * generator.standard_normal(paths))
    return x


@numba.njit(fastmath=True)
def numba_gbm(generator: np.random.Generator, paths: int, steps: int) -> np.ndarray:
    """Euler's method as a plain loop, with the faster of Numba's two sources of normals."""
    h, ends = 1 / steps, np.empty(paths)
    for path in range(paths):
        x = 1.0
        for _ in range(steps):
            x += MU * x * h + SIGMA * x * np.sqrt(h) * generator.standard_normal()
        ends[path] = x
    return ends


@numba.njit(fastmath=True)
def numba_transcendental(generator: np.random.Generator, paths: int, steps: int) -> np.ndarray:
    """Euler's method for the model with exp, log, sin and a power."""
    h, ends = 1 / steps, np.empty(paths)
    for path in range(paths):
        x = 0.0
        for _ in range(steps):
            drift = np.sin(x) * np.exp(-x * x) - x * np.log(2 + x * x)
            x += drift * h + (1 + x * x) ** 0.3 * np.sqrt(h) * generator.standard_normal()
        ends[path] = x
    return ends


def _diffrax_end(drift: Any, diffusion: Any, x0: Any, noise: Any, solver: Any, steps: int, end: float = 1.0) -> Any:
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, noise))
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
    return diffrax.diffeqsolve(terms, solver, 0.0, end, end / steps, jnp.asarray(x0, float), **options).ys[0]


def _levy_area(solver: Any) -> Any:
    return diffrax.SpaceTimeLevyArea if isinstance(solver, diffrax.AbstractSRK) else diffrax.BrownianIncrement


def diffrax_ends(
    drift: Any,
    diffusion: Any,
    x0: Any,
    noise_shape: tuple[int, ...],
    solver: Any,
    paths: int,
    steps: int,
    end: float = 1.0,
) -> Callable[[], np.ndarray]:
    """End values from the time 0, under ``jit`` and ``vmap`` with an ``UnsafeBrownianPath``."""

    def one_path(key: Any) -> Any:
        noise = diffrax.UnsafeBrownianPath(noise_shape, key, levy_area=_levy_area(solver))
        return _diffrax_end(drift, diffusion, x0, noise, solver, steps, end)

    batch = jax.jit(lambda seed: jax.vmap(one_path)(jax.random.split(jax.random.key(seed), paths)))
    return lambda: np.asarray(batch(next(_seeds)))


class _GivenPath(diffrax.AbstractBrownianPath):
    """Increments that were drawn elsewhere, so that an error can be measured against a common reference."""

    dW: Any
    H: Any
    levy_area = diffrax.SpaceTimeLevyArea
    t0, t1 = 0.0, 1.0

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        step = jnp.round(t0 * len(self.dW)).astype(int)
        return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=self.dW[step], H=self.H[step]) if use_levy else self.dW[step]


def diffrax_along(drift: Any, diffusion: Any, x0: Any, solver: Any, dW: np.ndarray, I10: np.ndarray) -> np.ndarray:
    """End values on given noise. It is not timed."""
    steps = dW.shape[1]
    solve = jax.vmap(lambda dW, H: _diffrax_end(drift, diffusion, x0, _GivenPath(dW, H), solver, steps))
    return np.asarray(solve(dW, I10 * steps - dW / 2))


def diffrax_gbm(solver: Any, paths: int, steps: int) -> Callable[[], np.ndarray]:
    """Geometric Brownian motion, in the calculus that the solver converges to."""
    rate = MU - SIGMA**2 / 2 * isinstance(solver, diffrax.AbstractStratonovichSolver)
    return diffrax_ends(lambda t, x, _: rate * x, lambda t, x, _: SIGMA * x, 1.0, (), solver, paths, steps)


def diffrax_predator_prey(paths: int, steps: int) -> Callable[[], np.ndarray]:
    """Euler's method with the same matrix root, and nothing done about extinction."""

    def rates(state: Any) -> tuple[Any, Any, Any]:
        x, y = jnp.maximum(state, 0)
        return 1.5 * x, 0.05 * x * y, 2.5 * y

    def drift(t: Any, state: Any, _: Any) -> Any:
        birth, predation, death = rates(state)
        return jnp.array([birth - predation, predation - death])

    def diffusion(t: Any, state: Any, _: Any) -> Any:
        birth, predation, death = rates(state)
        s = jnp.sqrt(birth * predation + birth * death + predation * death)
        root = jnp.array([[birth + predation + s, -predation], [-predation, predation + death + s]])
        return root / jnp.sqrt(birth + 2 * predation + death + 2 * s)

    return diffrax_ends(drift, diffusion, [50, 30], (2,), diffrax.Euler(), paths, steps)


def diffrax_extinction(solver: Any, paths: int, steps: int, end: float) -> Callable[[], np.ndarray]:
    """Predator-prey for an Ito solver, at rest once a species has died out. Cholesky's is the cheapest root."""

    def drift(t: Any, state: Any, _: Any) -> Any:
        x, y = state
        return jnp.where(state.min() > 0, jnp.array([x * (1.5 - 0.05 * y), y * (0.05 * x - 2.5)]), 0.0)

    def diffusion(t: Any, state: Any, _: Any) -> Any:
        x, y = state
        birth, predation, death = 1.5 * x, 0.05 * x * y, 2.5 * y
        first, second = jnp.sqrt(birth + predation), jnp.sqrt(death + birth * predation / (birth + predation))
        return jnp.where(state.min() > 0, jnp.array([[first, 0], [-predation / first, second]]), 0.0)

    ends = diffrax_ends(drift, diffusion, [50, 30], (2,), solver, paths, steps, end)
    return lambda: np.maximum(ends(), 0)


def lorenz_drift(state: Any, t: float = 0.0) -> np.ndarray:
    """Lorenz's system, for solvers that take Python functions."""
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def lorenz_diffusion(state: Any, t: float = 0.0) -> np.ndarray:
    """Its diagonal noise."""
    return np.diag(0.1 * state)


def jitcsde_lorenz(times: np.ndarray, h: float) -> Callable[[], np.ndarray]:
    """Its scheme of order 1.5, compiled to C, with tolerances so loose that every step has the length ``h``."""
    x, y, z = map(jitcsde.y, range(3))
    solver = jitcsde.jitcsde(list(lorenz_drift((x, y, z))), [0.1 * x, 0.1 * y, 0.1 * z], verbose=False)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):  # its build would read our pyproject.toml
        solver.compile_C(omp=False)
    logging.getLogger().setLevel(logging.WARNING)  # which it lowers, for every library

    def run() -> np.ndarray:
        solver.set_initial_value(np.ones(3), 0.0)
        solver.set_integration_parameters(atol=1e6, rtol=1e6, first_step=h, max_step=h)
        return np.array([solver.integrate(time) for time in times])

    return run
