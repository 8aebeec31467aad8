"""
The stream of quasi-random numbers, by NumPy and compiled. Each step of a path gets a row of its skeleton's slots.

The compiled stream makes the slots of a few lanes at a time, and keeps them for as long as these hold the same paths.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..codegen.graph import Value
from ..codegen.jit import host
from ..codegen.llvm_printer import Register, print_formula
from ..codegen.llvm_text import Function, Operand
from ..codegen.operations import BOOL, REAL, WORD
from . import sobol
from .keyed import normal
from .skeleton import Skeleton, turned

#: The words of the header that compiled code reads: numbers, and then addresses.
_NUMBERS = ("key", "first", "digits", "coordinates", "turn_count", "intervals", "width", "slot_count")
_ADDRESSES = ("directions", "turns", "starts", "rows", "slots")

#: The rows of a path's state.
_PATH, _POSITION, _HEADER = range(3)

#: No path has this index.
_NO_PATH = -1

#: NumPy makes so many normals at once, which stay in cache.
_CACHED = 2**14

_kept = threading.local()


@dataclass(frozen=True, eq=False)
class Recipe:
    """
    Each of the ``noises`` has the ``skeleton``. Their coordinates alternate, so the first of all come first.

    The row of a step holds their increments over its interval. If that ``has_gaps``, which are several steps, the time
    of its end follows. If not, the row goes on with so many ``spare`` coordinates. Those before the
    ``first`` have other uses.
    """

    skeleton: Skeleton
    noises: int
    has_gaps: bool
    spare: int
    first: int

    @property
    def coordinates(self) -> range:
        """The coordinates of a point. They fill the first slots, and the times of the knots fill the rest."""
        return range(self.first, self.first + len(self.skeleton.slots) * (self.noises + self.spare))

    @property
    def times(self) -> np.ndarray:
        """The times that the last slots hold."""
        return np.array(self.skeleton.ends if self.has_gaps else ())

    @cached_property
    def rows(self) -> np.ndarray:
        """The slots that the steps of each interval get."""
        slots, extra = np.array(self.skeleton.slots, np.int64)[:, None], 1 if self.has_gaps else self.spare
        others = len(slots) * self.noises + np.arange(len(slots) * extra).reshape(len(slots), extra)
        return np.hstack([slots * self.noises + np.arange(self.noises), others])

    @cached_property
    def starts(self) -> np.ndarray:
        """The first step of each interval, and a last entry that no step reaches."""
        return np.array([*self.skeleton.starts, 2**62], np.int64)

    @cached_property
    def turns(self) -> np.ndarray:
        """The turns of all noises, as records of two slots, a cosine and a sine."""
        m, kind = self.noises, np.dtype("i8, i8, f8, f8")
        return np.array([(a * m + k, b * m + k, c, s) for a, b, c, s in self.skeleton.turns for k in range(m)], kind)


class SobolNumbers:
    """The stream for some paths, read from its start by NumPy."""

    def __init__(self, recipe: Recipe, seed: int, paths: range) -> None:
        size = max(1, _CACHED // len(paths))
        parts = (recipe.coordinates[n : n + size] for n in range(0, len(recipe.coordinates), size))
        normals = np.vstack([normal(sobol.words(seed, part, paths)) for part in parts])
        slots = normals[: len(recipe.rows) * recipe.noises].reshape(len(recipe.rows), -1)
        for first, second, cosine, sine in recipe.skeleton.turns:
            slots[first], slots[second] = turned(slots[first], slots[second], cosine, sine)
        self._slots = np.vstack([normals, np.repeat(recipe.times[:, None], len(paths), axis=1)])
        self._recipe, self._position = recipe, 0

    def take(self, count: int) -> np.ndarray:
        """Return the next ``count`` numbers, with a column for each path."""
        recipe = self._recipe
        steps, places = np.divmod(np.arange(self._position, self._position + count), recipe.rows.shape[1])
        self._position += count
        return self._slots[recipe.rows[recipe.starts.searchsorted(steps, "right") - 1, places]]


def _group(lanes: int) -> int:
    """Return the lanes that are worked on together. Two vectors hide each other's waits."""
    return 1 if lanes == 1 else 2 * host().width


def header_address(recipe: Recipe, seed: int, paths: range, lanes: int) -> int:
    """Return the source of the compiled stream for tiles of so many lanes. It is good until this thread asks again."""
    directions, times, group = sobol.directions(recipe.coordinates, paths), recipe.times, _group(lanes)
    count = len(directions) + len(times) + 1  # the last slot names the paths that the others belong to
    memory = np.empty(count * lanes + 8)
    slots = memory[-memory.ctypes.data // 8 % 8 :][: count * lanes].reshape(-1, count, group)
    slots[:, len(directions) : -1], slots.view(np.int64)[:, -1] = times[:, None], _NO_PATH
    numbers = sobol.seed_key(seed), recipe.first, *directions.shape[::-1], len(recipe.turns), *recipe.rows.shape, count
    arrays = directions, recipe.turns, recipe.starts, recipe.rows, slots
    header = np.array([*numbers, *(array.ctypes.data for array in arrays)], np.uint64)
    _kept.arrays = header, arrays
    return header.ctypes.data


def write_filler(start: Function, fill: Function, single_path: bool) -> None:
    """Write the two functions of :mod:`.fillers`. ``source`` points at a :func:`header_address`."""
    with start.loop("%lanes") as lane:
        state = start.offset("%state", lane)
        with start.when(start.integer("icmp eq", "%first", 0)):
            start.store("i64", start.integer("add", "%path", lane), start.offset(state, _PATH, "%lanes"))
        start.store("i64", "%first", start.offset(state, _POSITION, "%lanes"))
        start.store("i64", start.load("i64", "%source"), start.offset(state, _HEADER, "%lanes"))
    _Filling(fill, _group(1 if single_path else 16)).write()


def _with_digit(digits: Value, bits: Value, direction: Value) -> list[Value]:
    """Add a direction number if the lowest of the bits is set, and drop that bit."""
    return [digits ^ ((0 - (bits & 1)) & direction), bits >> 1]


class _Filling:
    """Writes the function ``fill``. All lanes of a tile are at the same step."""

    def __init__(self, function: Function, group: int) -> None:
        self._function, self._group = function, group
        header = function.load("ptr", function.offset("%state", _HEADER, "%lanes"))
        fields = enumerate((*_NUMBERS, *_ADDRESSES))
        self._header = {name: function.load("i64" if name in _NUMBERS else "ptr", header, n) for n, name in fields}

    def write(self) -> None:
        function, header = self._function, self._header
        place = function.offset("%state", _POSITION, "%lanes")
        position = function.load("i64", place)
        function.store("i64", function.integer("add", position, "%count"), place)
        step = function.integer("udiv", position, header["width"])
        interval = self._interval_of(step)
        with function.loop(1 if self._group == 1 else "%lanes", self._group) as lane:
            slots = function.offset(header["slots"], lane, header["slot_count"])
            paths = self._load(WORD, function.offset("%state", lane))
            owners = self._slot(slots, function.integer("sub", header["slot_count"], 1))
            differ = function.let(f"icmp ne {paths}, {self._load(WORD, owners).name}")
            mask = function.let(f"bitcast {paths._replace(name=differ, kind=BOOL)} to i{self._group}")
            with function.when(function.let(f"icmp ne i{self._group} {mask}, 0")):
                self._store(paths, owners)
                self._make_normals(slots, paths)
                self._turn(slots)
            self._copy_rows(slots, function.offset("%buffer", lane), step, interval)

    def _load(self, kind: str, pointer: str) -> Register:
        register = Register("", kind, self._group)
        return register._replace(name=self._function.load(register.type, pointer))

    def _store(self, value: Register, pointer: str) -> None:
        self._function.store(value.type, value.name, pointer)

    def _slot(self, slots: str, index: Operand) -> str:
        return self._function.offset(slots, index, self._group)

    def _formula(self, formula: Callable[..., Sequence[Value]], *inputs: Register | str) -> list[Register]:
        """An input that is given by name is a word that all lanes share."""
        registers = [Register(each, WORD, 1) if isinstance(each, str) else each for each in inputs]
        return print_formula(self._function, formula, registers)

    def _interval_of(self, step: str) -> str:
        function = self._function
        with function.carrying_loop(self._header["intervals"], 1, "i64", ["-1"]) as (index, last):
            last[0] = self._counted(last[0], "icmp sle", index, step)
        return last[0]

    def _counted(self, count: str, comparison: str, interval: str, step: str) -> str:
        """Return ``count``, and one more if the start of an interval compares so with a step."""
        function = self._function
        holds = function.integer(comparison, function.load("i64", self._header["starts"], interval), step)
        return function.integer("add", count, function.let(f"zext i1 {holds} to i64"))

    def _make_normals(self, slots: str, paths: Register) -> None:
        """Short loops, one after another, let the processor overlap their rounds."""
        function, header = self._function, self._header
        point, key = self._formula(
            lambda key, path: [sobol.point_of(path), sobol.key_of(key, path)], header["key"], paths
        )
        suffix = "i64" if self._group == 1 else f"v{self._group}i64"
        with function.loop(header["coordinates"]) as coordinate:
            digits = self._digits(point, coordinate)
            number = function.integer("add", header["first"], coordinate)
            [word] = self._formula(lambda *args: [sobol.scrambled(*args)], digits, key, number)
            word = word._replace(name=function.call(f"llvm.bitreverse.{suffix}", str(word), result=word.type))
            self._store(word, self._slot(slots, coordinate))
        with function.loop(header["coordinates"]) as coordinate:
            place = self._slot(slots, coordinate)
            self._store(self._formula(lambda word: [normal(word)], self._load(WORD, place))[0], place)

    def _digits(self, point: Register, coordinate: str) -> Register:
        function, count = self._function, self._header["digits"]
        numbers = function.offset(self._header["directions"], coordinate, count)
        with function.carrying_loop(count, 1, point.type, ["zeroinitializer", point.name]) as (digit, carried):
            inputs = [point._replace(name=name) for name in carried]
            after = self._formula(_with_digit, *inputs, function.load("i64", numbers, digit))
            carried[:] = [register.name for register in after]
        return after[0]

    def _turn(self, slots: str) -> None:
        function, count = self._function, self._header["turn_count"]
        with function.when(function.integer("icmp ne", count, 0)), function.loop(count) as index:
            record = function.offset(self._header["turns"], index, 4)
            places = [self._slot(slots, function.load("i64", record, n)) for n in (0, 1)]
            weights = [Register(function.load("double", record, n), REAL, 1) for n in (2, 3)]
            for value, place in zip(self._formula(turned, *(self._load(REAL, p) for p in places), *weights), places):
                self._store(value, place)

    def _copy_rows(self, slots: str, buffer: str, first: str, interval: str) -> None:
        function, width = self._function, self._header["width"]
        with function.carrying_loop(function.integer("udiv", "%count", width), 1, "i64", [interval]) as (n, current):
            row = function.offset(self._header["rows"], current[0], width)
            out = function.offset(buffer, function.integer("mul", n, width), "%lanes")
            with function.loop(width) as place:
                value = self._load(REAL, self._slot(slots, function.load("i64", row, place)))
                self._store(value, function.offset(out, place, "%lanes"))
            following = function.integer("add", function.integer("add", first, n), 1)
            current[0] = self._counted(current[0], "icmp eq", function.integer("add", current[0], 1), following)
