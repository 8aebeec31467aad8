"""
Exact samplers of the named laws, as arithmetic on one keyed word. Each is NaN for arguments outside its range.

The rejection methods are those of Marsaglia and Tsang (2000) for the gamma law, and of Hormann (1993) for Poisson's and
the binomial law. Their tests are written so that nothing cancels, as the usual ones lose all digits at a mean of 1e12.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from ..codegen.arithmetic import at_least, equal, floor, isfinite, logical_not, minimum, polynomial, ratio, sqrt, where
from ..codegen.graph import Value, apply
from ..codegen.loops import repeat
from ..codegen.tables import Table, lookup
from . import keyed
from .keyed import subkey

#: Below this mean a count is found by adding up probabilities; Hormann's hats hold from here on.
_SMALL_MEAN = 10.0

#: The search by inversion ends at a probability that no uniform variable can resolve, long before its limit.
_NEGLIGIBLE, _MAX_COUNT = 1e-20, 200

#: Each trial is accepted more often than not, so that all fail with a probability below 1e-60.
_MAX_TRIALS = 200

#: How far from 1 the probabilities of a choice may sum.
SUM_TOLERANCE = 1e-9

#: A longer choice among numbers is looked up in tables.
_MAX_WRITTEN_OUT = 16

_SERIES_RADIUS = 0.05
_LOG_SERIES = [(-1.0) ** (n + 1) / n for n in range(4, 16)]
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_STIRLING_FROM = 8


def normal(word: Value, mean: Value, sd: Value) -> Value:
    """Return a normal variable."""
    return _only_if(sd >= 0.0, mean + sd * keyed.normal(word))


def lognormal(word: Value, mu: Value, sigma: Value) -> Value:
    """Return the exponential of a normal variable."""
    return apply("exp", normal(word, mu, sigma))


def uniform(word: Value, a: Value, b: Value) -> Value:
    """Return a uniform variable."""
    return _only_if(a <= b, a + (b - a) * keyed.uniform(word))


def exponential(word: Value, rate: Value) -> Value:
    """Return an exponential variable."""
    return _only_if(rate > 0.0, ratio(keyed.exponential(word), rate))


def geometric(word: Value, p: Value) -> Value:
    """Return the number of failures before the first success."""
    return _only_if((p > 0.0) & (p <= 1.0), floor(ratio(keyed.exponential(word), -_log1p(-p))))


def choice(word: Value, *args: Value) -> Value:
    """Return one of the first half of ``args``, with the probabilities in the second."""
    values, probabilities = args[: len(args) // 2], args[len(args) // 2 :]
    edges = list(accumulate(probabilities))
    is_valid = abs(edges[-1] - 1.0) <= SUM_TOLERANCE
    for probability in probabilities:
        is_valid = is_valid & (probability >= 0.0)
    # The scale keeps a last value of probability 0 from taking what rounding leaves of 1.
    mark, chosen = keyed.uniform(word) * edges[-1], values[-1]
    if len(values) > _MAX_WRITTEN_OUT and all(isinstance(arg, float) for arg in args):
        return _only_if(is_valid, lookup(Table(values), _place_among(Table(edges), len(edges), mark)))
    for edge, value in zip(edges[-2::-1], values[-2::-1]):
        chosen = where(mark < edge, value, chosen)
    return _only_if(is_valid, chosen)


def _place_among(edges: Table, count: int, mark: Value) -> Value:
    """Return how many of the increasing ``edges`` are at most ``mark``, by bisection."""
    place: Value = 0.0
    for bit in reversed(range(count.bit_length())):
        place = where(lookup(edges, place + (2.0**bit - 1.0)) <= mark, place + 2.0**bit, place)
    return place


def gamma(word: Value, shape: Value, rate: Value) -> Value:
    """Return a gamma variable. One of a shape below 1 is one of the next shape, times a power of a uniform variable."""
    is_valid, is_small = (shape > 0.0) & isfinite(shape) & (rate > 0.0), shape < 1.0
    d = where(is_small, shape + 1.0, shape) - 1 / 3
    c = ratio(1.0, sqrt(9.0 * d))

    def trial(first: Value, second: Value) -> tuple[Value, Value]:
        y = c * keyed.normal(first)
        root = 1.0 + y
        return (root > 0.0) & (-keyed.exponential(second) < 3.0 * d * _log_remainder(y)), d * root * root * root

    boost = where(is_small, apply("exp", -ratio(keyed.exponential(subkey(word, 0)), shape)), 1.0)
    return _only_if(is_valid, ratio(_first_accepted(word, trial, is_valid), rate) * boost)


def poisson(word: Value, mean: Value) -> Value:
    """Return a Poisson variable."""
    is_small, is_large = (mean >= 0.0) & (mean < _SMALL_MEAN), (mean >= _SMALL_MEAN) & isfinite(mean)
    small = _by_inversion(word, apply("exp", -mean), lambda k: mean / (k + 1.0), is_small)
    m = at_least(mean, _SMALL_MEAN)
    b = 0.931 + 2.53 * sqrt(m)
    hat = _Hat(-0.059 + 0.02483 * b, b, m, 0.43, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2.0))
    large = hat.draw(word, lambda k: _log_poisson(k, m), math.inf, is_large)
    return where(is_small, small, _only_if(is_large, large))


def binomial(word: Value, n: Value, p: Value) -> Value:
    """Return a binomial variable, by counting the rarer outcome."""
    is_valid = (n >= 0.0) & isfinite(n) & equal(floor(n), n) & (p >= 0.0) & (p <= 1.0)
    rare = minimum(p, 1.0 - p)
    mean, odds = n * rare, rare / (1.0 - rare)
    is_small = mean < _SMALL_MEAN
    none = apply("exp", n * _log1p(-rare))
    small = _by_inversion(word, none, lambda k: odds * (n - k) / (k + 1.0), is_valid & is_small)

    def log_weight(k: Value) -> Value:
        """Up to a constant, the law is that of two Poisson counts that sum to n."""
        return _log_poisson(k, mean) + _log_poisson(n - k, n - mean)

    spread, top = sqrt(mean * (1.0 - rare)), log_weight(floor(mean + rare))
    b = 1.15 + 2.53 * spread
    hat = _Hat(-0.0873 + 0.0248 * b + 0.01 * rare, b, mean, 0.5, (2.83 + 5.1 / b) * spread, 0.92 - 4.2 / b)
    large = hat.draw(word, lambda k: log_weight(k) - top, n, is_valid & logical_not(is_small))
    count = where(is_small, small, large)
    return _only_if(is_valid, where(p > 0.5, n - count, count))


class _Hat(NamedTuple):
    """Transformed rejection: the count is (2a/(1/2 - |u|) + b) u + mean + shift, rounded down, with |u| < 1/2."""

    a: Value
    b: Value
    mean: Value
    shift: float
    height: Value
    sure: Value

    def draw(self, word: Value, log_weight: Callable[[Value], Value], largest: Value, needed: Value) -> Value:
        whole = floor(self.mean)

        def trial(first: Value, second: Value) -> tuple[Value, Value]:
            u, v = keyed.uniform(first) - 0.5, keyed.uniform(second)
            edge = 0.5 - abs(u)
            k = whole + floor((2.0 * self.a / edge + self.b) * u + (self.mean - whole + self.shift))
            is_sure = (edge >= 0.07) & (v <= self.sure)
            is_under = apply("log", v * self.height / (self.a / (edge * edge) + self.b)) <= log_weight(k)
            return (k >= 0.0) & (k <= largest) & (is_sure | is_under), k

        return _first_accepted(word, trial, needed)


def _first_accepted(word: Value, trial: Callable[[Value, Value], tuple[Value, Value]], needed: Value) -> Value:
    """Return the first value that ``trial`` accepts; it gets two fresh words each time."""

    def body(values: Sequence[Value]) -> tuple[Value, list[Value]]:
        counter = values[0]
        is_accepted, value = trial(subkey(word, counter), subkey(word, counter + 1.0))
        return logical_not(is_accepted), [counter + 2.0, value]

    is_unfinished, (_, value) = repeat(body, [1.0, 0.0], limit=_MAX_TRIALS, needed=needed)
    return where(is_unfinished, math.nan, value)


def _by_inversion(word: Value, first: Value, growth: Callable[[Value], Value], needed: Value) -> Value:
    """Return a count, given the probability of 0 and the ratio of that of k + 1 to that of k."""

    def body(values: Sequence[Value]) -> tuple[Value, list[Value]]:
        k, left, mass = values
        left, mass = left - mass, mass * growth(k)
        return (left >= mass) & (mass > _NEGLIGIBLE), [where(mass > 0.0, k + 1.0, k), left, mass]

    mark = keyed.uniform(word)
    return repeat(body, [0.0, mark, first], limit=_MAX_COUNT, needed=needed & (mark >= first))[1][0]


def _only_if(is_valid: Value, value: Value) -> Value:
    return where(is_valid, value, math.nan)


def _log1p(y: Value) -> Value:
    return where(abs(y) < _SERIES_RADIUS, y * (1.0 + y * (y / 3.0 - 0.5)) + _log_remainder(y), apply("log", 1.0 + y))


def _log_remainder(y: Value) -> Value:
    """Return log(1 + y) less the first three terms of its series."""
    square = y * y
    direct = apply("log", 1.0 + y) - y * (1.0 + y * (y / 3.0 - 0.5))
    return where(abs(y) < _SERIES_RADIUS, square * square * polynomial(_LOG_SERIES, y), direct)


def _log_poisson(k: Value, mean: Value) -> Value:
    """Return the logarithm of Poisson's probability of k, in the saddle point form of Loader (2000)."""
    count = at_least(k, 1.0)
    r = (mean - count) / count
    deviance = count * where(abs(r) < _SERIES_RADIUS, r * r * (0.5 - r / 3.0) - _log_remainder(r), r - _log1p(r))
    return where(k < 1.0, -mean, -deviance - _stirling_error(count) - 0.5 * apply("log", 2 * math.pi * count))


def _stirling_error(k: Value) -> Value:
    """Return log(k!) less Stirling's formula, for a whole k from 1."""
    error = polynomial(_STIRLING_SERIES, 1.0 / (k * k)) / k
    for n in range(1, _STIRLING_FROM):
        exact = math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - 0.5 * math.log(2 * math.pi)
        error = where(equal(k, float(n)), exact, error)
    return error
