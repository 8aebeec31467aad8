"""
The integrals of scale and speed over panels, each taken as the interval from 0 to 1.

On a panel, s is exp(-integral of ``slope``) and m is ``weight``/s. Where s changes moderately, both are polynomials
to rounding. Where it changes by many orders, polynomials u and w with (u/s)' = m and (w s)' = -s are found instead, as
in Levin's method for oscillating integrals. So the number of panels grows only as the logarithm of a barrier's height.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE, _TOLERANCE = 24, 1e-12

#: The most by which the logarithm of a function that is integrated as a polynomial may vary, and the least steep slope.
_MILD, _STEEP = 9.0, 100.0

#: They stop just short of the ends, so that a jump of a coefficient is seen unless it lies on an end.
NODES = (1 - (1 - 1e-11) * np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2

_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, _DEGREE))


def _at(series: np.ndarray, points: np.ndarray) -> np.ndarray:
    return chebyshev.chebvander(2 * points - 1, len(series) - 1) @ series


_RUNNING = _at(chebyshev.chebint(_SERIES, lbnd=-1) / 2, NODES).T
_WHOLE = _at(chebyshev.chebint(_SERIES, lbnd=-1) / 2, np.ones(1))[0]
_DERIVATIVE = _at(2 * chebyshev.chebder(_SERIES), NODES)
_FIRST, _LAST = _at(_SERIES, np.array([0.0, 1.0]))

#: The order of the fields of a ``Segment`` that is turned round.
_TURNED = [0, 2, 1, 4, 3, 6, 5]


def integrate(slope: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """
    Return the logarithms of the fields of a ``Segment`` for each row of values at the ``NODES``.

    Also tell which rows are resolved. A row whose slope is mild has estimates even if it is not.
    """
    logs, is_resolved = np.full((len(slope), 7), np.nan), np.zeros(len(slope), bool)
    top = log_weight.max(axis=1, keepdims=True)
    weight = np.exp(log_weight - top)
    if (mild := np.abs(slope) @ _WHOLE <= _MILD).any():
        logs[mild], is_resolved[mild] = _directly(slope[mild], weight[mild])
    if (rising := slope.min(axis=1) >= _STEEP).any():
        logs[rising], is_resolved[rising] = _by_collocation(slope[rising], weight[rising])
    if (falling := slope.max(axis=1) <= -_STEEP).any():
        turned, is_resolved[falling] = _by_collocation(-slope[falling, ::-1], weight[falling, ::-1])
        logs[falling] = turned[:, _TURNED] * [-1, 1, 1, 1, 1, 1, 1]
    logs[:, 3:] += top
    return logs, is_resolved & (np.ptp(log_weight, axis=1) <= _MILD) & np.isfinite(logs).all(axis=1)


def _is_polynomial(values: np.ndarray, floor: float = 0.0) -> np.ndarray:
    return np.abs(values @ _SERIES[-3:].T).max(axis=1) <= _TOLERANCE * np.maximum(np.abs(values).max(axis=1), floor)


def _directly(slope: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rise, s = slope @ _WHOLE, np.exp(-slope @ _RUNNING)
    m = weight / s
    scale, speed, time, back = (np.log(np.abs(f @ _WHOLE)) for f in (s, m, s * (m @ _RUNNING), m * (s @ _RUNNING)))
    logs = np.column_stack([-rise, scale, scale + rise, speed, speed - rise, time, back])
    return logs, _is_polynomial(slope, floor=1.0) & _is_polynomial(s) & _is_polynomial(m) & _is_polynomial(weight)


def _by_collocation(slope: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope is steep and positive, so that s at the far end is negligible beside s at the near one."""
    steepest = slope.max(axis=1)
    shape, derivative = slope / steepest[:, None], _DERIVATIVE / steepest[:, None, None]
    diagonal = shape[:, :, None] * np.eye(len(NODES))
    u = np.linalg.solve(diagonal + derivative, weight[..., None])[..., 0]
    w = np.linalg.solve(diagonal - derivative, np.ones_like(weight)[..., None])[..., 0]
    rise, unit = slope @ _WHOLE, np.log(steepest)
    scale, far_speed = np.log(w @ _FIRST) - unit, np.log(u @ _LAST) - unit
    time = np.log(u @ _WHOLE - (u @ _FIRST) * (w @ _FIRST) / steepest) - unit
    logs = np.column_stack([-rise, scale, scale + rise, far_speed + rise, far_speed, time, scale + far_speed + rise])
    return logs, _is_polynomial(shape) & _is_polynomial(u) & _is_polynomial(w) & (shape.min(axis=1) > np.exp(-_MILD))
