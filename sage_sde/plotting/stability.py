"""A method's region of mean-square stability, beside that of the equation itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..schemes.regions import p, q, s
from .figure import Figure
from .labels import plain
from .primitives import Band, Curves

_POINTS = 600

#: For each plane: the labels of the axes, and their ranges.
_PLANES = {
    "noise": (("$ah$", "$b^2h$"), (-6.0, 2.0), (0.0, 6.0)),
    "complex": ((r"$\mathrm{Re}\,ah$", r"$\mathrm{Im}\,ah$"), (-6.0, 4.0), (-4.0, 4.0)),
}


def plot_region(name: str, region: Any, plane: str, options: Mapping[str, Any]) -> Any:
    """Shade where the inequality holds. Left of the dashed line, the true solution decays."""
    figure, (labels, *ranges) = Figure(options), _PLANES[plane]
    x, y = (
        np.linspace(
            float(figure.options.get(f"{axis}min", low)), float(figure.options.get(f"{axis}max", high)), _POINTS
        )
        for axis, (low, high) in zip("xy", ranges)
    )
    growth = sympy.lambdify([p, q if plane == "noise" else s], region.lhs, "numpy")
    with np.errstate(all="ignore"):
        is_stable = np.broadcast_to(growth(x[:, None], y) < 1, (_POINTS, _POINTS))
    label = figure.names[0] if figure.names else plain(name)
    for n, (low, high) in enumerate(_stretches(is_stable, y)):
        shade = {"color": figure.colors[0], "alpha": figure.line(alpha=0.35)["alpha"]}
        figure.add(Band(x, np.array([low, high]), None if n else label, **shade))
    edge = Curves(-y / 2 * (plane == "noise"), y, color="black", linestyle="dashed", linewidth=1.0)
    edge.view = (x[0], x[-1]), (y[0], y[-1])
    figure.add(edge)
    return figure.graphics(*labels)


def _stretches(is_stable: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the ends of the first stable stretch in each column, of the second, and so on; NaN where there is none."""
    begins = is_stable & ~np.pad(is_stable, ((0, 0), (1, 0)))[:, :-1]
    numbers = np.cumsum(begins, axis=1) * is_stable
    heights = (np.where(numbers == n + 1, y, np.nan) for n in range(numbers.max()))
    return [(np.fmin.reduce(own, axis=1), np.fmax.reduce(own, axis=1)) for own in heights]
