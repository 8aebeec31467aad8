"""Read the options of a plot, and gather shapes into a Sage ``Graphics``."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

from matplotlib.colors import to_rgb
from sage.plot.colors import to_mpl_color
from sage.plot.graphics import Graphics
from sage.plot.misc import get_matplotlib_linestyle

from ..arguments import positive, real
from .primitives import Marks, Shape

#: Colours that stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555")

_STYLE = ("color", "alpha", "thickness", "linestyle", "legend_label")
_LOOK = {"frame": True, "axes": False, "axes_labels_size": 1.2, "figsize": (6.4, 4.0)}
_LEGEND = {
    "handlelength": 1.6, "labelspacing": 0.3, "borderpad": 0.4, "font_size": "small", "font_weight": "normal",
    "shadow": False, "numpoints": 1, "markerscale": 1.0,
}  # fmt: skip
_LOGARITHMIC_AXES = {"semilogx": (0,), "semilogy": (1,), "loglog": (0, 1)}


class Figure:
    """A plot of ``count`` expressions in the making. Options are checked here: Sage would wait until it draws."""

    def __init__(self, options: Mapping[str, Any], count: int = 1) -> None:
        _require_known(options)
        self.options = {key: value for key, value in options.items() if value is not None}
        colors = self._for_each("color", count) or [PALETTE[k % len(PALETTE)] for k in range(count)]
        self.colors = [_color(color) for color in colors]
        self.names = [str(name) for name in self._for_each("legend_label", count)]
        self._line = _line_style(self.options)
        self._shapes: list[Shape] = []

    def _for_each(self, key: str, count: int) -> list[Any]:
        if key not in self.options:
            return []
        value = self.options[key]
        is_rgb = key == "color" and isinstance(value, (list, tuple)) and all(hasattr(v, "real") for v in value)
        if is_rgb or not isinstance(value, (list, tuple)):
            return [value] * count
        if len(value) != count:
            raise ValueError(f"{key} has {len(value)} entries, but the plot has {count}; give one, or one for each")
        return list(value)

    def line(self, **defaults: Any) -> dict[str, Any]:
        """Return matplotlib's style for the main lines: ``defaults``, unless the user chose otherwise."""
        return defaults | self._line

    def add(self, *shapes: Shape) -> None:
        """Draw ``shapes`` over the earlier ones."""
        self._shapes += shapes

    def graphics(self, horizontal: str, vertical: str, **defaults: Any) -> Graphics:
        """Return the plot with these labels on its axes; ``defaults`` are options of ``show``."""
        shown = _LOOK | {"axes_labels": [horizontal, vertical]} | defaults
        shown |= {key: value for key, value in self.options.items() if key in Graphics.SHOW_OPTIONS}
        graphics = Graphics()
        # Notes hold no points, and close the legend.
        for shape in sorted(self._visible_shapes(shown.get("scale")), key=lambda shape: not shape.x.size):
            graphics.add_primitive(shape)
        # Sage pairs this list with the entries of the legend, those of plots added later too.
        graphics._legend_colors = [None for shape in self._shapes if shape.label]
        graphics.legend(bool(graphics._legend_colors))
        legend = {key: self.options.get(f"legend_{key}") for key in Graphics.LEGEND_OPTIONS}
        graphics.set_legend_options(**_LEGEND | {key: value for key, value in legend.items() if value is not None})
        graphics._set_extra_kwds(shown)
        return graphics

    def _visible_shapes(self, scale: Any) -> list[Shape]:
        name = scale[0] if isinstance(scale, (list, tuple)) else scale
        for axis in _LOGARITHMIC_AXES.get(name, ()):
            for shape in self._shapes:
                shape.keep_positive(axis)
        boxes = [shape.get_minmax_data() for shape in self._shapes]
        if all(any(box[f"{axis}min"] <= box[f"{axis}max"] for box in boxes) for axis in "xy"):
            return self._shapes
        # With nothing finite to draw, the legend still says why, but the axes need some range.
        return [*self._shapes, Marks([1, 10], [1, 10])]


def _require_known(options: Mapping[str, Any]) -> None:
    known = [*_STYLE, *Graphics.SHOW_OPTIONS, *(f"legend_{key}" for key in Graphics.LEGEND_OPTIONS)]
    for key in options.keys() - known:
        close = difflib.get_close_matches(key, known, n=1)
        raise TypeError(
            f"this plot has no option {key!r}; {f'did you mean {close[0]}? ' if close else ''}"
            f"It takes {', '.join(_STYLE)} and the options of show()"
        )


def _color(value: Any) -> tuple[float, ...]:
    for convert in (to_mpl_color, to_rgb):
        try:
            return tuple(convert(value))
        except (ValueError, TypeError, KeyError):
            continue
    raise ValueError(f"color must be a name such as 'red', '#rrggbb' or a triple (r, g, b); got {value!r}")


def _line_style(options: Mapping[str, Any]) -> dict[str, Any]:
    style: dict[str, Any] = {}
    if "alpha" in options:
        style["alpha"] = real(options["alpha"], "alpha")
        if not 0 <= style["alpha"] <= 1:
            raise ValueError(f"alpha must be from 0 to 1, but is {options['alpha']}")
    if "thickness" in options:
        style["linewidth"] = positive(options["thickness"], "thickness")
    if "linestyle" in options:
        style["linestyle"] = get_matplotlib_linestyle(options["linestyle"], return_type="long")
    return style
