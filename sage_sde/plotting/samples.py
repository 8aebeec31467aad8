"""The values of an expression along the paths of a solution, made ready to draw."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..alerts import warn
from ..simulation.ensembles.history import History
from ..simulation.grids.grid import Grid
from ..symbolic.equations.model import Model
from ..symbolic.translation.evaluation import values_along
from ..symbolic.translation.seams import crossings
from ..symbolic.tree import Expr
from .figure import Figure
from .firings import with_firings
from .labels import share
from .primitives import HUGE, Range, extent, note

#: Beside a blow-up, the axes show values within so many typical deviations of the median: on paths that stay
#: finite, some of which are about to blow up too, and on those that do not.
_SOUND_REACH, _BROKEN_REACH = 300, 10


class Paths(NamedTuple):
    """What the plots need of a solution. ``on_lattice`` says that its increments took only three values."""

    model: Model
    params: dict[str, float]
    t: np.ndarray
    x: np.ndarray
    exit_time: np.ndarray
    grid: Grid
    method: str
    on_lattice: bool
    history: History | None = None

    def values(self, expr: Expr) -> np.ndarray:
        """Return ``expr`` on every path at every saved time."""
        return self.values_at(expr, self.t, self.x)

    def values_at(self, expr: Expr, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return ``expr`` at some times and states."""
        return values_along(self.model, self.params, expr, t, x)


class Traces(NamedTuple):
    """
    Paths that end where they are absorbed, with NaN in ``values`` after that.

    ``is_broken`` tells the paths that are not finite before then; if there are any, ``view`` is what to show.
    ``wraps`` tells the steps in which a value jumps because a periodic state wraps around.
    """

    times: np.ndarray
    values: np.ndarray
    is_absorbed: np.ndarray
    is_broken: np.ndarray
    view: Range | None
    wraps: np.ndarray


def alive(solution: Paths) -> np.ndarray:
    """Tell, for each path and saved time, whether the path has not been absorbed."""
    return solution.t < solution.exit_time[:, None]


def warn_of_lattice(solution: Paths, picture: str) -> None:
    """Warn if the paths were driven by increments that take three values."""
    if solution.on_lattice:
        warn(
            f"{solution.method} is a weak method, whose increments take three values: its paths lie on a lattice and "
            f"have the right moments, but not the right {picture}. Solve with a strong method, such as the default"
        )


def traces(solution: Paths, expr: Expr, count: int) -> Traces:
    """Return the first ``count`` paths. The first saved point of a path at rest moves back to its exit time."""
    exit_time = solution.exit_time[:count, None]
    t, x = with_firings(solution.history, solution.grid, solution.t, solution.x[:count])
    times, is_alive = np.minimum(t, exit_time), t < exit_time
    values = solution.values_at(expr, times, x)
    is_broken = (is_alive & ~np.isfinite(values)).any(axis=1)
    values[:, 1:][~is_alive[:, :-1]] = np.nan
    view = bulk(values, is_broken[:, None]) if is_broken.any() else None
    if view:
        view = extent(np.r_[view, values[np.abs(values[:, 0]) < HUGE, 0]])  # every path shows at least its start
        _cut_short(values, is_broken, view)
    wraps = crossings(solution.model, solution.params, expr, times, x)
    return Traces(times, values, ~is_alive[:, -1], is_broken, view, wraps)


def bulk(values: np.ndarray, is_broken: Any) -> Range | None:
    """Return the range worth showing beside a blow-up, which passes 1e100 and would flatten all else."""
    is_finite = np.abs(values) < HUGE
    if not is_finite.any():
        return None
    # The lower median is a value that was taken, even if half of the others are enormous.
    centre = np.quantile(values[is_finite], 0.5, method="lower")
    distance = np.abs(np.where(is_finite, values, np.nan) - centre)
    typical = np.quantile(distance[distance > 0], 0.5, method="lower") if (distance > 0).any() else 0.0
    return extent(values[distance <= np.where(is_broken, _BROKEN_REACH, _SOUND_REACH) * typical])


def _cut_short(values: np.ndarray, is_broken: np.ndarray, view: Range) -> None:
    """End each broken path one point after it last is in view: its later swings would stripe the picture."""
    is_seen = (values >= view[0]) & (values <= view[1])
    returns = np.logical_or.accumulate(is_seen[:, ::-1], axis=1)[:, ::-1]
    values[:, 1:][is_broken[:, None] & ~returns[:, :-1]] = np.nan


def counted(solution: Paths, figure: Figure, values: list[np.ndarray], survivors_only: bool) -> list[np.ndarray]:
    """Return ``values`` with NaN where a path does not count in a summary, and say so in the legend."""
    is_alive, total = alive(solution), len(solution.x)
    is_wanted = is_alive if survivors_only else np.ones_like(is_alive)
    is_finite = np.logical_and.reduce([np.isfinite(array) for array in values])
    if absorbed := int((~is_alive[:, -1]).sum()):
        figure.add(note(share(absorbed, total, "absorbed, " + ("then left out" if survivors_only else "then held"))))
    if broken := int((is_wanted & ~is_finite).any(axis=1).sum()):
        figure.add(note(share(broken, total, "left out where not finite")))
    return [np.where(is_wanted & is_finite, array, np.nan) for array in values]


def mean_over_paths(values: np.ndarray) -> np.ndarray:
    """Return the mean of each column without its NaNs; NaN, and no warning, if nothing else is in it."""
    with np.errstate(all="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
