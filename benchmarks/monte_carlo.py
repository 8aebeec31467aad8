"""Monte Carlo at scale: memory, threads, a Dask cluster, and multilevel against plain Euler. It wants two cores."""

from __future__ import annotations

import resource
import subprocess
import sys
from typing import Any

import numpy as np
import psutil
from timing import race, seconds, verdict

PRICE = 10.450584


def call_option() -> Any:
    """Return a function of ``expectation``'s options that prices the European call. Workers must not import Sage."""
    from sage.all import SR, exp, max_symbolic

    from sage_sde import SDE

    S = SR.symbol("S")
    stock, payoff = SDE(S, 0.05 * S, 0.2 * S), exp(-0.05) * max_symbolic(S - 100, 0)
    return lambda **options: stock.expectation(payoff, 100, (0, 1), **options)


def check(estimate: Any, allowance: float = 0.001) -> None:
    """Stop if a price is wrong."""
    if abs(estimate.mean - PRICE) > 5 * estimate.stderr + allowance:
        raise SystemExit(f"wrong answer: {estimate}")


def memory(paths: int) -> None:
    """Print the peak memory above that of the imports. Each size runs in a process of its own."""
    price = call_option()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    elapsed, estimate = seconds(lambda: price(steps=32, paths=paths, threads=2))
    check(estimate)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(f"{paths:.0e} paths of RI5, 32 steps: {elapsed:.1f} s, {growth:.0f} MB, target 200 {verdict(growth < 200)}")


def threads(price: Any) -> None:
    """Two threads against one. Idle time is our fault; the rest of a shortfall is cores that are shared."""
    one, two = race([lambda n=n: price(steps=100, paths=3 * 10**6, threads=n) for n in (1, 2)], check, runs=41)
    before = psutil.cpu_times().idle
    elapsed, _ = seconds(lambda: price(steps=100, paths=3 * 10**7, threads=2))
    idle = (psutil.cpu_times().idle - before) / elapsed - (psutil.cpu_count() - 2)
    print(
        f"two threads against one: {one / two:.2f} times as fast, target 1.8 {verdict(one / two >= 1.8)}; "
        f"the two cores idle for {idle / 2:.0%} of the time"
    )


def cluster(price: Any) -> None:
    """Two Dask workers against two threads, on a run of about a minute."""
    from distributed import Client, LocalCluster

    trial, _ = seconds(lambda: price(steps=100, paths=10**7, threads=2))
    options = {"steps": 100, "paths": round(60 / trial * 10**7), "seed": 1}
    local, wanted = seconds(lambda: price(threads=2, **options))
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as workers, Client(workers) as client:
        remote, found = seconds(lambda: price(executor=client, **options))
    check(found)
    if found.mean != wanted.mean:
        raise SystemExit("the cluster's answer has other bits")
    # The threads run before and after, since a machine's speed drifts over minutes.
    share = (local + seconds(lambda: price(threads=2, **options))[0]) / 2 / remote
    print(f"two Dask workers, {remote:.0f} s, against two threads: {share:.2f}, target 0.8 {verdict(share >= 0.8)}")


def euler_bias(steps: int) -> float:
    """Return the bias of Euler's price, from the characteristic function of the logarithm of one step's factor."""
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    factor = 1 + 0.05 / steps + 0.2 / steps**0.5 * z
    w, dw = np.linspace(0, 60, 6001, retstep=True)
    power = 1.5 + 1j * w  # the Mellin transform of max(s - 1, 0) is 1/(power (power - 1))
    one_step = (factor[factor > 0] ** power[:, None]) @ weights[factor > 0] / weights.sum()
    values = (one_step**steps / (power * (power - 1))).real
    return float(100 * np.exp(-0.05) * (values.sum() - values[0] / 2) * dw / np.pi - PRICE)


def multilevel(price: Any, tol: float = 0.005) -> None:
    """Against Euler on one level, with the steps and paths that reach the same error at least cost."""
    variance = price(steps=8, paths=10**6).variance
    plans = [(n, variance / (tol**2 - euler_bias(n) ** 2)) for n in range(8, 200, 2) if abs(euler_bias(n)) < tol]
    steps, paths = min(plans, key=lambda plan: plan[0] * plan[1])
    calls = [
        lambda: price(tol=tol, threads=1),
        lambda: price(steps=steps, paths=round(paths), method="Euler", threads=1),
    ]
    fast, slow = race(calls, lambda estimate: check(estimate, tol), runs=3)
    fewer = steps * paths / price(tol=tol).cost
    print(
        f"multilevel {fast:.2f} s against Euler with {steps} steps {slow:.2f} s: {slow / fast:.1f} times in time "
        f"{verdict(slow >= 10 * fast)}, {fewer:.0f} times in path-steps {verdict(fewer >= 10)}; target 10"
    )


def main(words: list[str]) -> None:
    """Run the parts that are named, or all."""
    if words and words[0].isdigit():
        memory(int(words[0]))
        return
    for paths in (10**7, 10**8) if not words or "memory" in words else ():
        subprocess.run([sys.executable, __file__, str(paths)], check=True)
    price = call_option()
    for part in (threads, multilevel, cluster):
        if not words or part.__name__ in words:
            part(price)


if __name__ == "__main__":
    main(sys.argv[1:])
