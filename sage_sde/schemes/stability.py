"""Stability in mean square: what a method's own step does to dx = a x dt + b x dW."""

from __future__ import annotations

from typing import NamedTuple

from ..codegen.graph import Value
from .contract import Entries, Vector


class LinearEquation(NamedTuple):
    """The ``ImplicitCoefficients`` of dx = a x dt + b x dW. Both numbers may be complex."""

    a: Value
    b: Value
    rows: tuple[tuple[int, ...], ...] = ((0,),)
    m: int = 1

    def drift(self, t: Value, x: Vector) -> list[Value]:
        """Return f."""
        return [self.a * x[0]]

    def diffusion(self, t: Value, x: Vector) -> Entries:
        """Return G."""
        return {(0, 0): self.b * x[0]}

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        """Return G, which has one column."""
        return self.diffusion(t, x)

    def noise_derivatives(self, t: Value, x: Vector) -> dict[tuple[int, int, int], Value]:
        """Return G'G."""
        return {(0, 0, 0): self.b * self.b * x[0]}

    def solved(self, t: Value, weight: Value, base: Vector, guess: Vector) -> tuple[list[Value], list[Value]]:
        """Return the X that is base + weight f(X), and that f."""
        stage = [base[0] / (1 - weight * self.a)]
        return stage, self.drift(t, stage)

    def predicted(self, t: Value, weight: Value, x: Vector) -> list[Value]:
        """Return the X that is x + weight f(X)."""
        return self.solved(t, weight, x, x)[0]
