"""
Piecewise polynomials through data, in one argument or more.

A program holds one as the single operation ``interpolate``, so that its knots and its range can be asked for. Only a
kernel gets it written out, as :mod:`.tables` to look up.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..pickling import Stored
from .arithmetic import at_least, isnan, multiply_add, where
from .axes import Axis
from .graph import Opaque, Value, apply
from .operations import OPAQUE
from .program import Program
from .tables import Table, lookup

DEGREES = {"previous": 0, "linear": 1, "cubic": 3}

#: A change of slope below this share of the slopes is rounding.
_STRAIGHT = 1e-9


class Spline(Stored, Opaque):
    """
    The function of ``kinds`` through ``values`` at ``points``, differentiated so many ``orders`` in each argument.

    It is constant beyond its ends. Splines with the same data are equal. The data must have been checked.
    """

    _stored = ("points", "values", "kinds", "orders")
    _derived = ("digest",)

    def __init__(
        self, points: Sequence[np.ndarray], values: np.ndarray, kinds: Sequence[str], orders: Sequence[int] = ()
    ) -> None:
        self.points, self.values, self.kinds = tuple(points), values, tuple(kinds)
        self.orders = tuple(orders) or (0,) * len(self.kinds)

    @cached_property
    def digest(self) -> str:
        """A fingerprint that is the same in every process."""
        found = hashlib.sha256(repr((self.kinds, self.orders, self.values.shape)).encode())
        for array in (*self.points, self.values):
            found.update(np.ascontiguousarray(array, "<f8").data)
        return found.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spline) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Spline({self.digest})"

    def __call__(self, *args: Value) -> Value:
        return apply("interpolate", self, *args)

    def degree(self, position: int) -> int:
        """Return the degree of the pieces in one argument; it is negative if the spline vanishes."""
        return DEGREES[self.kinds[position]] - self.orders[position]

    def derivative(self, position: int) -> Spline:
        """Return the derivative in one argument, wherever it exists."""
        orders = [order + (n == position) for n, order in enumerate(self.orders)]
        return Spline(self.points, self.values, self.kinds, orders)

    def slope(self, position: int, *args: Value) -> Value:
        """Return the value of that derivative."""
        return self.derivative(position)(*args) if self.degree(position) > 0 else 0.0

    @property
    def pieces(self) -> Pieces:
        """The polynomials. They are kept for the latest splines alone, as Sage never lets go of a spline itself."""
        return _pieces(self)

    def written_out(self, *args: Value) -> Value:
        """Return the value, by arithmetic and tables."""
        pieces, cell = self.pieces, 0.0
        offsets: list[Value] = []
        for n, (axis, x) in enumerate(zip(pieces.axes, args)):
            piece, offset = axis.locate(x, is_continuous=self.degree(n) > 0)
            cell, offsets = cell * axis.pieces + piece, [*offsets, offset]

        def horner(powers: tuple[int, ...]) -> Value:
            if (n := len(powers)) == len(args):
                return lookup(pieces.tables[powers], cell)
            value = horner((*powers, max(self.degree(n), 0)))
            for power in reversed(range(self.degree(n))):
                value = multiply_add(value, offsets[n], horner((*powers, power)))
            return value

        value = horner(())
        if "linear" in self.kinds and "cubic" not in self.kinds and not any(self.orders):
            value = at_least(value, lookup(pieces.floor, cell))
        for n, (axis, x) in enumerate(zip(pieces.axes, args)):
            value = where((x < axis.first) | (x > axis.last), 0.0, value) if self.orders[n] else value
            value = value if self.degree(n) > 0 else where(isnan(x), math.nan, value)
        return value[()] if isinstance(value, np.ndarray) else value

    def jumps(self, position: int) -> np.ndarray:
        """Return the knots of one argument at which the spline jumps."""
        knots, degree = self.points[position], self.degree(position)
        if degree < 0 or (degree > 0 and not self.orders[position]):
            return knots[:0]
        if self.kinds[position] == "previous":
            return knots[1:][_by_knot(np.diff(self.values, axis=position), position).any(axis=1)]
        # A derivative is 0 beyond the ends. Inside, only that of the highest order jumps.
        coefficients = self.pieces.coefficients
        lowest = _by_knot(coefficients.take(0, axis=position), len(self.kinds) - 1 + position)
        before, after = np.pad(lowest, ((1, 0), (0, 0))), np.pad(lowest, ((0, 1), (0, 0)))
        changes = (abs(after - before) > _STRAIGHT * np.maximum(abs(after), abs(before))).any(axis=1)
        return knots[changes] if degree == 0 else knots[[0, -1]]

    def kinks(self, position: int) -> np.ndarray:
        """Return the knots of one argument at which the slope jumps."""
        return self.derivative(position).jumps(position)


def _by_knot(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], math.prod(np.delete(array.shape, axis).tolist()))


class Pieces:
    """``coefficients`` has an axis of powers for each argument, lowest first, and then an axis of pieces for each."""

    def __init__(self, spline: Spline) -> None:
        self.axes = [Axis(knots, kind == "previous") for knots, kind in zip(spline.points, spline.kinds)]
        coefficients = spline.values
        for n, along in enumerate(zip(spline.points, spline.kinds, spline.orders)):
            # The axes so far are n of powers, n of pieces, and those of the values that remain.
            fitted = _fitted(np.moveaxis(coefficients, 2 * n, 0), *along)
            coefficients = np.moveaxis(fitted, (0, 1), (n, 2 * n + 1))
        self.coefficients = coefficients
        # A line that falls to 0 must not be rounded below it, as it may stand under a root.
        self.floor = _Coefficients(np.array(0.0 if spline.values.min() >= 0 else -math.inf), ())

    @cached_property
    def tables(self) -> dict[tuple[int, ...], Table]:
        """The coefficients of each product of powers."""
        shape = self.coefficients.shape[: len(self.axes)]
        return {powers: _Coefficients(self.coefficients[powers], powers) for powers in np.ndindex(shape)}


class _Coefficients(Table):
    """It is never equal to a table of another use, so that a kernel is the same for all values."""

    def __init__(self, values: np.ndarray, powers: tuple[int, ...]) -> None:
        super().__init__(values)
        self._digest += repr(powers)


_pieces = lru_cache(maxsize=64)(Pieces)


def _fitted(values: np.ndarray, knots: np.ndarray, kind: str, order: int) -> np.ndarray:
    """Return coefficients by (power, piece, ...), for values by (knot, ...)."""
    if kind == "cubic":
        from scipy.interpolate import CubicSpline  # slow to import

        coefficients = CubicSpline(knots, values).c[::-1]
    elif kind == "linear":
        coefficients = np.array([values[:-1], (np.diff(values, axis=0).T / np.diff(knots)).T])
    else:
        coefficients = values[None]
    return np.polynomial.polynomial.polyder(coefficients, order)


def with_tables(program: Program) -> Program:
    """Return the program with its splines written out, also in its loops."""
    if not any(isinstance(data, Spline) for data in program.opaque):
        return program

    def inner(data: Any) -> Any:
        return data.with_programs(with_tables) if data.programs else data

    lines = (line._replace(data=inner(line.data)) if line.kind == OPAQUE else line for line in program.instructions)
    return Program(tuple(lines), program.outputs).rewrite({"interpolate": Spline.written_out})
