"""The weights of particles. The passes over them are compiled, since NumPy would take longer than a step does."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...codegen.arithmetic import isnan, where
from ...codegen.graph import Value
from ...codegen.jit import Library, compiler_lock
from ...codegen.llvm_printer import Register, print_formula, spread
from ...codegen.llvm_text import Function, Module
from ...codegen.operations import REAL
from ...codegen.pointwise import aligned_zeros
from ...codegen.vector_math import exp

#: Sums are taken in so many lanes on every processor.
_WIDTH = 16

_VECTOR = Register("", REAL, _WIDTH).type
_WEIGH = {"scores": "ptr", "old": "ptr", "new": "ptr", "results": "ptr", "size": "i64"}
_MARK = {"weights": "ptr", "ancestors": "ptr", "count": "i64", "shift": "double"}


class Weights:
    """
    The ``values`` of ``count`` weights, which add up to 1, and the ``effective`` number of particles.

    An array of values stays good through the next call of :meth:`weigh`, but not through a second.
    """

    def __init__(self, count: int) -> None:
        with compiler_lock:
            library = _library()
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        self._weigh = ctypes.CFUNCTYPE(None, *[pointer] * 4, integer)(library.address("weigh"))
        self._mark = ctypes.CFUNCTYPE(None, pointer, pointer, integer, ctypes.c_double)(library.address("mark"))
        self._count, self._size = count, count + -count % _WIDTH
        # The rows are the even weights, two that take turns, and the scores. Their padding has no weight.
        self._rows, self._results = aligned_zeros(4, self._size), np.empty(3)
        self._rows[0, :count], self._rows[3] = 1 / count, -math.inf
        self._ancestors = np.empty(count + 1, np.int64)
        self._addresses = [array.ctypes.data for array in (*self._rows, self._results, self._ancestors)]
        self.even_out()

    @property
    def values(self) -> np.ndarray:
        """The weight of each particle."""
        return self._rows[self._row, : self._count]

    def even_out(self) -> None:
        """Give all the same weight."""
        self._row, self.effective = 0, float(self._count)

    def weigh(self, scores: np.ndarray) -> float:
        """Multiply by densities, given as logarithms, and return the log of their mean. NaN leaves no weight."""
        self._rows[3, : self._count], row, at = scores, 2 if self._row == 1 else 1, self._addresses
        self._weigh(at[3], at[self._row], at[row], at[4], self._size)
        top, mass, squares = self._results.tolist()
        if not mass > 0:
            return math.nan if np.isnan(scores).all() else -math.inf
        self._row, self.effective = row, 1 / squares
        return float(top + math.log(mass))

    def resample(self, shift: float) -> np.ndarray:
        """Return the ancestors. Each particle gets the even marks that fall within its share of the weight."""
        self._ancestors.fill(0)
        self._mark(self._addresses[self._row], self._addresses[5], self._count, shift)
        self.even_out()
        return self._ancestors[:-1]


@cache
def _library() -> Library:
    module = Module()
    _write_weigh(module.function("weigh", _WEIGH))
    _write_mark(module.function("mark", _MARK))
    return Library(module)


def _weighted(total: Value, weight: Value, score: Value, top: Value) -> list[Value]:
    new = where(isnan(score - top), 0.0, weight * exp(score - top))
    return [total + new, new]


def _normalised(squares: Value, weight: Value, scale: Value) -> list[Value]:
    return [squares + (weight * scale) * (weight * scale), weight * scale]


def _write_weigh(function: Function) -> None:
    """The results are the top score, the sum of the weights relative to that, and of their squares once normalised."""

    def vector(name: str) -> Register:
        return Register(name, REAL, _WIDTH)

    def everywhere(number: str) -> Register:
        return spread(function, Register(number, REAL, 1), _WIDTH)

    def summed(formula: Callable[..., list[Value]], pointers: list[str], number: str) -> str:
        """Store the second value of a formula in ``new``, and return the sum that its first one gathers."""
        shared = everywhere(number)
        with function.carrying_loop("%size", _WIDTH, _VECTOR, ["zeroinitializer"]) as (n, sums):
            loaded = [vector(function.load(_VECTOR, pointer, n)) for pointer in pointers]
            total, new = print_formula(function, formula, [vector(sums[0]), *loaded, shared])
            function.store(_VECTOR, new.name, "%new", n)
            sums[0] = total.name
        return function.call(f"llvm.vector.reduce.fadd.v{_WIDTH}f64", "double 0.0", str(total), result="double")

    with function.carrying_loop("%size", _WIDTH, _VECTOR, [everywhere("0xFFF0000000000000").name]) as (n, tops):
        both = [vector(function.load(_VECTOR, "%scores", n)), vector(tops[0])]
        (highest,) = print_formula(function, lambda score, top: [where(score > top, score, top)], both)
        tops[0] = highest.name
    top = function.call(f"llvm.vector.reduce.fmax.v{_WIDTH}f64", str(highest), result="double")
    mass = summed(_weighted, ["%old", "%scores"], top)
    squares = summed(_normalised, ["%new"], function.let(f"fdiv double 1.0, {mass}"))
    for place, value in enumerate((top, mass, squares)):
        function.store("double", value, "%results", place)


def _write_mark(function: Function) -> None:
    """Write each particle at its first mark, where a later one may replace it, and then carry it on over its others."""
    scale = function.let("sitofp i64 %count to double")
    with function.carrying_loop("%count", 1, "double", ["%shift"]) as (n, reached):
        mark = function.integer("min", function.let(f"fptosi double {reached[0]} to i64"), "%count")
        function.store("i64", n, "%ancestors", mark)
        share = function.let(f"fmul double {function.load('double', '%weights', n)}, {scale}")
        reached[0] = function.let(f"fadd double {reached[0]}, {share}")
    with function.carrying_loop("%count", 1, "i64", ["0"]) as (n, last):
        own = function.load("i64", "%ancestors", n)
        last[0] = function.call("llvm.smax.i64", f"i64 {own}", f"i64 {last[0]}", result="i64")
        function.store("i64", last[0], "%ancestors", n)
