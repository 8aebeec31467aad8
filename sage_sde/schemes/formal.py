"""
One step on an unknown equation.

Every stage of a Runge-Kutta step is the start plus a weighted sum of earlier values of f and of columns of G.
Running a step function with those values left formal gives the weights, whatever the number of states.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..codegen.graph import Value
from .contract import Clock, Entries, Increments, Vector
from .families import FAMILIES
from .steps import Table

#: The column of an evaluation of f; those of G count from 0.
DRIFT = -1


class Combination:
    """A weighted sum of evaluations, which are known by their position in the step."""

    __array_ufunc__ = None  # makes an array of weights defer to the reflected product

    def __init__(self, weights: dict[int, Value]) -> None:
        self.weights = weights

    def __add__(self, other: Combination) -> Combination:
        shared = {n: self.weights[n] + weight for n, weight in other.weights.items() if n in self.weights}
        return Combination({**self.weights, **other.weights, **shared})

    def __sub__(self, other: Combination) -> Combination:
        return self + other * -1

    def __mul__(self, factor: Value) -> Combination:
        return Combination({n: weight * factor for n, weight in self.weights.items()})

    __rmul__ = __mul__


class Evaluation(NamedTuple):
    """
    A column of G, or f, at the time ``t`` and at the start plus the weighted evaluations in ``shift``.

    An implicit stage is in its own shift. With ``degrees``, only those terms of the series in the shift are kept.
    """

    column: int
    t: Value
    shift: Mapping[int, Value]
    degrees: tuple[int, ...] | None = None


@dataclass
class _UnknownEquation:
    """``ImplicitCoefficients`` with a single state, which stands for the whole vector."""

    m: int
    evaluations: list[Evaluation]

    @property
    def rows(self) -> list[range]:
        return [range(self.m)]

    def _evaluated(self, column: int, t: Value, x: Vector, degrees: tuple[int, ...] | None = None) -> Combination:
        self.evaluations.append(Evaluation(column, t, x[0].weights, degrees))
        return Combination({len(self.evaluations) - 1: 1})

    def drift(self, t: Value, x: Vector) -> list[Value]:
        return [self._evaluated(DRIFT, t, x)]

    def diffusion(self, t: Value, x: Vector) -> Entries:
        return {(0, k): self._evaluated(k, t, x) for k in range(self.m)}

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        return {(0, k): self._evaluated(k, t, x)}

    def noise_derivatives(self, t: Value, x: Vector) -> Mapping[tuple[int, int, int], Value]:
        G, noises = self.diffusion(t, x), range(self.m)
        return {(0, l, k): self._evaluated(k, t, [G[0, l]], degrees=(1,)) for l in noises for k in noises}

    def solved(
        self, t: Value, weight: Value, base: Vector, guess: Vector, degrees: tuple[int, ...] | None = None
    ) -> tuple[list[Value], list[Value]]:
        stage = [base[0] + Combination({len(self.evaluations): weight})]
        return stage, [self._evaluated(DRIFT, t, stage, degrees)]

    def predicted(self, t: Value, weight: Value, x: Vector) -> list[Value]:
        return self.solved(t, weight, x, x, degrees=(0, 1))[0]


class FormalStep(NamedTuple):
    """The evaluations in the order made, and their weights in the change of the state."""

    evaluations: list[Evaluation]
    change: Mapping[int, Value]


def formal_step(family: str, table: Table, m: int, clock: Clock, noise: Increments) -> FormalStep:
    """Return one step of a family. Weights have the arithmetic of ``table`` and ``noise``."""
    equation = _UnknownEquation(m, [])
    (end,) = FAMILIES[family].step(table, equation, clock, [Combination({})], noise)
    return FormalStep(equation.evaluations, end.weights)
