"""
Windows for transitions that a strong and passing drift sweeps along, or that a burst of noise spreads.

No mesh could be so fine that a pulse has small odds in each cell, and at large odds the chain spreads the masses too
much. The density stays smooth, however, so central differences carry it by whatever drift the mesh is too coarse for.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...forward.chains import Cells, Chain
from ...forward.field import Field
from ...forward.meshes import OPEN, WIDTH, Mesh
from ...forward.timeline import Timeline
from .courses import Courses
from .windows import Windows

#: The chain itself takes drifts up to these odds in a cell of level 0.
_ODDS = 4.0

#: The factor in the number of steps from each level to the next.
_MORE = 1.4


class SweptWindows(Windows):
    """Their extents, their steps and their weighting follow the course of each transition."""

    def __init__(self, field: Field, mesh: Mesh, level: int, rows: np.ndarray, timeline: Timeline) -> None:
        self._courses = Courses(field, rows, timeline)
        super().__init__(field, mesh, level, rows, timeline)
        self._is_cut |= [[end is OPEN] for end in mesh.ends]
        self._edges, gains = self._courses.steps(_MORE**level)
        self._count, lengths = len(self._edges) - 1, np.diff(self._edges, axis=0)
        self._growths = np.where(lengths > 0, np.diff(gains, axis=0) / lengths, 0.0)
        self._growth = gains[-1] / self._gap

    def _extents(self, field: Field, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._mesh.base.searchsorted(self._courses.limits())
        return np.maximum(low - WIDTH, 0), np.minimum(high + WIDTH, self._mesh.cells)

    def _weighting(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        y, row = self._courses.ruler.distance(self._mesh.nodes(self._level))[self._node], self._row
        return self._courses.tilt[row[:-1]] * np.diff(y) * (row[1:] == row[:-1]), np.zeros(len(self._gap))

    def _growth_in(self, step: int) -> np.ndarray:
        return self._growths[step]

    def _cells(self, drift: np.ndarray, D: np.ndarray, h: np.ndarray) -> Cells:
        """The rates are those of the drift that the chain takes. The odds are those of the rest."""
        most = np.where(D > 0, _ODDS * D / (h * 2**self._level), np.inf)
        own = drift.clip(-most, most)
        return Cells.of(own, D, h)._replace(odds=np.where(D > 0, (drift - own) * h / D, 0.0))

    @cached_property
    def _halves(self) -> np.ndarray:
        """One over twice the length of each cell: with 0 at the ends of the mesh, and with 0 at the ends of windows."""
        lengths = np.diff(self._mesh.nodes(self._level))
        halves = np.tile(0.5 / lengths[np.minimum(self._node[:-1], len(lengths) - 1)], (2, 1))
        for cells, is_cut in zip((self._firsts, self._firsts + self._sizes - 2), self._is_cut):
            halves[0, cells[~is_cut]] = halves[1, cells] = 0.0
        return halves

    def _rates(self, chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """
        The differences are those of the weighted masses, which are smooth however rare the reading is.

        The central ones carry nothing to the end of a window, but change the weight there as they do elsewhere.
        """
        tilt, (weighted, moved), leaving = self._tilt, chain.odds * self._halves, np.zeros(len(chain.weight))
        below, above, kept = chain.weight[:-1], chain.weight[1:], 1 - tilt * tilt / 2
        leaving[:-1] = chain.up * kept + (moved - weighted * tilt) / below
        leaving[1:] += chain.down * kept - (moved + weighted * tilt) / above
        return chain.up * (1 + tilt) + moved / below, chain.down * (1 - tilt) - moved / above, leaving
