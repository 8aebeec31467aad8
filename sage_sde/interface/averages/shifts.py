"""The variables of a request by which a mean is differentiated, and the same request with some of them shifted."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from ...arguments import real_array
from ...codegen.arithmetic import Lazy
from ...codegen.numpy_source import evaluate
from ...labels import is_series
from ...simulation.derivatives.pathwise import Place
from ...simulation.derivatives.stencils import Shift
from ...simulation.derivatives.steps import slopes_in_time, slopes_of
from ...simulation.engines.run import Run
from ...simulation.grids.fitting import with_pulses_resolved
from ...simulation.grids.grid import Grid
from ...simulation.stepping.system import BoundSystem
from ...simulation.stepping.walker import Walker
from ...symbolic.tree import symbols
from ..plans.extinction import layered
from ..reading.distributions import is_distribution
from ..reading.inputs import Inputs, read_inputs
from ..reading.request import Request
from .dying_out import dies_exactly

# isort: split
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

#: It plans a request as the run itself was planned. Its keyword ``pilot`` is that of ``plan``.
Planner = Callable[..., tuple[Run, Walker]]

#: Another library's distribution is shifted as a formula in a parameter, whose name begins so.
_UNSHIFTED = "sage_sde_unshifted_"

#: The share of a value by which it is shifted to wake a path that rests. A value of 0 is shifted by its square.
_NUDGE = 2.0**-8

_FEW_STEPS = 8


class Shifts:
    """The shifted copies of ``run``, which was planned for ``request``. Each is planned when it is first needed."""

    def __init__(self, request: Request, run: Run, planner: Planner) -> None:
        assert isinstance(run.process, Walker) and request.averaging and request.averaging.derivatives
        self._model, self._run, self._planner, self._walker = request.prepared.model, run, planner, run.process
        method = None if self._model.is_stepless else run.process.method
        self._request = replace(request, method=method, adaptive=run.process.tuning_at is not None)
        self._params, self._point = request.averaging.derivatives.params, request.averaging.point
        self._plans, self._held = Lazy(self._planned), set[str]()
        for name in sum(request.averaging.derivatives.names, ()):
            self._require_variable(name)
        self._read(self._note_formulas)
        self._names = request.averaging.derivatives.names

    def _require_variable(self, name: str) -> None:
        known = [*(own for own in self._request.inputs.names if not own.startswith("sage_sde_")), *self._model.index]
        if name == str(self._model.time):
            raise ValueError(
                f"derivatives names the time {name}. For the change with the end of the interval, take the mean of "
                "model.generator(expr), or the course over time from statistics()"
            )
        if name not in known:
            raise ValueError(
                f"derivatives names {name}, which is neither a parameter nor a state; they are {', '.join(known)}"
            )

    def _read(self, change: Callable[[dict[str, Any], dict[int, Any]], None]) -> Inputs:
        request, swept = self._request, self._point.values if self._point else {}
        assert request.observed
        names = request.observed.parameters
        return read_inputs(self._model, request.start, self._params, names, request.grid.start, swept, change)

    def _note_formulas(self, values: dict[str, Any], starts: dict[int, Any]) -> None:
        formulas = (value for value in (*values.values(), *starts.values()) if isinstance(value, Expression))
        self._held = set(symbols(*formulas))

    def is_in_formula(self, name: str) -> bool:
        """Tell whether a start or another parameter is written with this one."""
        return name in self._held

    def place(self, name: str) -> Place:
        """Return where a run keeps a variable."""
        index = self._model.index
        return ("x", index[name]) if name in index else ("p", self._request.inputs.names.index(name))

    def values(self, name: str) -> np.ndarray:
        """Return the value of a variable, or some that the paths have."""
        inputs, (bank, index) = self._request.inputs, self.place(name)
        run = inputs.cases.sample if inputs.differ else self._run
        return run.x0[:, index] if bank == "x" else np.atleast_1d(run.parameters[index])

    def size(self, name: str) -> float:
        """Return the typical absolute value of a variable."""
        return float(np.median(abs(self.values(name))))

    @cached_property
    def _outset(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each state at the start: the sizes of its drift and of its noise, and its distance from 0 or a wall."""
        inputs, system, t = self._request.inputs, self._walker.system, np.float64(self._run.grid.start)
        run = inputs.cases.typical if inputs.differ else self._run
        bound, x = BoundSystem(system, run.p), run.x0[0]
        with np.errstate(all="ignore"):
            drift, noise, room = bound.drift(t, x), bound.diffusion(t, x), abs(x)
            sizes = [[abs(drift[r]), math.hypot(*(noise[r, k] for k in system.rows[r]))] for r in range(system.d)]
            for wall, level in bound.levels.items():
                room[wall.state] = np.fmin(room[wall.state], abs(x[wall.state] - level))
        drifts, noises = np.nan_to_num(np.array(sizes, float), posinf=0.0).T
        return drifts, noises, room

    def reach(self, name: str) -> float:
        """Return how far the drift at the start would take a state in the run; else the size of a variable, or 1."""
        bank, r = self.place(name)
        return float((bank == "x" and self._outset[0][r] * self._run.grid.span) or self.size(name) or 1.0)

    def scatter(self, name: str) -> float:
        """Return how far the noise at the start would take a state in the run; 0 for a parameter."""
        bank, r = self.place(name)
        return float(bank == "x" and self._outset[1][r] * math.sqrt(self._run.grid.span))

    def starts_near_edge(self) -> bool:
        """Tell whether a few steps could take a state to 0 or to a wall."""
        (drift, noise, room), time = self._outset, _FEW_STEPS * self._run.grid.h
        return bool(np.any(room <= drift * time + noise * math.sqrt(time)))

    def is_count(self, name: str) -> bool:
        """Tell whether a state is a whole number that only whole steps change, and on which a rate depends."""
        model, (bank, r) = self._model, self.place(name)
        if bank != "x" or np.any(self.values(name) % 1) or self._walker.system.rows[r]:
            return False
        steps = [(model.new_values(each).get(r, model.state[r]) - model.state[r]).expand() for each in model.firings]
        is_whole = all(step.is_numeric() and float(step).is_integer() for step in steps)
        is_moved = r in self._walker.system.firings.moved
        return is_moved and is_whole and model.drift[r].is_trivial_zero() and self.is_in_rate(name)

    def is_in_rate(self, name: str) -> bool:
        """Tell whether the rate of a jump holds a variable."""
        return any(self.place(name) in jump.rate.inputs for jump in self._walker.system.firings.jumps)

    def is_in_schedule(self, name: str) -> bool:
        """Tell whether the times of an event hold a variable."""
        firings = self._walker.system.firings
        times = (getattr(getattr(firings.rule(n), "when", None), "values", None) for n in range(len(firings)))
        return any(self.place(name) in getattr(own, "inputs", ()) for own in times)

    def rate_per_unit(self, name: str) -> float:
        """Return the least change that a unit of a variable makes to the expected number of any kind of jump."""
        inputs, grid, place = self._request.inputs, self._run.grid, self.place(name)
        run = inputs.cases.typical if inputs.differ else self._run
        banks = {"t": [np.float64(grid.start + grid.span / 2)], "x": run.x0[0], "p": run.p}
        rates = slopes_of([jump.rate for jump in self._walker.system.firings.jumps], place)
        with np.errstate(all="ignore"):
            slopes = [abs(float(evaluate(rate, **banks)[0])) * grid.span for rate in rates]
        return min((slope for slope in slopes if 0 < slope < math.inf), default=math.inf)

    def nudged(self, run: Run) -> Run:
        """Return a run of the walker with all variables shifted a little, by unlike shares, where they can be."""
        return self.copies(run, [self._nudge])[self._nudge]

    @cached_property
    def _nudge(self) -> Shift:
        shift: Shift = ()
        for n, name in enumerate(sorted(set(sum(self._names, ())))):
            offset = 0.0 if self.is_count(name) else _NUDGE * (self.size(name) or _NUDGE) / math.sqrt(n + 2)
            for wider in ((*shift, (name, sign * offset)) for sign in (1, -1) if offset):
                with suppress(ValueError):
                    self._plans[wider]
                    shift = wider
                    break
        return shift

    @cached_property
    def _pulsed(self) -> Grid:
        """The grid with breaks around the pulses in the derivatives of the coefficients."""
        request, grid = self._request, self._run.grid
        if self._model.is_stepless:
            return grid
        programs = [*request.prepared.translation.as_typed, *(each.program for each in self._walker.functionals)]
        slopes = tuple(slopes_in_time(programs, [tuple(map(self.place, names)) for names in self._names]))
        run = request.inputs.cases.typical if request.inputs.differ else self._run
        return with_pulses_resolved(grid, slopes, run.p, grid.h)

    def _planned(self, shift: Shift) -> Run:
        offsets = dict(shift)
        if any(
            self.is_count(name) and self.values(name).min() >= 0 > self.values(name).min() + by for name, by in shift
        ):
            raise ValueError("a count would be negative")
        inputs = self._read(partial(self._shift, offsets))
        for name, offset in offsets.items():  # what is left are starts that were given as numbers
            inputs = replace(inputs, x0=inputs.x0 + offset * np.equal(list(self._model.index), name))
        with warnings.catch_warnings():  # what planning has to say, it has said of the run itself
            warnings.simplefilter("ignore")
            run, walker = self._planner(request := replace(self._request, inputs=inputs), pilot=False)
        # The copy names its method, which would cost it the exact step at extinction.
        return replace(run, process=layered(request, walker) or walker) if dies_exactly(self._run) else run

    def _shift(self, offsets: dict[str, float], values: dict[str, Any], starts: dict[int, Any]) -> None:
        for name in list(offsets):
            key = self._model.index.get(name, name)
            given: Any = values if key == name else starts
            if key not in given:
                continue
            value = given[key]
            if is_distribution(value):
                values[_UNSHIFTED + name], value = value, SR.symbol(_UNSHIFTED + name)
            elif not (is_series(value) or (isinstance(value, Expression) and not value.is_numeric())):
                value = real_array(value, name)[()]
            given[key] = value + offsets.pop(name)

    def copies(self, run: Run, shifts: Sequence[Shift]) -> dict[Shift, Run]:
        """
        Return ``run`` under each shift, with the walker as its process, or raise a ``ValueError``.

        They share one grid, with the breaks of all, so that they also share their noise.
        """
        plans = {shift: self._plans[shift] for shift in shifts if shift}
        grid = _with_breaks(run.grid, [self._pulsed, *(own.grid for own in plans.values())])
        rest = run.p[len(self._request.p) :]
        copies: dict[Shift, Run] = {(): replace(run, process=self._walker, grid=grid)}
        for shift, own in plans.items():
            p = np.r_[own.p[: getattr(own.process, "tuning_at", None)], rest]
            copies[shift] = replace(
                run, process=own.process, grid=grid, p=p, x0=own.x0, own=own.own, drawing=own.drawing
            )
        return copies


def _with_breaks(grid: Grid, others: Sequence[Grid]) -> Grid:
    if all(other.breaks == grid.breaks or not other.breaks for other in others):
        return grid
    pairs = (pair for each in (grid, *others) for pair in zip_longest(each.breaks, each.blurs, fillvalue=0.0))
    blurs = dict(sorted(pairs))
    return replace(grid, breaks=tuple(blurs), blurs=tuple(blurs.values()))
