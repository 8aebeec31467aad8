"""
The direction numbers of the Sobol sequence (Joe and Kuo, 2008), which SciPy has.

Importing ``scipy.stats`` takes a second, so they are made from its file of data. That file is private, and is therefore
used only if it holds just what is expected.
"""

from __future__ import annotations

import zlib
from functools import cache
from pathlib import Path

import numpy as np
import scipy

_FILE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"

#: So many coordinates are read from the file, and this is the checksum of their data.
_READ, _CHECKSUM = 1024, 0xD9EEF93A


def direction_numbers(coordinates: int, digits: int) -> np.ndarray:
    """Return words whose highest bit is the first digit, with a row for each coordinate."""
    if coordinates > _READ or (table := _table(_FILE)) is None:
        return _from_points(coordinates, digits)
    numbers = [[1] * digits, *(_continued(polynomial, first, digits) for polynomial, *first in table[1:coordinates])]
    return np.array(numbers, np.uint64) << np.arange(63, 63 - digits, -1).astype(np.uint64)


@cache
def _table(file: Path) -> list[list[int]] | None:
    """Return the polynomial and the first numbers of each coordinate, if the file has them."""
    try:
        with np.load(file) as data:
            table = np.column_stack([data["poly"][:_READ], data["vinit"][:_READ]]).astype("<i8")
    except Exception:  # whatever is wrong with a private file, the public way remains
        return None
    return table.tolist() if zlib.crc32(table.tobytes()) == _CHECKSUM else None


def _continued(polynomial: int, first: list[int], digits: int) -> list[int]:
    """Apply Sobol's recurrence, whose coefficients are the bits of the polynomial."""
    degree = polynomial.bit_length() - 1
    numbers, lags = first[:degree], [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
    while len(numbers) < digits:
        number = numbers[-degree]
        for lag in lags:
            number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers[:digits]


def _from_points(coordinates: int, digits: int) -> np.ndarray:
    """SciPy takes points in Gray's order, in which point 2^(k + 1) - 1 is direction number k."""
    from scipy.stats.qmc import Sobol

    engine = Sobol(coordinates, scramble=False)
    points = [engine.fast_forward(max(1, 2**k - 1)).random(1)[0] for k in range(digits)]
    return np.ldexp(np.transpose(points), 32).astype(np.uint64) << np.uint64(32)
