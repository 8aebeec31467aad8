"""The numbers that steer adaptive steps. They are entries of ``p``, so that new ones compile nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...codegen.arithmetic import Lazy, at_least
from ...codegen.graph import Value
from ...schemes.contract import Vector

#: Enough to follow van der Pol's oscillator for many periods, and little enough to give up in a second or so.
MOST_STEPS = 2**22


class Tuning(NamedTuple):
    """
    A step is halved until its length times the rate of the state is below ``threshold``; see :mod:`.step_rules`.

    ``sizes`` holds a positive, typical size for each state. Each step of the grid is halved ``least_depth`` times
    anyway. One that is shorter than ``full_step`` lowers the threshold in proportion, so that a finer grid refines all
    steps alike. A path gives up after ``most_steps``. Towards the ``end`` of the run, which begins at ``start``, the
    steps shrink to about ``last_step``. No step is more than the share ``longest`` of what the least halvings leave.
    """

    threshold: Value
    sizes: Sequence[Value]
    least_depth: Value = 0
    full_step: Value = 0.0
    most_steps: Value = MOST_STEPS
    start: Value = 0.0
    end: Value = 0.0
    last_step: Value = math.inf
    longest: Value = 1.0

    def entries(self) -> list[Value]:
        """Return its part of ``p``."""
        return [self.threshold, *self[2:], *self.sizes]

    @classmethod
    def read(cls, p: Vector, first: int, d: int) -> Tuning:
        """Return the tuning for ``d`` states that stands in ``p`` from ``first`` on."""
        numbers = len(cls._fields) - 1
        threshold, *others = (p[first + n] for n in range(numbers))
        return cls(threshold, [p[first + numbers + r] for r in range(d)], *others)

    def threshold_at(self, h: Value) -> Value:
        """Return the threshold within a step of the grid."""
        return self.threshold * (h / at_least(self.full_step, h))


def finer(p: Vector, first: int) -> Vector:
    """Return ``p`` with its tuning, which begins at ``first``, changed so that all steps are half as long."""
    return Lazy(lambda n: p[n] * 0.5 if n == first else p[n] + 1.0 if n == first + 1 else p[n])
