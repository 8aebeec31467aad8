"""
What a step function receives.

A step function has the form ``step(table, system, clock, x, noise)`` and returns the next state as a list.
It uses only arithmetic, so the same code runs on NumPy arrays, on graph nodes, and on exact numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from ..codegen.graph import Value

#: Anything that gives a value for an index: a list, or a ``Lazy`` vector.
Vector = Any

#: The entries of G that are not always zero, by (state, noise).
Entries = Mapping[tuple[int, int], Value]


class Clock(NamedTuple):
    """A step from ``t`` to ``end``, its length ``h``, and the square root of that."""

    t: Value
    end: Value
    h: Value
    root: Value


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
