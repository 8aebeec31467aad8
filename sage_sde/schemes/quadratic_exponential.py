"""
Andersen's quadratic-exponential step (2008) of du = (inflow - rate u) dt + size sqrt(u) dW.

It has the exact mean and variance, and never leaves u >= 0. Nothing here divides by the rate or, unless the step is
within reach of the wall, by the size, so both may be zero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..codegen.arithmetic import at_least, at_most, ratio, sqrt, where
from ..codegen.graph import Value, apply
from ..codegen.vector_math import log_normal_range
from .decay import decay, forgotten, mean_decay

#: From this variance on, against the square of the mean, the law has an atom at the wall.
_SWITCH = 1.5

#: A price has a finite mean, whatever the state, while 2 loading size weight stays below 6/5; see ``growth``.
_MAX_TILT = 0.9

#: Keeps quotients and logarithms finite for a path that stays on the wall.
_TINY = 1e-150

#: A square must not be rounded onto a wall that paths never reach.
_ROUNDING = 1e-17


class Root(NamedTuple):
    """The coefficients of a square-root process, whose state lies at the distance u from ``level``."""

    level: Value
    inflow: Value
    rate: Value
    size: Value


class RootStep:
    """
    A step from ``start`` to ``end``, and what other states need of the way between. It takes three ``normals``.

    ``integral`` is that of u over time, and ``average`` its mean.
    ``martingale`` is the integral of sqrt(u) dW, and ``wiener`` that of dW; each
    is its regression on the end, plus independent noise for the rest of its variance, which counts if the rate is high.
    With ``is_monotone`` the end rises with the first normal also beside the wall, which ``wiener`` needs.
    """

    def __init__(self, root: Root, h: Value, start: Value, normals: list[Value], is_monotone: bool) -> None:
        self._root, self._h, self.start, (self._normal, other, self._rest) = root, h, start, normals
        z = root.rate * h
        kept, self._memory = decay(z), h * mean_decay(z)
        self._mean = at_least(kept * start + root.inflow * self._memory, 0.0)
        variance = at_least(self._memory * kept * start + root.inflow * self._memory * self._memory / 2, 0.0)
        if is_monotone:
            exponential = -apply("log", apply("erfc", self._normal / math.sqrt(2)) / 2)
        else:
            exponential = (self._normal * self._normal + other * other) / 2
        self._draw(variance, exponential)
        # These weights are exact for the mean of the integral. They tend to those of the trapezoidal rule.
        self._weight, self._lost = self._memory / (1.0 + kept), at_least(z * forgotten(z), 0.0)
        self._gain = 2.0 / (1.0 + kept)
        self.integral = at_least(self._weight * (start + self.end) + root.inflow * h * h * forgotten(z), 0.0)
        self.average = self.integral * (1 / h)
        self._scatter = sqrt(h) * self._rest * sqrt(self.average)

    def _draw(self, variance: Value, exponential: Value) -> None:
        """Find the end, and the ``innovation``: its excess over the mean, which like ``variance`` is per unit size."""
        size, mean, normal = self._root.size, self._mean, self._normal
        true_variance, square = size * size * variance, mean * mean
        self._is_far = true_variance <= _SWITCH * square
        # Far from the wall, the end is (sqrt(centre) + size sqrt(width) normal)^2. Roots and quotients set the speed.
        self._centre = sqrt(at_least(square - true_variance / 2, 0.0))
        inverse = 1.0 / (mean + where(self._is_far, self._centre, 0.0) + _TINY)
        self._width = variance / 2 * inverse
        excess = 2.0 * sqrt(self._centre * self._width) * normal + size * self._width * (normal * normal - 1.0)
        # Beside it, the end is 0, or else exponential with the mean ``leap``.
        self._leap = (true_variance + square) / 2 * inverse
        near = self._leap * at_least(exponential - log_normal_range(self._leap * inverse + _TINY), 0.0)
        self.end = where(self._is_far, at_least(mean + size * excess, _ROUNDING * mean), near)
        self._innovation = where(self._is_far, excess, (near - mean) * ratio(1.0, size))

    @property
    def martingale(self) -> Value:
        """The integral of sqrt(u) dW."""
        return self._gain * self._innovation + sqrt(self._lost) * self._scatter

    @property
    def wiener(self) -> Value:
        """The increment of W."""
        return sqrt(self._h * (1.0 - self._lost)) * self._normal + sqrt(self._h * self._lost) * self._rest

    @property
    def integral_noise(self) -> Value:
        """What the integral of u differs from ``integral`` by, if the equation of u is to hold with ``martingale``."""
        z = self._root.rate * self._h
        share = where(abs(z) < 1e-8, 1 / math.sqrt(12), ratio(sqrt(self._lost), z))
        return self._root.size * self._h * share * self._scatter

    def flow_ends(self, is_stratonovich: bool = False) -> tuple[Value, Value]:
        """Return u after half a step of its drift, and before the other half. Between the two, only noise acts."""
        _, inflow, rate, size = self._root
        inflow = inflow - size * size / 4 if is_stratonovich else inflow
        first, last = (self._weight * (inflow - rate * u) for u in (self.start, self.end))
        return at_least(self.start + first, 0.0), at_least(self.end - last, 0.0)

    def growth(self, loading: Value) -> Value:
        """
        Return the increment of log S, for dS = loading S sqrt(u) dW, such that S keeps its mean exactly.

        With a positive loading and a long step that mean would be infinite. The loading on the end is then lowered,
        and the independent noise makes up the variance.
        """
        size = self._root.size
        tilt = at_least(2.0 * loading * size * self._weight, _MAX_TILT)
        tied = loading * at_most(_MAX_TILT / tilt, 1.0)
        told = tied * tied * (1.0 - self._lost)
        slope, untold = tied * self._gain - told / 2 * self._weight * size, at_least(loading * loading - told, 0.0)
        free = sqrt(untold) * self._scatter - untold / 2 * self.integral
        return slope * self._innovation - self._cumulant(slope) + free

    def _cumulant(self, slope: Value) -> Value:
        """Return log E exp(slope innovation)."""
        size, is_far = self._root.size, self._is_far
        steep = slope * ratio(1.0, size)
        bend = where(is_far, slope * size * self._width, steep * self._mean)
        inverse = 1.0 / (1.0 - where(is_far, 2.0 * bend, steep * self._leap))
        logarithm = log_normal_range(where(is_far, inverse, 1.0 + bend * inverse))
        return (
            where(is_far, logarithm / 2 + 2.0 * slope * slope * self._width * self._centre * inverse, logarithm) - bend
        )
