"""An Asian call to an error of 1e-3 by quasi-random paths, beside random ones and QuantLib; and how intervals cover."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import race, seconds, use_one_core, verdict

SPOT, RATE, SIGMA, DATES, ERROR = 100, 0.05, 0.2, 64, 1e-3

#: The call on the mean of the prices at 64 dates, from a long run with the geometric mean as a control variate.
PRICE = 5.83687

#: The European call, by Black and Scholes.
EUROPEAN = 10.45058357

SEEDS, COVERAGE_SEEDS, RANDOM_PATHS = 24, 1000, 2**19


def normal_below(z: float) -> float:
    """Return the standard normal distribution function."""
    return math.erfc(-z / math.sqrt(2)) / 2


def geometric_price() -> float:
    """Return the price of the call on the geometric mean at the same dates, which is lognormal."""
    mean = (RATE - SIGMA**2 / 2) * (DATES + 1) / (2 * DATES)
    spread = SIGMA * math.sqrt((DATES + 1) * (2 * DATES + 1) / 6) / DATES
    growth = math.exp(mean + spread**2 / 2)
    return SPOT * math.exp(-RATE) * (growth * normal_below(mean / spread + spread) - normal_below(mean / spread))


def ours() -> dict[str, Callable[..., Any]]:
    """Return ways to type the option, as functions of the options of ``expectation``. None names a method."""
    from sage.all import SR, exp, log, max_symbolic

    from sage_sde import SDE, Event, time_integral

    S, A = SR.var("S A")
    stock, fixing = SDE(S, RATE * S, SIGMA * S), Event([k / DATES for k in range(1, DATES + 1)], {A: A + S / DATES})
    with_fixings = SDE([S, A], [RATE * S, 0], [[SIGMA * S], [0]], events=[fixing])

    def call(average: Any) -> Any:
        return exp(-RATE) * max_symbolic(average - SPOT, 0)

    def pricer(model: Any, payoff: Any, x0: Any) -> Callable[..., Any]:
        return lambda **options: model.expectation(payoff, x0, (0, 1), steps=DATES, threads=1, **options)

    # The trapezoidal rule gives the first and the last price half the weight of the others.
    plain = call(time_integral(S) + (S - SPOT) / (2 * DATES))
    control = call(exp(time_integral(log(S)) + log(S / SPOT) / (2 * DATES))) - geometric_price()
    return {
        "integral": pricer(stock, plain, SPOT),
        "events": pricer(with_fixings, call(A), [SPOT, 0]),
        "control": pricer(stock, plain - control, SPOT),
    }


def quantlib(points: int, has_control: bool) -> float:
    """Return the price by QuantLib's Sobol engine with its Brownian bridge. The dates are five days apart."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    days, years = ql.Actual360(), 5 * DATES / 360
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate / years, days)) for rate in (0.0, RATE))
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), SIGMA / math.sqrt(years), days)
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    process = ql.BlackScholesMertonProcess(spot, *curves, ql.BlackVolTermStructureHandle(volatility))
    dates, payoff = [today + 5 * k for k in range(1, DATES + 1)], ql.PlainVanillaPayoff(ql.Option.Call, SPOT)
    exercise = ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    options = {"brownianBridge": True, "controlVariate": has_control, "requiredSamples": points, "seed": 1}
    option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **options))
    return float(option.NPV())


def quantlib_seconds(has_control: bool) -> float:
    """Its points are not scrambled, so it is given the first power of 2 at which its true error is small enough."""
    for digits in range(6, 21):
        elapsed, price = seconds(lambda digits=digits: quantlib(2**digits - 1, has_control))
        if abs(price - PRICE) <= ERROR:
            print(f"  QuantLib: {2**digits - 1:,} points, error {price - PRICE:.1e}, {elapsed * 1e3:.0f} ms")
            return elapsed
    raise SystemExit(f"wrong answer from QuantLib: {price}")


def require_price(estimate: Any) -> None:
    """Stop the benchmark if an estimate is five standard errors off."""
    if not abs(estimate.mean - PRICE) <= 5 * estimate.stderr:
        raise SystemExit(f"wrong answer: {estimate}")


def sobol_paths(price: Callable[..., Any]) -> int:
    """Return the first power of 2 at which the true and the reported error, over many seeds, are small enough."""
    for paths in (2**digits for digits in itertools.count(8)):
        if price(paths=paths, sampling="sobol", seed=0, check=False).stderr > 2 * ERROR:
            continue
        estimates = [price(paths=paths, sampling="sobol", seed=seed, check=False) for seed in range(SEEDS)]
        true, reported = np.sqrt(np.mean([((own.mean - PRICE) ** 2, own.stderr**2) for own in estimates], axis=0))
        if max(true, reported) <= ERROR:
            print(f"  sage_sde: {paths:,} paths, root mean square error {true:.1e}, stderr {reported:.1e}")
            return paths
    raise AssertionError


def sobol_seconds(price: Callable[..., Any], paths: int) -> float:
    """Return the time of the whole call. The verdicts of its step checks are forgotten, as new inputs would need."""
    from sage_sde.interface.checks import step_check
    from sage_sde.simulation.sampling import step_bias

    def call() -> Any:
        step_check._findings.clear()
        step_bias._moves.clear()
        return price(paths=paths, sampling="sobol", seed=1)

    return race([call], require_price)[0]


def asian() -> None:
    """Print the times to the error."""
    prices = ours()
    print(f"Asian call on {DATES} dates, to an error of {ERROR:g}")
    paths, theirs = sobol_paths(prices["integral"]), quantlib_seconds(False)
    for name in ("integral", "events"):
        price = prices[name]
        own, needed = sobol_seconds(price, paths), price(paths=RANDOM_PATHS, seed=1).variance / ERROR**2
        [random] = race([lambda price=price: price(paths=RANDOM_PATHS, seed=1)], require_price, runs=1)
        random *= needed / RANDOM_PATHS
        print(f"  typed by {name}: {own * 1e3:.0f} ms")
        gain = random / own
        print(f"    {gain:.0f} times as fast as random paths, {random:.0f} s; target 50: {verdict(gain > 50)}")
        print(f"    {theirs / own:.1f} times as fast as QuantLib; target 10: {verdict(theirs > 10 * own)}")
    print("The same, with the geometric mean as a control variate on both sides")
    own, theirs = sobol_seconds(prices["control"], sobol_paths(prices["control"])), quantlib_seconds(True)
    print(f"  {own * 1e3:.1f} ms, {theirs / own:.1f} times as fast as QuantLib")


def coverage() -> None:
    """Print how often the intervals hold the truth, and the true error of a mean to a tolerance."""
    from sage.all import SR, exp, max_symbolic

    from sage_sde import SDE

    x = SR.var("x")
    model, S = SDE(x, RATE - SIGMA**2 / 2, SIGMA), SPOT * exp(x)  # the logarithm, whose steps have no bias
    cases = {
        "a smooth payoff, exp(-x^2)": (exp(-(x**2)), math.exp(-(0.03**2) / 1.08) / math.sqrt(1.08)),
        "a digital": (x > 0, normal_below(0.15)),
        "the European call": (exp(-RATE) * max_symbolic(S - SPOT, 0), EUROPEAN),
    }
    exprs, truth = zip(*cases.values())
    options = {"steps": 4, "paths": 2**12, "sampling": "sobol", "threads": 1}
    runs = [model.expectation(list(exprs), 0, (0, 1), seed=seed, **options) for seed in range(COVERAGE_SEEDS)]
    print(f"Intervals of 95% and 99% over {COVERAGE_SEEDS:,} seeds")
    ends = np.array([[run.confidence_interval(level) for level in (0.95, 0.99)] for run in runs])
    for name, (usual, wide) in zip(cases, np.mean((ends[:, :, 0] <= truth) & (truth <= ends[:, :, 1]), axis=0).T):
        print(f"  {name}: {usual:.1%} and {wide:.1%}; target 93% for the first: {verdict(usual >= 0.93)}")
    stock, call = SDE(x, RATE * x, SIGMA * x), exp(-RATE) * max_symbolic(x - SPOT, 0)
    options = {"tol": ERROR, "sampling": "sobol", "threads": 1}
    timed = [seconds(lambda s=s: stock.expectation(call, SPOT, (0, 1), seed=s, **options)) for s in range(SEEDS)]
    error = math.sqrt(np.mean([(run.mean - EUROPEAN) ** 2 for _, run in timed]))
    print(f"European call, tol={ERROR:g}: {np.median([elapsed for elapsed, _ in timed]) * 1e3:.0f} ms, ", end="")
    print(f"root mean square error {error:.1e}; target {ERROR:g}: {verdict(error <= ERROR)}")


if __name__ == "__main__":
    use_one_core()
    asian()
    coverage()
