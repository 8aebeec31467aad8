"""Time integrals and running extremes while the state rests."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...codegen.arithmetic import total
from ...codegen.graph import Value
from ...schemes.contract import Vector
from ..stepping.parts.functionals import Functional
from ..stepping.system import BoundSystem

#: Gauss's rule of order 6: the shares of a stretch, and their weights.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 4 / 9), (0.5 + math.sqrt(0.15), 5 / 18))


def rests_with_state(functional: Functional) -> bool:
    """Tell whether the expression of a functional changes only at firings."""
    return not (functional.program.reads("t") or functional.program.reads("y"))


def after_rest(
    functionals: Sequence[Functional], bound: BoundSystem, start: Value, end: Value, x: Vector, y: Vector
) -> list[Value]:
    """Return the functionals at ``end``. An inner one is taken to be linear in between, as a plain integral is."""
    new: list[Value] = []

    def value(functional: Functional, share: float) -> Value:
        inner = [old + share * (last - old) for old, last in zip(y, new)]
        return functional.value(bound, start + share * (end - start), x, inner)

    for functional, old in zip(functionals, y):
        rule = ((0.0, 1.0),) if rests_with_state(functional) else _GAUSS
        if not functional.side:
            old = old + (end - start) * total(weight * value(functional, share) for share, weight in rule)
        elif not rests_with_state(functional):
            for share in (0.0, 0.5, 1.0):
                old = functional.beyond(old, value(functional, share))
        new.append(old)
    return new
