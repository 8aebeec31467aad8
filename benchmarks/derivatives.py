"""A call price with delta, vega and rho, beside diffrax and beside the price alone; and what differences cost."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from timing import race, use_one_core, verdict

SPOT, STRIKE, RATE, VOLATILITY, STEPS = 100.0, 100.0, 0.05, 0.2, 256

#: From the formula of Black and Scholes: the price, and its derivatives by the spot, the volatility and the rate.
TRUTH = np.array([10.45058357, 0.63683065, 37.52403469, 53.23248155])
GAMMA = 0.01876202

#: The share of a value that Euler's steps may cost.
BIAS = 2e-3

#: The means and their standard errors, of the price and of as many derivatives as were asked for.
Answer = tuple[np.ndarray, np.ndarray]


def ours(paths: int, method: str | None, derivatives: list[Any]) -> Callable[[], Answer]:
    """The public call."""
    from sage.all import SR, exp, max_symbolic

    from sage_sde import SDE

    S, r, sigma = SR.var("S r sigma")
    stock, seeds = SDE(S, r * S, sigma * S, params={r: RATE, sigma: VOLATILITY}), count(1)
    call = exp(-r) * max_symbolic(S - STRIKE, 0)
    options = {"steps": STEPS, "paths": paths, "method": method, "threads": 1, "progress": False}

    def estimate() -> Answer:
        found = stock.expectation(call, SPOT, (0, 1), derivatives=derivatives, seed=next(seeds), **options)
        parts = [found, *found.derivatives.values()]
        return np.array([part.mean for part in parts]), np.array([part.stderr for part in parts])

    return estimate


def by_diffrax(paths: int) -> Callable[[], Answer]:
    """Euler's method in forward mode, under ``jit`` and ``vmap``, with an ``UnsafeBrownianPath``."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def payoff(values: Any, key: Any) -> tuple[Any, Any]:
        spot, sigma, r = values
        noise = diffrax.ControlTerm(lambda t, x, _: sigma * x, diffrax.UnsafeBrownianPath((), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: r * x), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": STEPS, "throw": False}
        end = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / STEPS, spot, **options).ys[0]
        value = jnp.exp(-r) * jnp.maximum(end - STRIKE, 0.0)
        return value, value

    @jax.jit
    def batch(values: Any, seed: int) -> tuple[Any, Any]:
        keys = jax.random.split(jax.random.key(seed), paths)
        slopes, prices = jax.vmap(jax.jacfwd(payoff, has_aux=True), (None, 0))(values, keys)
        samples = jnp.column_stack([prices, slopes])
        return samples.mean(axis=0), samples.std(axis=0) / paths**0.5

    values, seeds = jnp.array([SPOT, VOLATILITY, RATE]), count(1)

    def estimate() -> Answer:
        mean, stderr = batch(values, next(seeds))
        return np.asarray(mean), np.asarray(stderr)

    return estimate


def check(answer: Answer, truth: np.ndarray = TRUTH) -> None:
    """Stop at a value that is more than five standard errors off."""
    mean, stderr = answer
    truth = truth[: len(mean)]
    if not np.all(abs(mean - truth) <= 5 * stderr + BIAS * truth):
        raise SystemExit(f"wrong answer: {mean}, truth {truth}")


def three_derivatives(paths: int = 200_000, peer_paths: int = 20_000) -> None:
    """Diffrax takes fewer paths, since it is slower."""
    greeks, peer = ["S", "sigma", "r"], by_diffrax(peer_paths)
    contenders = [ours(paths, method, wanted) for method in ("EulerMaruyama", None) for wanted in ([], greeks)]
    *times, other = race([*contenders, peer], check)
    other *= 1e9 / (peer_paths * STEPS)
    print(f"a call price with three derivatives, {STEPS} steps; diffrax, by Euler's method: {other:.1f} ns a step")
    for name, (alone, whole) in zip(("Euler's method", "the default method"), np.reshape(times, (2, 2))):
        each = whole * 1e9 / (paths * STEPS)
        print(f"  {name}: {each:.2f} ns a step")
        print(f"    {other / each:.1f} times as fast as diffrax, target 10 {verdict(other >= 10 * each)}")
        print(f"    {whole / alone:.2f} times the price alone, target 3 {verdict(whole <= 3 * alone)}")


def gamma(paths: int = 200_000) -> None:
    """Differences of the pathwise delta, with their pilots. Diffrax would give 0."""
    contenders = [ours(paths, None, wanted) for wanted in ([], [("S", "S")])]
    alone, whole = race(contenders, lambda answer: check(answer, np.array([TRUTH[0], GAMMA])), runs=3)
    print(f"the price with gamma: {whole / alone:.1f} times the price alone")


if __name__ == "__main__":
    use_one_core()
    three_derivatives()
    gamma()
