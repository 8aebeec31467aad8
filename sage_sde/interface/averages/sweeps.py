"""Carry out a request once for each combination of the swept values, on the same noise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...alerts import warn
from ...arguments import real_array
from ...labels import is_keyed
from ...results.estimates import Estimate
from ...results.sweeps import SweptEstimate, SweptStatistics
from ...simulation.levels.allocation import Allocation
from ...symbolic.equations.fingerprint import digest
from ...symbolic.expressions.sage_names import mistaken_for_variable
from ..reading.common_plan import without_numbers
from ..reading.request import Averaging, Request
from ..reading.sweep_points import Point, Shared
from .sweep_methods import common_method

_MAX_POINTS = 10**6

#: Runs to a tolerance are given a common allocation, unless that costs so many times the dearest of them.
_MAX_EXTRA_COST, _MAX_PASSES = 8, 4


def carry_out(
    task: Callable[[Request], Any], read: Callable[[Averaging], Request], averaging: Averaging, sweep: Any
) -> Any:
    """Return the result of ``task``, or of its sweep. ``read`` makes the request from the other arguments."""
    if sweep is None:
        return task(read(averaging))
    axes = _read_axes(sweep)
    with Shared(digest([(name, values.tolist()) for name, values in axes.items()])) as shared:
        combinations = product(*(values.tolist() for values in axes.values()))
        points = [Point(n, dict(zip(axes, values)), shared) for n, values in enumerate(combinations)]
        requests = (read(replace(averaging, point=point)) for point in points)
        method = common_method(requests, "levels" if averaging.tol else "means")

        def at(point: Point) -> _Outcome:
            def run() -> Any:
                request = read(replace(averaging, point=point))
                return task(replace(request, method=method) if method else request)

            return _noting_warnings(run, point)

        outcomes = [at(point) for point in points]
        for _ in range(_MAX_PASSES if averaging.tol else 0):
            allocations = [Allocation.of(result.levels) for result, _ in outcomes]
            common = Allocation.covering(allocations)
            if common.cost > min(
                averaging.budget / 2, _MAX_EXTRA_COST * max(allocation.cost for allocation in allocations)
            ):
                break
            for n in (
                n
                for n, allocation in enumerate(allocations)
                if allocation.paths != common.paths or 2 * allocation.steps <= common.steps
            ):
                outcomes[n] = at(points[n]._replace(allocation=common))  # it finds its earlier paths in the checkpoint
    _warn_once(points, outcomes)
    parts = [result for result, _ in outcomes]
    return (SweptEstimate if isinstance(parts[0], Estimate) else SweptStatistics)(axes, parts)


#: A result, and the warnings that came with it.
_Outcome = tuple[Any, list[warnings.WarningMessage]]


def _read_axes(sweep: Any) -> dict[str, np.ndarray]:
    if not is_keyed(sweep) or not len(sweep):
        raise TypeError(f"sweep must be a dictionary such as {{a: [1, 2, 3]}}, with at least one key; got {sweep!r}")
    axes: dict[str, np.ndarray] = {}
    for key, given in sweep.items():
        if sage_own := mistaken_for_variable(key):
            raise ValueError(f"a key of sweep is {sage_own}")
        values = np.array(real_array(given, f"sweep[{key}]"))
        if values.ndim != 1 or not len(values):
            raise ValueError(f"sweep[{key}] must be a flat list with at least one number; got {given!r}")
        if axes.setdefault(str(key), values) is not values:
            raise ValueError(f"sweep gives {key} twice; keep one")
    if (count := math.prod(map(len, axes.values()))) > _MAX_POINTS:
        raise ValueError(f"sweep has {count:,} combinations, but can have at most {_MAX_POINTS:,}; take fewer values")
    return axes


def _place(point: Point) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in point.values.items())


def _noting_warnings(run: Callable[[], Any], point: Point) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return run(), caught
        except ValueError as error:
            error.args = (f"at {_place(point)} of the sweep: {error}",)
            raise


def _warn_once(points: Sequence[Point], outcomes: Sequence[_Outcome]) -> None:
    """Give one warning of each kind, with the places where it arose."""
    kinds: dict[str, list[tuple[Point, warnings.WarningMessage]]] = {}
    for point, (_, caught) in zip(points, outcomes):
        for each in caught:
            kinds.setdefault(without_numbers(str(each.message).partition(":")[0]), []).append((point, each))
    for (point, first), *others in kinds.values():
        places = list(dict.fromkeys(_place(other) for other, _ in others if other is not point))
        listed = "; ".join(places[:5]) + f"; and {len(places) - 5} more" * (len(places) > 5)
        more = f". Likewise at {listed}" * bool(places)
        warn(f"at {_place(point)} of the sweep: {first.message}{more}", first.category)
