"""The mean of an expression under a density."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..alerts import warn
from ..simulation.forward.averages import Average
from ..simulation.forward.meshes import limit
from ..simulation.forward.snapshots import Snapshot
from ..symbolic.equations.readings import read_observable
from ..symbolic.randomness.variables import require_no_laws
from ..symbolic.translation.programs import observables
from .density_problem import Problem

_OUTERMOST = 3e-10


class Mean:
    """``levels`` gives the solution of the problem at a time, and ``error`` is that of its grids."""

    def __init__(self, problem: Problem, levels: Callable[[float], list[Snapshot]], error: float, typed: Any) -> None:
        self._problem, self._levels, self._allowed = problem, levels, max(problem.tol, error)
        self._expr = problem.model.state[0] if typed is None else typed
        expr = read_observable(problem.model, self._expr, "expr")
        require_no_laws([expr], "expr")
        translated = observables(self._problem.model, [expr], along_paths=False)
        if unknown := translated.parameters[len(self._problem.p) :]:
            raise ValueError(
                f"{', '.join(unknown)} is not a state, the time or a parameter of the model; substitute a number"
            )
        self._average = Average(
            problem.field, translated.program, problem.tol * 1e-4, is_smooth=translated.is_polynomial
        )
        self._values = self._average.values

    def along(self, times: list[float]) -> list[float]:
        """Return the means at increasing times, with a warning if they cannot be trusted."""
        start, problem = self._problem.start, self._problem
        later = [t for t in times if t > problem.interval[0]]
        with np.errstate(all="ignore"):
            first = [float(self._values(t, list(start.points)) @ start.weights) for t in times if t not in later]
            if not later:
                return first
            means, size, error = self._from([self._levels(t) for t in later], later)
            if error > 3 * self._allowed and size > 0:
                with suppress(NotImplementedError, ValueError):  # the tail may lead to where no grid can follow
                    again = self._weighted(later, size)
                    means, size, error = again if again[2] < error else (means, size, error)
            # The points of a start leave out the far ends of its law, so a mean must not rest on the outermost.
            is_outermost = start.weights < _OUTERMOST * start.weights.max()
            if is_outermost.any() and size > 0:
                values = self._values(later[-1], list(start.points[:, is_outermost]))
                error += float(abs(values) @ start.weights[is_outermost]) / size
        if np.isnan(means).any():
            warn(
                f"the mean of {self._expr} does not exist: where paths go, the expression is not real, or has poles "
                "of both signs"
            )
        elif np.isinf(means).any():
            warn(f"the mean of {self._expr} is infinite: where paths go, the expression has a pole, or overflows")
        if not error <= 10 * self._allowed:
            doubt = ", and may not exist" if error > 0.03 and size > 1 else ""
            warn(
                f"the mean of {self._expr} may be off by {error * size:.2g} or more: it rests on a tail, a wall or a "
                f"detail that the grid does not resolve{doubt}"
            )
        return first + means.tolist()

    def _from(self, levels: list[list[Snapshot]], times: list[float]) -> tuple[np.ndarray, float, float]:
        """Return the means, the largest mean size, and the error against that."""
        table = np.transpose([self._average.of(t, own) for t, own in zip(times, levels)], (2, 1, 0))
        # The finest level decides whether a mean is finite. One that is not has no error.
        finest = table[0, -1]
        means, sizes, unseen = np.where(np.isfinite(finest), np.where(np.isfinite(table), table, table[:, -1:]), 0.0)
        best, change = limit(means)
        best = np.where(np.isfinite(finest), best, finest)
        # Once all paths have stopped where the expression is 0, its size is better told by where they began.
        start = self._problem.start
        size = float(sizes[-1].max() or unseen[-1].max())
        if levels[-1][-1].survival < self._allowed:
            first = np.nan_to_num(self._values(times[-1], list(start.points)), posinf=0.0, neginf=0.0)
            size = max(size, float(abs(first) @ start.weights))
        return best, size, float((change / 2 + unseen[-1]).max() / size) if size else 0.0

    def _weighted(self, times: list[float], size: float) -> tuple[np.ndarray, float, float]:
        """Solve again, on grids that also resolve the density times the expression."""
        problem = replace(self._problem, tol=max(self._problem.tol, min(10 * self._problem.tol, 1e-2)))
        if len(times) == 1:
            problem = problem.until(times[0])
        evolution = problem.solve(lambda x: abs(self._values(times[-1], x)) / size)
        return self._from([evolution.law(t).levels for t in times], times)
