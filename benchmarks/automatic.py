"""
``solve(tol=)`` on twenty problems: its true error over the tolerance, and its cost over the best choice by hand.

For that choice, each method gets the fewest steps, equal or adaptive, with which its true error meets the tolerance.
The fastest of these is given paths for a second's work, and ``tol=`` is timed on as many, with all its pilots and all
that it compiles. ``automatic.py WORD`` runs the problems with that word in their name.
"""

from __future__ import annotations

import math
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from automatic_cases import Case, cases
from timing import use_one_core, verdict

from sage_sde import methods
from sage_sde.simulation.engines import llvm_engine

EXPLICIT = ("SRA1", "SRK1W1", "SRK2Wm", "Milstein", "EulerMaruyama")
IMPLICIT = ("ISRA", "Trapezoid", "ImplicitMilstein")
SAVED, PATHS, CHECKED = 4, 128, 10_000

#: A way of stepping is given up once a path takes this many seconds.
SLOWEST = 4e-3


class Pick(NamedTuple):
    """The seconds that a path takes with these arguments."""

    seconds: float
    options: dict[str, Any]


def timed(case: Case, paths: int, **options: Any) -> tuple[float, Any]:
    """Return the processor's time, which a shared machine disturbs less than the wall clock's, and the solution."""
    began, save = time.process_time(), np.arange(1, SAVED + 1) * case.end / SAVED
    sol = case.model.solve(case.x0, (0, case.end), paths=paths, save=save, seed=1, threads=1, **options)
    return time.process_time() - began, sol


def fewest_steps(case: Case, to_beat: float, **way: Any) -> Pick | None:
    """Return the cheapest run of a way that meets the tolerance, to within a fifth, unless it cannot be the best."""

    def attempt(steps: int) -> tuple[float, float]:
        seconds, sol = timed(case, PATHS, steps=steps, check=False, **way)
        return seconds / PATHS, case.error(sol)

    attempt(SAVED)  # compiles
    low, high = 0, SAVED
    while (found := attempt(high))[1] > case.tol:
        if found[0] > max(to_beat, 3e-5):
            return None
        low, high = high, high * (4 if found[1] > 16 * case.tol else 2)
    while (middle := SAVED * round(math.sqrt(low * high) / SAVED)) > 1.1 * low and middle < high:
        low, high = (low, middle) if attempt(middle)[1] <= case.tol else (middle, high)
    paths, options = PATHS, {"steps": high, "check": False, **way}
    while (seconds := timed(case, paths, **options)[0]) < 0.03:
        paths *= 4
    return Pick(seconds / paths, options)


def by_hand(case: Case) -> Pick:
    """Return the fastest run that meets the tolerance."""
    fitting = [name for name in (*EXPLICIT, *IMPLICIT) if methods[name]._fits(case.model._prepared.structure)]
    explicit, implicit = ([name for name in fitting if name in kind] for kind in (EXPLICIT, IMPLICIT))
    ways = [(name, False) for name in explicit]
    if case.kind == "stiff":
        ways = [(implicit[0], True), *((name, False) for name in implicit), *ways]
    elif case.kind == "uneven":
        ways = [(explicit[0], True), *ways]
    best = Pick(SLOWEST, {})
    for name, adaptive in ways:
        pick = fewest_steps(case, best.seconds, method=name, adaptive=adaptive)
        best = pick if pick and pick.seconds < best.seconds else best
    return best


def row(name: str, case: Case) -> tuple[float, float]:
    """Print and return the two ratios."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # steps that are too long are tried on purpose
        best = by_hand(case)
    paths = math.ceil(1.05 / best.seconds)
    by_hand_seconds = timed(case, paths, **best.options)[0]
    llvm_engine._compile.cache_clear()
    seconds, sol = timed(case, paths, tol=case.tol)
    sol.x = sol.x[:CHECKED]  # W is made again for these alone
    error, cost = case.error(sol) / case.tol, seconds / by_hand_seconds
    picked = f"{best.options['method']}{' adaptive' * best.options['adaptive']} {best.options['steps']}"
    chosen = f"{sol.method} {repr(sol).splitlines()[-1].partition(';')[0]}"
    print(
        f"{name:26} {error:9.2f} {sol.error / case.tol:9.2f} {cost:5.1f}  {verdict(error <= 2 and cost <= 4):6} "
        f"{by_hand_seconds:4.1f} s: {picked:30} {chosen}",
        flush=True,
    )
    return error, cost


def main() -> None:
    """Print the table."""
    use_one_core()
    print("Targets: error/tol at most 2, cost at most 4")
    print(f"{'':26} error/tol estimated  cost  {'':6} {'by hand':38} chosen")
    words = sys.argv[1:] or [""]
    rows = [row(name, case) for name, case in cases().items() if any(word in name for word in words)]
    (error, cost), typical = np.max(rows, axis=0), np.median(rows, axis=0)
    print(f"error/tol: median {typical[0]:.2f}, worst {error:.2f}, {verdict(error <= 2)}")
    print(f"cost: median {typical[1]:.1f}, worst {cost:.1f}, {verdict(cost <= 4)}")


if __name__ == "__main__":
    main()
