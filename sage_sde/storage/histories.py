"""The firings of a solution in its file."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..alerts import warn
from ..simulation.ensembles.history import History
from ..simulation.ensembles.memory import TooLarge
from ..symbolic.equations.model import Model
from .fields import doubles, require


def _table(arrays: Mapping[str, np.ndarray], name: str, width: int) -> np.ndarray:
    """Return rows of doubles, of which there may be none."""
    is_empty = name in arrays and arrays[name].shape == (0, width)
    return np.empty((0, width)) if is_empty else doubles(arrays, name, None, width)


def history_arrays(history: History | None) -> dict[str, np.ndarray]:
    """Return the arrays to store. Firings that are too many to hold must not cost the paths."""
    try:
        if history is None or history.is_worth_storing:
            return history.arrays() if history else {}
        warn(
            "the paths are stored without the times of their firings, of which there are over four million. To store "
            "those too, at 16 bytes each, call times_of first; solving again with the same seed also gives them back",
            UserWarning,
        )
    except TooLarge:
        warn("there are too many firings to hold, so the solution is stored without their times")
    return {}


def read_history(arrays: Mapping[str, np.ndarray], model: Model, paths: int) -> History | None:
    """Return the firings, checked, if the file has any."""
    if "firings" not in arrays:
        return None
    rows, starts = _table(arrays, "firings", 2), doubles(arrays, "firing_starts", paths + 1)
    is_ordered = starts[0] == 0 and starts[-1] == len(rows) and np.all(np.diff(starts) >= 0)
    require(
        is_ordered and np.all(starts % 1 == 0), "firing_starts must be whole numbers that rise to the firings' length"
    )
    require(
        np.isin(rows[:, 1], np.arange(len(model.firings))).all(), "firings names a jump or an event that is not there"
    )
    checked = {
        "firings": rows,
        "firing_starts": starts,
        "firing_states": _table(arrays, "firing_states", 2 * len(model.state)),
    }
    return History.of_arrays(
        checked | ({"held_until": doubles(arrays, "held_until", paths)} if "held_until" in arrays else {})
    )
