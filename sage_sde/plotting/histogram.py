"""The distribution of an expression at one time, against a density."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sage.structure.element import Element

from ..arguments import flag, real, real_array, whole
from ..symbolic.expressions.functionals import exit_time
from ..symbolic.expressions.reading import as_expression
from ..symbolic.lowering.to_graph import values_at
from ..symbolic.tree import Expr, name_of, replace, same, symbols
from .figure import Figure
from .labels import label, share
from .primitives import HUGE, Band, Curves, extent, note
from .samples import Paths, bulk, warn_of_lattice

_DENSITY_POINTS = 400

#: Up to so many whole numbers get a bar each.
_FEW_VALUES = 40


def plot_histogram(
    solution: Paths,
    exprs: Sequence[Expr],
    density: Any,
    time: Any,
    bins: Any,
    survivors_only: Any,
    options: Mapping[str, Any],
) -> Any:
    """Return bars whose areas are shares of the paths, and the curve of ``density``."""
    if len(exprs) != 1:
        raise ValueError(f"a histogram takes one expression, but has {len(exprs)}; write plot_histogram({exprs[0]})")
    expr, figure, column = exprs[0], Figure(options), _column(solution, time)
    values, total = _sample(solution, expr, column, flag(survivors_only, "survivors_only"), figure)
    warn_of_lattice(solution, "histogram")
    edges = _edges(values, bins, figure.options)
    heights = np.histogram(values[np.isfinite(values)], edges)[0] / (max(total, 1) * np.diff(edges))
    if outside := int((np.isfinite(values) & ((values < edges[0]) | (values > edges[-1]))).sum()):
        figure.add(note(share(outside, len(solution.x), "beyond the bars")))
    when = "until" if same(expr, exit_time) else "at"
    name = f"{total:,} path{'s' * (total != 1)} {when} {label(solution.model.time)} = {solution.t[column]:g}"
    top, alpha = heights.repeat(2), figure.line(alpha=0.5)["alpha"]
    name = next(iter(figure.names), name)
    figure.add(Band(edges.repeat(2)[1:-1], [0 * top, top], name, color=figure.colors[0], alpha=alpha))
    if density is not None:
        points = np.linspace(edges[0], edges[-1], _DENSITY_POINTS)
        curve = Curves(points, _density_at(solution, expr, density, column, points), "density")
        curve.style = figure.line(color="black", linewidth=1.4) | {"alpha": 1}
        curve.view = None, (0.0, min(extent(curve.y)[1], 2 * heights.max()))  # a density may have a pole
        figure.add(curve)
    is_by_value = bins is None and _spacing(values) == 1 and np.all(np.diff(edges) == 1)
    return figure.graphics(label(expr), "probability" if is_by_value else "probability density")


def _column(solution: Paths, time: Any) -> int:
    if time is None:
        return len(solution.t) - 1
    wanted = real(time, "time")
    column = int(np.abs(solution.t - wanted).argmin())
    if abs(solution.t[column] - wanted) > 1e-9 * solution.grid.span:
        raise ValueError(
            f"time is {wanted}, which was not saved; the nearest saved time is {solution.t[column]}. "
            "Take that, or solve with the time in save=[...]"
        )
    return column


def _sample(solution: Paths, expr: Expr, column: int, survivors_only: bool, figure: Figure) -> tuple[np.ndarray, int]:
    """Return the values to count, and the number of paths that make up probability 1."""
    is_alive, total = solution.t[column] < solution.exit_time, len(solution.x)
    if same(expr, exit_time):
        if survivors_only or is_alive.all():
            raise ValueError("exit_time has a histogram only over absorbed paths, and there are none to count")
        if is_alive.any():
            figure.add(note(share(int(is_alive.sum()), total, "not yet absorbed")))
        return solution.exit_time[~is_alive], total
    if survivors_only and not is_alive.any():
        raise ValueError(f"no path survives to the time {solution.t[column]:g}; drop survivors_only, or give a time=")
    is_drawn = is_alive if survivors_only else is_alive | ~_is_on_walls(solution, expr, column)
    is_drawn = is_drawn if is_drawn.any() else ~is_drawn  # with no density beside them, the atoms are the picture
    values = solution.values_at(expr, solution.t[[column]], solution.x[:, [column]])[is_drawn, 0]
    if held := int((is_drawn & ~is_alive).sum()):
        figure.add(note(share(held, total, "absorbed, then held")))
    if len(values) < total:
        figure.add(note(share(total - len(values), total, "absorbed, not drawn")))
    if broken := int((~np.isfinite(values)).sum()):
        figure.add(note(share(broken, total, "not finite, not drawn")))
    return values, len(values) if survivors_only else total


def _is_on_walls(solution: Paths, expr: Expr, column: int) -> np.ndarray:
    """Tell the paths on which every state of ``expr`` lies on a wall: they are an atom, which no density describes."""
    model, result = solution.model, np.ones(len(solution.x), dtype=bool)
    for r in model.states_in(expr):
        levels = values_at([bound for bound in model.domain[r] if not bound.is_infinity()], solution.params)
        walls = np.transpose(np.broadcast_arrays(*levels))
        result &= np.isclose(solution.x[:, column, r, None], walls, rtol=1e-14, atol=0).any(axis=1)
    return result


def _edges(values: np.ndarray, bins: Any, options: Mapping[str, Any]) -> np.ndarray:
    if bins is not None and np.ndim(bins):
        edges = real_array(bins, "bins")
        if edges.ndim != 1 or len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise ValueError("bins must be a number, or a flat list of two or more edges in increasing order")
        return edges
    count = int(np.clip(2.5 * len(values) ** (1 / 3), 5, 100)) if bins is None else whole(bins, "bins")
    is_finite = np.abs(values) < HUGE
    low, high = (extent(values) if is_finite.all() and len(values) else bulk(values, is_broken=True)) or (0.0, 1.0)
    if high - low <= 1e-12 * abs(high):
        half = max(0.5, 1e-6 * abs(high))
        low, high = low - half, high + half
    low, high = real(options.get("xmin", low), "xmin"), real(options.get("xmax", high), "xmax")
    if not low < high:
        raise ValueError(f"the bars would run from {low:g} to {high:g}; give an xmin below xmax")
    if bins is None and (spacing := _spacing(values)):
        # Each bar holds equally many of the possible values, and stands centred on them.
        first = low + (values[is_finite][0] - low) % spacing
        possible = max(1, math.floor((high - first) / spacing) + 1)
        each = math.ceil(possible / max(count, _FEW_VALUES))
        return first + spacing * (each * np.arange(math.ceil(possible / each) + 1) - 0.5)
    return np.linspace(low, high, count + 1)


def _spacing(values: np.ndarray) -> int:
    """Return the greatest common divisor of the gaps between whole numbers; 0 if they are not whole, or all equal."""
    values = values[np.isfinite(values)]
    if not len(values) or np.any(values % 1) or np.abs(values).max() > 2.0**40:
        return 0
    distinct = np.unique(values).astype(np.int64)
    return int(np.gcd.reduce(np.diff(distinct))) if len(distinct) > 2 else len(distinct) - 1


def _density_at(solution: Paths, expr: Expr, density: Any, column: int, points: np.ndarray) -> np.ndarray:
    if hasattr(density, "_marginal"):  # the result of SDE.density
        return np.asarray(density._marginal(expr, solution.t[column], points))
    if callable(density) and not isinstance(density, Element):
        return real_array([density(point) for point in points.tolist()], "the value of density", finite=False)
    formula, model = as_expression(density, "density"), solution.model
    formula = replace(formula, lambda node, _: 0 if name_of(node) == "dirac_delta" else None)  # an atom has no curve
    shared = {name: value for name, value in solution.params.items() if not np.ndim(value)}
    known: dict[str, Any] = {**shared, str(model.time): solution.t[column]}
    if same(expr, exit_time):  # a density of exit times is naturally written in the time
        del known[str(model.time)]
    free = [name for name in symbols(formula) if name not in known]
    if len(free) > 1:
        raise ValueError(
            f"density has the variables {', '.join(free)}, but may have only one besides the time and the "
            "parameters; substitute numbers for the others, or integrate them out"
        )
    if free and free[0] in model.index and free[0] != str(expr):
        raise ValueError(
            f"density is written in the state {free[0]}, but the histogram is of {expr}; "
            f"give the density of {expr}, in a variable that is not a state"
        )
    return np.broadcast_to(values_at([formula], known | dict.fromkeys(free, points))[0], points.shape)
