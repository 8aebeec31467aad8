"""
Scrambled Sobol points, which depend on the seed, the path and the coordinate alone.

Paths come in rows of ``SCRAMBLES``. Those of row i all take point i of the sequence, each under another scramble. So
the first paths of a run are a run of their own, whose scrambles have equally many points, give or take one.

A scramble flips each binary digit by a hash of the digits before it (Owen, 1995; Burley, 2020). The linear scrambles of
SciPy have the same variance, but their errors have such heavy tails that a few of them understate it.
"""

from __future__ import annotations

import threading
from functools import lru_cache

import numpy as np

from ..codegen.graph import ALL_BITS, Value
from .directions import direction_numbers
from .streams import SOBOL, stream_key
from .xoshiro import splitmix

#: With fewer scrambles a mean would be more accurate, but the skewed errors of a payoff would fool its intervals.
_SCRAMBLE_BITS = 5
SCRAMBLES = 2**_SCRAMBLE_BITS

#: After 2 to this power of points, the sequence begins again under new scrambles.
_MAX_DIGITS = 24

#: A batch whose first path is a multiple of this begins with the first point.
PERIOD = SCRAMBLES << _MAX_DIGITS

#: SciPy fills its shared tables on first use.
_scipy_lock = threading.Lock()


def point_of(path: Value) -> Value:
    """Return the number of a path's point in the sequence."""
    return (path >> _SCRAMBLE_BITS) & (2**_MAX_DIGITS - 1)


def scramble_of(path: Value) -> Value:
    """Return the number of a path's scramble. Each row is turned, so that no period in given inputs sorts them."""
    turn = (point_of(path) * 0x9E3779B97F4A7C15 & ALL_BITS) >> (64 - _SCRAMBLE_BITS)
    return (path + turn) & (SCRAMBLES - 1)


def key_of(key: Value, path: Value) -> Value:
    """Return the random word that stands for the scramble of a path."""
    return splitmix(key, (path & (ALL_BITS - PERIOD + 1)) + scramble_of(path))


def scrambled(digits: Value, key: Value, coordinate: Value) -> Value:
    """
    Return a uniform word, given the digits of a coordinate. In both, the first digit is the lowest bit.

    Sums and products carry only upwards. The constants are those of Vegdahl (2021).
    """
    seed = splitmix(key, coordinate)
    digits = digits ^ (digits * 0x3D20ADEA & ALL_BITS)
    digits = (digits + seed) * ((seed >> 32) | 1) & ALL_BITS
    digits = digits ^ (digits * 0x05526C56 & ALL_BITS)
    return digits ^ (digits * 0x53A22864 & ALL_BITS)


def directions(coordinates: range, paths: range) -> np.ndarray:
    """Return the direction numbers that some paths need, first digit lowest, with a row for each coordinate."""
    is_wrapped = paths[0] // PERIOD != paths[-1] // PERIOD
    digits = _MAX_DIGITS if is_wrapped else max(1, point_of(paths[-1]).bit_length())
    with _scipy_lock:
        return _directions(max(64, 1 << coordinates[-1].bit_length()), digits)[coordinates.start : coordinates.stop]


@lru_cache(maxsize=128)
def _directions(coordinates: int, digits: int) -> np.ndarray:
    return np.ascontiguousarray(_reversed(direction_numbers(coordinates, digits)))


def _reversed(words: np.ndarray) -> np.ndarray:
    for shift, mask in ((1, 0x5555555555555555), (2, 0x3333333333333333), (4, 0x0F0F0F0F0F0F0F0F)):
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words.byteswap()


def seed_key(seed: int) -> int:
    """Return the random word from which all scrambles of a seed are made."""
    return int(stream_key(seed, SOBOL)[0])


def words(seed: int, coordinates: range, paths: range) -> np.ndarray:
    """Return the coordinates of some paths by NumPy, as uniform words, with a row for each coordinate."""
    indices, numbers = np.arange(paths.start, paths.stop, dtype=np.uint64), directions(coordinates, paths)
    rows = np.arange(paths.start - (skipped := paths.start % SCRAMBLES), paths.stop, SCRAMBLES, dtype=np.uint64)
    bits = (point_of(rows) >> np.arange(numbers.shape[1], dtype=np.uint64)[:, None]) & 1
    keys = key_of(np.full(1, seed_key(seed), np.uint64), indices)
    digits = np.bitwise_xor.reduce(numbers[:, :, None] * bits, axis=1).repeat(SCRAMBLES, axis=1)
    digits = digits[:, skipped : skipped + len(paths)]
    return _reversed(scrambled(digits, keys, np.array(coordinates, np.uint64)[:, None]))
