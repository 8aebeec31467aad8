"""Where an expression along saved paths jumps only because a periodic state wraps around."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..equations.model import Model
from ..tree import Expr
from .evaluation import values_along


def crossings(model: Model, params: Mapping[str, Any], expr: Expr, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Tell, for each path and step between saved times, whether it crosses a seam at which ``expr`` is not periodic."""
    found = np.zeros((len(x), x.shape[1] - 1), bool)
    for r, low, high in model.periods:
        if r in model.states_in(expr):
            period = values_along(model, params, high - low, t[..., :1], x[:, :1])
            turns, unwrapped = np.round(np.diff(x[:, :, r]) / period), x.copy()
            unwrapped[:, 1:, r] -= turns * period
            values, continued = (values_along(model, params, expr, t, states) for states in (x, unwrapped))
            size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
            with np.errstate(invalid="ignore"):
                found |= (np.abs(turns) > 0) & ~(np.abs(values - continued)[:, 1:] <= 1e-9 * size)
    return found
