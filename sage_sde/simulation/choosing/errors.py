"""The errors that a pair of pilots shows, relative to the size of each state."""

from __future__ import annotations

import math

import numpy as np

from .pairs import Pair

#: An error over the change that halving the step makes. It lies between 1.07, for a random error of order 1.5, and
#: 2, for a systematic one of order 1.
_ERROR_PER_GAP = 1.5

#: The share of its size that a state keeps where it is all but zero.
_LEAST_SIZE = 1e-3

#: In standard errors.
_PROOF = 3.0

#: A bias at fewer than this share of the times is put down to the timing of sudden moves.
_BRIEF = 0.1


def sizes_of(pair: Pair, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """
    Return the root mean square of each state over the paths, and over the ``times`` with these ``weights``.

    A state that has decayed is as small as it is. One that is passing through zero keeps a share of its recent size;
    and one that stays at zero but for a zigzag, which shrinks with the step, a share of its size overall.
    """
    squares, coarse = _mean_squares(pair.fine), _mean_squares(pair.fine + pair.gaps)
    shares = times / max(times[weights > 0].max(), 1e-300)
    is_recent, is_earlier = (shares > 0.8) & (shares <= 1), (shares > 0.5) & (shares <= 0.8)
    if not (is_recent.any() and is_earlier.any()):
        return np.asarray(np.sqrt(weights @ squares))
    recent = squares[is_recent].mean(axis=0)
    is_zigzag = coarse[is_recent].mean(axis=0) > 2 * recent
    floor = np.where(is_zigzag, squares.mean(axis=0), recent) * (recent >= 0.1 * squares[is_earlier].mean(axis=0))
    return np.asarray(np.sqrt(np.maximum(weights @ squares, _LEAST_SIZE**2 * floor)))


def path_error(pair: Pair, weights: np.ndarray, sizes: np.ndarray) -> float:
    """
    Return the root mean square error of the worst state, up to absorption.

    It is taken over all times together, and at the worst time against the state's largest size.
    """
    squares = _mean_squares(np.where(pair.is_running[..., None], pair.gaps, 0.0))
    peaks = np.maximum(np.sqrt(_mean_squares(pair.fine)[weights > 0].max(axis=0)), sizes)
    overall, worst = np.sqrt(weights @ squares), np.sqrt(squares[weights > 0].max(axis=0))
    return _ERROR_PER_GAP * max(relative(overall, sizes), relative(worst, peaks))


def errors_by_path(pair: Pair, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the error of each path over all times together, in its worst state."""
    errors = np.sqrt(np.einsum("t,ptr,ptr->pr", weights, pair.gaps, pair.gaps))
    return np.asarray(_ERROR_PER_GAP * (errors / np.where(sizes > 0, sizes, 1.0)).max(axis=1))


def law_error(pair: Pair, weights: np.ndarray, sizes: np.ndarray) -> float:
    """Return the error that is proved in the mean or the spread of a state: at most times, at the last, or overall."""
    fine, gaps = pair.fine[:, weights > 0], pair.gaps[:, weights > 0]
    coarse, finer = (values - values.mean(axis=0) for values in (fine + gaps, fine))
    spreads = np.sqrt(_mean_squares(coarse)) + np.sqrt(_mean_squares(finer))
    local = np.sqrt(_mean_squares(fine))
    scales = np.maximum(local, np.maximum(np.quantile(local, 0.75, axis=0), _LEAST_SIZE * sizes))
    worst = 0.0
    for change in (gaps, (coarse**2 - finer**2) / np.where(spreads > 0, spreads, 1.0)):
        shares = change / np.where(scales > 0, scales, 1.0)
        proved = _proved(shares).max(axis=1)
        overall = _proved(shares.mean(axis=1)).max()
        worst = np.max([worst, proved[-1], overall, np.quantile(proved, 1 - _BRIEF)])
    return _ERROR_PER_GAP * float(np.nan_to_num(worst, nan=math.inf, posinf=math.inf))


def relative(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Return the largest ratio. No error is none, even of a state that has no size."""
    return float(np.nan_to_num(np.where(errors == 0, 0.0, errors / sizes), nan=math.inf, posinf=math.inf).max())


def _mean_squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ptr,ptr->tr", values, values) / len(values)


def _proved(samples: np.ndarray) -> np.ndarray:
    return np.maximum(abs(samples.mean(axis=0)) - _PROOF * samples.std(axis=0) / math.sqrt(len(samples)), 0.0)
