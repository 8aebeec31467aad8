"""An autocorrelation or a spectrum within its band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..symbolic.tree import Expr
from .figure import Figure
from .labels import label
from .picture import logarithmic_axes
from .primitives import Band, Curves


def plot_estimate(expr: Expr, rows: np.ndarray, argument: str, name: str, options: Mapping[str, Any]) -> Any:
    """Return the second of the ``rows`` against the first, between the other two."""
    figure = Figure(options)
    is_shown = rows[0] > 0 if 0 in logarithmic_axes(options.get("scale")) else np.full(rows.shape[1], True)
    if options.get("xmax") is not None:  # the vertical axis then fits what is seen
        is_shown[1:] &= rows[0, :-1] < float(options["xmax"])
    x, value, low, high = rows[:, is_shown]
    color, entry = figure.colors[0], next(iter(figure.names), "from paths")
    band = Band(x, [low, high], "95% band", color=color, alpha=0.25)
    if 1 in logarithmic_axes(options.get("scale")):  # a low end near zero would flatten the curve
        band.view = None, (value[value > 0].min(initial=np.inf) / 2, high.max())
    figure.add(band, Curves(x, value, entry, **figure.line(color=color, linewidth=1.4)))
    return figure.graphics(argument, f"{name} of {label(expr)}")
