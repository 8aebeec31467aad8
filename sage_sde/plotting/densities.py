"""A density over time, as curves, a heat map or an animation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import colormaps
from sage.plot.animate import Animation

from ..arguments import choice, real
from ..symbolic.tree import Expr
from .figure import Figure
from .labels import label
from .picture import logarithmic_axes
from .primitives import Curves, Shape

_KINDS = ("curves", "heatmap", "animation")
_CURVE_POINTS, _MAP_POINTS, _FRAMES = 600, 160, 25

#: The share of each tail that a picture leaves out.
_TAIL = 5e-4


class Law(Protocol):
    """What the pictures ask of a density."""

    t: np.ndarray

    @property
    def _variables(self) -> tuple[Expr, ...]: ...
    def __call__(self, t: Any, *x: Any) -> Any: ...
    def _survival(self, t: float) -> float: ...
    def _quantiles(self, t: float, k: int, probabilities: Sequence[float]) -> np.ndarray: ...
    def _marginal(self, expr: Expr, t: float, points: np.ndarray) -> np.ndarray: ...


class HeatMap(Shape):
    """Colours for the ``values`` at the points of a grid, with a bar that explains them."""

    _stored = (*Shape._stored, "values")  # type: ignore[assignment]

    def __init__(self, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> None:
        super().__init__(x[:, None], y, **style)
        self.values = values

    def _render_on_subplot(self, subplot: Any) -> None:
        colours = subplot.pcolormesh(self.x, self.y, self.values, shading="gouraud", rasterized=True, **self.style)
        is_cut = self.values.max() > self.style["vmax"]
        beside = subplot.inset_axes((1.03, 0, 0.035, 1))  # axes of the figure's own would be taken for the plot
        bar = subplot.figure.colorbar(colours, cax=beside, extend="max" if is_cut else "neither")
        bar.set_label("probability density")


def plot_density(law: Law, times: list[float] | None, kind: Any, options: Mapping[str, Any]) -> Any:
    """Return the picture of this ``kind``."""
    is_plane, later = len(law._variables) == 3, law.t[1:].tolist()
    kind = _KINDS[is_plane] if kind is None else choice(kind, "kind", _KINDS)
    if times is not None and (not times or min(times) <= law.t[0]):
        raise ValueError(f"times must hold one or more times after the start, {law.t[0]:g}")
    options = dict(options)
    cmap = options.pop("cmap", "Blues") if kind == "heatmap" or (is_plane and kind == "animation") else None
    if kind == "animation":
        times = times or later[:: -max(len(later) // _FRAMES, 1)][::-1]
        return Animation(_maps(law, times, cmap, options) if is_plane else _frames(law, times, options))
    if kind == "curves":
        if is_plane:
            raise ValueError("two states have no curves; take kind='heatmap', or pass the density to plot_histogram")
        return _curves(law, times or [later[len(later) // n - 1] for n in (25, 10, 5, 2, 1)], options)
    if not is_plane:
        return _history(law, times or later, cmap, options)
    if times and len(times) > 1:
        raise ValueError("a heat map of two states shows one time; for several, take kind='animation'")
    return _maps(law, times or later[-1:], cmap, options)[0]


def _points(law: Law, times: Sequence[float], k: int, count: int, axis: int, options: Mapping[str, Any]) -> np.ndarray:
    """Return values of a state that cover its law at some times, on the horizontal or the vertical ``axis``."""
    marks = np.array([law._quantiles(t, k, [_TAIL, 0.05, 0.95, 1 - _TAIL]) for t in times])
    (low, first), (last, high) = marks[:, :2].min(axis=0), marks[:, 2:].max(axis=0)
    is_logarithmic = axis in logarithmic_axes(options.get("scale"))
    if not is_logarithmic:  # a heavy tail would leave no room for the rest
        low, high = max(low, first - (last - first)), min(high, last + (last - first))
    names = [f"{'xy'[axis]}{end}" for end in ("min", "max")]
    low, high = (real(options.get(name, value), name) for name, value in zip(names, (low, high)))
    if is_logarithmic and low <= 0:
        raise ValueError(f"a logarithmic axis needs a positive {names[0]}")
    return (np.geomspace if is_logarithmic else np.linspace)(low, high, count)


def _top(values: np.ndarray) -> float:
    """Return the greatest value to show. A pole at a wall, which only the end of a curve has, is cut off."""
    finite = np.where(np.isfinite(values), values, 0.0)
    margin = values.shape[-1] // 100 + 1
    return float(min(finite.max(), 1.5 * finite[..., margin:-margin].max())) or 1.0


def _moment(law: Law, t: float) -> str:
    absorbed = 1 - law._survival(t)
    return f"{label(law._variables[0])} = {t:.4g}" + (f", {100 * absorbed:.3g}% absorbed" if absorbed > 5e-4 else "")


def _curves(law: Law, times: list[float], options: Mapping[str, Any], shared: Any = None) -> Any:
    if len(times) > 1 and "color" not in options:
        options = {**options, "color": [colormaps["viridis"](each)[:3] for each in np.linspace(0.85, 0, len(times))]}
    figure = Figure(options, len(times))
    x, top = shared or (_points(law, times, 0, _CURVE_POINTS, 0, options), None)
    for n, t in enumerate(times):
        own = np.union1d(x, np.clip(_points(law, [t], 0, _CURVE_POINTS // 3, 0, options), x[0], x[-1]))
        name = figure.names[n] if figure.names else _moment(law, t)
        curve = Curves(own, law(t, own), name, **figure.line(color=figure.colors[n], linewidth=1.6))
        curve.view = None, (0.0, top or _top(curve.y))
        figure.add(curve)
    return figure.graphics(label(law._variables[1]), "probability density")


def _frames(law: Law, times: list[float], options: Mapping[str, Any]) -> list[Any]:
    x = _points(law, times, 0, _CURVE_POINTS, 0, options)
    top = _top(np.array([law(t, x) for t in times]))
    return [_curves(law, [t], options, (x, top)) for t in times]


def _history(law: Law, times: list[float], cmap: Any, options: Mapping[str, Any]) -> Any:
    if len(times) < 2:
        raise ValueError("a heat map of one state needs two or more times; leave them out, or take kind='curves'")
    figure, x = Figure(options), _points(law, times, 0, 2 * _MAP_POINTS, 1, options)
    values = np.array([law(t, x) for t in times])
    top = min(_top(values), 1.5 * _top(values[len(times) // 5 :]))  # the peak at the start would pale all else
    figure.add(HeatMap(np.array(times), x, values, cmap=cmap, vmin=0.0, vmax=top))
    return figure.graphics(*map(label, law._variables), axes_pad=0)


def _maps(law: Law, times: list[float], cmap: Any, options: Mapping[str, Any]) -> list[Any]:
    x, y = (_points(law, times, k, _MAP_POINTS, k, options) for k in (0, 1))
    pictures = []
    for t in times:
        figure, values = Figure(options), law(t, x[:, None], y)
        values = np.where(np.isfinite(values), values, 0.0)
        figure.add(HeatMap(x, y, values, cmap=cmap, vmin=0.0, vmax=_top(values[2:-2])))
        pictures.append(
            figure.graphics(*map(label, law._variables[1:]), axes_pad=0, figsize=(5.2, 4.4), title=_moment(law, t))
        )
    return pictures
