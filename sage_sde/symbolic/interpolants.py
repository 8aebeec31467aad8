"""Functions that are given by a table of values."""

from __future__ import annotations

from typing import Any

import numpy as np
from sage.symbolic.expression import Expression

from ..arguments import real_array
from ..pickling import Stored
from .expressions.reading import as_expression, is_sequence
from .lowering.tabulated import Tabulated
from .table_data import read_table

_DRAWN_POINTS, _MOST_MARKS = 400, 60


def interpolant(points: Any, values: Any = None, kind: Any = "linear", *, name: str | None = None) -> Interpolant:
    r"""
    Return the function through a table of values, for use in Sage expressions. It is constant beyond its ends.

    INPUT:

    - ``points`` -- increasing numbers, or a pair of such lists for a function of two arguments. A pandas Series or
      DataFrame alone gives the points by its labels
    - ``values`` -- the value at each point; for two arguments, a row for each point of the first
    - ``kind`` -- ``'previous'`` holds each value up to the next point, ``'linear'`` (the default) joins them by lines,
      and ``'cubic'`` by a smooth spline; a pair gives each argument its own kind
    - ``name`` -- how the function prints

    EXAMPLES::

        sage: from sage_sde import SDE, interpolant
        sage: S, t = var('S t')
        sage: r = interpolant([0, 1, 2], [0.01, 0.03, 0.04], name='r')
        sage: r(1/2), r(7)  # abs tol 1e-15
        (0.02, 0.04)
        sage: SDE(S, r(t)*S, S/5)
        dS = S*r(t) dt + 1/5*S dW
    """
    return Interpolant(read_table(points, values, kind, name))


class Interpolant(Stored):
    r"""
    A function given by a table, as :func:`~sage_sde.interpolant` returns it.

    Call it on expressions for an expression, on numbers for a number, and on arrays for an array.

    EXAMPLES::

        sage: from sage_sde import interpolant
        sage: f = interpolant([0, 1, 3], [0, 2, 3], name='f'); f
        f: linear interpolant of 3 points from 0 to 3
        sage: f(x^2).diff(x)
        2*x*f'(x^2)
        sage: f([0.5, 2])
        array([1. , 2.5])
    """

    _stored = ("_table",)

    def __init__(self, table: Tabulated) -> None:
        self._table = table

    def __call__(self, *args: Any) -> Any:
        spline = self._table.spline
        if len(args) != len(spline.points):
            wanted = "one argument" if len(spline.points) == 1 else "two arguments"
            raise TypeError(f"the interpolant {self._table.name} takes {wanted}, but got {len(args)}")
        if any(is_sequence(arg) or hasattr(arg, "to_numpy") for arg in args):
            return spline(*np.broadcast_arrays(*(real_array(arg, "an argument", finite=False) for arg in args)))
        value = self._table()(*(as_expression(arg, "an argument") for arg in args))
        return float(value) if not isinstance(value, Expression) or value.is_numeric() else value

    def plot(self, *ranges: Any, **options: Any) -> Any:
        r"""
        Return the graph, or for two arguments a map of contours.

        INPUT:

        - ``ranges`` -- a pair (low, high) for each argument (default: from the first point to the last)
        - ``options`` -- as for Sage's ``line`` or ``contour_plot``

        EXAMPLES::

            sage: from sage_sde import interpolant
            sage: plot(interpolant([0, 1, 3], [0, 2, 3], 'previous'), (-1, 4))
            Graphics object consisting of 2 graphics primitives
        """
        from sage.plot.all import contour_plot, line, point

        spline = self._table.spline
        if ranges and not is_sequence(ranges[0]):
            ranges = (ranges,)
        ends = [(float(each[-2]), float(each[-1])) for each in ranges] or [_ends(knots) for knots in spline.points]
        if len(ends) != len(spline.points):
            raise TypeError("give a range (low, high) for each argument of the interpolant, or none")
        if len(ends) == 2:
            look = {"cmap": "viridis", "colorbar": True, "contours": 12, "aspect_ratio": "automatic"}
            return contour_plot(lambda x, y: float(spline(x, y)), *ends, **look | options)
        low, high, knots = (
            float(options.pop("xmin", ends[0][0])),
            float(options.pop("xmax", ends[0][1])),
            spline.points[0],
        )
        knots = knots[(knots >= low) & (knots <= high)]
        x = np.unique(np.concatenate([np.linspace(low, high, _DRAWN_POINTS), knots, np.nextafter(knots, low)]))
        picture = line(list(zip(x.tolist(), spline(x).tolist())), **options)
        if 0 < len(knots) <= _MOST_MARKS:
            picture += point(list(zip(knots.tolist(), spline(knots).tolist())), color=options.get("color", "blue"))
        return picture

    def __repr__(self) -> str:
        spline = self._table.spline
        kinds, counts = " and ".join(dict.fromkeys(spline.kinds)), " x ".join(f"{len(k):,}" for k in spline.points)
        spans = " and ".join(f"from {knots[0]:g} to {knots[-1]:g}" for knots in spline.points)
        return f"{self._table.name}: {kinds} interpolant of {counts} points {spans}"

    def _latex_(self) -> str:
        return self._table.label(is_latex=True) + rf"\text{{: {repr(self).partition(': ')[2]}}}"

    def _repr_latex_(self) -> str:
        return f"${self._latex_()}$"


def _ends(knots: np.ndarray) -> tuple[float, float]:
    return float(knots[0]), float(knots[-1] if len(knots) > 1 else knots[0] + 1)
