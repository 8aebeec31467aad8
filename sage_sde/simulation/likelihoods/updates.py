"""What one reading does to a belief: Kalman's update, for flat directions and for no noise too."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...codegen.arithmetic import at_least, isfinite, isnan, logical_not, sqrt, total, where
from ...codegen.graph import Value, apply
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .beliefs import Belief, Matrix, averaged, dot, pairs, sigma_points, symmetric, times, with_jacobian

#: A sum that is smaller than this share of its terms is zero but for rounding.
_CANCELLED = 1e-11


class Channel(NamedTuple):
    """
    One column of readings. ``scale`` takes ``y`` to a value z and to log |dz/dy|, as for a reading of exp(x).

    ``moments`` gives the mean and the variance of z, given the state.
    """

    scale: Program
    moments: Program
    is_affine: bool
    is_exact: bool


class Update(NamedTuple):
    """The new belief, the log density of the reading, and its standardised residual."""

    belief: Belief
    term: Value
    residual: Value


def updated(channel: Channel, belief: Belief, t: Value, y: Value, p: Sequence[Value], slack: Value) -> Update:
    """
    Take in the reading ``y``, unless it is NaN. One that fixes a flat direction is conditioned on.

    One with no variance agrees with its forecast if it is within the share ``slack`` of it.
    """
    d, is_read = len(belief.mean), logical_not(isnan(y))
    z, stretch = evaluate(channel.scale, t=[t], y=[y], p=p)
    forecast, slopes, noise = _linearised(channel, belief, t, p)
    pull, surprise = times(belief.covariance, slopes), z - forecast
    is_flat, flat_gain, flat = _eliminated(belief.flat, slopes)
    if belief.flat and channel.moments.select([1]).reads("x"):  # a flat mean says nothing of the size of the noise
        landed = [m + gain * surprise for m, gain in zip(belief.mean, flat_gain)]
        noise = where(is_flat, evaluate(channel.moments, t=[t], x=landed, p=p)[1], noise)
    variance = dot(slopes, pull) + noise
    size = total(s * s * belief.covariance[i][i] for i, s in enumerate(slopes)) if channel.is_exact else 0.0
    is_certain = variance <= _CANCELLED * size
    precision = where(is_certain, 0.0, 1.0 / variance)
    gain = [where(is_flat, own, entry * precision) for own, entry in zip(flat_gain or pull, pull)]

    def entry(i: int, j: int) -> Value:
        old = belief.covariance[i][j]
        new = old - gain[i] * pull[j] + gain[j] * (gain[i] * variance - pull[i])
        return _flushed(new, abs(old)) if channel.is_exact else new

    mean = [m + own * surprise for m, own in zip(belief.mean, gain)]
    new = Belief(mean, symmetric((entry(i, j) for i, j in pairs(d)), d), flat)
    density = stretch - 0.5 * (apply("log", 2 * math.pi * variance) + surprise * surprise * precision)
    agrees = abs(surprise) <= slack * (abs(z) + abs(forecast))
    term = where(is_flat, 0.0, where(is_certain, where(agrees, 0.0, -math.inf), density))
    term = where(isfinite(z), where(isfinite(forecast) & (noise >= 0.0), term, math.nan), -math.inf)
    is_taken = is_read & isfinite(z)
    kept = [where(is_taken, a, b) for a, b in zip(new.packed(), belief.packed())]
    residual = where(is_flat | is_certain, math.nan, surprise * sqrt(precision))
    return Update(Belief.unpacked(kept, d), where(is_read, term, 0.0), residual)


def _linearised(channel: Channel, belief: Belief, t: Value, p: Sequence[Value]) -> tuple[Value, list[Value], Value]:
    """Return the forecast of a reading, its mean gradient, and the variance that this gradient does not explain."""
    is_plain = channel.is_affine and not channel.moments.select([1]).reads("x")
    weights, offsets = ([1.0], [[0.0] * len(belief.mean)]) if is_plain else sigma_points(belief)
    points = ([m + step for m, step in zip(belief.mean, offset)] for offset in offsets)
    moments, jacobians = zip(*(with_jacobian(channel.moments, t, x, p) for x in points))
    (forecast, noise), slopes = averaged(weights, moments), averaged(weights, (own[0] for own in jacobians))
    if not channel.is_affine:
        rests = [own[0] - forecast - dot(slopes, offset) for own, offset in zip(moments, offsets)]
        noise = noise + dot(weights, (rest * rest for rest in rests))
    return forecast, slopes, noise if is_plain else at_least(noise, 0.0)


def _eliminated(flat: Matrix, slopes: Sequence[Value]) -> tuple[Value, list[Value], Matrix]:
    """
    Return whether the reading sees a flat vector, the gain of the one that it sees best, and what stays flat.

    This is a step of Gauss's elimination, so each such reading takes away exactly one vector, in any units.
    """
    seen = [_flushed(dot(slopes, v), total(abs(a * b) for a, b in zip(slopes, v))) for v in flat]
    best: Value = 0.0
    chosen: list[Value] = [0.0] * len(slopes)
    for size, vector in zip(seen, flat):
        is_better = abs(size) > abs(best)
        best, chosen = where(is_better, size, best), [where(is_better, a, b) for a, b in zip(vector, chosen)]
    if not flat:
        return False, [], []
    is_flat = abs(best) > 0.0
    gain = [where(is_flat, entry / best, 0.0) for entry in chosen]
    return is_flat, gain, [[_flushed(a - size * b, abs(a)) for a, b in zip(v, gain)] for size, v in zip(seen, flat)]


def _flushed(value: Value, size: Value) -> Value:
    return where(abs(value) <= _CANCELLED * size, 0.0, value)
