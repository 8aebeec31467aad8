"""The grid likelihood as a function of the parameters, which holds its plan between refinements."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ....codegen.program import Program
from ...forward.field import Field
from ...forward.landmarks import laid_out
from ...forward.timeline import Timeline
from ..contract import Transitions
from .plan import AIM, Plan, total_error

#: The error of the sum beyond which a plan is made anew.
_STALE = 0.015


class GridLikelihood:
    """``declared`` gives the model with its walls for any parameters. ``timed`` holds what reads the time."""

    def __init__(
        self, declared: Callable[[np.ndarray], Field], timed: tuple[Program, ...], transitions: Transitions
    ) -> None:
        self._declared, self._timed, self._data = declared, timed, transitions
        self._plan: Plan | None = None
        self._spare: Plan | None = None
        self._walls_move, self.error = False, math.inf
        self._is_stationary = np.isnan(transitions.source)
        self._start = np.where(self._is_stationary, transitions.end, transitions.start)
        self._times = np.linspace(self._start.min(), transitions.end.max(), 11)[1:-1] if timed else np.zeros(1)

    def _field(self, p: np.ndarray) -> Field:
        sources = np.where(self._is_stationary, self._data.target, self._data.source)
        field = self._declared(p)
        low, high = (end.place for end in field.axes[0].ends)
        return laid_out(field, [np.clip(np.quantile(sources, [0, 0.5, 1]), low, high)], self._times)

    def _timeline(self, p: np.ndarray) -> Timeline:
        return Timeline.of(self._timed, p, self._start.min(), self._data.end.max(), min(4 * len(self._start), 4096))

    def _new_plan(self, p: np.ndarray) -> Plan:
        return Plan(self._field(p.copy()), self._data, self._timeline(p), self._times)

    def _planned(self, p: np.ndarray) -> tuple[Plan, Field]:
        """
        Return the plan that is held, unless these parameters move a wall, a jump or a switch, or sweep paths elsewhere.

        The latest other plan is kept too, so that differences are taken on one and the same.
        """
        for plan in filter(None, (self._plan, self._spare)):
            field = Field(plan.field.system, p, plan.field.axes)
            if (not self._walls_move or self._fits(plan, p)) and plan.follows(field):
                return plan, field
        self._spare = self._new_plan(p)
        return self._spare, self._spare.field

    def _fits(self, plan: Plan, p: np.ndarray) -> bool:
        return self._field(p).axes == plan.field.axes and np.array_equal(self._timeline(p).breaks, plan.timeline.breaks)

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each transition."""
        with np.errstate(all="ignore"):
            plan, field = self._planned(p)
            return plan.first_terms.copy() if np.array_equal(p, plan.field.p) else plan.terms(field)

    def residuals(self, p: np.ndarray) -> np.ndarray:
        """Return the normal score of each target, under the law of its transition."""
        with np.errstate(all="ignore"):
            plan, field = self._planned(p)
            return plan.residuals(field)

    def refine(self, p: np.ndarray) -> bool:
        """Choose ways that are good at ``p``, and tell whether that changed the function."""
        with np.errstate(all="ignore"):
            held, plan = self._plan, self._new_plan(p)
            if (
                held is not None
                and held.field.axes == plan.field.axes
                and self._fits(held, p)
                and held.follows(plan.field, 0.4)
            ):
                change = held.terms(plan.field, mend=False) - plan.first_terms
                change = change[np.isfinite(plan.first_terms)]
                if (moved := total_error(change)) <= _STALE - min(plan.error, AIM):
                    self.error = plan.error + moved
                    return False
            self._plan, self._spare, self.error = plan, None, plan.error
            self._walls_move = not self._fits(
                plan, p * (1 + 1e-6 * np.sqrt(np.arange(2, len(p) + 2))) + 1e-12 * (p == 0)
            )
            return True
