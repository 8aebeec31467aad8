"""The state behind an exact reading that only rises or only falls with it, but has no inverse in closed form."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..codegen.numpy_source import evaluate
from ..symbolic.tree import Expr
from .formulas import Bench, holds, is_kinked
from .question import Question
from .states import limits_of

#: Distances from 1e-30 to 1e30, fifty to each power of ten.
_DISTANCES = np.logspace(-30, 30, 3001)

Inverse = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def inverse_of(question: Question, expr: Expr) -> Inverse | None:
    """Return the function from times and values to the lone state and the log of its slope, if there is one."""
    model = question.model
    if holds([*question.free, str(model.time)])(expr) or is_kinked(model.index, expr):
        return None
    try:
        program = Bench(model, question.names).program([expr, expr.diff(model.state[0])])
    except (NotImplementedError, TypeError, ValueError):
        return None

    def at(x: np.ndarray) -> list[np.ndarray]:
        return [np.broadcast_to(own, x.shape) for own in evaluate(program, x=[x], p=question.p)]

    ((low, high),), is_finite = limits_of(question), np.isfinite
    points = np.concatenate([centre + side * _DISTANCES for centre in (0.0, low, high) for side in (-1, 1)])
    points = np.unique(np.append(points[(low < points) & (points < high)], [low, high]))
    with np.errstate(all="ignore"):
        values, slopes = at(points := points[is_finite(points)])
    points, values, slopes = (own[is_finite(values)] for own in (points, values, slopes))
    sign = np.sign(values[-1] - values[0]) if len(values) else 0.0
    if not sign or (sign * slopes < 0).any() or (sign * np.diff(values) < -1e-12 * abs(values[1:])).any():
        return None
    rising = np.maximum.accumulate(sign * values)

    def inverse(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = rising.searchsorted(sign * y).clip(1, len(points) - 1)
        below, above = points[cell - 1], points[cell]
        for _ in range(52):
            is_short = sign * (at(middle := (below + above) / 2)[0] - y) < 0
            below, above = np.where(is_short, middle, below), np.where(is_short, above, middle)
        x = np.where((rising[0] <= sign * y) & (sign * y <= rising[-1]), above, np.nan)
        return x, -np.log(abs(at(x)[1]))

    return inverse
