"""Andersen's hardest Heston call by QE: its bias, the cost of a step beside pyfeng and QuantLib, and a tolerance."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from timing import race, seconds, use_one_core, verdict

#: From Heston's Fourier integral.
PRICE = 13.08467014
KAPPA, THETA, XI, RHO, YEARS, STEPS = 0.5, 0.04, 1.0, -0.9, 10, 40

#: The standard deviation of the payoff, and the bias that QE is allowed.
SPREAD, BIAS = 13.4, 0.03

#: Prices the call on so many paths.
Pricer = Callable[[int], float]


def ours() -> Callable[..., Any]:
    """Return a function of the options of ``expectation``. It names no method."""
    from sage.all import max_symbolic

    from sage_sde import models

    model = models.heston(0, KAPPA, THETA, XI, RHO)
    payoff = max_symbolic(model.state()[0] - 100, 0)
    return lambda **options: model.expectation(payoff, [100, THETA], (0, YEARS), threads=1, **{"seed": 1} | options)


def pyfeng() -> Callable[..., float]:
    """Return pyfeng's QE. It steps the variance alone, and integrates the price given that."""
    from pyfeng import HestonMcAndersen2008

    def price(paths: int, seed: int = 1) -> float:
        model = HestonMcAndersen2008(THETA, vov=XI, mr=KAPPA, rho=RHO, theta=THETA)
        model.configure(n_path=paths, dt=YEARS / STEPS, rn_seed=seed)
        return float(model.price(100, 100, YEARS))

    return price


def quantlib() -> Pricer:
    """Return QuantLib's QE in its martingale form."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot, scheme = ql.QuoteHandle(ql.SimpleQuote(100)), ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(flat, flat, spot, THETA, KAPPA, THETA, XI, RHO, scheme)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365 * YEARS))

    def price(paths: int) -> float:
        engine = ql.MCEuropeanHestonEngine(process, "pseudorandom", timeSteps=STEPS, requiredSamples=paths, seed=1)
        option.setPricingEngine(engine)
        return option.NPV()

    return price


def check(result: tuple[float, int]) -> None:
    """Stop if a price is wrong."""
    price, paths = result
    if not abs(price - PRICE) <= 5 * SPREAD / paths**0.5 + BIAS:
        raise SystemExit(f"wrong answer: {price} on {paths:,} paths")


def speed(estimate: Callable[..., Any]) -> None:
    """Each library takes a number of paths that suits it."""
    pricers = {
        "sage_sde": (lambda paths: estimate(steps=STEPS, paths=paths).mean, 400_000),
        "pyfeng": (pyfeng(), 100_000),
        "QuantLib": (quantlib(), 10_000),
    }
    times = race([lambda price=price, paths=paths: (price(paths), paths) for price, paths in pricers.values()], check)
    each = {name: 1e9 * time / (paths * STEPS) for (name, (_, paths)), time in zip(pricers.items(), times)}
    for name, target in (("pyfeng", 2), ("QuantLib", 15)):
        gain = each[name] / each["sage_sde"]
        print(
            f"a step: {each['sage_sde']:.1f} ns against {name}'s {each[name]:.0f} ns, {gain:.1f} times as fast, "
            f"target {target} {verdict(gain >= target)}"
        )


def bias(estimate: Callable[..., Any]) -> None:
    """The target counts as met only with two standard errors to spare."""
    found = estimate(steps=STEPS, paths=2 * 10**7)
    error = found.mean - PRICE
    print(
        f"bias of {found.method} at {STEPS} steps: {error:.4f} +- {found.stderr:.4f}, "
        f"target {BIAS} {verdict(abs(error) + 2 * found.stderr < BIAS)}"
    )


def tolerance(estimate: Callable[..., Any], tol: float = 0.1) -> None:
    """No step is given."""
    elapsed, found = seconds(lambda: estimate(tol=tol))
    if abs(found.mean - PRICE) > 3 * tol:
        raise SystemExit(f"wrong answer: {found}")
    print(f"tol={tol}: {elapsed:.1f} s by {found.method}, off by {found.mean - PRICE:.3f}")


if __name__ == "__main__":
    use_one_core()
    call = ours()
    for part in (speed, bias, tolerance):
        part(call)
