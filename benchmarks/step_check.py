"""
The step check: what it costs, how often it warns of a sound run, and how often it misses a wrong one.

``step_check.py cost`` and ``step_check.py verdicts [SEEDS]`` run one part.
"""

from __future__ import annotations

import itertools
import re
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from growth import lorenz_96
from step_check_cases import ORDINARY, WRONG, Case, case, gbm, heston, lorenz, ou, prey, x
from timing import use_one_core, verdict

from sage_sde import SDE
from sage_sde.interface.checks import step_check
from sage_sde.simulation.checking import pilots


def cpu_seconds(work: Callable[[], Any]) -> float:
    """Return the processor's time, which a shared machine disturbs less than the wall clock's."""
    began = time.process_time()
    work()
    return time.process_time() - began


def with_and_without(call: Case, runs: int) -> tuple[float, float]:
    """Return the median times with the check and without. No verdict is remembered, as with new parameters."""
    times = []
    for _ in range(runs + 1):
        step_check._findings.clear()
        times.append([cpu_seconds(lambda check=check: call.run(check=check)) for check in (True, False)])
    checked, plain = map(statistics.median, zip(*times[1:]))
    return checked, plain


def large_runs() -> None:
    """The check is timed by itself, since it is smaller than the scatter of a run's time."""
    calls = {
        "1e6 paths of 100 steps": case(gbm, 1, 1, 100, 10**6, x),
        "predator-prey, 2e4 paths": case(prey, [50, 30], 10, 1000, 2 * 10**4, x),
        "one Lorenz path, 1e7 steps": case(lorenz, [1, 1, 1], 10**5, 10**7, save="end"),
        "one path of Euler, 1e7 steps": case(ou, 0, 10**5, 10**7, save="end", method="Euler"),
        "1,000 states": case(lorenz_96(1000), [n % 7 for n in range(1000)], 10, 10**4, 32, save="end", method="Euler"),
    }
    diagnose, spent = step_check.diagnose, []
    step_check.diagnose = lambda run: spent.append(cpu_seconds(lambda: diagnose(run)))
    for name, call in calls.items():
        plain = with_and_without(call, 1)[1]
        print(f"{name}: {spent[-1] / plain:.1%} of {plain:.2f} s, target 10% {verdict(spent[-1] <= plain / 10)}")
    step_check.diagnose = diagnose


def small_calls() -> None:
    """The Python around the kernel and the probes."""
    calls = {
        "10 paths of 100 steps": case(gbm, 1, 1, 100, 10),
        "a mean over 1,000 paths of 20 steps": case(gbm, 1, 1, 20, 1000, x),
        "Heston, 10 paths": case(heston, [100, 0.04], 1, 100, 10),
        "predator-prey, 10 paths": case(prey, [50, 30], 1, 100, 10),
    }
    for name, call in calls.items():
        checked, plain = with_and_without(call, 200)
        print(f"{name}: {checked * 1e3:.2f} ms against {plain * 1e3:.2f}, target 2 {verdict(checked < 2e-3)}")


def first_result(check: bool) -> float:
    """Time the call of first_result.py."""
    call = case(SDE(x, 2 * (1 - x), x / 2), 1, 1, 100, 1000, method="Euler", save="end")
    return cpu_seconds(lambda: call.run(check=check))


def first_results() -> None:
    """Each takes a fresh process."""
    runs = [
        [float(subprocess.check_output([sys.executable, __file__, "first", side])) for side in ("checked", "plain")]
        for _ in range(3)
    ]
    checked, plain = map(statistics.median, zip(*runs))
    print(f"first result: {checked:.3f} s against {plain:.3f}, target 30% more {verdict(checked <= 1.3 * plain)}")


def complaint(call: Case, **changes: Any) -> str:
    """Return all that a call says, in warnings or in an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call.run(seed=1, **changes)
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def verdicts(seeds: int) -> None:
    """The user's seed does not reach the check, so the pilots' own is varied. Advice is followed for the first."""
    errors: dict[str, list[str]] = {"false alarms": [], "misses": [], "advice that warns again": []}
    for pilots.FIRST_SEED, (name, call) in itertools.product(range(0, 100 * seeds, 100), ORDINARY.items()):
        step_check._findings.clear()
        errors["false alarms"] += [name] * ("too long" in complaint(call))
    for pilots.FIRST_SEED, (name, call) in itertools.product(range(0, 100 * seeds, 100), WRONG.items()):
        step_check._findings.clear()
        text = complaint(call)
        errors["misses"] += [name] * ("too long" not in text)
        advice = re.search(r"Take \D*(\d+)", text[text.find("too long") :])
        if advice and not pilots.FIRST_SEED and int(advice[1]) * (call.paths or 1) <= 10**8:
            errors["advice that warns again"] += [name] * bool(complaint(call, steps=int(advice[1])))
    print(f"{len(ORDINARY)} sound runs and {len(WRONG)} wrong ones, each on {seeds} seeds")
    for kind, names in errors.items():
        print(f"{kind}: {len(names)}", *names, sep="; ")


if __name__ == "__main__":
    use_one_core()
    part = sys.argv[1] if sys.argv[1:] else "all"
    if part == "first":
        print(first_result(sys.argv[2] == "checked"))
    if part in ("cost", "all"):
        small_calls()
        first_results()
        large_runs()
    if part in ("verdicts", "all"):
        verdicts(int(sys.argv[2]) if sys.argv[2:] else 5)
