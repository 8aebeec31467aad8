"""
Split the steps of given noise at the switches of a model.

The parts are drawn from the Brownian bridge, given the step's dW and I10. That is done on the finest path from which
the noise was coarsened, and with that path's seed, so that all its coarsenings still follow one Brownian motion.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...noise.splitting import split
from ...noise.streams import SPLITS
from ...schemes.contract import Increments
from .brownian_path import BrownianPath


class _Stretch(NamedTuple):
    """The noise over a time ``h``, with a row for each path. ``area`` is 0 if no method reads it."""

    h: float
    dW: np.ndarray
    I10: np.ndarray
    area: np.ndarray | float

    @property
    def I2(self) -> np.ndarray:
        return (_outer(self.dW, self.dW) - self.h * np.eye(self.dW.shape[1])) / 2 + self.area


def split_increments(noise: BrownianPath, times: np.ndarray, names: Collection[str]) -> dict[str, np.ndarray]:
    """Return the arrays with these ``names``, with the steps split at ``times``, which are no times of ``noise``."""
    steps = noise.t.searchsorted(times) - 1
    counts = np.bincount(steps, minlength=noise.steps) + 1
    firsts = counts.cumsum() - counts
    arrays = {
        name: getattr(noise, name).repeat(counts, axis=1) if len(times) else getattr(noise, name) for name in names
    }
    for step in np.unique(steps).tolist():
        for n, part in enumerate(_parts(noise, step, times[steps == step], "I2" in names)):
            for name in names:
                arrays[name][:, firsts[step] + n] = getattr(part, name)
    return arrays


def _parts(noise: BrownianPath, step: int, times: np.ndarray, has_areas: bool) -> Iterator[_Stretch]:
    finest, size = noise, 1
    while finest._finer:
        finest, factor = finest._finer
        size *= factor
    places = (times - finest.interval[0]) / finest._h
    owners = np.clip(np.floor(places), step * size, (step + 1) * size - 1)
    gathered: list[_Stretch] = []
    for fine in range(step * size, (step + 1) * size):
        I2 = finest.I2[:, fine] if has_areas else None
        rest = _Stretch(finest._h, finest.dW[:, fine], finest.I10[:, fine], 0.0 if I2 is None else _skew(I2))
        for n, place in enumerate(places[owners == fine]):
            seeds = np.random.SeedSequence(finest._own_seed(), spawn_key=(SPLITS.number, fine, n))
            normals = np.random.default_rng(seeds).standard_normal((*rest.dW.shape, 2))
            left = (fine + 1 - place) * finest._h
            first, rest = _split(rest, float(np.clip(1 - left / rest.h, 0, 1)) if rest.h else 0.0, normals)
            yield reduce(_joined, [*gathered, first])
            gathered = []
        gathered.append(rest)
    yield reduce(_joined, gathered)


def _split(whole: _Stretch, a: float, normals: np.ndarray) -> tuple[_Stretch, _Stretch]:
    """Return the shares ``a`` and 1 - a. Their dW and I10 have the exact law; the area is dealt out by its variance."""
    # All noises are cut at once, as the columns of a single one.
    parts = split(Increments(whole.h, [whole.dW], [whole.I10]), a, np.moveaxis(normals, -1, 0))
    between = _skew(_outer(parts[0].dW[0], parts[1].dW[0])) if np.ndim(whole.area) else 0.0
    inner = (whole.area - between) / (a * a + (1 - a) ** 2)
    first, second = (
        _Stretch(part.h, part.dW[0], part.I10[0], share * share * inner) for share, part in zip((a, 1 - a), parts)
    )
    return first, second


def _joined(first: _Stretch, second: _Stretch) -> _Stretch:
    area = first.area + second.area + _skew(_outer(first.dW, second.dW)) if np.ndim(first.area) else 0.0
    return _Stretch(first.h + second.h, first.dW + second.dW, first.I10 + second.I10 + second.h * first.dW, area)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None, :]


def _skew(matrices: np.ndarray) -> np.ndarray:
    return (matrices - matrices.swapaxes(1, 2)) / 2
