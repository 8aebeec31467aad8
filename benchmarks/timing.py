"""Time contenders side by side, and check what they return."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np


def use_one_core() -> None:
    """Give every library the same single core. Call this before importing them."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.update(RAYON_NUM_THREADS="1", OMP_NUM_THREADS="1", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the time on the wall clock, and the result."""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def race(
    contenders: Sequence[Callable[[], Any]], check: Callable[[Any], None] = lambda _: None, runs: int = 5
) -> list[float]:
    """Return the median time of each, after a run to warm up. They take turns, so a slow spell hits all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(runs + 1):
        for record, contender in zip(times, contenders):
            elapsed, result = seconds(contender)
            check(result)
            record.append(elapsed)
            del result
    return [statistics.median(record[1:]) for record in times]


def over_seeds(call: Callable[[int], Any], truth: Any, error: Any, seeds: int) -> tuple[float, float]:
    """
    Return the median time of one of our calls, and its root mean square error as a share of ``error``.

    Each run makes its step checks anew, as new inputs would. Of several means, the worst counts.
    """
    from sage_sde.interface.checks import step_check
    from sage_sde.simulation.sampling import step_bias

    runs = []
    for seed in range(seeds):
        step_check._findings.clear()
        step_bias._moves.clear()
        runs.append(seconds(partial(call, seed)))
    times, values = zip(*runs)
    share = float(np.sqrt(np.mean(((np.array(values) - truth) / error) ** 2, axis=0)).max())
    if not share <= 1 + 2 / np.sqrt(seeds):
        raise SystemExit(f"wrong answer: {values}, truth {truth}")
    return statistics.median(times), share


def paths_for(spread: Any, bias: Any, error: Any) -> float:
    """Return the random paths that bring each mean to a root mean square ``error``."""
    if np.any(np.abs(bias) >= error):
        raise SystemExit(f"wrong answer: a bias of {bias}")
    return float(np.max(spread**2 / (error**2 - bias**2)))


def require_mean(samples: np.ndarray, truth: float, allowance: float = 0.0) -> None:
    """Stop the benchmark if a mean is more than five standard errors, and an allowance for step bias, off."""
    error = abs(np.mean(samples) - truth)
    if not error <= 5 * np.std(samples) / np.sqrt(np.size(samples)) + allowance:
        raise SystemExit(f"wrong answer: mean {np.mean(samples)}, truth {truth}")


def verdict(is_met: bool) -> str:
    """Return the word for a target."""
    return "met" if is_met else "MISSED"
