"""The knots of a spline whose argument depends on the time alone."""

from __future__ import annotations

import math

import numpy as np

from ...codegen.graph import Opaque
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.splines import Spline

_ROUNDING = 2 * np.finfo(float).eps

#: So many knots are cheap to step onto: this number, or this share of the steps.
_FEW_KNOTS, _CHEAP_SHARE = 64, 0.25

#: The error in the mean of a table, against its size, that is not left to chance.
_SAMPLING_ERROR = 0.03

#: What so many samples resolve is a curve, and its error falls fast with the step.
_LEAST_SAMPLES = 512

_PROBES = 1009


class Knots(Opaque):
    """Those at which a spline jumps in one argument. The operation ``passed`` counts the knots up to a value."""

    def __init__(self, spline: Spline, position: int) -> None:
        self.places, self._name = spline.jumps(position), f"Knots({spline}, {position})"
        self._values, self._position = spline.values, position

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return self.places.searchsorted(value, "right") * 1.0

    def roughness(self, stride: float) -> float:
        """Return how far the data stray from a line over a ``stride`` of these knots, against their size."""
        values = np.moveaxis(self._values, self._position, 0)
        lag = min(math.ceil(stride * len(values) / len(self.places)), (len(values) - 1) // 2)
        bends = values[: len(values) - 2 * lag] - 2 * values[lag : len(values) - lag] + values[2 * lag :]
        return float(np.sqrt(np.mean(bends**2) / 6 / np.mean(values**2)))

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


def is_worth_steps(side: Program, p: np.ndarray, start: float, end: float, steps: int) -> bool:
    """
    Tell whether steps should end on the knots that ``side`` counts, though the spline is continuous there.

    They should if that costs little, or if the data are so rough that a sample of them would miss their mean.
    """
    with np.errstate(all="ignore"):
        passed = abs(np.diff(evaluate(side, t=[np.linspace(start, end, _PROBES)], p=p)[0])).sum()
    if passed <= max(_FEW_KNOTS, _CHEAP_SHARE * steps):
        return True
    knots = side.instructions[side.instructions[side.outputs[0]].args[0]].data
    return knots.roughness(passed / max(steps, _LEAST_SAMPLES)) > _SAMPLING_ERROR * math.sqrt(steps)
