"""
What a step function receives.

A step function has the form ``step(table, system, clock, x, noise)`` and returns the next state as a list.
It uses only arithmetic, so the same code runs on NumPy arrays, on graph nodes, and on exact numbers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ..codegen.arithmetic import at_least, at_most, sqrt, where
from ..codegen.graph import Value
from ..codegen.program import Program

#: Anything that gives a value for an index: a list, or a ``Lazy`` vector.
Vector = Any

#: The entries of G that are not always zero, by (state, noise).
Entries = Mapping[tuple[int, int], Value]


class Piece(NamedTuple):
    """The time between two switches of the coefficients. Each switch is known to within its blur."""

    start: Value = -math.inf
    start_blur: Value = 0.0
    end: Value = math.inf
    end_blur: Value = 0.0


class Clock(NamedTuple):
    """A step from ``t`` to ``end``, its length ``h``, the square root of that, and the piece that it lies in."""

    t: Value
    end: Value
    h: Value
    root: Value
    piece: Piece = Piece()

    def halves(self) -> tuple[Clock, Clock]:
        """Return the two halves of the step."""
        h = self.h / 2
        return Clock(self.t, self.t + h, h, sqrt(h), self.piece), Clock(self.t + h, self.end, h, sqrt(h), self.piece)

    def inside(self, time: Value) -> Value:
        """Return the nearest time that is clearly in the piece. An infinite blur, as of a pole, counts as h/2."""
        start, start_blur, end, end_blur = self.piece
        after, before = (where(blur < math.inf, blur, self.h / 2) for blur in (start_blur, end_blur))
        return at_most(at_least(time, start + after), end - before)


class Coefficients(Protocol):
    """An Ito equation. ``rows[r]`` lists the noises that drive state ``r``."""

    @property
    def rows(self) -> Sequence[Sequence[int]]: ...

    @property
    def m(self) -> int: ...

    def drift(self, t: Value, x: Vector) -> Sequence[Value]:
        """Return f."""

    def diffusion(self, t: Value, x: Vector) -> Entries:
        """Return G."""

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        """Return the entries of column ``k`` of G, reading only the states that they need."""

    def noise_derivatives(self, t: Value, x: Vector) -> Mapping[tuple[int, int, int], Value]:
        """Return entry r of (DG_k) G_l under the key (r, l, k)."""


class ImplicitCoefficients(Coefficients, Protocol):
    """An equation that can solve for a stage. Both solutions are NaN where the step is too long for them."""

    def solved(self, t: Value, weight: Value, base: Vector, guess: Vector) -> tuple[list[Value], list[Value]]:
        """Return the X near ``guess`` that is base + weight f(t, X), and that f."""

    def predicted(self, t: Value, weight: Value, x: Vector) -> list[Value]:
        """Return x + weight (I - weight J)^-1 f, with f and its Jacobian J taken at (t, x)."""


class FormedCoefficients(Coefficients, Protocol):
    """An equation with a special ``form``, which has a ``step`` and programs of its own."""

    @property
    def form(self) -> Any: ...

    def evaluate(self, program: Program, t: Value, x: Vector, **banks: Vector) -> Sequence[Value]:
        """Return the outputs of a program of the time, the state, the parameters and further ``banks``."""


class Increments(NamedTuple):
    """
    The noise of one step of length ``h``.

    ``I10[k]`` is the time integral of W_k(s) - W_k(t). ``area[l, k]``, for l < k, is the Levy area;
    ``None`` stands for no areas. A weak method gets discrete stand-ins for ``dW`` and ``area``.
    """

    h: Value
    dW: Vector
    I10: Vector = None
    area: Vector = None

    #: The increments of the two halves of the step, where they are known.
    halves: Sequence[Any] = ()

    def double(self, l: int, k: int) -> Value:
        """Return the Ito integral of W_l(s) - W_l(t) against dW_k: ``l`` is the inner index."""
        product = self.dW[l] * self.dW[k]
        if l == k:
            return (product - self.h) / 2
        if self.area is None:
            return product / 2
        return product / 2 + self.area[l, k] if l < k else product / 2 - self.area[k, l]

    def triple(self, k: int) -> Value:
        """Return the threefold Ito integral against dW_k."""
        return (self.dW[k] * self.dW[k] - 3 * self.h) * self.dW[k] / 6
