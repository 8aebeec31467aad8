"""The time to a density of one state, beside sampling, and to densities of two."""

from __future__ import annotations

from typing import Any

import numpy as np
from timing import race, seconds, use_one_core, verdict

#: The density of the double well at t = 1, from -1, by a sinc basis.
PLACES, VALUES = np.array([-1.0, 0.0, 1.0]), np.array([0.7459566587, 0.2201792319, 0.0654860868])

#: Bars of this width have a bias of BIAS at the peak.
BIN, STEPS, SAMPLED, BIAS = 0.06, 20, 2**22, 5e-4


def require(error: float, allowed: float, name: str) -> None:
    """Stop the benchmark at a wrong answer."""
    if not error <= allowed:
        raise SystemExit(f"wrong answer for {name}: an error of {error:.2g}")


def double_well() -> None:
    """Print the rows of one state. Sampling is timed on fewer paths, and scaled to those that the error needs."""
    from sage.all import SR

    from sage_sde import SDE

    x = SR.symbol("x")
    well = SDE(x, x - x**3, 1)
    (own,) = race(
        [lambda: well.density(-1, (0, 1), tol=1e-5)(1, PLACES)],
        lambda found: require(abs(found - VALUES).max(), 1e-5, "the double well"),
    )
    print(f"double well to 1e-5: {own:.3f} s (target 0.2: {verdict(own <= 0.2)})")

    def sample(paths: int) -> Any:
        bars = [abs(x - place) < BIN / 2 for place in PLACES]
        return well.expectation(bars, -1, (0, 1), steps=STEPS, paths=paths, seed=1, threads=1, check=False)

    sample(1000)
    elapsed, estimate = seconds(lambda: sample(SAMPLED))
    require(abs(estimate.mean / BIN - VALUES).max(), 1e-3 + 4 * estimate.stderr.max() / BIN, "sampling")
    other = elapsed * (estimate.stderr.max() / BIN) ** 2 / (1e-6 - BIAS**2)
    print(
        f"sampling to 1e-3 in root mean square: {other:.1f} s, {other / own:.0f} times ours "
        f"(target 100: {verdict(other >= 100 * own)})"
    )


def linear_pair(name: str, A: list[list[float]], G: list[list[float]], end: float) -> None:
    """Print the row of a linear system from a point, whose law is Gaussian."""
    from sage.all import SR
    from scipy import linalg, stats

    from sage_sde import SDE

    x, y = SR.symbol("x"), SR.symbol("y")
    model, drift, noise = SDE([x, y], [a * x + b * y for a, b in A], G), np.array(A), np.array(G)
    flow = linalg.expm(np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]) * end)
    law = stats.multivariate_normal(flow[2, 2:], flow[2:, 2:].T @ flow[:2, 2:])
    points = law.rvs(2000, random_state=1)

    def check(p: Any) -> None:
        require(max(p.error, abs(p(end, *points.T) / law.pdf(points) - 1).mean()), 1e-2, name)

    (own,) = race([lambda: model.density([1, 0], (0, end), tol=1e-2)], check, runs=1)
    print(f"{name} to 1e-2: {own:.2f} s (target 3: {verdict(own <= 3)})")


if __name__ == "__main__":
    use_one_core()
    double_well()
    linear_pair("rotating Ornstein-Uhlenbeck", [[-1, -2], [2, -1]], [[1, 0], [0, 1]], 1)
    linear_pair("correlated Ornstein-Uhlenbeck", [[-1, 0], [0, -2]], [[1, 0], [0.8, 0.6]], 1)
    linear_pair("Kramers' equation", [[0, 1], [-1, -1]], [[0], [1]], 3)
