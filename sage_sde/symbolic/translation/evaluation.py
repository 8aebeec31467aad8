"""The values of an expression at states that are already known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...codegen.numpy_source import evaluate
from ..equations.model import Model
from ..tree import Expr
from .programs import observables

#: Values of an expression computed at once; each subexpression takes an array of this size.
_BLOCK = 2**16


def values_along(model: Model, params: Mapping[str, Any], expr: Expr, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """
    Return a new array of ``expr`` at the states ``x``; ``t`` has one row for all paths, or one for each.

    A parameter may have a value for each path, and ``x`` may hold only the first paths.
    """
    if expr.is_symbol() and str(expr) in model.index:
        return x[:, :, model.index[str(expr)]].copy()
    translated = observables(model, [expr], along_paths=False)
    unknown = [name for name in translated.parameters if name not in params]
    if unknown:
        raise ValueError(
            f"{', '.join(unknown)} is not a state, the time or a parameter of the model; substitute a number"
        )
    given = [np.asarray(params[name], float) for name in translated.parameters]
    values, size = np.empty(x.shape[:2]), max(1, _BLOCK // x.shape[1])
    with np.errstate(all="ignore"):
        for start in range(0, len(values), size):
            rows = slice(start, start + size)
            p = [value[: len(x)][rows, None] if value.ndim else value[()] for value in given]
            times = t if t.ndim == 1 else t[rows]
            values[rows] = evaluate(translated.program, t=[times], x=np.moveaxis(x[rows], 2, 0), p=p)[0]
    return values
