"""Put the states just before and after each firing among the saved ones, so that a jump is drawn upright."""

from __future__ import annotations

import numpy as np

from ..simulation.ensembles.history import History
from ..simulation.grids.grid import Grid

#: Firings that come faster than this along a path, or more than this in all, cannot be told apart in a picture.
_MOST_IN_A_PATH, _MOST_NUMBERS = 20_000, 2**23


def with_firings(history: History | None, grid: Grid, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times and states with a row for each path of ``x``. Short rows repeat their last point."""
    (paths, saved, d), plain = x.shape, (np.broadcast_to(t, x.shape[:2]), x)
    if history is None or saved < 2:
        return plain
    most = history.most_among(paths)
    if most > _MOST_IN_A_PATH or 2 * most * paths * d > _MOST_NUMBERS or not (log := history.with_states(paths)).paths:
        return plain
    # A saved state is that after the firings at its time; but for x0.
    early = log.rows[:, 0] - (1e-12 * grid.span + 4 * np.spacing(abs(log.rows[:, 0])))
    is_shown = (early < t[-1]) & ((early >= t[0]) | (t[0] <= grid.start))
    owners, columns = log.path_of_rows(), saved + 2 * (np.arange(len(early)) - log.starts[log.path_of_rows()])
    times, states = (np.concatenate([own, own[:, -1:].repeat(2 * most, axis=1)], axis=1) for own in plain)
    for side in (0, 1):
        places = owners[is_shown], columns[is_shown] + side
        times[places], states[places] = np.maximum(early[is_shown], t[0]), log.rows[is_shown, 2 + side * d :][:, :d]
    order = times.argsort(axis=1, kind="stable")
    return np.take_along_axis(times, order, axis=1), np.take_along_axis(states, order[:, :, None], axis=1)
