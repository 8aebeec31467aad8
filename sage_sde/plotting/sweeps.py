"""Means against a swept value, with error bars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from sage.symbolic.ring import SR

from ..symbolic.tree import Expr
from .figure import PALETTE, Figure
from .labels import label
from .primitives import Curves, Marks, note

#: A bar reaches this many standard errors to each side.
_REACH = 2


def plot_sweep(
    sweep: Mapping[str, np.ndarray],
    exprs: Sequence[Expr],
    mean: np.ndarray,
    error: np.ndarray,
    against: Any,
    panels: Any,
    options: Mapping[str, Any],
) -> Any:
    """Return a curve for each expression, which the last axis runs over, and each combination of the other keys."""
    key = next(iter(sweep)) if against is None else str(against)
    if key not in sweep:
        raise ValueError(f"against is {against}, but must be one of the swept keys, {', '.join(sweep)}")
    order, others = sweep[key].argsort(), {name: values for name, values in sweep.items() if name != key}
    mean, error = (
        np.moveaxis(array, list(sweep).index(key), -1)[..., order].reshape(-1, len(exprs), len(order))
        for array in (mean, error)
    )
    figure = Figure(_with_colors(options, len(mean)) if others else options, len(mean) if others else len(exprs))
    names = figure.names or _curve_names(others) if others else figure.legend_names(exprs)
    for n, k in np.ndindex(mean.shape[:2]):
        color, name = (figure.colors[n], None if k else names[n]) if others else (figure.colors[k], names[k])
        x, y, reach = sweep[key][order], mean[n, k], _REACH * error[n, k]
        figure.add(
            Curves(x, y, name, **figure.line(color=color, linewidth=1.2)),
            Curves(x[:, None], np.transpose([y - reach, y + reach]), color=color, linewidth=1.2),
            Marks([*x, *x], [*(y - reach), *(y + reach)], color=color, marker="_", markersize=6),
            Marks(x, y, color=color, marker="o", markersize=3.5),
            of=k,
        )
    figure.add(note("bars: \N{PLUS-MINUS SIGN} two standard errors"))
    # Where the colours tell the other keys apart, only panels can tell the expressions apart.
    has_range = "ymin" in options or "ymax" in options
    return figure.against_time(SR.symbol(key), exprs, True if others and panels is None and not has_range else panels)


def _with_colors(options: Mapping[str, Any], count: int) -> Mapping[str, Any]:
    """Many curves go through a scale of colours, in the order of their values."""
    if count <= len(PALETTE):
        return options
    return {
        "color": [tuple(rgb) for rgb in colormaps["viridis"](np.linspace(0, 0.9, count))[:, :3].tolist()],
        **options,
    }


def _curve_names(others: Mapping[str, np.ndarray]) -> list[str | None]:
    """Of many curves, a few that are evenly spread get a name."""
    keys, combinations = [label(SR.symbol(name)) for name in others], list(product(*others.values()))
    named = set(np.linspace(0, len(combinations) - 1, len(PALETTE)).round().tolist())
    return [
        ", ".join(f"{key} = {value:g}" for key, value in zip(keys, values)) if n in named else None
        for n, values in enumerate(combinations)
    ]
