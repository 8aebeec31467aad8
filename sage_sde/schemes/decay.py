"""Averages of an exponential decay over a step, without cancellation where the rate is small or zero."""

from __future__ import annotations

from ..codegen.arithmetic import polynomial, ratio, where
from ..codegen.graph import Value, apply

#: Below this, a series is exact to rounding; above it, the formula loses under two digits.
_SMALL = 0.03


def decay(z: Value) -> Value:
    """Return exp(-z)."""
    return apply("exp", -z)


def mean_decay(z: Value) -> Value:
    """Return (1 - exp(-z))/z."""
    series = polynomial([1.0, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720, 1 / 5040, -1 / 40320], z)
    return where(abs(z) < _SMALL, series, ratio(1.0 - decay(z), z))


def forgotten(z: Value) -> Value:
    """Return (1 - tanh(z/2)/(z/2))/z. Times z, it is the share of a step's noise that its two ends do not tell."""
    series = z * polynomial([1 / 12, -1 / 120, 17 / 20160, -31 / 362880], z * z)
    return where(abs(z) < _SMALL, series, ratio(1.0 - 2.0 * mean_decay(z) / (1.0 + decay(z)), z))
