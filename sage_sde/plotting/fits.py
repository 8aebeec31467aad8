"""Data with the filtered states and their bands, above the residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..symbolic.tree import Expr
from .figure import Figure
from .labels import label, plain
from .primitives import Band, Curves, Marks, Shape

#: The height in inches of a panel, and of what stands above and below them.
_PANEL, _MARGINS = 1.7, 1.2

#: A standard normal variable lies within so much, 95 times in 100.
_USUAL = 1.96

#: More hidden states than this get no panels.
_MAX_PANELS = 6


class Track(NamedTuple):
    """An expression as the filter knows it, with its band if it has one, and the data that read it, by column."""

    expr: Expr
    centre: np.ndarray
    band: np.ndarray | None
    data: Mapping[str, np.ndarray]


def plot_fit(
    time: Expr,
    t: np.ndarray,
    is_first: np.ndarray,
    tracks: Sequence[Track],
    residuals: Mapping[str, np.ndarray],
    options: Mapping[str, Any],
) -> Any:
    """Return a panel for each track, and one for the residuals. Each column has its colour throughout."""
    tracks = tracks if len(tracks) <= _MAX_PANELS else [track for track in tracks if track.data]
    figure, breaks = Figure(options, len(residuals)), np.flatnonzero(is_first)[1:]
    colors, names = dict(zip(residuals, figure.colors)), dict(zip(residuals, figure.names or map(plain, residuals)))
    dots: dict[str, Any] = {"marker": "o", "markersize": 3.5 if len(t) <= 300 else 1.5, "markeredgewidth": 0}

    def apart(values: np.ndarray) -> np.ndarray:
        return np.insert(values, breaks, np.nan, axis=-1)

    def add(panel: str, *shapes: Shape) -> None:
        for shape in shapes:
            shape.panel = panel
        figure.add(*shapes)

    banded = [track for track in tracks if track.band is not None and np.any(track.band[1] > track.band[0])]
    for track in tracks:
        panel, line = label(track.expr), figure.line(color="0.25", linewidth=1 if len(t) <= 300 else 0.4, zorder=3)
        if track.band is not None and any(track is own for own in banded):
            add(
                panel,
                Band(apart(t), apart(track.band), "95% band" if track is banded[0] else None, color="0.5", alpha=0.3),
            )
        add(panel, Curves(apart(t), apart(track.centre), "filtered" if track is tracks[0] else None, **line))
        add(panel, *(Marks(t, values, names[name], color=colors[name], **dots) for name, values in track.data.items()))
    ends = [t.min(), t.max()]
    add("residuals", Curves([ends] * 2, [[-_USUAL] * 2, [_USUAL] * 2], color="0.5", linewidth=0.7, linestyle="--"))
    add("residuals", *(Marks(t, values, color=colors[name], **dots) for name, values in residuals.items()))
    return figure.graphics(label(time), "", figsize=(6.4, _MARGINS + _PANEL * (len(tracks) + 1)))
