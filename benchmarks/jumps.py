"""Jumps and events against the peers, on one core: a Merton call (QuantLib), and 10,000 neurons (Brian2)."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from timing import race, use_one_core, verdict

use_one_core()

import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import QuantLib as ql
from sage.all import SR, exp, max_symbolic

from sage_sde import SDE, Event, Jump, laws

S, v = SR.symbol("S"), SR.symbol("v")

#: The price is Merton's series, and the rate is Siegert's integral.
PRICE, RATE = 12.7612886, 0.2566527912

STEPS, OUR_PATHS, THEIR_PATHS = 64, 400_000, 40_000
NEURONS, DT, WARM_UP, SPAN, DRIVE, SIGMA = 10_000, 0.01, 10, 100, 0.8, 0.3

#: The second environment lies inside the first.
OLD_PYTHON = Path(sys.prefix) / "old-numpy" / "bin" / "python"


def require(is_right: bool, what: str) -> None:
    """Stop the benchmark at a wrong answer."""
    if not is_right:
        raise SystemExit(f"wrong answer: {what}")


def quantlib_merton() -> tuple[float, float]:
    """QuantLib simulates Merton's model as that of Bates with a steady variance."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rates = [ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.05, 0.0)]
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.BatesProcess(*rates, spot, 0.04, 1.0, 0.04, 1e-6, 0.0, 1.0, -0.1, 0.15)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pr", STEPS, requiredSamples=THEIR_PATHS, seed=1))
    return option.NPV(), option.errorEstimate()


def merton() -> None:
    """Print the row of the Merton call."""
    jump = Jump(1, {S: S * exp(laws.normal(-0.1, 0.15))})
    model = SDE(S, (0.05 - math.expm1(-0.1 + 0.15**2 / 2)) * S, 0.2 * S, jumps=[jump])
    call = math.exp(-0.05) * max_symbolic(S - 100, 0)

    def ours() -> tuple[float, float]:
        estimate = model.expectation(call, 100, (0, 1), steps=STEPS, paths=OUR_PATHS, seed=1, threads=1)
        return estimate.mean, estimate.stderr

    times = race([ours, quantlib_merton], lambda r: require(abs(r[0] - PRICE) < 5 * r[1], f"the price {r}"), runs=3)
    own, other = (1e9 * time / (STEPS * paths) for time, paths in zip(times, (OUR_PATHS, THEIR_PATHS)))
    print(
        f"Merton call, {STEPS} steps: {own:.1f} ns a step; QuantLib {other:.0f} ns; "
        f"{other / own:.1f} times as fast (target 15: {verdict(other >= 15 * own)})"
    )


def neurons() -> None:
    """Print the rows of the neurons. Both programs count the spikes that come after a warm-up."""
    spike = Event(v >= 1, {v: 0})
    model = SDE(v, DRIVE - v, SIGMA, events=[spike])
    warm = model.solve(0, (0, WARM_UP), dt=DT, paths=NEURONS, save="end", seed=1, threads=1)
    biases = []

    def ours(method: str, dt: float) -> float:
        rate = model.expectation(spike.count / SPAN, warm, (0, SPAN), dt=dt, method=method, seed=1, threads=1)
        return rate.mean / RATE - 1

    ways = [("Euler", DT), ("RI5", DT), ("RI5", 10 * DT)]
    times = race([partial(ours, *way) for way in ways], biases.append, runs=3)
    require(abs(biases[0]) < 0.02 and max(map(abs, biases[1:3])) < 0.005, f"rates off by {biases[:3]}")
    arguments = [OLD_PYTHON, Path(__file__).with_name("brian_neurons.py"), NEURONS, DT, WARM_UP, SPAN, DRIVE, SIGMA]
    printed = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=True).stdout
    other, rate = map(float, printed.split())
    require(abs(rate / RATE - 1) < 0.15, f"Brian2's rate {rate}")
    per_time = 1e9 / (NEURONS * SPAN)
    print(
        f"{NEURONS:,} neurons; Brian2, Euler, dt = {DT}: {other * per_time * DT:.0f} ns, off by {rate / RATE - 1:+.2%}"
    )
    for (method, dt), own, bias in zip(ways, times, biases):
        is_met = other >= 6 * own and abs(bias) < abs(rate / RATE - 1)
        print(
            f"  {method}, dt = {dt}: {own * per_time * dt:.1f} ns a step, rate off by {bias:+.2%}; "
            f"{other / own:.1f} times as fast (target 6, with a smaller bias: {verdict(is_met)})"
        )


if __name__ == "__main__":
    merton()
    neurons()
