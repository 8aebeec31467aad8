"""
Independent streams of random numbers.

Number n of a stream for path i depends on the seed, the stream, i and n alone. A step that takes c numbers
from a stream gets those from c times its index on, so what one stream is used for never shifts another.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..codegen.graph import Value
from ..codegen.memory import Memory
from .arrays import next_words, numbers_of
from .xoshiro import STATE_SIZE, first_state


class Stream(NamedTuple):
    """``law`` is ``"normal"``, a key of ``LAWS``, ``"sobol"``, or ``"given"`` for numbers that the user supplies."""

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
N_POINT = Stream(10, "uniform")
SPLITS = Stream(11, "normal")
HALVES, MIDPOINTS = Stream(12, "word"), Stream(13, "normal")
FIRINGS = Stream(14, "word")
INPUT_KEYS, INPUT_RANKS = Stream(17, "word"), Stream(18, "word")
SOBOL, SOBOL_INPUTS = Stream(27, "sobol"), Stream(28, "given")


class Series(Hashable, Protocol):
    """Sums over a number of random terms that depends on the step size, and so cannot be unrolled."""

    @property
    def size(self) -> int:
        """The number of sums."""

    @property
    def normals(self) -> int:
        """The number of normals that a term takes from ``AREA_SERIES``."""

    def terms(self, h: float, span: float) -> int:
        """Return the number of terms for steps of length ``h``, on an interval of length ``span``."""

    def add_term(self, sums: Sequence[Value], normals: Sequence[Value], weight: Value) -> list[Value]:
        """Return the sums with one more term. The weight of term k is 1/k."""


def sum_of_terms(series: Series, normals: Any, terms: int) -> Sequence[Value]:
    """Return the sums of so many ``terms``, which take their ``normals`` one term after another."""
    sums: Sequence[Value] = [0.0] * series.size
    for term in range(terms):
        own = [normals[term * series.normals + index] for index in range(series.normals)]
        sums = series.add_term(sums, own, 1 / (term + 1))
    return sums


class Draws(Protocol):
    """The random numbers of one step. Numbers that are never read cost nothing."""

    def take(self, stream: Stream, count: int) -> Any:
        """Return this step's ``count`` numbers of a stream, indexable from 0."""

    def summed(self, series: Series) -> Sequence[Value]:
        """Return this step's sums of a series."""

    def memory(self, name: str, size: int) -> Memory:
        """Return each path's array of that name, which starts as zeros and lasts for the run."""


@lru_cache(maxsize=256)
def stream_key(seed: int, stream: Stream) -> np.ndarray:
    """Return the four words that seed the paths of a stream. Hashing makes neighbouring seeds unrelated."""
    return np.random.SeedSequence(seed, spawn_key=(stream.number,)).generate_state(STATE_SIZE, np.uint64)


class Numbers:
    """A stream for some paths, read from its start by NumPy."""

    def __init__(self, seed: int, stream: Stream, paths: range) -> None:
        self._law = stream.law
        indices = np.arange(paths.start, paths.stop, dtype=np.uint64)
        self._state = np.array(first_state(list(stream_key(seed, stream)), indices))

    def take(self, count: int) -> np.ndarray:
        """Return the next ``count`` numbers, with a column for each path."""
        words = next_words(self._state, count)
        return numbers_of(self._law, words.ravel()).reshape(words.shape)
