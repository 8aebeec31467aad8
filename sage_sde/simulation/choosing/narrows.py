"""
Find what a coefficient does in a range of the states so narrow that steps pass over it: a pulse, a pole or a wave.

Steps half as long may pass over it too, and then agree. So the model itself is read along the tracks of scouts.
Interval arithmetic tells where a peak may hide, and only values that were really found there count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checking.course import evenly_scattered
from ..engines.run import Run
from ..ensembles.adaptation import tuning_of
from ..stepping.walker import Walker
from .blind_spots import NODES, PROBE, off_the_curve
from .tracks import Scouting, scouted

#: A feature counts if it moves a state by this share of the tolerance.
_SHARE = 0.25

#: It is passed over by steps of more than so many of its widths, and met by steps of so many.
_PASSED, _MET = 4.0, 1.5

#: The places that are measured; the pieces that are searched at a time, the rounds of that, and where each is cut.
_PLACES, _PIECES, _ROUNDS, _CUTS = 128, 4096, 22, np.linspace(0, 1, 5)[:, None]

#: The distances from a peak at which it is measured, as shares of a step.
_DISTANCES = 2.0 ** np.arange(-40, 0.1, 0.5)[:, None]

#: A wave shows at this share of the places.
_OFTEN = 0.25

_LEAST_SIZE = 1e-100


class Narrow(NamedTuple):
    """A feature that paths pass at about this ``time`` within its ``width``, and the ``steps`` that would meet it."""

    time: float
    width: float
    steps: float

    def describe(self) -> str:
        """Return it as the cause of a missed tolerance."""
        return (
            f"near t = {self.time:.4g} the paths cross a pulse, a pole or a wave of a coefficient in a time of about "
            f"{self.width:.0e}, and the steps pass over it, so the result may be far off. Meeting it takes about "
            f"{self.steps:.0e} steps a path"
        )


def passed_over(run: Run, tol: float) -> Narrow | None:
    """Return the narrowest feature that the steps of ``run`` miss, if it may move a state by ``tol`` of its size."""
    with np.errstate(all="ignore"):
        if not (scouting := scouted(run)) or scouting.tracks.are_at_rest:
            return None
        reader = _Reader(scouting, _SHARE * tol)
        found = [*reader.peaks(), *reader.onsets(), *reader.waves()]
    if not found:
        return None
    width, time = min(found)
    return Narrow(time, width, run.grid.span / (_MET * width))


class _Reader:
    """Its findings are pairs of a width and a time. An *effect* is a move of a state, as a share of its size."""

    def __init__(self, scouting: Scouting, least: float) -> None:
        self._tracks, self._least, self._steps = scouting.tracks, least, scouting.steps
        self._signals, self._grid = self._tracks.signals, self._tracks.run.grid
        run = self._tracks.run
        self._is_adaptive = isinstance(run.process, Walker) and run.process.tuning_at is not None
        self._longest = self._grid.h * (float(tuning_of(run).longest) if self._is_adaptive else 1.0)
        self._sizes = np.maximum(scouting.sizes[self._signals.rows], _LEAST_SIZE)

    def _effects(self, heights: np.ndarray, durations: np.ndarray | float) -> np.ndarray:
        """Return those of changes in the signals, which come first among the axes."""
        shape = (-1,) + (1,) * (heights.ndim - 1)
        times = np.where(self._signals.is_noise.reshape(shape), np.sqrt(durations), durations)
        return np.asarray(np.nan_to_num(heights / self._sizes.reshape(shape) * times))

    def _highest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the tracks on which a signal leaves the range of the values beside it, and the delays of that."""
        tracks = self._tracks
        which, early, length = np.arange(len(tracks.t)), np.zeros(len(tracks.t)), tracks.duration
        heights, places = np.zeros(len(which)), np.zeros(len(which))
        for _ in range(_ROUNDS):
            ends = tracks.values(which, np.array([early, early + length]))
            top, bottom, bounds = ends.max(axis=1), ends.min(axis=1), tracks.bounds(which, early, early + length)
            reach = np.maximum(bounds.high - top, bottom - bounds.low)
            effects = self._effects(reach, length).max(axis=0)
            may_rise = self._effects(reach, tracks.duration[which]).max(axis=0) > heights[which]
            kept = np.flatnonzero((effects > self._least) & may_rise)
            if not len(kept := kept[np.argsort(-effects[kept], kind="stable")[: _PIECES // 4]]):
                break
            which, cuts = which[kept], early[kept] + _CUTS * length[kept]
            inner = tracks.values(which, cuts[1:-1])
            excess = np.maximum(inner - top[:, None, kept], bottom[:, None, kept] - inner)
            found = self._effects(excess, tracks.duration[which]).max(axis=0)
            np.maximum.at(heights, which, found.max(axis=0))
            cut, piece = np.nonzero(found == heights[which])
            places[which[piece]] = cuts[1 + cut, piece]
            which, early, length = np.tile(which, 4), cuts[:-1].ravel(), np.tile(length[kept] / 4, 4)
        best = np.argsort(-heights, kind="stable")[: min(_PLACES, np.count_nonzero(heights > self._least))]
        return best, places[best]

    def _step_at(self, times: np.ndarray) -> np.ndarray:
        """The grid is already fitted to what happens at known times."""
        cuts = np.r_[self._grid.start, self._grid.splits, self._grid.end]
        return np.asarray(
            np.minimum(np.diff(cuts)[(cuts.searchsorted(times) - 1).clip(0, len(cuts) - 2)], self._longest)
        )

    def peaks(self) -> list[tuple[float, float]]:
        """Measure each against the line through the values a step before and a step after it."""
        which, delays = self._highest()
        if not len(which):
            return []
        h = self._step_at(self._tracks.t[which] + delays)
        before, after = (self._tracks.values(which, delays + side * h * _DISTANCES) for side in (-1, 1))
        middle, rise = (after[:, -1:] + before[:, -1:]) / 2, (after[:, -1:] - before[:, -1:]) / 2 * _DISTANCES
        return self._narrow(which, delays, h, np.maximum(abs(after - middle - rise), abs(before - middle + rise)))

    def onsets(self) -> list[tuple[float, float]]:
        """What follows at once on the start or a firing has only one side."""
        which = np.flatnonzero(self._tracks.is_fresh)
        if not len(which := which[:: 1 + len(which) // _PLACES]):
            return []
        h = np.full(len(which), self._longest)
        after, beyond = self._tracks.values(which, h * _DISTANCES), self._tracks.values(which, 2 * h[None])
        heights = abs(after - after[:, -1:] - (beyond - after[:, -1:]) * (_DISTANCES - 1))
        is_moving = self._tracks.velocity[which].any(axis=1) | (self._tracks.t[which] > self._grid.start)
        return self._narrow(which, np.zeros(len(which)), h, heights * is_moving)

    def _narrow(
        self, which: np.ndarray, delays: np.ndarray, h: np.ndarray, heights: np.ndarray
    ) -> list[tuple[float, float]]:
        """
        The width is the greatest distance that has half the greatest effect; or, at a pole, an effect of 1.

        Adaptive steps may have met the feature by its flanks, and then the path shows its effect.
        """
        effects = self._effects(heights, h * _DISTANCES)
        greatest = effects.max(axis=1)
        widths = h * np.where(effects >= np.minimum(greatest / 2, 1.0)[:, None], _DISTANCES, 0.0).max(axis=1)
        is_missed = (greatest > self._least) & (_PASSED * widths < h)
        if self._is_adaptive:
            felt = self._tracks.surprise[which].T[self._signals.rows] / self._sizes[:, None]
            is_missed &= felt < np.minimum(greatest, 1.0) / 4
        times = np.broadcast_to(self._tracks.t[which] + delays, widths.shape)
        return list(zip(widths[is_missed].tolist(), times[is_missed].tolist()))

    def waves(self) -> list[tuple[float, float]]:
        """A wave shows anywhere, as values within a step that lie on no smooth curve."""
        tracks, first = self._tracks, self._grid.span / self._steps
        which = (evenly_scattered(_PLACES) * len(tracks.t)).astype(int)
        shares = np.array([*NODES, PROBE])[:, None] + evenly_scattered(_PLACES)
        for halvings in range(2 * _ROUNDS):
            h = first / 2**halvings
            missed = off_the_curve(*tracks.values(which, shares * h).swapaxes(0, 1))
            effects = self._effects(np.nan_to_num(missed).mean(axis=1), self._grid.span)
            if not (is_wave := (effects > self._least) & ((missed > 0).mean(axis=1) > _OFTEN)).any():
                break
            time = float(tracks.t[which][(missed[is_wave] > 0).any(axis=0)].min())
        return [(h, time)] if h * _PASSED <= first else []
