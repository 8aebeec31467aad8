"""
The mean of a value along each leading coordinate of the Sobol points, which shows the jumps that scrambles can miss.

A scramble has one point in each of some equal cells of a coordinate. A jump near the edge of a cell cuts off a sliver,
which all scrambles may well miss alike. Their spread then tells nothing of it, but the means on its two sides do.
A jump that runs across several coordinates cuts many cells at random, and the spread shows it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...noise import sobol
from ..engines.run import Run
from ..ensembles.drawing import Drawing

#: The bins are equal, but for the two outer ones, which are halved again and again so that rare values stand apart.
_TAIL = 2.0 ** np.arange(-20, -6)
_EDGES = np.r_[0, _TAIL, np.arange(1, 64) / 64, 1 - _TAIL[::-1], 1]
BINS = len(_EDGES) - 1

#: The final values of so many Wiener processes are followed, beside all quasi-random inputs.
_MOST_NOISES = 8


def coordinates_of(run: Run) -> range:
    """Return the coordinates along which the values of a quasi-random run are followed."""
    assert run.quasi
    return range(run.quasi.inputs + min(run.quasi.m, _MOST_NOISES))


class Profiles(NamedTuple):
    """
    The points in each bin, the paths that count, and the sum of their values. The last axes are (coordinate, bin).

    All have the axes (time, expression) before these, of length 1 where nothing depends on them.
    """

    points: np.ndarray
    weight: np.ndarray
    total: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, counted: np.ndarray | None, run: Run) -> Profiles:
        """Summarise the last axis, which runs over the paths of ``run`` once or, for antithetic twins, twice."""
        bins = _bins_of(_ranks(run))
        points = np.array([[[np.bincount(row, minlength=BINS) for row in bins]]], float)
        bins = np.tile(bins, copies := values.shape[-1] // len(run.paths))
        if counted is None:
            return cls(points, copies * points, _sums(values, bins))
        return cls(points, _sums(counted, bins), _sums(np.where(counted, values, 0.0), bins))

    def merged(self, other: Profiles) -> Profiles:
        """Return those of both samples together."""
        return Profiles(*(a + b for a, b in zip(self, other)))

    def jump(self, mean: np.ndarray) -> np.ndarray:
        """Return the largest jump along any coordinate: the change in the sum if one point crosses it."""
        points = int(self.points[0, 0, 0].sum())
        cells = 1 << max(0, (points // sobol.SCRAMBLES).bit_length() - 1)
        if cells < 2:  # such points are random
            return np.zeros(mean.shape)
        starts = np.flatnonzero(_EDGES[:-1] * cells % 1 == 0)  # no bin is narrower than a cell, and so none is empty
        counts, weight, total = (np.add.reduceat(own, starts, axis=-1) for own in self)
        edges = _EDGES[np.r_[starts, BINS]]
        gaps = (edges[2:] - edges[:-2]) / 2
        slopes = np.diff((total - mean[..., None, None] * weight) / counts) / gaps
        # The slope of a smooth mean is near the median of those around it. A jump within a bin raises two in a row.
        single, split = ((slopes - _running_median(slopes, reach)) * gaps for reach in (1, 2))
        single = single if cells > 2 else slopes * gaps  # a lone slope may be all jump
        sizes = np.concatenate([single, split[..., 1:] + split[..., :-1]], axis=-1)
        return abs(sizes).max(axis=(-2, -1))


def _ranks(run: Run) -> np.ndarray:
    """Return the coordinates as words in the order of what is drawn from them. A normal's sign is the top bit."""
    assert run.quasi
    words, normals = sobol.words(run.seed, coordinates_of(run), run.paths), _normal_inputs(run)
    for row in (words[n] for n in range(len(words)) if n >= run.quasi.inputs or n in normals):
        row[:] = np.where(row >> np.uint64(63), row ^ np.uint64(2**63), ~row)
    return words


def _normal_inputs(run: Run) -> set[int]:
    """Return the coordinates of normal and lognormal laws, which alone shift the top bit out of their word."""
    if not isinstance(drawing := run.drawing, Drawing):
        return set()
    lines = drawing.program.instructions
    shifted = (lines[line.args[0]] for line in lines if line.op == "lshift")
    return {len(drawing.quantiles) + line.data[1] for line in shifted if line.op == "input" and line.data[0] == "key"}


def _bins_of(words: np.ndarray) -> np.ndarray:
    """Only the few words in the tails need a search."""
    bins = (words >> np.uint64(58)).astype(np.uint8) + np.uint8(len(_TAIL))
    is_outer = (bins == len(_TAIL)) | (bins == BINS - 1 - len(_TAIL))
    bins[is_outer] = _EDGES.searchsorted((words[is_outer] >> np.uint64(32)) / 2**32, "right") - 1
    return bins


def _sums(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    sums = np.zeros((*values.shape[:-1], len(bins), BINS))
    for coordinate, row in enumerate(bins):
        order, counts = row.argsort(kind="stable"), np.bincount(row)
        filled = np.flatnonzero(counts)
        starts = (counts.cumsum() - counts)[filled]
        sums[..., coordinate, filled] = np.add.reduceat(values.take(order, axis=-1), starts, axis=-1, dtype=float)
    return sums


def _running_median(slopes: np.ndarray, reach: int) -> np.ndarray:
    padded = np.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(reach, reach)], mode="reflect")
    return np.sort(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=-1), axis=-1)[..., reach]
