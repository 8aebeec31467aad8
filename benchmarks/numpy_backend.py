"""
Runge-Kutta methods on the NumPy back end, beside the same tables summed term by term in a plain NumPy loop.

The loop gets its normals from the same generator, and does nothing else: no checks, no walls, no look for blow-ups.
"""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from timing import race, use_one_core, verdict

use_one_core()

import numpy as np
from sage.all import SR

from sage_sde import SDE, methods
from sage_sde.noise.streams import TIME_INTEGRAL, WIENER, Numbers

SPAN, SEED, BLOCK = 0.1, 1, 16384

#: The paths, the steps, and the target: the best share of the loop's speed that the back end had with plain sums.
SIZES = (100, 1000, 0.62), (4096, 100, 0.87)
LARGE_SIZES = (100, 10, 0.87), (1024, 3, 0.87)

#: Arrays or expressions, one for each state.
Field = Callable[..., list[Any]]


def lorenz(x: Any, y: Any, z: Any) -> list[Any]:
    """Return the drift of Lorenz's system."""
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def lorenz_96(*x: Any) -> list[Any]:
    """Return the drift of Lorenz's ring of states."""
    return [(x[(r + 1) % len(x)] - x[r - 2]) * x[r - 1] - x[r] + 8 for r in range(len(x))]


def proportional(*x: Any) -> list[Any]:
    """Return the noise of each state."""
    return [0.1 * own for own in x]


#: The drift, the noise of each state, the number of states, and the sizes of the runs.
MODELS: dict[str, tuple[Field, Field, int, tuple[tuple[int, int, float], ...]]] = {
    "logistic, scalar noise": (lambda x: [x * (1 - x)], lambda x: [0.2 * x], 1, SIZES),
    "Lorenz, diagonal noise": (lorenz, proportional, 3, SIZES),
    "Lorenz-96, 300 states": (lorenz_96, proportional, 300, LARGE_SIZES),
}


def mixed(weights: list[float], stages: list[list[Any]], r: int, scale: Any) -> list[Any]:
    """Return the terms of one weighted sum."""
    return [weight * scale * stage[r] for weight, stage in zip(weights, stages) if weight]


def plain_step(table: Any, drift: Field, noise: Field, x: list[Any], h: float, dW: Any, z: Any) -> list[Any]:
    """Take a step of Roessler's scheme of order 1.5."""
    root, states, f, g = h**0.5, range(len(x)), [], []
    mean, double = dW / 2 + root / 12**0.5 * z, (dW * dW - h) / (2 * root)
    weighted = (table.b1, dW), (table.b2, double), (table.b3, mean), (table.b4, (dW * dW - 3 * h) * dW / (6 * h))
    for A0, B0, A1, B1 in zip(table.A0, table.B0, table.A1, table.B1):
        first = [sum(mixed(A0, f, r, h) + mixed(B0, g, r, mean[r]), x[r]) for r in states]
        second = [sum(mixed(A1, f, r, h) + mixed(B1, g, r, root), x[r]) for r in states]
        f, g = [*f, drift(*first)], [*g, noise(*second)]
    return [
        sum([*mixed(table.a, f, r, h), *(sum(mixed(b, g, r, 1)) * by[r] for b, by in weighted)], x[r]) for r in states
    ]


def plain_loop(method: str, drift: Field, noise: Field, d: int, paths: int, steps: int) -> np.ndarray:
    """Return the last states."""
    streams = [Numbers(SEED, stream, range(paths)) for stream in (WIENER, TIME_INTEGRAL)]
    x, h, block = [np.ones(paths)] * d, SPAN / steps, max(1, BLOCK // (d * paths))
    for first in range(0, steps, block):
        for w, z in zip(*(stream.take(min(block, steps - first) * d).reshape(-1, d, paths) for stream in streams)):
            x = plain_step(methods[method]._table, drift, noise, x, h, h**0.5 * w, z)
    return np.array(x).T


def ours(model: SDE, method: str, paths: int, steps: int) -> np.ndarray:
    """Return the last states, by the public call."""
    options = {"method": method, "backend": "numpy", "save": "end", "seed": SEED, "threads": 1}
    return model.solve([1] * len(model.state()), (0, SPAN), steps=steps, paths=paths, **options).x[:, 0]


def main() -> None:
    """Print the table. Both must give the same paths."""
    print(f"{'ns per path-step':24}{'method':8}{'paths':>6}{'ours':>8}{'loop':>8}{'ratio':>7}{'target':>7}")
    for name, (drift, noise, d, sizes) in MODELS.items():
        x = [SR.symbol(f"x{r}") for r in range(d)]
        model = SDE(x, drift(*x), np.diag(noise(*x)).tolist())
        for method, (paths, steps, target) in itertools.product(("SRK1W1", "SOSRI"), sizes):
            calls = (
                partial(ours, model, method, paths, steps),
                partial(plain_loop, method, drift, noise, d, paths, steps),
            )
            ends: list[np.ndarray] = []
            own, loop = (1e9 * time / (paths * steps) for time in race(calls, ends.append, runs=3))
            if not np.allclose(ends[0], ends[1], rtol=1e-9, atol=0):
                raise SystemExit(f"wrong answer: the paths of {method} differ on {name}")
            figures = f"{paths:6}{own:8.0f}{loop:8.0f}{loop / own:7.2f}{target:7}"
            print(f"{name:24}{method:8}{figures} {verdict(loop >= target * own)}")


if __name__ == "__main__":
    main()
