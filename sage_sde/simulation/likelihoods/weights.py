"""The weights of particles. The passes over them are compiled, since NumPy would take longer than a step does."""

from __future__ import annotations

import ctypes
import math
from functools import cache

import numpy as np

from ...codegen.arithmetic import isnan, where
from ...codegen.graph import Value
from ...codegen.jit import Library, compiler_lock
from ...codegen.llvm_printer import Register, print_formula, spread
from ...codegen.llvm_text import Function, Module
from ...codegen.operations import REAL
from ...codegen.pointwise import LANES, aligned_zeros
from ...codegen.vector_math import exp

#: Sums are taken in so many lanes on every processor.
_WIDTH = 16

#: Below this sum, the squares of weights might underflow.
_TINY = 1e-100

_VECTOR = Register("", REAL, _WIDTH).type
_WEIGH = {"scores": "ptr", "old": "ptr", "new": "ptr", "results": "ptr", "size": "i64", "scale": "double"}
_MARK = {"weights": "ptr", "ancestors": "ptr", "count": "i64", "shift": "double", "scale": "double"}


class Weights:
    """
    The weights of ``count`` particles, and the ``effective`` number of them.

    An array of ``shares`` stays good through the next call of :meth:`weigh`, but not through a second.
    Scores that are written at the start of ``room`` need no copy.
    """

    def __init__(self, count: int) -> None:
        with compiler_lock:
            library = _library()
        pointer, integer, real = ctypes.c_void_p, ctypes.c_int64, ctypes.c_double
        self._weigh = ctypes.CFUNCTYPE(None, *[pointer] * 4, integer, real)(library.address("weigh"))
        self._mark = ctypes.CFUNCTYPE(None, pointer, pointer, integer, real, real)(library.address("mark"))
        self._count, self._size = count, count + -count % LANES
        # The rows are the even weights, two that take turns, and the scores. Their padding has no weight.
        self._rows, self._results = aligned_zeros(4, self._size), np.empty(3)
        self._rows[0, :count], self.room = 1 / count, self._rows[3]
        self._shares, self._scores, self._padding = list(self._rows[:3, :count]), self.room[:count], self.room[count:]
        self._ancestors = np.empty(count + 1, np.int64)
        self._addresses = [array.ctypes.data for array in (*self._rows, self._results, self._ancestors)]
        self.even_out()

    @property
    def shares(self) -> np.ndarray:
        """The weights, up to a common factor."""
        return self._shares[self._row]

    def even_out(self) -> None:
        """Give all the same weight."""
        self._row, self._scale, self.effective = 0, 1.0, float(self._count)

    def weigh(self, scores: np.ndarray) -> float:
        """Multiply by densities, given as logarithms, and return the log of their mean. NaN leaves no weight."""
        self._scores[:], row, at = scores, 2 if self._row == 1 else 1, self._addresses
        self._padding.fill(-math.inf)
        self._weigh(at[3], at[self._row], at[row], at[4], self._size, self._scale)
        top, mass, squares = self._results.tolist()
        if not mass > 0:
            return math.nan if np.isnan(scores).all() else -math.inf
        self._row, term = row, top + math.log(mass)
        if mass < _TINY:
            self._rows[row] /= mass
            mass, squares = 1.0, float(np.square(self.shares).sum())
        self._scale, self.effective = 1 / mass, mass * mass / squares
        return float(term)

    def resample(self, shift: float) -> np.ndarray:
        """Return the ancestors. Each particle gets the even marks that fall within its share of the weight."""
        self._ancestors.fill(0)
        self._mark(self._addresses[self._row], self._addresses[5], self._count, shift, self._scale)
        self.even_out()
        return self._ancestors[:-1]


@cache
def _library() -> Library:
    module = Module()
    _write_weigh(module.function("weigh", _WEIGH))
    _write_mark(module.function("mark", _MARK))
    return Library(module)


def _weighted(mass: Value, squares: Value, weight: Value, score: Value, scale: Value, top: Value) -> list[Value]:
    new = where(isnan(score - top), 0.0, weight * scale * exp(score - top))
    return [mass + new, squares + new * new, new]


def _write_weigh(function: Function) -> None:
    """The results are the top score, and the sums of the weights relative to that and of their squares."""

    def vector(name: str) -> Register:
        return Register(name, REAL, _WIDTH)

    def everywhere(number: str) -> Register:
        return spread(function, Register(number, REAL, 1), _WIDTH)

    with function.carrying_loop("%size", _WIDTH, _VECTOR, [everywhere("0xFFF0000000000000").name]) as (n, tops):
        both = [vector(function.load(_VECTOR, "%scores", n)), vector(tops[0])]
        (highest,) = print_formula(function, lambda score, top: [where(score > top, score, top)], both)
        tops[0] = highest.name
    top = function.call(f"llvm.vector.reduce.fmax.v{_WIDTH}f64", str(highest), result="double")
    shared = everywhere("%scale"), everywhere(top)
    with function.carrying_loop("%size", _WIDTH, _VECTOR, ["zeroinitializer"] * 2) as (n, sums):
        loaded = [function.load(_VECTOR, pointer, n) for pointer in ("%old", "%scores")]
        *totals, new = print_formula(function, _weighted, [*map(vector, (*sums, *loaded)), *shared])
        function.store(_VECTOR, new.name, "%new", n)
        sums[:] = [total.name for total in totals]
    add = f"llvm.vector.reduce.fadd.v{_WIDTH}f64"
    mass, squares = (function.call(add, "double 0.0", str(total), result="double") for total in totals)
    for place, value in enumerate((top, mass, squares)):
        function.store("double", value, "%results", place)


def _write_mark(function: Function) -> None:
    """Write each particle at its first mark, where a later one may replace it, and then carry it on over its others."""
    scale = function.let(f"fmul double %scale, {function.let('sitofp i64 %count to double')}")
    with function.carrying_loop("%count", 1, "double", ["%shift"]) as (n, reached):
        mark = function.integer("min", function.let(f"fptosi double {reached[0]} to i64"), "%count")
        function.store("i64", n, "%ancestors", mark)
        share = function.let(f"fmul double {function.load('double', '%weights', n)}, {scale}")
        reached[0] = function.let(f"fadd double {reached[0]}, {share}")
    with function.carrying_loop("%count", 1, "i64", ["0"]) as (n, last):
        own = function.load("i64", "%ancestors", n)
        last[0] = function.call("llvm.smax.i64", f"i64 {own}", f"i64 {last[0]}", result="i64")
        function.store("i64", last[0], "%ancestors", n)
