"""Large models: the time from the variables to a first result, and to the refusal of one that is too large."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from growth import lorenz_96
from sage.all import SR, diagonal_matrix, identity_matrix, matrix, sin, sqrt
from timing import seconds, use_one_core, verdict

from sage_sde import SDE

SPAN, STEPS, PATHS = 0.1, 50, 16

#: How far the paths may lie from those of a plain loop, as a share of what the noise does to them.
ALLOWED = 0.03


class Plain(NamedTuple):
    """A model in NumPy, on arrays with the axes (path, state): its drift, and G dW."""

    drift: Callable[[np.ndarray], np.ndarray]
    kick: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def end(self, x: np.ndarray, W: np.ndarray) -> np.ndarray:
        """Take Euler's steps, with the drift from the middle of each."""
        h = SPAN / STEPS
        for dW in np.diff(W, axis=1).swapaxes(0, 1):
            kick = self.kick(x, dW)
            x = x + kick + h * self.drift(x + (h * self.drift(x) + kick) / 2)
        return x


def states(size: int) -> list[Any]:
    """Return so many variables."""
    return [SR.symbol(f"u{n}") for n in range(size)]


def kuramoto(size: int) -> SDE:
    """Return phases that all pull at each other."""
    u = states(size)
    return SDE(u, [n / size + sum(sin(b - a) for b in u) / size for n, a in enumerate(u)], identity_matrix(size) / 10)


def dense_sines(size: int) -> SDE:
    """Return a model in which every noise drives every state, and none commute."""
    u = states(size)
    return SDE(u, [-a for a in u], matrix(SR, size, size, lambda i, k: sin(u[i] + (k + 1) / size * u[k]) / size))


def roots_and_sines(size: int) -> SDE:
    """Return a ring with dear coefficients."""
    u = states(size)
    return SDE(u, [sin(u[n - 1] - a) for n, a in enumerate(u)], diagonal_matrix([sqrt(2 + sin(a)) for a in u]))


def common_factor(size: int) -> SDE:
    """Return a sparse model in which every pair of noises has an area."""
    u = states(size)
    entries = {(n, n): a * u[0] for n, a in enumerate(u)} | {(0, n): a for n, a in enumerate(u)}
    return SDE(u, [-a for a in u], matrix(SR, size, size, entries, sparse=True))


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.arange(x.shape[1]) / x.shape[1]


def _dense_kick(x: np.ndarray, dW: np.ndarray) -> np.ndarray:
    G = np.sin(x[:, :, None] + ((_ramp(x) + 1 / x.shape[1]) * x)[:, None]) / x.shape[1]
    return np.einsum("pik,pk->pi", G, dW)


PLAIN = {
    lorenz_96: Plain(
        lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8, lambda x, dW: x * dW / 10
    ),
    kuramoto: Plain(lambda x: _ramp(x) + np.sin(x[:, None] - x[:, :, None]).mean(axis=2), lambda x, dW: dW / 10),
    dense_sines: Plain(lambda x: -x, _dense_kick),
}


def first_result(label: str, build: Callable[[int], SDE], size: int, target: float, method: str | None = None) -> None:
    """Time the model's construction and its first paths, and check them against a plain loop on the same noise."""
    x0 = np.random.default_rng(0).normal(2, 2, size)
    options = {"steps": STEPS, "paths": PATHS, "method": method, "seed": 1, "threads": 1}
    time, sol = seconds(lambda: build(size).solve(x0, (0, SPAN), **options))
    truth, calm = (PLAIN[build].end(sol.x[:, 0], W) for W in (sol.W, 0 * sol.W))
    error = np.linalg.norm(sol.x[:, -1] - truth) / np.linalg.norm(truth - calm)
    if not error < ALLOWED:
        raise SystemExit(f"wrong answer: {label} is off by {error:.1%} of what the noise does")
    print(f"{label}, by {sol.method}: {time:.1f} s, target {target} {verdict(time < target)}; off by {error:.2%}")


def refusal(label: str, model: SDE, **options: Any) -> None:
    """Time the refusal of a model that is built already."""

    def attempt() -> str:
        try:
            model.solve(np.ones(len(model.state())), (0, SPAN), steps=STEPS, threads=1, **options)
        except ValueError as error:
            return str(error)
        return ""

    time, message = seconds(attempt)
    if "too large" not in message and "Levy areas" not in message:
        raise SystemExit(f"wrong answer: {label} was not refused for its size")
    print(f"refusing {label}: {time:.1f} s, target 3 {verdict(time < 3)}")


if __name__ == "__main__":
    use_one_core()
    first_result("Lorenz-96, 1,000 states", lorenz_96, 1000, 2)
    first_result("100 Kuramoto phases", kuramoto, 100, 3)
    first_result("a dense 40 x 40 diffusion of sines", dense_sines, 40, 5)
    first_result("Lorenz-96, 10,000 states", lorenz_96, 10_000, 30, "SOSRI")
    dense = dense_sines(200)
    refusal("a dense 200 x 200 diffusion", dense)
    refusal("the same with a weak method", dense, method="RI5")
    refusal("250 Kuramoto phases with an implicit method", kuramoto(250), method="ISRA")
    refusal("adaptive SOSRI on 10,000 roots and sines", roots_and_sines(10_000), method="SOSRI", adaptive=True)
    refusal("the Levy areas of 1,000 noises", common_factor(1000))
