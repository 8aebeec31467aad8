"""The cost of an interpolant beside that of a constant, in geometric Brownian motion by the default method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from timing import race, use_one_core, verdict

VOLATILITY, TARGET = 0.2, 2


def compare(name: str, rate: Any, log_mean: float, steps: int, paths: int, has_target: bool = True) -> None:
    """Race the model with the drift ``rate`` S against that with a constant. The mean of log S is known for both."""
    from sage.all import SR, log

    from sage_sde import SDE

    S = SR.symbol("S")

    def contender(drift: Any, truth: float) -> Any:
        model = SDE(S, drift * S, VOLATILITY * S)
        return lambda: (model.expectation(log(S), 1, (0, 1), steps=steps, paths=paths, seed=1, threads=1), truth)

    def check(result: tuple[Any, float]) -> None:
        estimate, truth = result
        if not abs(estimate.mean - truth) <= 5 * estimate.stderr + 1e-4:
            raise SystemExit(f"wrong answer for {name}: {estimate}, truth {truth}")

    table, constant = race([contender(rate, log_mean), contender(0.05, 0.05 - VOLATILITY**2 / 2)], check, runs=3)
    outcome = f", target {TARGET} {verdict(table <= TARGET * constant)}" * has_target
    print(f"{name}: {1e9 * table / (steps * paths):.1f} ns a step, {table / constant:.2f} times a constant{outcome}")


def main(work: int = 10**8) -> None:
    """Each run takes so many path-steps. A table that jumps takes a step for each value, and so does its rival."""
    from sage.all import SR

    from sage_sde import interpolant

    S, t, rng = SR.symbol("S"), SR.symbol("t"), np.random.default_rng(1)
    for count in (365, 10**5):
        times = np.arange(count) / count
        rates = 0.3 + 0.2 * np.sin(7 * times) + 0.001 * rng.standard_normal(count)
        for kind in ("previous", "linear", "cubic"):
            steps, f = count if kind == "previous" else 365, interpolant(times, rates, kind)
            mean = f((np.arange(10**6) + 0.5) / 10**6).mean() - VOLATILITY**2 / 2
            compare(f"{count:,} values of the time, {kind}", f(t), mean, steps, work // steps)
    for count in (365, 10**5):
        # With the rate 1/2 - log S, the logarithm is an Ornstein-Uhlenbeck process.
        mean = (0.5 - VOLATILITY**2 / 2) * -math.expm1(-1)
        for spacing, prices in (("even", np.linspace(0.2, 5, count)), ("uneven", np.geomspace(0.2, 5, count))):
            for kind in ("linear", "cubic"):
                f = interpolant(prices, 0.5 - np.log(prices), kind)
                compare(f"{count:,} {spacing} values of the state, {kind}", f(S), mean, 365, work // 3650, False)


if __name__ == "__main__":
    use_one_core()
    main()
