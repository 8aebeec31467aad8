"""A few paths that stand for a run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..engines.run import Run


def some_paths(run: Run, count: int, seed: int) -> Run:
    """Return the pilot of a run. Of values that are given for each path, it takes some from all over."""
    if (rows := max([len(run.x0), *map(len, run.own.values())])) == 1:
        return replace(run, seed=seed, paths=range(count))
    taken = np.linspace(0, rows - 1, count).round().astype(int)

    def some(array: Any) -> Any:
        return array[taken] if np.ndim(array) and len(array) == rows else array

    by_row = {name: some(getattr(run, name)) for name in ("x0", "exit_time", "overshoot", "rest") if hasattr(run, name)}
    own = {place: some(column) for place, column in run.own.items()}
    return replace(run, seed=seed, paths=range(count), own=own, **by_row)
