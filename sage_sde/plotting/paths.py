"""Sample paths against time, and against each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import flag, whole
from ..symbolic.tree import Expr
from .figure import PALETTE, Figure
from .labels import label, share
from .primitives import Curves, Marks, note
from .samples import Paths, counted, mean_over_paths, traces

#: More paths add only ink and waiting.
_DEFAULT_PATHS = 1000

_ABSORBED = {"marker": "o", "markersize": 3, "markeredgewidth": 0, "color": "black"}
_BROKEN = {"marker": "x", "markersize": 5, "color": "#cc0000"}


def plot_paths(solution: Paths, exprs: Sequence[Expr], paths: Any, panels: Any, options: Mapping[str, Any]) -> Any:
    """Return each expression against time, in a colour of its own."""
    figure = Figure(options, len(exprs))
    count = _count(solution, paths, figure)
    drawn = [traces(solution, expr, count) for expr in exprs]
    curves = []
    for trace, color, name in zip(drawn, figure.colors, figure.legend_names(exprs)):
        times, values = _with_gaps(trace.wraps, trace.times, trace.values)
        curves.append(Curves(times, values, name, **figure.line(color=color, **faintness(count))))
        curves[-1].view = (float(trace.times.min()), float(solution.t[-1])), trace.view
        figure.add(curves[-1], of=len(curves) - 1)
    _mark_ends(
        figure,
        curves,
        [(trace.times, trace.values) for trace in drawn],
        drawn[0].is_absorbed,
        [trace.is_broken for trace in drawn],
    )
    return figure.against_time(solution.model.time, exprs, panels)


def plot_phase(
    solution: Paths, exprs: Sequence[Expr], paths: Any, mean: Any, survivors_only: Any, options: Mapping[str, Any]
) -> Any:
    """Return the second expression against the first, for each path or for their means."""
    if len(exprs) != 2:
        raise ValueError(
            f"a phase portrait takes two expressions, but has {len(exprs)}; name them, as in plot_phase([x, y])"
        )
    figure, survivors_only = Figure(options), flag(survivors_only, "survivors_only")
    name, color = next(iter(figure.names), None), figure.colors[0]
    if flag(mean, "mean"):
        if paths is not None:
            raise ValueError("paths does not go with mean=True: the mean is over all paths")
        x, y = map(
            mean_over_paths, counted(solution, figure, [solution.values(expr) for expr in exprs], survivors_only)
        )
        curves = Curves([x], [y], name or "mean", **figure.line(color=color, linewidth=1.5))
        figure.add(curves)
    elif survivors_only:
        raise ValueError("survivors_only goes with mean=True: a single path always ends where it is absorbed")
    else:
        count = _count(solution, paths, figure)
        first, second = (traces(solution, expr, count) for expr in exprs)
        x, y = _with_gaps(first.wraps | second.wraps, first.values, second.values)
        curves = Curves(x, y, name, **figure.line(color=color, **faintness(count)))
        curves.view = first.view, second.view
        figure.add(curves)
        _mark_ends(
            figure, [curves], [(first.values, second.values)], first.is_absorbed, [first.is_broken | second.is_broken]
        )
    if len(solution.t) > 1:
        start = Marks(curves.x[:, 0], curves.y[:, 0], f"at {label(solution.model.time)} = {solution.t[0]:g}")
        start.style, start.view = {"marker": "o", "markersize": 5, "color": PALETTE[1]}, curves.view
        figure.add(start)
    return figure.graphics(*map(label, exprs), figsize=(5.4, 4.4))


def faintness(count: int) -> dict[str, Any]:
    """Return a style in which ``count`` curves show their density, not a solid patch."""
    return {"alpha": float(np.clip(3.5 / count**0.5, 0.1, 1)), "linewidth": max(0.5, 1.2 / count**0.2)}


def _with_gaps(wraps: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Break the line in each step that ``wraps``. The point before is repeated, lest it be drawn as a lone dot."""
    if not wraps.any():
        return x, y
    columns = np.arange(y.shape[1]) + 2 * np.pad(wraps.cumsum(axis=1), ((0, 0), (1, 0)))
    spread = np.full((2, len(y), columns.max() + 1), np.nan)
    spread[:, np.arange(len(y))[:, None], columns] = np.broadcast_arrays(x, y)
    rows, steps = np.nonzero(wraps)
    spread[:, rows, columns[rows, steps] + 1] = spread[:, rows, columns[rows, steps]]
    return spread[0], spread[1]


def _count(solution: Paths, paths: Any, figure: Figure) -> int:
    total = len(solution.x)
    if paths is None and total > _DEFAULT_PATHS:
        figure.add(note(share(_DEFAULT_PATHS, total, "drawn")))
    return min(total, _DEFAULT_PATHS if paths is None else whole(paths, "paths"))


def _mark_ends(
    figure: Figure,
    curves: Sequence[Curves],
    points: Sequence[Any],
    is_absorbed: np.ndarray,
    broken: Sequence[np.ndarray],
) -> None:
    """Mark the ends of absorbed paths, and where each broken one first breaks. ``points`` are those without gaps."""
    total, is_broken = len(is_absorbed), np.any(broken, axis=0)
    absorbed, not_finite = (
        share(int(is_absorbed.sum()), total, "absorbed"),
        share(int(is_broken.sum()), total, "not finite"),
    )
    if not (is_absorbed.any() or is_broken.any()):
        return
    for k, (drawn, own, rows) in enumerate(zip(curves, points, broken)):
        shape = Curves(*own)
        shape.view = drawn.view
        is_last = k == len(curves) - 1  # its marks follow every curve in the legend, and stand for all marks
        if is_absorbed.any():
            x, y = _last_in_view(shape, is_absorbed[:, None])
            figure.add(Marks(x, y, absorbed if is_last else None, **_ABSORBED), of=k)
        if is_broken.any():
            x, y = _last_in_view(shape, rows[:, None] & np.logical_and.accumulate(~np.isnan(shape.x + shape.y), axis=1))
            figure.add(Marks(x, y, not_finite if is_last else None, **_BROKEN), of=k)


def _last_in_view(curves: Curves, is_allowed: np.ndarray) -> np.ndarray:
    """Return the last allowed and visible point of each curve that has one, as two rows."""
    x, y, box = curves.x, curves.y, curves.get_minmax_data()
    is_seen = is_allowed & (x >= box["xmin"]) & (x <= box["xmax"]) & (y >= box["ymin"]) & (y <= box["ymax"])
    rows = np.flatnonzero(is_seen.any(axis=1))
    last = x.shape[1] - 1 - is_seen[rows, ::-1].argmax(axis=1)
    return np.array([x[rows, last], y[rows, last]])
