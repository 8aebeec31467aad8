"""What a likelihood is given, and what it must offer to be maximised."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np


class Readings(NamedTuple):
    """
    A row for each time, one series after the other, and each in order of time.

    ``values`` has a column for each thing that is read, with NaN where it is missing. ``is_first`` starts a series.
    """

    t: np.ndarray
    values: np.ndarray
    is_first: np.ndarray

    @property
    def series(self) -> list[slice]:
        """The rows of each series."""
        edges = [*np.flatnonzero(self.is_first).tolist(), len(self.t)]
        return list(map(slice, edges, edges[1:]))

    @property
    def gaps(self) -> np.ndarray:
        """The time since the row before, and 0 at the start of a series."""
        return np.where(self.is_first, 0.0, np.diff(self.t, prepend=self.t[0]))


def slack_of(values: np.ndarray) -> float:
    """Return the share by which exact readings may be off through rounding. It is always small beside their scatter."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    return float(np.clip(1e-5 * (high - low) / max(high, -low), 1e-14, 1e-7)) if -np.inf < low < high < np.inf else 1e-7


class Transitions(NamedTuple):
    """One state, read exactly: ``source`` at ``start``, and ``target`` at ``end``. NaN is a stationary source."""

    start: np.ndarray
    end: np.ndarray
    source: np.ndarray
    target: np.ndarray


class Filtered(NamedTuple):
    """
    What is known of each state at each row, from the readings up to it: its centre, and a 95% band.

    ``residuals`` has the shape of the readings. Under the model they are about independent and standard normal.
    """

    states: np.ndarray
    low: np.ndarray
    high: np.ndarray
    residuals: np.ndarray


class Likelihood(Protocol):
    """A function of the bank ``p``. Between two calls of :meth:`refine` it is one and the same function."""

    #: The estimated error of the sum of the terms, as of the latest :meth:`refine`.
    error: float

    def terms(self, p: np.ndarray) -> np.ndarray:
        """
        Return the log density of each row or transition, given the earlier ones.

        It is minus infinity where a reading is impossible, and NaN where the model has no meaning for ``p``. Nothing
        is raised, warned of or floored.
        """

    def refine(self, p: np.ndarray) -> bool:
        """Choose grids and steps that are good at ``p``, and tell whether that changed the function."""
