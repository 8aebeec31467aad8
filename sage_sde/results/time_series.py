"""
Autocovariances and spectra of sampled paths, with their errors.

An error comes from the scatter between batches that are nearly independent: groups of paths or, if the paths are few,
long stretches of each. So it rests on no assumption about the law of the process.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

BATCHES, FEWEST_BATCHES, FEWEST_TIMES = 32, 8, 32
#: A correlation has died out below the first of these, or below its own noise as long as that is under the second.
FADED, _NOISY = 0.05, 0.2
#: The length of a window, in memories, at which it smooths a peak by less than a per cent; and its fewest times.
_WINDOW, _SHORTEST_WINDOW = 16, 256
_CONFIDENCE = 0.95
#: A correlation is no chance at so many standard errors.
_CHANCE = 3.5


class Curve(NamedTuple):
    """An estimate against its argument, with the standard error and the ends of the band."""

    argument: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Peak(NamedTuple):
    """A part of a signal with this ``variance``, whose correlation falls by a factor e in so many ``times``."""

    variance: float
    times: float

    def lost_in(self, window: int) -> np.ndarray:
        """Return by how much Welch's estimate falls short of its density, for a unit gap."""
        if not self.times > 1:
            return np.zeros(window // 2 + 1)
        taper, angle = signal.get_window("hann", window), 2 * np.pi * np.fft.rfftfreq(window)
        kept = _lagged_sums(taper[None], 0, window, window) / (taper @ taper) * np.exp(-np.arange(window) / self.times)
        whole = np.sinh(1 / self.times) / (2 * np.sinh(0.5 / self.times) ** 2 + 2 * np.sin(angle / 2) ** 2)
        return self.variance * (whole - 2 * np.fft.rfft(kept).real + 1) / (2 * np.pi)


def even_times(t: np.ndarray) -> np.ndarray:
    """Return the positions of the longest run of evenly spaced times. Others may lie between them."""
    gaps = np.diff(t)
    if not len(gaps):
        return np.arange(len(t))
    is_usual = np.isclose(gaps, np.quantile(gaps, 0.5, method="higher"), rtol=1e-4, atol=0)
    steps = (t - t[is_usual.argmax()]) / gaps[is_usual].mean()
    kept = np.flatnonzero(np.abs(steps - np.round(steps)) < 1e-3)
    kept = kept[np.r_[True, np.diff(np.round(steps[kept])) > 0]]
    return max(np.split(kept, np.flatnonzero(np.diff(np.round(steps[kept])) > 1) + 1), key=len)


def memory_of(values: np.ndarray) -> int:
    """Return the number of times after which the correlation has died out; that of all times if it never does."""
    some = values[: max(BATCHES, 2**21 // values.shape[1])]
    n, centred = some.shape[1], some - some.mean()
    lags = np.arange(n * 3 // 4)
    products = _lagged_sums(centred, 0, n, len(lags)) / (n - lags)
    if not products[0] > 0:
        return 1
    size = np.abs(products / products[0])
    limits = np.clip(3 * np.sqrt(2 * np.cumsum(size**2) / centred.size), FADED, _NOISY)
    for lag in np.unique(np.geomspace(1, len(lags) * 2 // 3, 200).astype(int)):
        if size[lag : 3 * lag].max() < limits[lag]:  # a wave is small only for a moment
            return int(lag)
    return n


def longest_memory(values: np.ndarray, memory: int) -> int:
    """
    Return the memory of the slowest part of the values that can be seen, however faint.

    It shows in the means over blocks of time, from which the quicker parts have been averaged away.
    """
    block = 2 * memory
    while (count := values.shape[1] // block) >= 4 and len(values) * count >= BATCHES:
        means = values[:, : count * block].reshape(len(values), count, block).mean(axis=2)
        means = means - means.mean()
        if (means[:, 1:] * means[:, :-1]).mean() > max(_NOISY, _CHANCE / math.sqrt(means.size)) * means.var():
            memory = max(memory, block * memory_of(means))
        block *= 2
    return min(memory, values.shape[1])


def transient_of(values: np.ndarray) -> int:
    """
    Return the number of times to leave out, which is half of them at most.

    It is one memory more than makes the standard error of the mean and of the variance least, which is White's rule.
    """
    half = values.shape[1] // 2
    centred, cuts = values - values[:, half:].mean(), []
    for course in (centred.mean(axis=0), (centred**2).mean(axis=0)):
        backward, counts = course[::-1] - course[half:].mean(), np.arange(1, len(course) + 1)
        scatter = (np.cumsum(backward**2) - np.cumsum(backward) ** 2 / counts) / counts**2
        cuts.append(int(scatter[::-1][: half + 1].argmin()))
    return min(half, max(cuts) + memory_of(values[:, half:]))


def is_drifting(values: np.ndarray) -> bool:
    """Tell whether the mean or the variance differs between the two halves by clearly more than chance."""
    centred, half = values - values.mean(), values.shape[1] // 2
    stretches = min(half, math.ceil(2 * FEWEST_BATCHES / len(values)))
    for power in (centred, centred**2):
        parts = np.array_split(power[:, half : 2 * half] - power[:, :half], stretches, axis=1)
        changes = np.concatenate([part.mean(axis=1) for part in parts])
        chance = stats.t.isf(1e-5, len(changes) - 1) * changes.std(ddof=1) / math.sqrt(len(changes))
        if abs(changes.mean()) > max(chance, 0.01 * power.std()):
            return True
    return False


def autocovariance(values: np.ndarray, gap: float, memory: int, lags: int) -> Curve:
    """Return the autocovariance at the first ``lags`` multiples of ``gap``."""
    n, centred = values.shape[1], values - values.mean()
    edges = np.linspace(0, n, _stretches(len(values), n // (2 * memory)) + 1).astype(int)
    batches = [(group, a, b) for group in _groups(centred) for a, b in pairwise(edges)]
    sums = np.array([_lagged_sums(*batch, lags) for batch in batches])
    counts = np.array([len(group) * np.clip(n - a - np.arange(lags), 0, b - a) for group, a, b in batches])
    value, stderr = _ratio(sums, counts)
    # Taking off the sample's own mean has lowered every product by the variance of that mean.
    value += _ratio(np.array([group[:, a:b].sum() for group, a, b in batches]), counts[:, 0])[1] ** 2
    margin = _quantile(len(batches)) * stderr
    # Paths that happen to vary little have a small scatter too, so the truth lies further off on the side away from 0.
    outward = margin * (1 + (margin[0] / value[0] if value[0] > 0 else 0))
    below, above = np.where(value < 0, outward, margin), np.where(value < 0, margin, outward)
    return Curve(gap * np.arange(lags), value, stderr, value - below, value + above)


def usual_window(shape: tuple[int, ...], memory: int) -> int:
    """Return the number of times in a window that resolves the spectrum, as far as the paths allow."""
    longest = shape[1] // math.ceil(FEWEST_BATCHES / shape[0])
    return max(4, min(max(_WINDOW * memory, _SHORTEST_WINDOW), longest) // 4 * 4)


def spectrum(
    values: np.ndarray, gap: float, memory: int, slowest: int, window: int, lost: np.ndarray
) -> tuple[Curve, np.ndarray]:
    """
    Return Welch's estimate of the two-sided density in the angular frequency, and the part of it that may be aliased.

    The band also allows for the two biases: that aliasing, and the smoothing by the window, by which at least
    ``lost`` is known to be missing.
    """
    n, centred = values.shape[1], values - values.mean()
    stretches = _stretches(len(values), min(n // (2 * slowest), 2 * n // window - 1))
    batches = [part for group in _groups(centred) for part in _periodograms(group, window, window, stretches)]
    value, stderr = (gap * u for u in _ratio(*map(np.array, zip(*batches))))
    coarse = [_periodograms(group, window // 2, window, 1)[0] for group in _groups(centred)]
    blurred = gap * sum(total for total, _ in coarse) / sum(count for _, count in coarse)
    # The bias falls as the square of the window once a peak is resolved, and more slowly until then.
    smoothing = (blurred - value) / np.clip(window / (4 * memory), 1, 3)
    angle = np.linspace(1e-3, np.pi / 2, len(value))
    # This is the aliasing of a tail like 1/omega^2, which is the heaviest that white noise or jumps can leave.
    aliased = np.minimum(value[-1 - len(value) // 16 :].mean() * (1 / np.sin(angle) ** 2 - 1 / angle**2), value)
    factor = np.exp(_quantile(len(batches)) * stderr / np.where(value > 0, value, 1))
    low = np.maximum(value / factor - aliased - np.maximum(smoothing, -lost).clip(min=0), 0)
    omega = 2 * np.pi * np.fft.rfftfreq(window, gap)
    return Curve(omega, value, stderr, low, value * factor + np.maximum(-smoothing, lost).clip(min=0)), aliased


def _periodograms(group: np.ndarray, window: int, points: int, stretches: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the sum of the periodograms in each stretch of time, for a unit gap, and their number."""
    power = signal.spectrogram(group, 2 * np.pi, "hann", window, window // 2, points, detrend=False)[2].sum(axis=0)
    power[1:-1] /= 2  # SciPy has added the negative frequencies
    parts = np.array_split(power, min(stretches, power.shape[1]), axis=1)
    return [(part.sum(axis=1), np.array([len(group) * part.shape[1]])) for part in parts]


def _groups(values: np.ndarray) -> list[np.ndarray]:
    return np.array_split(values, min(len(values), 2 * BATCHES))


def are_too_short(shape: tuple[int, ...], memory: int) -> bool:
    """Tell whether paths hold too few independent stretches for a band."""
    return shape[0] * max(shape[1] // (2 * memory), 1) < FEWEST_BATCHES


def _stretches(paths: int, independent: int) -> int:
    """Return the number of batches to cut each path into, if it holds so many ``independent`` stretches."""
    return max(min(math.ceil(BATCHES / paths), independent), math.ceil(FEWEST_BATCHES / paths))


def _lagged_sums(group: np.ndarray, first: int, last: int, lags: int) -> np.ndarray:
    """Return the sums of the products of each value from ``first`` to ``last`` with those that follow it."""
    early, late = group[:, first:last], group[:, first : last + lags - 1]
    sums = signal.fftconvolve(late, early[:, ::-1], axes=1)[:, last - first - 1 :][:, :lags].sum(axis=0)
    return np.pad(sums, (0, lags - len(sums)))


def _ratio(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of all terms and its standard error, from the sum and the number of those in each batch."""
    mean, batches = sums.sum(axis=0) / counts.sum(axis=0), len(sums)
    return mean, np.sqrt(((sums - mean * counts) ** 2).sum(axis=0) * batches / (batches - 1)) / counts.sum(axis=0)


def _quantile(batches: int) -> float:
    return float(stats.t.isf((1 - _CONFIDENCE) / 2, batches - 1))
