"""The Fokker-Planck problem of a model, and its solution with the reasons why that may fail."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..simulation.forward.evolution import Evolution
from ..simulation.forward.field import Field
from ..simulation.forward.landmarks import laid_out
from ..simulation.forward.opening import NoDensity, floors
from ..simulation.forward.pilot import Stuck
from ..simulation.forward.series import Series, as_series
from ..simulation.forward.shear import sheared, with_shear
from ..simulation.forward.slabs import OutOfTime, Task
from ..simulation.forward.snapshots import Cloud, Function
from ..simulation.forward.timeline import Timeline
from ..symbolic.equations.model import Model
from ..symbolic.translation.fields import declared_field
from ..symbolic.translation.programs import Translation

#: The even steps at whose ends the law is kept, by the number of states.
_KEPT = {1: 50, 2: 20}


@dataclass(frozen=True, eq=False)
class Problem:
    """``start`` is in the states, and ``p`` in the order of the model's parameters."""

    model: Model
    translation: Translation
    p: np.ndarray
    start: Cloud
    interval: tuple[float, float]
    tol: float
    timeout: float | None
    kept: int | None = None

    @property
    def times(self) -> np.ndarray:
        """The times at which the law is kept."""
        return np.linspace(*self.interval, (self.kept or _KEPT[len(self.model.state)]) + 1)

    @cached_property
    def _inside(self) -> tuple[Field, Cloud]:
        """The field with its landmarks, and the start with any far tail that crosses a wall moved onto that."""
        field, points = declared_field(self.model, self.translation, self.p), self.start.points.copy()
        for state, axis, x in zip(self.model.state, field.axes, points):
            low, high = axis.low.place, axis.high.place
            if not low < high:
                raise ValueError(f"the domain of {state} is empty for these parameters: ({low:g}, {high:g})")
            if not axis.period:
                if (outside := self.start.weights[(x < low) | (x > high)].sum()) > self.tol * 1e-3:
                    share = "" if outside > 0.999 else f" with probability {outside:.2g}"
                    raise ValueError(f"x0 puts {state} outside its domain ({low:g}, {high:g}){share}")
                x[:] = x.clip(low, high)
        start = Cloud(points, self.start.weights)
        marks = [start.quantiles(k, np.array([self.tol * 1e-4, 0.5, 1 - self.tol * 1e-4])) for k in range(len(points))]
        field = laid_out(field, marks, self._probes)
        points = np.array(
            [x if axis.period else x.clip(axis.low.place, axis.high.place) for axis, x in zip(field.axes, points)]
        )
        return field, Cloud(points, start.weights)

    @property
    def _probes(self) -> np.ndarray:
        return np.linspace(*self.interval, 25)[1::2] + 1e-3 * math.sqrt(2) * (self.interval[1] - self.interval[0])

    @cached_property
    def _opening(self) -> tuple[Field, Cloud, tuple[tuple[float, float], ...]]:
        """The field in its final coordinates, the start in those, and their limits."""
        with np.errstate(all="ignore"):
            return sheared(self._inside[0], *floors(*self._inside, self._probes, self.tol), self.times)

    @property
    def field(self) -> Field:
        """The coefficients and the coordinates."""
        return self._opening[0]

    def until(self, t: float) -> Problem:
        """Return the problem that ends at an earlier time, in the same coordinates."""
        shorter = replace(self, interval=(self.interval[0], t), kept=4)
        vars(shorter)["_inside"] = self._inside
        with np.errstate(all="ignore"):
            start, limits = floors(*self._inside, shorter._probes, self.tol)
        vars(shorter)["_opening"] = with_shear(self.field, start, limits)
        return shorter

    def solve(self, weight: Function | None = None) -> Evolution | Series:
        """Return the solution, which a ``weight`` makes good for a mean."""
        deadline = math.inf if self.timeout is None else time.monotonic() + self.timeout
        timeline = Timeline.of(self.translation.as_typed, self.p, *self.interval, len(self.times) - 1)
        with np.errstate(all="ignore"):
            try:
                task = Task(*self._opening, self.times, timeline, self.tol, deadline, weight)
                return as_series(task) or Evolution(task)
            except NoDensity as error:
                raise ValueError(
                    f"{self.model.state[error.args[0]]} has no density just after the start, as no noise reaches it "
                    "there, or its coefficients are not real; start from a law or at a later time, or use solve()"
                ) from None
            except Stuck as error:
                raise NotImplementedError(
                    f"density() finds no grid that follows the law at the time {error.args[0]:.6g}, where it may "
                    "blow up or shrink to a point; shorten the interval, or use statistics()"
                ) from None
            except OutOfTime:
                raise NotImplementedError(
                    f"density() was stopped after {self.timeout:g} s; raise timeout= or tol=, or use statistics()"
                ) from None
