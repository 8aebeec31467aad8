"""Twenty problems whose paths are known, for ``solve(tol=)``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from sage.all import SR, cos, diagonal_matrix, fast_callable, matrix, oo, sin, sqrt
from scipy.integrate import solve_ivp

from sage_sde import SDE, models

x, y, z, u, v, w, t = SR.var("x y z u v w t")


class Case(NamedTuple):
    """
    ``truth`` gives the states of a solution's paths, from its times and its ``W``, without the package.

    A stiff one may gain from implicit steps, equal or adaptive, and an uneven one from explicit adaptive steps.
    """

    model: SDE
    x0: Any
    end: float
    tol: float
    truth: Callable[[Any], np.ndarray]
    kind: Literal["plain", "stiff", "uneven"] = "plain"

    def error(self, sol: Any) -> float:
        """Return the root mean square error of the worst state, over its root mean square."""
        with np.errstate(all="ignore"):
            truth = np.broadcast_to(self.truth(sol), sol.x.shape)
            shares = np.mean((sol.x - truth) ** 2, axis=(0, 1)) / np.mean(truth**2, axis=(0, 1))
        return float(np.nan_to_num(np.sqrt(shares.max()), nan=np.inf))


def of_noise(formula: Callable[..., list[np.ndarray]]) -> Callable[[Any], np.ndarray]:
    """Return the truth for states that are a formula in the time and each Wiener process."""
    return lambda sol: np.stack(np.broadcast_arrays(*formula(sol.t, *np.moveaxis(sol.W, 2, 0))), axis=2)


def quiet(states: list[Any], drift: list[Any], x0: list[float], end: float, tol: float, solver: str) -> Case:
    """Return a problem with no noise, whose truth is SciPy's."""
    compiled = [fast_callable(SR(entry), vars=states, domain=float) for entry in drift]
    dense: list[Any] = []

    def truth(sol: Any) -> np.ndarray:
        if not dense:
            found = solve_ivp(
                lambda _, X: [f(*X) for f in compiled], (0, end), x0, solver, rtol=1e-11, atol=1e-13, dense_output=True
            )
            dense.append(found.sol)
        return dense[0](sol.t).T

    return Case(SDE(states, drift, 0), x0, end, tol, truth, "stiff" if solver == "LSODA" else "uneven")


def drawn_to_sine(rate: Any, start: float, tol: float, integral: Callable[[np.ndarray], np.ndarray]) -> Case:
    """Return a state that is drawn to sin(w + t), where w is the noise; ``integral`` is that of the ``rate``."""
    drift = -rate * (x - sin(w + t)) + cos(w + t) - sin(w + t) / 2
    truth = of_noise(lambda t, W: [W, np.sin(W + t) + start * np.exp(-integral(t))])
    return Case(SDE([w, x], [0, drift], matrix([[1], [cos(w + t)]])), [0, start], 1, tol, truth, "stiff")


def cases() -> dict[str, Case]:
    """Return the problems by name."""
    off = z - x * y
    cube = (x**2 + y**2) ** SR("3/2")
    return {
        "logarithmic walk": Case(models.logarithmic_walk(), 1, 1, 1e-4, of_noise(lambda t, W: [np.exp(1.5 * t + W)])),
        "walk at a scale of 1e-9": Case(
            SDE(x, -x, x / 2), 1e-9, 3, 1e-4, of_noise(lambda t, W: [1e-9 * np.exp(-1.125 * t + W / 2)])
        ),
        "two stocks": Case(
            SDE([x, y], [x / 10, y / 10], matrix([[x / 5, 0], [y * 4 / 25, y * 3 / 25]])),
            [1, 1e6],
            5,
            1e-4,
            of_noise(lambda t, A, B: [np.exp(0.08 * t + 0.2 * A), 1e6 * np.exp(0.08 * t + 0.16 * A + 0.12 * B)]),
        ),
        "arctangent": Case(
            SDE(x, -sin(x) * cos(x) ** 3, cos(x) ** 2), 0, 4, 1e-3, of_noise(lambda t, W: [np.arctan(W)])
        ),
        "hyperbolic sine": Case(
            SDE(x, x / 2 + sqrt(1 + x**2), sqrt(1 + x**2)), 0, 1, 1e-4, of_noise(lambda t, W: [np.sinh(t + W)])
        ),
        "hyperbolic tangent": Case(
            SDE(x, 0, 1 - x**2, calculus="stratonovich"), 0, 2, 1e-3, of_noise(lambda t, W: [np.tanh(W)])
        ),
        "square root": Case(
            SDE(x, 1 / SR(4), sqrt(x), domain={x: (0, oo)}), 9, 1, 1e-6, of_noise(lambda t, W: [(3 + W / 2) ** 2])
        ),
        "additive, in time": Case(
            SDE(x, 1 / sqrt(1 + t) - x / (2 + 2 * t), 1 / sqrt(1 + t)),
            1,
            10,
            1e-5,
            of_noise(lambda t, W: [(1 + t + W) / np.sqrt(1 + t)]),
        ),
        "fast forcing": Case(
            SDE(x, 20 * cos(200 * t) * x, x / 4),
            1,
            2,
            1e-3,
            of_noise(lambda t, W: [np.exp(np.sin(200 * t) / 10 - t / 32 + W / 4)]),
        ),
        "narrow pulse": Case(
            SDE(x, 300 * x / (1 + (1000 * (t - 0.37)) ** 2), x / 4),
            1,
            1,
            1e-4,
            of_noise(lambda t, W: [np.exp(0.3 * (np.arctan(1000 * t - 370) + np.arctan(370)) - t / 32 + W / 4)]),
            "uneven",
        ),
        "Kubo oscillator": Case(
            SDE([x, y], [-5 * y, 5 * x], matrix([[-y / 2], [x / 2]]), calculus="stratonovich"),
            [1, 0],
            20,
            1e-3,
            of_noise(lambda t, W: [np.cos(5 * t + W / 2), np.sin(5 * t + W / 2)]),
        ),
        "diagonal noise": Case(
            SDE([x, y], [x, -y / 2], diagonal_matrix([x / 2, y])),
            [1, 1],
            1,
            1e-4,
            of_noise(lambda t, A, B: [np.exp(0.875 * t + A / 2), np.exp(B - t)]),
        ),
        "non-commuting noise": Case(
            SDE([x, y, z], [0, 0, x * y - z], matrix([[x / 2, 0], [0, y / 2], [z / 2 + cos(y) * off / 2, z / 2]])),
            [1, 1, 1],
            1,
            1e-3,
            of_noise(lambda t, A, B: [np.exp(A / 2 - t / 8), np.exp(B / 2 - t / 8), np.exp((A + B) / 2 - t / 4)]),
        ),
        "stiff, rate 1e3": drawn_to_sine(1000, 1, 1e-2, lambda t: 1000 * t),
        "stiffening": drawn_to_sine(3000 * t**2, 1, 1e-3, lambda t: 1000 * t**3),
        "stiff follower, rate 1e6": Case(
            SDE([x, y], [-(10**6) * (x - cos(t)) - sin(t), x * y], matrix([[0], [y / 2]])),
            [1, 1],
            4,
            1e-3,
            of_noise(lambda t, W: [np.cos(t), np.exp(np.sin(t) - t / 8 + W / 2)]),
            "stiff",
        ),
        "cubic fall from 1000": Case(
            SDE([x, y], [-(x**3), 0], matrix([[0], [1]])),
            [1000, 0],
            1,
            1e-3,
            of_noise(lambda t, W: [1 / np.sqrt(1e-6 + 2 * t), W]),
            "stiff",
        ),
        "Robertson": quiet(
            [x, y, z],
            [-x / 25 + 10**4 * y * z, x / 25 - 10**4 * y * z - 3 * 10**7 * y**2, 3 * 10**7 * y**2],
            [1, 0, 0],
            40,
            1e-3,
            "LSODA",
        ),
        "van der Pol, mu = 1e3": quiet([x, y], [y, 1000 * ((1 - x**2) * y - x)], [2, 0], 3, 1e-3, "LSODA"),
        "eccentric orbit": quiet([x, y, u, v], [u, v, -x / cube, -y / cube], [1.9, 0, 0, 19**-0.5], 6, 1e-4, "DOP853"),
    }
