"""The knots of a spline whose argument depends on the time alone."""

from __future__ import annotations

import numpy as np

from ...codegen.graph import Opaque
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.splines import Spline

_ROUNDING = 2 * np.finfo(float).eps


class Knots(Opaque):
    """Those at which a spline jumps in one argument. The operation ``passed`` counts the knots up to a value."""

    def __init__(self, spline: Spline, position: int) -> None:
        self.places, self._name = spline.jumps(position), f"Knots({spline}, {position})"

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return self.places.searchsorted(value, "right") * 1.0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Knots) and self._name == other._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return self._name


def direct_changes(side: Program, p: np.ndarray, start: float, end: float) -> tuple[np.ndarray, np.ndarray] | None:
    """If ``side`` counts the knots passed by a linear function of the time, return a narrow stretch around each."""
    last = side.instructions[side.outputs[0]]
    if last.op != "passed":
        return None
    knots, argument = side.instructions[last.args[0]].data, Program(side.instructions, last.args[1:]).select([0])
    if not _is_linear(argument):
        return None
    with np.errstate(all="ignore"):
        offset, first, final = np.broadcast_to(evaluate(argument, t=[np.array([0.0, start, end])], p=p)[0], 3)
        slope = (final - first) / (end - start)
        times = (knots.places - offset) / slope
        blur = _ROUNDING * (abs(times) + abs(offset / slope)) + np.finfo(float).tiny
        # The slope may have lost digits to the offset, so each time is checked, and else left to the general search.
        is_met = (times + blur >= start) & (times - blur <= end)
        low, high = (times - blur)[is_met], (times + blur)[is_met]
        before, after = (evaluate(side, t=[each], p=p)[0] for each in (low, high))
    return (low, high) if np.all(before != after) and np.isfinite(slope) else None


def _is_linear(argument: Program) -> bool:
    is_fixed = argument.depends_only_on(("p",))
    return all(
        fixed
        or line.op in ("input", "add", "sub", "neg")
        or (line.op == "mul" and any(is_fixed[arg] for arg in line.args))
        or (line.op == "truediv" and is_fixed[line.args[1]])
        for line, fixed in zip(argument.instructions, is_fixed)
    )


def count_passed(side: Program, p: np.ndarray, start: float, end: float) -> float:
    """Return roughly how many knots are passed in the interval."""
    with np.errstate(all="ignore"):
        return float(abs(np.diff(evaluate(side, t=[np.linspace(start, end, 1009)], p=p)[0])).sum())
