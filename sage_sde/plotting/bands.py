"""A central line in nested bands, which fan charts and statistics share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .primitives import Band, Curves, Shape


def quantile_shapes(
    t: np.ndarray, probabilities: Sequence[float], rows: np.ndarray, color: object, *, named: bool
) -> list[Shape]:
    """Return a band for each pair of quantiles, from the outside in, and a dashed line for one left over."""
    order = np.argsort(probabilities)
    pairs = len(order) // 2
    shapes: list[Shape] = []
    for depth, (low, high) in enumerate(zip(order[:pairs], order[::-1])):
        name = f"{_percent(probabilities[low])} to {_percent(probabilities[high])}"
        # Inner bands are stronger in themselves, so that the legend tells them apart too.
        alpha = 0.2 + 0.15 * depth / max(1, pairs - 1)
        shapes.append(Band(t, rows[[low, high]], name if named else None, color=color, alpha=alpha, zorder=2))
    if len(order) % 2:
        p = probabilities[order[pairs]]
        name = "median" if p == 0.5 else _percent(p)
        shapes.append(Curves(t, rows[order[pairs]], name if named else None, color=color, linewidth=1, linestyle="--"))
    return shapes


def centre_name(name: str | None, what: str) -> str:
    """Return the legend's entry for the central line of the expression ``name``."""
    return f"{name}, {what}" if name else what


def _percent(probability: float) -> str:
    return f"{100 * probability:g}%"
