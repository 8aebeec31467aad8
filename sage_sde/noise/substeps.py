"""The random numbers of a part of a step, which come from a key since no stream can know how many parts there are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..codegen.arithmetic import Lazy, polynomial, sqrt
from ..codegen.graph import Value
from ..codegen.memory import Memory
from ..schemes.contract import Clock, Increments, Vector
from . import keyed
from .samplers import BrownianSampler, WeakSampler
from .streams import AREA_SERIES, Draws, Series, Stream, sum_of_terms

_LAWS: dict[str, Callable[[Value], Value]] = {
    "normal": keyed.normal,
    "uniform": keyed.uniform,
    "exponential": keyed.exponential,
    "word": lambda word: word,
}

#: The terms of a series for areas. Its Gaussian tail makes the second moments exact with any number.
_TERMS = 2

_COSINE, _SINE = ([(-1) ** n / math.factorial(2 * n + odd) for n in range(8)] for odd in (0, 1))


class KeyedDraws(NamedTuple):
    """The ``Draws`` of a part of a step, made from its ``key``."""

    key: Value
    whole: Draws

    def take(self, stream: Stream, count: int) -> Vector:
        """Return ``count`` numbers of a stream's law."""
        key = keyed.subkey(self.key, stream.number)
        return Lazy(lambda n: _LAWS[stream.law](keyed.subkey(key, n)))

    def summed(self, series: Series) -> Sequence[Value]:
        """Return the sums of a short series."""
        return sum_of_terms(series, self.take(AREA_SERIES, _TERMS * series.normals), _TERMS)

    def memory(self, name: str, size: int) -> Memory:
        """Return an array that lasts for the run."""
        return self.whole.memory(name, size)


def normal_pair(key: Value, index: int) -> tuple[Value, Value]:
    """Return two standard normals by the method of Box and Muller, which is much less work than two inversions."""
    word = keyed.subkey(key, -index) if index else key
    radius = sqrt(2.0 * keyed.exponential(keyed.subkey(word, 0.5)))
    # A quarter of the angle lies within pi/4 of 0, where short series serve.
    angle = (keyed.uniform(word) - 0.5) * (math.pi / 2)
    cosine, sine = polynomial(_COSINE, angle * angle), angle * polynomial(_SINE, angle * angle)
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2.0 * cosine * sine
    return radius * cosine, radius * sine


def with_areas(sampler: BrownianSampler | WeakSampler, draws: Draws, clock: Clock, part: Increments) -> Increments:
    """Return a part of a step with areas drawn afresh, given its dW and I10. Those of the whole cannot be split."""
    if isinstance(sampler, WeakSampler):
        return part._replace(area=sampler.increments(draws, clock).area)
    if not sampler.pairs:
        return part
    return part._replace(area=replace(sampler, given=())._areas(draws, clock, part.dW, part.I10))
