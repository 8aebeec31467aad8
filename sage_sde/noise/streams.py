"""
Independent streams of random numbers.

Number n of a stream for path i depends on the seed, the stream, i and n alone. A step that takes c numbers
from a stream gets those from c times its index on, so what one stream is used for never shifts another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..codegen.graph import Value
from .laws import LAWS
from .philox import LOW, keys_of_seed, philox


class Stream(NamedTuple):
    """``law`` is a key of ``LAWS``, or ``"given"`` for numbers that the user supplies."""

    number: int
    law: str


# These numbers are part of what a seed means: saved solutions regenerate their noise from them.
WIENER = Stream(0, "normal")
TIME_INTEGRAL = Stream(1, "normal")
AREA_SERIES = Stream(2, "normal")
AREA_TAIL = Stream(3, "normal")
THREE_POINT = Stream(4, "uniform")
SIGNS = Stream(5, "uniform")
BRIDGE = Stream(6, "exponential")
GIVEN = {"dW": Stream(7, "given"), "I10": Stream(8, "given"), "I2": Stream(9, "given")}
N_POINT = Stream(128, "uniform")


class Series(Protocol):
    """Sums over a number of random terms that depends on the step size, and so cannot be unrolled."""

    @property
    def size(self) -> int:
        """The number of sums."""

    @property
    def normals(self) -> int:
        """The number of normals that a term takes from ``AREA_SERIES``. It is even."""

    def terms(self, h: float) -> int:
        """Return the number of terms."""

    def add_term(self, sums: Sequence[Value], normals: Sequence[Value], weight: Value) -> list[Value]:
        """Return the sums with one more term. The weight of term k is 1/k."""


class Draws(Protocol):
    """The random numbers of one step. Numbers that are never read cost nothing."""

    def take(self, stream: Stream, count: int) -> Any:
        """Return this step's ``count`` numbers of a stream, indexable from 0."""

    def summed(self, series: Series) -> Sequence[Value]:
        """Return this step's sums of a series."""


def stream_key(seed: int, stream: Stream) -> tuple[int, ...]:
    """Return the round keys, and then the stream's mark in the counter."""
    return (*keys_of_seed(seed), stream.number << 24)


def random_pair(law: str, key: Sequence[Value], path: Value, pair: Value) -> tuple[Value, Value]:
    """Return numbers 2 ``pair`` and 2 ``pair`` + 1 of a path."""
    return LAWS[law](*philox((pair & LOW, (pair >> 32) | key[-1], path & LOW, path >> 32), key))


def random_block(seed: int, stream: Stream, paths: range, numbers: range) -> np.ndarray:
    """Return an array with a row for each of ``numbers`` and a column for each of ``paths``, made by NumPy."""
    pairs = np.arange(numbers.start // 2, (numbers.stop + 1) // 2, dtype=np.uint64)[:, None]
    indices = np.arange(paths.start, paths.stop, dtype=np.uint64)
    both = np.stack(random_pair(stream.law, stream_key(seed, stream), indices, pairs), axis=1)
    return both.reshape(-1, len(paths))[numbers.start % 2 :][: len(numbers)]
