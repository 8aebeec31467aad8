"""What paths cost that have ended, or that wait for others in a loop, on one core."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

from timing import race, require_mean, seconds, use_one_core, verdict

use_one_core()

import numpy as np
from sage.all import SR, column_matrix, exp, identity_matrix, oo

from sage_sde import SDE, Event, Jump, exit_time, laws
from sage_sde.codegen.jit import host
from sage_sde.codegen.phases import BANK, Phase
from sage_sde.simulation.engines import llvm_engine, pooled_kernel
from sage_sde.simulation.engines.pooled_kernel import PooledKernel

x, y, u, v = map(SR.symbol, "xyuv")
COMMON = {"seed": 1, "threads": 1}

#: The steps in a mean life, the lives in the horizon, and the most that a run may cost, in its living steps.
STEPS, HORIZON, TARGET = 100, 100, 2


def settled(model: SDE, d: int, paths: int) -> np.ndarray:
    """Return the states of paths that have survived for long. From that law, the time of exit is exponential."""
    warm = model.solve([0] * d, (0, 1), dt=0.005, paths=20_000, save="end", check=False, **COMMON)
    return np.random.default_rng(1).choice(warm.x[warm.exit_time == math.inf, 0], paths)


def first_passage(name: str, model: SDE, d: int, paths: int, calls: tuple[str, ...]) -> None:
    """Brownian motion leaves the unit ball after the mean time (1 - |x|^2)/d."""
    x0 = settled(model, d, paths)
    mean = float(np.mean(1 - (x0**2).sum(axis=1))) / d
    end, options = HORIZON * mean, {"dt": mean / STEPS, **COMMON}
    saved = [mean / 2, mean, 2 * mean, end]

    def estimate(interval: tuple[float, Any]) -> Any:
        return model.expectation(exit_time, x0, interval, **options).mean

    def survival() -> Any:
        """The share that is alive after one mean life is 1/e."""
        return -mean / math.log(model.statistics(x, x0, (0, end), save=saved, **options).survival[1])

    def busy(steps: int) -> float:
        """Few paths end so soon. The difference of two such runs leaves out the cost of starting."""
        model.expectation(x, x0, (0, steps * mean / STEPS), check=False, **options)
        return mean

    def check(found: float) -> None:
        if not abs(found / mean - 1) < 7 / math.sqrt(paths) + 0.01:
            raise SystemExit(f"wrong answer: mean time of exit {found}, truth {mean}")

    ways = {
        "solve": lambda: model.solve(x0, (0, end), save=saved, **options).exit_time.mean(),
        "expectation": partial(estimate, (0, end)),
        "statistics": survival,
        "expectation with no end": partial(estimate, (0, oo)),
    }
    short, long, *times = race([partial(busy, 4), partial(busy, 24), *(ways[call] for call in calls)], check, runs=3)
    step = (long - short) / (20 * paths)
    print(
        f"First passage, {name}, horizon {HORIZON} mean lives of {STEPS} steps; a busy step takes {step * 1e9:.1f} ns"
    )
    for call, time in zip(calls, times):
        ratio = time / (paths * STEPS * step)
        print(
            f"  {call}: {time:.3f} s, {ratio:.2f} times its living steps (target {TARGET}: {verdict(ratio <= TARGET)})"
        )


def busy_share(work: Callable[[], Any], few: float) -> tuple[float, float]:
    """Return the share of lanes that have work, in the vectors that take a round of a long loop, and the time."""
    counts, write_round, width = np.zeros(2, np.int64), PooledKernel._write_round, host().width

    def write_counted(kernel: PooledKernel, phase: Phase) -> None:
        function, lanes = kernel._function, kernel._positive(f"%{BANK}")
        place = function.let(f"inttoptr i64 {counts.ctypes.data} to ptr")
        with function.loop(kernel.tile.lanes, width) as lane:
            own = function.integer("and", function.integer("lshr", lanes, lane), 2**width - 1)
            with function.when(function.integer("icmp ne", own, 0)):
                for n, more in enumerate([function.call("llvm.ctpop.i64", f"i64 {own}", result="i64"), width]):
                    function.store("i64", function.integer("add", function.load("i64", place, n), more), place, n)
        write_round(kernel, phase)

    with patch.object(PooledKernel, "_write_round", write_counted), patch.object(pooled_kernel, "_FEW", few):
        llvm_engine._compile.cache_clear()
        work()
        time = min(seconds(work)[0] for _ in range(3))
    llvm_engine._compile.cache_clear()
    return counts[0] / counts[1], time


def waiting(name: str, model: SDE, expr: Any, truth: float, allowance: float, *args: Any, **options: Any) -> None:
    """Print the busy share and the time with each path kept in its tile, and with pools."""

    def work() -> None:
        require_mean(model.solve(*args, save="end", check=False, **options, **COMMON)[expr], truth, allowance)

    (before, slow), (after, quick) = (busy_share(work, few) for few in (0.0, pooled_kernel._FEW))
    print(
        f"{name}: lanes {before:.0%} busy and {slow:.3f} s in their own tiles; {after:.0%} and {quick:.3f} s in pools"
    )


if __name__ == "__main__":
    walls = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")
    first_passage("walls", walls, 1, 400_000, ("solve", "expectation", "statistics", "expectation with no end"))
    disc = SDE([x, y], [0, 0], identity_matrix(2), domain=[x**2 + y**2 < 1], boundary="absorb")
    first_passage("disc", disc, 2, 200_000, ("expectation",))
    first_passage("stopping event", SDE(x, 0, 1, events=[Event(x**2 >= 1, stop=True)]), 1, 200_000, ("expectation",))

    # In the steady state of a double well, Ito's formula for x^2 gives the mean of x^4 - x^2.
    well = SDE(x, x - x**3, 2)
    waiting("Double well, adaptive", well, x**4 - x**2, 2, 0.1, 0, (0, 10), steps=50, adaptive=True, paths=4096)
    pull = (x**2 + y**2) ** -1.5
    orbit = SDE([x, y, u, v], [u, v, -x * pull, -y * pull], column_matrix([0, 0, 0.01, 0]))
    energy, start = (u**2 + v**2) / 2 - (x**2 + y**2) ** -0.5, [1.9, 0, 0, 19**-0.5]
    given = {"steps": 1600, "adaptive": True, "method": "SRA1", "paths": 2048}
    waiting("Kepler, adaptive on a given grid", orbit, energy, -0.4997, 0, start, (0, 6), **given)
    hawkes, intensity = SDE(x, 2 * (1 - x), jumps=[Jump(x, {x: x + 1.8})]), 10 - 9 * math.exp(-4)
    waiting("Hawkes process", hawkes, x, intensity, 0, 1, (0, 20), dt=0.1, paths=4096)
    merton = SDE(x, 0, x / 5, jumps=[Jump(30, {x: x * exp(laws.normal(-0.005, 0.1))})])
    waiting("A jump in every second step", merton, x, 1, 0, 1, (0, 1), steps=64, paths=16_384)
    branching = SDE.from_reactions(x, [(1, x), (-1, x)], exact=True)
    waiting("Critical branching, exact", branching, x, 1, 0, 1, (0, 100), paths=32_768)
