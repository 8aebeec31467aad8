"""States of which nothing is left but rounding, such as a dose long after it was absorbed."""

from __future__ import annotations

import numpy as np

from ...codegen.numpy_source import evaluate
from .stiffness import Points

#: The share of its greatest size below which such a state counts as zero.
_TRACE = 1e-12

#: A state that decays by this exponent within the run would underflow.
_UNDERFLOW = 700.0


def with_traces(sizes: np.ndarray, points: Points, peaks: np.ndarray) -> np.ndarray:
    """Return the ``sizes`` with a floor for those states, whose relative error no step can lower."""
    firings, peaks = points.walker.system.firings, np.maximum(peaks, abs(points.run.x0).max(axis=0))
    for update in (firings.rule(number).update for number in range(len(firings))):
        if not update.is_random:  # what a firing adds may be gone before the next saved time
            values = evaluate(update.program, t=[points.t], x=points.x.T, p=points.run.parameters)
            for r, value in zip(update.states, values):
                peaks[r] = np.fmax(peaks[r], np.max(abs(value)))
    floors = np.where(sizes < _TRACE * peaks, _TRACE * peaks, 0.0)
    if not floors.any():
        return sizes
    # They are moved together, so one that another feeds is judged by the drift that is left.
    here, there = (points.coefficients(points.t, points.x + move)[0] for move in (0.0, floors))
    is_spent = np.median(abs(there - here), axis=0) * points.run.grid.span > _UNDERFLOW * floors
    return np.where(is_spent, np.maximum(sizes, floors), sizes)
