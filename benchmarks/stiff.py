"""Implicit methods on stiff equations, on one core. Arguments pick rows by a word of their names."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from timing import race, require_mean, seconds, use_one_core, verdict

use_one_core()

import diffrax
import jax.numpy as jnp
import numpy as np
import optimistix
import peers
from sage.all import SR, identity_matrix

from sage_sde import SDE

PATHS = 1000
x, y, z, mu = map(SR.symbol, ["x", "y", "z", "mu"])
ROBERTSON = SDE.from_reactions(
    [x, y, z], [((-1, 1, 0), 0.04 * x), ((0, -1, 1), 0.3 * y**2), ((1, -1, 0), 1e-4 * y * z)]
)
VAN_DER_POL = SDE([x, y], [y, mu * ((1 - x**2) * y - x)], [[0], [0.1]], params={mu: 1e5})


def ends(model: SDE, x0: Any, end: float, paths: int = PATHS, **options: Any) -> np.ndarray:
    """Return the last states."""
    return model.solve(x0, (0, end), paths=paths, save="end", threads=1, seed=1, check=False, **options).x[:, 0]


def within(truth: float, error: float, state: int) -> Callable[[np.ndarray], None]:
    """Return a check of the mean of one state."""

    def check(states: np.ndarray) -> None:
        if not abs(states[:, state].mean() - truth) <= error:
            raise SystemExit(f"wrong answer: mean {states[:, state].mean()}, truth {truth}")

    return check


def against_explicit(
    name: str, run: Callable[..., np.ndarray], check: Callable[[np.ndarray], None], ours: Any, explicit: Any, few: int
) -> None:
    """
    ``explicit`` is the cheapest explicit run that was found to pass the check, with about the fewest steps that do.

    It is run and checked in full on ``few`` paths, which are whole tiles, and its time is scaled to all of them.
    """
    [time] = race([lambda: run(**ours)], check)
    run(paths=few, **explicit | {"steps": 1, "end": 1e-9})
    slow, result = seconds(lambda: run(paths=few, **explicit))
    check(result)
    ratio = slow * PATHS / few / time
    print(
        f"{name}: {time * 1e3:.1f} ms with {ours}; {slow * PATHS / few:.2f} s with {explicit}, scaled from {few} "
        f"paths; {ratio:.0f} times as fast, target 30 {verdict(ratio >= 30)}"
    )


def robertson() -> None:
    """The mean of z at the time 40, to 1%. The truth is that of the rate equations, by SciPy's Radau."""
    run, check = partial(ends, ROBERTSON, [1e8, 0, 0], end=40), within(2.8416e7, 2.8416e5, 2)
    ours, explicit = {"method": "ImplicitEuler", "steps": 64}, {"method": "Euler", "steps": 70_000}
    against_explicit("Robertson to 1%", run, check, ours, explicit, 256)


def van_der_pol() -> None:
    """The mean of x at the time 6.3, after seven jumps, to 0.02. The truth is that without noise, by SciPy's Radau."""
    run, check = partial(ends, VAN_DER_POL, [2, 0], end=6.3), within(-1.432, 0.02, 0)
    ours, explicit = {"method": "ISRA", "steps": 1, "adaptive": True}, {"method": "SRA3", "steps": 2_500_000}
    against_explicit("van der Pol at mu = 1e5, to 0.02", run, check, ours, explicit, 64)


def implicit_euler() -> None:
    """Both take the same 1,000 steps through one jump at mu = 100, where diffrax's fixed steps can still be solved."""
    solver = diffrax.ImplicitEuler(root_finder=optimistix.Newton(rtol=1e-3, atol=1e-3))  # its fastest that is right

    def drift(t: Any, state: Any, _: Any) -> Any:
        return jnp.array([state[1], 100 * ((1 - state[0] ** 2) * state[1] - state[0])])

    theirs = peers.diffrax_ends(drift, lambda t, state, _: jnp.array([0, 0.1]), [2, 0], (), solver, PATHS, 1000)
    ours = partial(ends, VAN_DER_POL, [2, 0], 1, method="ImplicitEuler", steps=1000, params={mu: 100})
    # The truth is the implicit Euler recurrence without noise, which both must match, not the equation's solution.
    time, slow = race([ours, theirs], within(_implicit_euler_end(), 0.002, 0), runs=3)
    print(
        f"implicit Euler on van der Pol: {time * 1e3:.0f} ns a step, diffrax {slow * 1e3:.0f}; "
        f"{slow / time:.0f} times as fast, target 20 {verdict(slow >= 20 * time)}"
    )


def _implicit_euler_end() -> float:
    """The step's equation is a cubic in the new x, of which the root nearest to the old x is taken."""
    h, u, v = 1e-3, 2.0, 0.0
    for _ in range(1000):
        new = np.polynomial.Polynomial([0, 1])
        speed = (new - u) / h
        roots = (speed - v - 100 * h * ((1 - new**2) * speed - new)).roots()
        root = roots[np.argmin(abs(roots - u))].real
        u, v = root, (root - u) / h
    return u


def _rod(nodes: int) -> tuple[Callable[[], np.ndarray], float]:
    """Return a run of the heat equation with white noise, and its true mean square from the modes."""
    u, scale = [SR.symbol(f"u{n}") for n in range(nodes)], nodes + 1
    drift = [scale**2 * (left - 2 * own + right) for left, own, right in zip([0, *u], u, [*u[1:], 0])]
    model = SDE(u, drift, identity_matrix(nodes, sparse=True) * scale**0.5)
    rates = (2 * scale * np.sin(np.arange(1, scale) * np.pi / (2 * scale))) ** 2
    truth = np.sum(-np.expm1(-rates) / (2 * rates)) * scale / nodes
    return partial(ends, model, [0] * nodes, 0.5, 256, method="Trapezoid", steps=400), truth


def heat() -> None:
    """The fastest modes of the long rod are still gaining their variance, for which the check allows 0.25%."""
    (small, first), (large, second) = _rod(100), _rod(1000)
    truths = {100: first, 1000: second}
    times = race([small, large], lambda u: require_mean((u**2).mean(axis=1), truths[u.shape[1]], 2e-4))
    short, long = (time / (256 * 400) * 1e6 for time in times)
    print(
        f"heat equation by Trapezoid: a step takes {short:.2f} us on 100 nodes and {long:.2f} on 1,000; "
        f"{long / short:.1f} times as dear, target 15 {verdict(long <= 15 * short)}"
    )


if __name__ == "__main__":
    for row in (robertson, van_der_pol, implicit_euler, heat):
        if all(word in row.__name__ for word in sys.argv[1:]):
            row()
