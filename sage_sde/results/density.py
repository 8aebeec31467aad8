"""The law of one or two states over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..alerts import warn
from ..arguments import real, real_array
from ..pickling import Stored
from ..simulation.forward.axes import ABSORB
from ..simulation.forward.evolution import Evolution
from ..simulation.forward.readings import Law, marginal_of, passage_density
from ..simulation.forward.series import Series
from ..simulation.forward.snapshots import Cloud, Snapshot
from ..symbolic.expressions import display
from ..symbolic.expressions.typeset import Typeset
from ..symbolic.translation.programs import Translation
from ..symbolic.tree import Expr
from .density_mean import Mean
from .density_problem import Problem
from .estimates import tex_number

_KEPT_TIMES = 64


class OverTime(np.ndarray):
    """The values at the times ``t`` of a density. Called with other times, it gives the values at those."""

    _at: Callable[[float], float]

    @classmethod
    def of(cls, values: Any, at: Callable[[float], float]) -> OverTime:
        """Join the two."""
        result = np.array(values, float).view(cls)
        result._at = at
        return result

    def __call__(self, t: Any) -> Any:
        times = real_array(t, "the time")
        values = np.array([self._at(each) for each in times.ravel().tolist()]).reshape(times.shape)
        return values if times.ndim else float(values)

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Density(Typeset, Stored):
    r"""
    The law of one or two states over time, as :meth:`SDE.density <sage_sde.SDE.density>` returns it.

    Call it as ``p(t, x)`` or ``p(t, x, y)``, with numbers or arrays. It is the density of the paths that no wall has
    absorbed or holds, so it may integrate to less than 1.

    - ``t`` -- even times across the interval, at which ``survival`` and :meth:`mean` are listed
    - ``error`` -- an estimate of the integral of the absolute error over the states, at the worst of those times
    - ``lost`` -- the part of ``error`` that is mass which has left the grid

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: p = SDE(x, drift=x - x^3, diffusion=1).density(-1, (0, 1))
        sage: p(1, 0)  # abs tol 1e-5
        0.220179
        sage: p.error < 1e-5
        True
    """

    _derived = ("t", "error", "lost")

    def __init__(self, problem: Problem) -> None:
        self._set(problem, *_checked(evolution := problem.solve(), problem))
        self._evolution = evolution

    def _set(self, problem: Problem, error: float, lost: float) -> None:
        self._problem, self.t, self.error, self.lost = problem, problem.times, float(error), float(lost)
        self._laws: dict[float, Law] = {}

    def _fields_to_store(self) -> dict[str, Any]:
        """The grids are not stored: they are worked out again when first needed."""
        kept = {name: getattr(self._problem, name) for name in ("model", "p", "interval", "tol", "timeout")}
        return kept | {"start": tuple(self._problem.start), "error": self.error, "lost": self.lost}

    def _restore(self, fields: dict[str, Any]) -> None:
        given = (fields[name] for name in ("interval", "tol", "timeout"))
        problem = Problem(fields["model"], Translation(fields["model"]), fields["p"], Cloud(*fields["start"]), *given)
        self._set(problem, fields["error"], fields["lost"])

    @cached_property
    def _evolution(self) -> Evolution | Series:
        problem = replace(self._problem, tol=max(self._problem.tol, self.error), timeout=None)
        return problem.solve()

    def _time(self, t: Any) -> float:
        t, (start, end) = real(t, "the time"), self._problem.interval
        if abs((nearest := self.t[abs(self.t - t).argmin()]) - t) <= 1e-14 * (end - start):
            return float(nearest)
        if not start < t < end:
            raise ValueError(f"the time {t:g} is outside the interval from {start:g} to {end:g}; the time comes first")
        return t

    def _levels(self, t: float) -> list[Snapshot]:
        return self._law(t).levels

    def _law(self, t: float) -> Law:
        """Return the law at a time after the start. One that the grids do not resolve gets its own."""
        if t not in self._laws:
            with np.errstate(all="ignore"):
                law = self._evolution.law(t)
                is_good = t in self.t or self._evolution.resolves(t, law)
            if not is_good:
                problem = self._problem.until(t)
                _checked(evolution := problem.solve(), problem)
                law = evolution.law(t)
            if len(self._laws) >= _KEPT_TIMES:
                self._laws.clear()
            self._laws[t] = law
        return self._laws[t]

    def __call__(self, t: Any, *x: Any) -> Any:
        """Return the density at a time and a state. Arrays broadcast against each other."""
        states = self._problem.model.state
        if len(x) != len(states):
            raise TypeError(f"call this density as p({self._problem.model.time}, {', '.join(map(str, states))})")
        given = [real_array(t, "the time"), *(real_array(each, str(name)) for each, name in zip(x, states))]
        times, *points = (each.ravel() for each in np.broadcast_arrays(*given))
        values = np.empty(len(times))
        for each in np.unique(times):
            rows = np.flatnonzero(times == each)
            values[rows] = self._density(self._time(each), [column[rows] for column in points])
        shape = np.broadcast(*given).shape
        return values.reshape(shape) if shape else float(values[0])

    def _density(self, t: float, x: list[np.ndarray]) -> np.ndarray:
        if t == self.t[0]:
            return self._first_density(x[0])
        law = self._law(t)
        with np.errstate(all="ignore"):
            return law.density(x)

    def _first_density(self, x: np.ndarray) -> np.ndarray:
        if not (start := self._problem.start).is_table:
            raise ValueError(f"the density is not known at the start itself; ask for a time after {self.t[0]:g}")
        order = start.points[0].argsort(kind="stable")
        first, weights = start.points[0, order], start.weights[order]
        is_apart = np.gradient(first) > 1e-9 * abs(first)
        values = np.interp(x, first[is_apart], weights[is_apart] / np.gradient(first)[is_apart])
        return np.where((x >= first[0]) & (x <= first[-1]), values, 0.0)

    @property
    def survival(self) -> OverTime:
        r"""
        The chance that no wall has absorbed a path: an array along ``t``, which can also be called with any times.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: p = SDE(x, 0, 1, domain={x: (0, oo)}, boundary='absorb').density(1, (0, 2))
            sage: float(p.survival[-1]), p.survival(1/2)  # abs tol 1e-5
            (0.520500, 0.842701)
        """
        return OverTime.of([self._survival(t) for t in self.t.tolist()], lambda t: self._survival(self._time(t)))

    def _survival(self, t: float) -> float:
        if t > self.t[0]:
            return float(np.clip(self._law(t).survival, 0, 1))
        points, weights = self._problem.start
        walls = [
            x == end.place
            for axis, x in zip(self._problem.field.axes, points)
            for end in axis.ends
            if end.kind == ABSORB
        ]
        return float(1 - weights[np.any(walls, axis=0)].sum()) if walls else 1.0

    def mean(self, expr: Any = None, t: Any = None) -> Any:
        r"""
        Return the mean of an expression, or the chance of an inequality. An absorbed path counts where it stopped.

        If the mean rests on a tail that the grid does not resolve, the equation is solved again with that in view.

        INPUT:

        - ``expr`` -- (default: the state, if there is one) an expression in the states, the time and the parameters
        - ``t`` -- (optional) a time, or several. Without it, the result is an array along ``t`` that can be called

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: p = SDE(x, drift=-x, diffusion=1).density(1, (0, 2))
            sage: p.mean(x, 1), float(p.mean(x > 0)[-1])  # abs tol 1e-5
            (0.367879, 0.576586)
        """
        model = self._problem.model
        if expr is None and len(model.state) > 1:
            raise ValueError(f"say of what to take the mean, as in mean({model.state[0]})")
        mean = Mean(self._problem, self._levels, self.error - self.lost, expr)
        values = OverTime.of(mean.along(self.t.tolist()) if t is None else [], lambda t: mean.along([self._time(t)])[0])
        return values if t is None else values(t)

    def plot(self, times: Any = None, *, kind: Any = None, **options: Any) -> Any:
        r"""
        Return a picture of the density.

        INPUT:

        - ``times`` -- (optional) a time, or a list of times
        - ``kind`` -- ``'curves'``, the default for one state, draws the density at a few times. ``'heatmap'`` draws it
          over the time and the state or, as the default for two states, over both at the last time. ``'animation'``
          gives a Sage animation with a frame for each time
        - further options are those of ``show``, and ``color``, ``thickness``, ``linestyle`` or ``cmap``

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: p = SDE(x, drift=x - x^3, diffusion=1).density(-1, (0, 2))
            sage: p.plot([1/2, 2])
            Graphics object consisting of 2 graphics primitives
            sage: len(p.plot(kind='animation'))
            25
        """
        from ..plotting.densities import plot_density

        chosen = None if times is None else [self._time(t) for t in real_array(times, "times").ravel()]
        return plot_density(self, chosen, kind, options)

    @property
    def _variables(self) -> tuple[Expr, ...]:
        return self._problem.model.time, *self._problem.model.state

    def _quantiles(self, t: float, k: int, probabilities: Sequence[float]) -> np.ndarray:
        """Return rough quantiles of a state, among the paths that still move. A periodic one gives its whole range."""
        axis, (points, weights) = self._problem.field.axes[k], self._levels(t)[-1].cloud()
        if axis.period:
            return axis.low.place + axis.period * np.round(probabilities, 1)
        states = Cloud(np.array(self._problem.field.states(points)), weights)
        return states.quantiles(k, np.array(probabilities)).clip(*axis.shown)

    def _marginal(self, expr: Expr, t: float, points: np.ndarray) -> np.ndarray:
        """Return the density of one state, for a histogram."""
        model = self._problem.model
        if str(expr) == "exit_time":
            return passage_density(self._survival, *self._problem.interval, points)
        if str(expr) not in model.index:
            states = " or ".join(map(str, model.state))
            raise ValueError(f"this density is that of {states}, but the histogram is of {expr}")
        if len(model.state) == 1:
            return self(t, points)
        with np.errstate(all="ignore"):
            return marginal_of(self._problem.field, self._levels(self._time(t)), model.index[str(expr)], points)

    def __repr__(self) -> str:
        (time, *states), (start, end) = map(display.text, self._variables), self._problem.interval
        return f"Density of {', '.join(states)} for {start:g} <= {time} <= {end:g}, with an error of {self.error:.1e}"

    def _latex_(self) -> str:
        names, (start, end) = list(map(display.tex, self._variables)), self._problem.interval
        span = rf"{tex_number(f'{start:g}')} \le {names[0]} \le {tex_number(f'{end:g}')}"
        return (
            rf"p\left({', '.join(names)}\right), \quad {span}, \quad \text{{error }} {tex_number(f'{self.error:.1e}')}"
        )


def _checked(evolution: Evolution | Series, problem: Problem) -> tuple[float, float]:
    """Return the error and the mass that is lost, with a warning if they exceed the tolerance."""
    if not np.isfinite(evolution.error):
        raise NotImplementedError("density() overflows on this model; use statistics()")
    if evolution.lost > problem.tol / 2:
        warn(
            f"the density has lost a mass of {evolution.lost:.2g}, which its error includes: paths run off to "
            "infinity, or come to where a coefficient is not real. Shorten the interval, or give the model a domain"
        )
    elif evolution.error > problem.tol:
        cause = "the time ran out; raise timeout=" if evolution.is_late else "finer grids do not help, or are too large"
        warn(f"the density has an error of {evolution.error:.2g}, above tol = {problem.tol:g}, since {cause}")
    return evolution.error, evolution.lost
