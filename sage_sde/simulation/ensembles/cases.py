"""
A few paths that stand for all, where starts or parameters differ by path.

What is decided for one vector of parameters is decided for each of these. They depend on no seed of the user's.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from ..engines.run import Run

#: The paths that are looked at, the most numbers in their starts, and the states whose extremes are among them.
_PATHS, _MAX_VALUES, _MAX_STATES = 4096, 2**18, 32

#: The box of this many parameters has all its corners tried.
_FEW = 4

#: A law is taken to reach beyond its sample by this many times the span of the sample's outermost hundredth.
_REACH = 3.0


class Cases:
    """Each case is ``run`` with the one vector of parameters of some path, and with its start."""

    def __init__(self, run: Run) -> None:
        self._is_drawn, self._places = run.drawing is not None, list(run.own)
        self.sample = sample = _sample(run)
        self._run = replace(run, own={}, drawing=None)
        self._x0, self._values = sample.x0, np.array(np.broadcast_arrays(*sample.own.values())).T
        self._ranks = self._values.argsort(axis=0).argsort(axis=0) / max(1, len(self._values) - 1) - 0.5

    def _case(self, row: int, values: np.ndarray | None = None) -> Run:
        p = self._run.p.copy()
        p[self._places] = self._values[row] if values is None else values
        return replace(self._run, p=p, x0=self._x0[[min(row, len(self._x0) - 1)]])

    def _cases(self, rows: Iterable[int]) -> list[Run]:
        return [self._case(row) for row in dict.fromkeys(rows)] if self._places else [self.typical]

    @cached_property
    def _middle(self) -> int:
        return int(abs(self._ranks).sum(axis=1).argmin())

    @property
    def typical(self) -> Run:
        """The case of middling parameters. If no parameter differs, it has many starts."""
        return self._case(self._middle) if self._places else replace(self._run, x0=self._x0)

    def at_quantiles(self, *probabilities: float) -> list[Run]:
        """Return the cases in which one parameter has one of these quantiles."""
        return self._cases(np.ravel([abs(self._ranks + 0.5 - q).argmin(axis=0) for q in probabilities]).tolist())

    def pilots(self, paths: int) -> Run:
        """Return a run of so many paths with their own values: first the extremes of each, then any."""
        run, size = self.sample, max([len(self._x0), len(self._values)])
        columns = [*run.own.values(), *(column for column in run.x0.T if np.ptp(column))][: paths // 4]
        extremes = [find(column) for column in columns for find in (np.argmin, np.argmax)]
        rows = np.r_[extremes, np.resize(np.random.default_rng(0).permutation(size), paths)][:paths].astype(int)
        own = {place: column[rows] for place, column in run.own.items()}
        return replace(self._run, own=own, x0=run.x0[rows % len(run.x0)], paths=range(paths))

    @cached_property
    def _signs(self) -> np.ndarray:
        count = len(self._places)
        if count <= _FEW:
            return np.array(list(product((-1, 1), repeat=count)))
        return np.random.default_rng(0).choice([-1, 1], (2**_FEW, count))

    def spread(self, marks: Iterable[np.ndarray] = ()) -> list[Run]:
        """
        Return the typical case, those along the range of each parameter, and those nearest to the corners.

        Each of ``marks`` divides the :attr:`sample` in two, and adds cases from both parts.
        """
        if not self._places:
            return [self.typical]
        levels = np.linspace(-0.5, 0.5, max(2, 16 // len(self._places)))
        along = [abs(self._ranks - level).argmin(axis=0) for level in levels]
        # What changes only in a tail, as a switch that is mostly out of the interval does, shows between two values.
        ends = [np.unique(column, return_index=True)[1] for column in self._values.T]
        inner = [row for rows in ends for row in (*rows[1:2], *rows[-2:-1])]
        for mark in marks:
            parts = [np.flatnonzero(mark), np.flatnonzero(np.logical_not(mark))]
            inner += [row for rows in parts for row in (*rows[:2], *rows[-1:])] if all(map(len, parts)) else []
        return self._cases([self._middle, *np.ravel(along), *inner, *(self._ranks @ self._signs.T).argmax(axis=0)])

    def corners(self) -> list[Run]:
        """Return the corners of the parameters' :attr:`box`. No path need lie there."""
        rows = np.where(self._signs < 0, *self._reach(self._values)) if self._places else []
        return [self._case(self._middle, values) for values in rows]

    @cached_property
    def box(self) -> dict[int, tuple[float, float]]:
        """The least and the greatest value that a path is likely to have, by the place of each parameter."""
        return dict(zip(self._places, zip(*self._reach(self._values).tolist()))) if self._places else {}

    def _reach(self, values: np.ndarray) -> np.ndarray:
        ends = np.array([values.min(axis=0), values.max(axis=0)])
        if not self._is_drawn:
            return ends
        inner = np.quantile(values, [0.01, 0.99], axis=0)
        with np.errstate(all="ignore"):
            by_ratio = ends * (ends / inner) ** _REACH  # which keeps the sign of a positive law
        return np.where((ends[0] * ends[1] > 0) & np.isfinite(by_ratio), by_ratio, ends + _REACH * (ends - inner))


def _sample(run: Run) -> Run:
    """Return the run for a sample of its paths, drawn. It holds the extremes of all that is given."""
    given = [column for column in (*run.own.values(), *run.x0.T[:_MAX_STATES]) if len(column) > 1]
    count = max(64, min(_PATHS, _MAX_VALUES // run.x0.shape[1]))
    if given and (run.drawing or len(given[0]) > count):
        extremes = [find(column) for column in given for find in (np.argmin, np.argmax)]
        rows = np.append(np.linspace(0, len(given[0]) - 1, count).round().astype(int), extremes)
        own = {place: column[rows] if len(column) > 1 else column for place, column in run.own.items()}
        run, count = replace(run, own=own, x0=run.x0[rows] if len(run.x0) > 1 else run.x0), len(rows)
    return replace(run, seed=0, paths=range(count), backend="numpy").drawn()
