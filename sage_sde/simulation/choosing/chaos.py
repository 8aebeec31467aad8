"""Tell chaos, in which paths on the same noise move apart exponentially, from the growth of ordinary errors."""

from __future__ import annotations

import math

import numpy as np

#: The share of its size by which the start of a twin is moved.
NUDGE = 1e-10

#: Twins have to move apart by this factor. A distance stops growing some way below the size of the states.
_GROWTH, _SATURATED = 1e3, 1e-2

#: A root mean square is set by the more sensitive paths, so this quantile of the distances counts.
SENSITIVE = 0.8

#: Within a window, a small distance grows by this factor.
_WINDOW_GROWTH = 10.0

#: The first half of the growth may take this many times as long as the second.
_UNEVEN = 4.0


def window_of(elapsed: np.ndarray, distances: np.ndarray) -> float | None:
    """Return the length of a window, or ``None`` if there is no chaos, given relative distances by (path, time)."""
    typical = np.quantile(distances, SENSITIVE, axis=0)
    if not (np.isfinite(typical).all() and typical[-1] > _GROWTH * NUDGE):
        return None
    logs = np.log(np.maximum.accumulate(np.maximum(typical, NUDGE)))
    top = min(logs[-1], math.log(_SATURATED))
    rise = min(math.log(1e4), 0.6 * (top - math.log(NUDGE)))
    early, middle, late = np.interp(top - 0.5 - rise * np.array([1, 0.5, 0]), logs, elapsed)
    # Before an explosion the growth is ever faster, and it is the state's own.
    if middle - early > _UNEVEN * (late - middle):
        return None
    # A power of the time, as from the shear between orbits, takes nearly all of it for the last of its growth.
    return float((late - early) * math.log(_WINDOW_GROWTH) / rise) if late > early > late / 5 else None


def sudden_parting(gaps: np.ndarray, sizes: np.ndarray, error: float) -> int | None:
    """
    Return the time, by its place, before which pairs part most suddenly, given their ``gaps`` by (path, time, state).

    There is none if the growth within a window, from the ``error`` that windows have shown, can account for all.
    """
    distances = np.nan_to_num(np.sqrt(np.mean(gaps**2, axis=0)) / sizes).max(axis=1)
    growth = distances / np.maximum(np.r_[0.0, distances[:-1]], max(error, NUDGE))
    return int(growth.argmax()) if growth.max() > _WINDOW_GROWTH**2 else None
