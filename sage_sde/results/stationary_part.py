"""The part of a solution from which an autocorrelation or a spectrum is estimated."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..alerts import warn
from ..arguments import flag, real
from ..symbolic.equations.model import Model
from ..symbolic.equations.parameters import read_params
from ..symbolic.lowering.to_graph import values_at
from ..symbolic.translation.evaluation import values_along
from ..symbolic.translation.mean_motion import MeanMotion
from ..symbolic.translation.seams import crossings
from ..symbolic.tree import Expr, symbols
from .slow_parts import SlowParts, slow_parts
from .time_series import (
    BATCHES,
    FEWEST_BATCHES,
    FEWEST_TIMES,
    Peak,
    are_too_short,
    even_times,
    is_drifting,
    longest_memory,
    memory_of,
    transient_of,
)
from .wells import neglected_well

#: A larger model is not asked for its slow parts, as that costs the cube of its size.
_MOST_STATES = 32


class StationaryPart(NamedTuple):
    """
    The ``values`` of an expression on each path at the times ``t``.

    Its correlation lasts for ``memory`` of them. That of a faint part of it, or of its size, may last for ``slowest``,
    and the model may know of a narrow ``peak`` in its spectrum.
    """

    expr: Expr
    t: np.ndarray
    values: np.ndarray
    memory: int
    slowest: int
    absorbed: int
    peak: Peak | None = None

    @property
    def gap(self) -> float:
        """The time between two values."""
        return float(self.t[-1] - self.t[0]) / (len(self.t) - 1)


def stationary_part(solution: Any, expr: Any, start: Any, survivors_only: Any, params: Any) -> StationaryPart:
    """Return the values at evenly spaced times after the transient."""
    model, (chosen, *others) = solution.model._model, solution._expressions(expr)
    if others:
        raise ValueError(f"name one expression, such as {chosen}; for several, call this once for each")
    columns, rows = _times(solution.t, start), _survivors(solution, flag(survivors_only, "survivors_only"))
    known = {name: value[rows] if np.ndim(value) else value for name, value in solution.params.items()}
    known |= _further_params(model, chosen, params, known)
    t, x = solution.t[columns], solution.x[np.ix_(rows, columns)]
    x = _away_from_seams(model, known, chosen, t, x)
    values = values_along(model, known, chosen, t, x)
    if broken := int((~np.isfinite(values)).any(axis=1).sum()):
        raise ValueError(f"{chosen} is not finite on {broken} of the {len(rows)} paths; look at them with plot()")
    first = transient_of(values) if start is None else 0
    t, x, values = t[first:], x[:, first:], values[:, first:]
    if crossings(model, known, chosen, t, x).any():
        raise ValueError(
            f"{chosen} jumps whenever a periodic state goes round, which would swamp the estimate; "
            "take a periodic function of that state, such as its cosine"
        )
    if is_drifting(values):
        warn(
            f"the mean or the variance of {chosen} still changes between {model.time} = {t[0]:g} and {t[-1]:g}, so "
            "the paths are not stationary there; give a later start=, or solve over a longer interval"
        )
    memory = memory_of(values)
    part = StationaryPart(chosen, t, values, memory, memory, len(solution.x) - len(rows))
    return _with_slow_parts(part, model, known, x) if np.ptp(values) > 0 else part


def _with_slow_parts(part: StationaryPart, model: Model, params: dict[str, Any], x: np.ndarray) -> StationaryPart:
    """Find the longest memory, and warn if the paths are too short for it."""
    values, found, well = part.values, SlowParts(part.memory), None
    if len(model.state) <= _MOST_STATES and not any(map(np.ndim, params.values())):
        motion = MeanMotion(model, params, part.t[-1], part.expr)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = slow_parts(motion, x, values, part.gap, part.memory)
            if _has_fixed_wells(model):
                well = neglected_well(motion, x, values, part.gap, _bounds(model, params, x))
    slowest = found.memory
    if len(values) < BATCHES:  # more paths are batches enough
        slowest = longest_memory((values - values.mean()) ** 2, longest_memory(values, slowest))
    if well is not None:
        point, visits = well
        place = ", ".join(f"{name} = {value:.3g}" for name, value in zip(model.index, point))
        warn(
            f"the paths are too short for the hops between the stable states of the model: they make {visits} "
            f"visit{'s' * (visits != 1)} to that at {place}, so the estimate and its band describe only where they "
            "have been; solve over a longer interval"
        )
    elif found.is_unmixed and len(values) >= FEWEST_BATCHES:
        warn(
            f"the paths are too short for the slowest part of {part.expr} to forget their start, so the estimate and "
            "its band are not to be trusted; solve over a longer interval, or draw x0 from the stationary law"
        )
    elif are_too_short(values.shape, slowest):
        warn(
            f"the paths are too short beside the correlation time of the slowest part of {part.expr}, so the estimate "
            f"and its band are not to be trusted; solve over a longer interval, or with at least {FEWEST_BATCHES} paths"
        )
    return part._replace(slowest=slowest, peak=found.peak)


def _has_fixed_wells(model: Model) -> bool:
    """Tell whether the equilibria of the mean motion are places to which paths go, and stay."""
    rates = [jump.rate for jump in model.jumps]
    is_driven = str(model.time) in model.coefficients[0].symbols or str(model.time) in symbols(*rates)
    return not (is_driven or model.events or model.region)


def _bounds(model: Model, params: dict[str, Any], x: np.ndarray) -> np.ndarray:
    """Return the low and the high ends of the states. Those of a periodic one keep out the copies of its own well."""
    ends = [[end if end.is_infinity() else values_at([end], params)[0] for end in pair] for pair in model.domain]
    for r, low, high in model.periods:
        ends[r] = [x[:, :, r].mean() + share * values_at([high - low], params)[0] for share in (-0.75, 0.75)]
    return np.array([list(map(float, pair)) for pair in ends]).T


def _times(t: np.ndarray, start: Any) -> np.ndarray:
    first = 0 if start is None else int(np.searchsorted(t, real(start, "start") - 1e-12 * (t[-1] - t[0])))
    if len(t) - first < FEWEST_TIMES:
        where = "" if start is None else f" from start = {real(start, 'start'):g} on"
        raise ValueError(f"this needs at least {FEWEST_TIMES} saved times, but there are {len(t) - first}{where}")
    even = first + even_times(t[first:])
    if len(even) < max(FEWEST_TIMES, (len(t) - first) / 2):
        raise ValueError(
            "the saved times are not evenly spaced; solve with save='all', or with "
            f"save=numpy.linspace({t[0]:g}, {t[-1]:g}, {len(t)})"
        )
    return even


def _survivors(solution: Any, survivors_only: bool) -> np.ndarray:
    rows, total = np.flatnonzero(solution.exit_time > solution.t[-1]), len(solution.x)
    if not len(rows):
        raise ValueError("every path was absorbed, so none is stationary; solve over a shorter interval")
    if len(rows) < total and not survivors_only:
        raise ValueError(
            f"{total - len(rows)} of the {total} paths were absorbed, and are not stationary; "
            "pass survivors_only=True to use only those that last to the end"
        )
    return rows


def _further_params(model: Model, expr: Expr, params: Any, known: dict[str, Any]) -> dict[str, float]:
    given = read_params(params, {**known, **model.parameters_of(expr)})
    values = {name: real(value, f"the parameter {name}") for name, value in given.items()}
    for name in values.keys() & known.keys():
        if np.any(values[name] != known[name]):
            raise ValueError(f"the paths were solved for another value of {name}; give params= to solve() to change it")
    return values


def _away_from_seams(model: Model, params: dict[str, Any], expr: Expr, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """If the expression jumps at a seam, move the seam to the side opposite the state's late mean direction."""
    if not crossings(model, params, expr, t, x).any():
        return x
    for r, low, high in model.periods:
        period = values_along(model, params, high - low, t[:1], x[:, :1])
        turns = x[:, :, r] / period
        centre = np.angle(np.exp(2j * np.pi * turns[:, len(t) // 2 :]).mean()) / (2 * np.pi)
        x[:, :, r] -= period * np.round(turns - centre)
    return x
