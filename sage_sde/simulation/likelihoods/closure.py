"""How a belief moves between readings: by the equations of its mean and covariance, closed as if it stayed normal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ...codegen.arithmetic import at_least, at_most, isfinite, maximum, ratio, sqrt, total, where
from ...codegen.graph import Value, apply
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .beliefs import Belief, averaged, dot, pairs, sigma_points, symmetric, times, with_jacobian

# The pair of J. R. Dormand and P. J. Prince (1980). The last stage is the result.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

#: The error of a step, in standard deviations of the state.
_TOLERANCE = 1e-7

#: Coefficients are read this share of a step inside its ends, and so on its own side of a switch.
_INSET = 1e-9


class Dynamics(NamedTuple):
    """
    Programs of ``t``, ``x`` and ``p``: the drift, and the variance in unit time at the :func:`.pairs` of states.

    ``limits`` gives the low and the high end of each state. ``is_linear`` says that the drift is affine and the
    variance free of the state, and ``is_rough`` that the drift jumps with the state.
    """

    drift: Program
    variance: Program
    limits: Program
    is_linear: bool
    is_rough: bool

    @property
    def d(self) -> int:
        """The number of states."""
        return len(self.drift.outputs)

    @property
    def is_autonomous(self) -> bool:
        """Whether no coefficient holds the time."""
        return not (self.drift.reads("t") or self.variance.reads("t"))

    def inside(self, x: Value, p: Value) -> list[Value]:
        """Return the nearest point of the domain."""
        ends = evaluate(self.limits, p=p)
        for_low = [own if _is_open(low) else at_least(own, low) for own, low in zip(x, ends[0::2])]
        return [own if _is_open(high) else at_most(own, high) for own, high in zip(for_low, ends[1::2])]


def _is_open(end: Value) -> bool:
    return isinstance(end, float) and abs(end) == float("inf")


def rates(dynamics: Dynamics, t: Value, belief: Belief, p: Sequence[Value]) -> Belief:
    """Return the derivative in time of a belief."""
    d, centre = dynamics.d, dynamics.inside(belief.mean, p)
    weights, offsets = ([1.0], [[0.0] * d]) if dynamics.is_linear else sigma_points(belief)
    points = [[m + step for m, step in zip(centre, offset)] for offset in offsets]
    drifts, jacobians = zip(*(with_jacobian(dynamics.drift, t, x, p) for x in points))
    jacobian = [averaged(weights, rows) for rows in zip(*jacobians)]
    variance = symmetric(averaged(weights, (evaluate(dynamics.variance, t=[t], x=x, p=p) for x in points)), d)
    if dynamics.is_rough:  # the Jacobian misses the jumps, which the covariance of the drift and the state does not
        pull = [averaged(weights, ([f[i] * s for s in o] for f, o in zip(drifts, offsets))) for i in range(d)]
    else:
        pull = [times(belief.covariance, row) for row in jacobian]
    growth = symmetric((pull[i][j] + pull[j][i] + variance[i][j] for i, j in pairs(d)), d)
    return Belief(averaged(weights, drifts), growth, [times(jacobian, vector) for vector in belief.flat])


def trial_step(dynamics: Dynamics, t: Value, h: Value, old: Sequence[Value], p: Sequence[Value]) -> list[Value]:
    """Return the packed belief after a step, and last the step's error as a multiple of what is allowed."""
    d, new = dynamics.d, list(old)
    slopes = [rates(dynamics, t + _INSET * h, Belief.unpacked(old, d), p).packed()]
    for weights in _STAGES:
        new = [value + h * dot(weights, own) for value, own in zip(old, zip(*slopes))]
        slopes.append(rates(dynamics, t + min(sum(weights), 1 - _INSET) * h, Belief.unpacked(new, d), p).packed())
    errors = [abs(h * dot(_ERROR, own)) for own in zip(*slopes)]
    sizes = _sizes(Belief.unpacked(old, d), Belief.unpacked(new, d))
    worst = reduce(maximum, map(ratio, errors, sizes)) / _TOLERANCE
    return [*new, where(isfinite(total(new) + worst), worst, 1e30)]


def _sizes(old: Belief, new: Belief) -> list[Value]:
    """Return what the errors of the mean and of the covariance are measured against."""
    spreads = [sqrt(abs(old.covariance[i][i]) + abs(new.covariance[i][i])) for i in range(len(old.mean))]
    means = [s + where(s > 0.0, 1e-6, 1e-2) * (abs(a) + abs(b)) for s, a, b in zip(spreads, old.mean, new.mean)]
    return [*means, *(spreads[i] * spreads[j] for i, j in pairs(len(spreads)))]


def next_length(h: Value, error: Value) -> Value:
    """Return the step to try after one of length ``h`` with that error."""
    return h * at_most(at_least(0.85 * apply("power", error + 1e-10, -0.2), 0.1), 5.0)
