"""What single readings say of the states, with no filter: where they lie, and whether they can be there at all."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ..symbolic.lowering.to_graph import values_at
from ..symbolic.randomness.families import Choice
from ..symbolic.randomness.variables import as_random, is_random
from ..symbolic.tree import Expr
from .formulas import Unsuited, has_laws, holds, mean_of, reading, undone
from .gaussian_design import normal_scale
from .question import Question


def evaluated(question: Question, expr: Expr, **more: np.ndarray) -> np.ndarray:
    """Return an expression at each row."""
    t = question.data.readings.t
    return np.broadcast_to(values_at([expr], {**question.values, str(question.model.time): t, **more})[0], t.shape)


def as_state(question: Question, column: int) -> tuple[int, np.ndarray] | None:
    """Return the one state that a column reads, and the values of it for which each reading is the expected one."""
    model, expr = question.model, question.observed[column]
    with suppress(Unsuited):
        scaled = normal_scale(model, expr)
        found = undone(mean_of(scaled.inner), scaled.value, holds(model.index), lambda part: part.is_symbol())
        if found.inner.is_symbol() and str(found.inner) in model.index:
            values = {str(reading()): question.data.readings.values[:, column]}
            return model.index[str(found.inner)], evaluated(question, found.value, **values)
    return None


def typical_states(question: Question) -> np.ndarray:
    """Return a point of the domain that lies among the readings, as far as they tell."""
    model = question.model
    point = np.ones(len(model.state))
    for r, values in filter(None, (as_state(question, k) for k in range(len(question.observed)))):
        if len(values := np.sort(values[np.isfinite(values)])):
            point[r] = values[len(values) // 2] or values[-1] or 1.0
    for r, (low, high) in enumerate(limits_of(question)):
        if not low < point[r] < high:
            point[r] = (low + high) / 2 if math.isfinite(high - low) else low + 1 if low > -math.inf else high - 1
    return np.ceil(point) if model.exact_reactions else point


def limits_of(question: Question) -> list[list[float]]:
    """Return the ends of the domain of each state."""
    return [
        [float(end if end.is_infinity() else values_at([end], question.values)[0]) for end in ends]
        for ends in question.model.domain
    ]


def out_of_range(question: Question) -> tuple[int, str] | None:
    """Return a row with a reading that no value of the parameters makes possible, and the reason."""
    model, is_free = question.model, holds(question.free)
    has_walls = any(not end.is_infinity() for ends in model.domain for end in ends)
    for k, (expr, y) in enumerate(zip(question.observed, question.data.readings.values.T)):
        if is_random(expr) and (law := as_random(expr).law).is_discrete and not isinstance(law, Choice):
            for row in np.flatnonzero((y < 0) | (y % 1 > 0))[:1]:
                return int(row), f"laws.{law.name} gives only whole numbers from 0"
        is_walled = has_walls and any(not end.is_infinity() for r in model.states_in(expr) for end in model.domain[r])
        if is_walled and not (has_laws(expr) or is_free(expr)) and (found := as_state(question, k)):
            (r, x), (low, high) = found, limits_of(question)[found[0]]
            for row in () if any(map(is_free, model.domain[r])) else np.flatnonzero((x < low) | (x > high))[:1]:
                return int(row), f"the model keeps {model.state[r]} from {low:g} to {high:g}"
    return _without_real_noise(question)


def _without_real_noise(question: Question) -> tuple[int, str] | None:
    """Find the odd reading of a lone state at which its noise is the root of a negative number."""
    model, y = question.model, question.data.readings.values[:, 0]
    if len(model.state) > 1 or has_laws(question.observed[0]):
        return None
    roots = [entry for entry in model.diffusion.given.values() if model.states_in(entry)]
    if roots and (found := as_state(question, 0)):
        is_unreal = np.isnan(sum(evaluated(question, own, **{str(model.state[0]): found[1]}) for own in roots))
        if 0 < np.mean(is_unreal := is_unreal & ~np.isnan(y)) < 0.5:
            return int(is_unreal.argmax()), "the model's noise is not real there"
    return None
