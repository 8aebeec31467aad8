"""Check a model at its initial point, where a fault can still be named."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...simulation.stepping.boundaries import gap
from ...simulation.stepping.system import BoundSystem
from ...symbolic.equations.matrix_checks import require_semidefinite
from ...symbolic.equations.model import Model
from ...symbolic.translation.programs import Translation
from ...symbolic.tree import is_gap, subexpressions

_ROWS_AT_ONCE = 4096

#: A start that was computed to lie on a wall, such as 0.7*3, may be off by this share. It is read as on the wall.
_ROUNDING = 2.0**-51


def check_start(model: Model, translation: Translation, p: np.ndarray, t: float, x0: np.ndarray) -> None:
    """Refuse an ``x0`` outside the domain, or one at which the coefficients are not real and finite."""
    bound, time = BoundSystem(translation.system, p), np.float64(t)
    with np.errstate(all="ignore"):
        for start in range(0, len(x0), _ROWS_AT_ONCE):
            x = x0[0] if len(x0) == 1 else x0[start : start + _ROWS_AT_ONCE].T
            _check_domain(model, bound, x)
            x = _moving(bound, x)
            if not x.size:
                continue
            for name, (places, program) in translation.semidefinite.items():
                require_semidefinite(places, evaluate(program, t=[time], x=x, p=p), name, " at the start")
            for k, rate in enumerate(evaluate(translation.rates, t=[time], x=x, p=p)):
                if _on_some_path(rate < 0):
                    raise ValueError(
                        f"the rate of reaction {k}, {model.diffusion.rates[k]}, is negative at the start; "
                        "check x0 and the parameters, or write a reverse reaction"
                    )
            _check_finite(model, t, "drift", range(len(x)), bound.drift(time, x))
            entries = bound.diffusion(time, x)
            _check_finite(model, t, "diffusion", [r for r, _ in entries], list(entries.values()))


def _check_domain(model: Model, bound: BoundSystem, x: np.ndarray) -> None:
    levels = {(wall.state, wall.side): float(level) for wall, level in bound.levels.items()}
    for wall, level in bound.levels.items():
        variable = model.state[wall.state]
        low, high = levels.get((wall.state, -1), -np.inf), levels.get((wall.state, 1), np.inf)
        if not low < high:
            raise ValueError(f"the domain of {variable} is ({low}, {high}) for these parameters, which is empty")
        if _on_some_path((distance := gap(wall, level, x)) < -_ROUNDING * abs(level)):
            value = np.atleast_1d(x[wall.state])[np.argmin(distance)]
            raise ValueError(
                f"x0 has {variable} = {value}, outside the domain ({low}, {high}); start inside it, or widen it"
            )


def _moving(bound: BoundSystem, x: np.ndarray) -> np.ndarray:
    """Return the points that are not on an absorbing wall, where coefficients are never needed."""
    gaps = [gap(wall, level, x) for wall, level in bound.levels.items() if wall.kind == "absorb"]
    return x[..., np.all(np.greater(gaps, 0), axis=0)] if any(_on_some_path(~(each > 0)) for each in gaps) else x


def _on_some_path(holds: Value) -> bool:
    """Most calls have one start for all paths, on which NumPy's own ``any`` is slow."""
    return bool(holds.any() if isinstance(holds, np.ndarray) else holds)


def _check_finite(model: Model, t: float, name: str, rows: Sequence[int], values: Sequence[Value]) -> None:
    for r, value in zip(rows, values):
        if not (math.isfinite(value) if isinstance(value, float) else np.isfinite(value).all()):
            nodes = subexpressions(*([model.drift[r]] if name == "drift" else model.diffusion.expressions()))
            has_gap = any(map(is_gap, nodes))
            raise ValueError(
                f"the {name} of {model.state[r]} is complex or not finite at the start, {model.time} = {t:g}; "
                f"check x0, the first time and the parameters for {'a gap between the pieces of piecewise, ' * has_gap}"
                "a division by zero, or a root or logarithm of a negative number"
            )
