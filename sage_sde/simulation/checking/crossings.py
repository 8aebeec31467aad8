"""
The bias of QE at a barrier or an extreme.

QE is right at the ends of long steps, which invites them. Between the ends, a path is watched as if its volatility
stood still. That error falls so slowly that halving the step shows little of it, and it is small against a price,
though not against the spread of prices.
"""

from __future__ import annotations

import math

import numpy as np

from ...schemes.square_roots import SquareRoots
from ..engines.run import Run
from ..stepping.boundaries import gap
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from .course import Stretch
from .pilots import Pilots, proved

#: The move of a mean, against the mean deviation, that is too large; and the bias that an advised step leaves.
_TOO_FAR, _NEAR_ENOUGH = 0.02, 0.01

#: The parts into which pilots cut the step, and the order at which the error falls.
_PARTS, _ORDER = 8, 0.7

#: A factor is unsteady if a step's noise exceeds this share of it, at this share of the states.
_UNSTEADY, _OFTEN = 0.5, 0.2

#: Fewer paths could prove only what the other tests find, and have a sampling error that hides the rest.
_LEAST_PATHS, _MOST_PATHS = 2**11, 2**16

#: Pilots are not run if these limits leave them fewer than so many paths, which could prove no error of such steps.
_MOST_PATH_STEPS, _MOST_NOMINAL_SECONDS, _TELLING_PATHS = 10**7, 3.0, 2**13


def missed_crossings(run: Run, states: np.ndarray) -> tuple[float, int, int] | None:
    """Return the move against the spread, the value that makes it, and the steps that mend it; if it is too large."""
    if len(run.paths) < _LEAST_PATHS or not _is_watched(run) or not _is_unsteady(pilots := Pilots(run), states):
        return None
    path_steps = min(_MOST_PATH_STEPS, _MOST_NOMINAL_SECONDS * _LEAST_PATHS / pilots.pilot_seconds(_LEAST_PATHS))
    if (affordable := int(path_steps / ((1 + _PARTS) * pilots.steps))) < _TELLING_PATHS:
        return None
    paths = min(affordable, 2 * len(run.paths), _MOST_PATHS)
    whole, starts = Stretch(0, pilots.steps), pilots.starts(paths)
    coarse, fine = (pilots.sample(whole, starts, paths, parts=parts).values[:, -1] for parts in (1, _PARTS))
    spreads = np.nanmean(abs(fine - np.nanmean(fine, axis=0)), axis=0)
    moves = np.nan_to_num(abs(proved(coarse, fine)) / spreads, posinf=0.0)
    if (move := float(moves.max())) <= _TOO_FAR:
        return None
    halvings = math.ceil(math.log2(min(move, 1.0) / (1 - _PARTS**-_ORDER) / _NEAR_ENOUGH) / _ORDER)
    return move, int(moves.argmax()), run.grid.count << halvings


def _is_watched(run: Run) -> bool:
    assert isinstance(run.process, Walker)
    walker, system = run.process, run.process.system
    has_barrier = system.firings.edges or walker.absorbing_walls or system.region.faces_that("absorb")
    return walker.method.family == "QE" and bool(has_barrier or any(each.side for each in walker.functionals))


def _is_unsteady(pilots: Pilots, states: np.ndarray) -> bool:
    system, grid, x = pilots.walker.system, pilots.run.grid, states.T
    assert isinstance(system.form, SquareRoots)
    bound = BoundSystem(system.untamed or system, pilots.run.p)
    G, factors = bound.diffusion(np.float64(grid.end), x), {(each.state, each.side) for each in system.form.factors}
    for wall, level in BoundSystem(system, pilots.run.p).levels.items():
        noise = np.sqrt(grid.h * sum(G[wall.state, k] ** 2 for k in system.rows[wall.state]))
        if wall[:2] in factors and np.mean(noise >= _UNSTEADY * gap(wall, level, x)) > _OFTEN:
            return True
    return False
