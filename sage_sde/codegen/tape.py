"""Run a program on arrays with nothing to compile, and with few arrays alive at a time."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import COMMUTATIVE, Value
from .operations import BOOL, WORD, numpy_function
from .program import Program

#: These give a new array, and keep no view of their arguments. Each has a form that overwrites its first argument.
_IN_PLACE = {
    op: getattr(operator, f"i{op.rstrip('_')}")
    for op in ("add", "sub", "mul", "truediv", "and_", "or_", "xor", "lshift", "rshift")
}
_ARITHMETIC = frozenset({*_IN_PLACE, "fma", "neg"})


class Tape:
    """
    The operations of a program as calls on a short list of slots. It is called with the values of ``inputs``.

    A value gives up its slot at its last use, so the next array takes memory that is still in the cache. A tape that
    ``overwrites`` also puts results into the arrays of such values; all arrays among its inputs must then have one
    shape, and hold doubles or words. Inputs are never changed, and no bit of a result depends on any of this.
    """

    def __init__(self, program: Program, *, overwrites: bool = False) -> None:
        self.inputs = program.inputs
        self._constants: list[Value] = []
        self._calls: list[Any] = []  # four entries for each, which takes a third of the memory of tuples
        self._outputs = self._write(program, overwrites)

    def __call__(self, arguments: Sequence[Value]) -> list[Value]:
        slots, entries = [*arguments, *self._constants], iter(self._calls)
        for function, a, b, result in zip(entries, entries, entries, entries):
            slots[result] = function(*[slots[n] for n in a]) if b is None else function(slots[a], slots[b])
        return [slots[n] for n in self._outputs]

    def _new_slot(self, value: Value = None) -> int:
        self._constants.append(value)
        return len(self.inputs) + len(self._constants) - 1

    def _write(self, program: Program, overwrites: bool) -> list[int]:
        """Fill the tape, and return the slots of the outputs. This runs for every line, so it is written for speed."""
        last_use, is_spare = _lifetimes(program, overwrites)
        plain: dict[str, Callable[..., Value]] = {op: numpy_function(op) for op in program.counts.keys() & _IN_PLACE}
        plain["mul"], add = operator.mul, operator.iadd if overwrites else operator.add
        calls, slot_of, free, given = self._calls, list[int](), list[int](), iter(range(len(self.inputs)))
        for position, (op, args, kind, data) in enumerate(program.instructions):
            if not args:
                slot_of.append(next(given) if op == "input" else self._new_slot(_constant(data, kind)))
                last_use[position] = -1  # to free a slot that holds no array of its own would bury those that do
                continue
            # The term of an fma is read after its product is stored, so it keeps its slot until then.
            op, operands, term = ("mul", args[:2], args[2]) if op == "fma" else (op, args, None)
            for arg in operands:
                if last_use[arg] == position and arg != term and slot_of[arg] not in free[-len(args) :]:
                    free.append(slot_of[arg])
            result = free.pop() if free else self._new_slot()
            if op in plain:
                a, b = operands
                if last_use[b] == position and is_spare[b] and op in COMMUTATIVE:
                    a, b = b, a
                is_in_place = last_use[a] == position and is_spare[a] and a != term
                calls += _IN_PLACE[op] if is_in_place else plain[op], slot_of[a], slot_of[b], result
            else:
                calls += numpy_function(op), [slot_of[arg] for arg in args], None, result
            if term is not None:
                calls += add, result, slot_of[term], result
                if last_use[term] == position:
                    free.append(slot_of[term])
            slot_of.append(result)
        return [slot_of[output] for output in program.outputs]


def _constant(data: Any, kind: str) -> Value:
    """NumPy takes an array with no axes sooner than a single word."""
    return np.array(data, np.uint64) if kind == WORD else data


def _lifetimes(program: Program, overwrites: bool) -> tuple[list[int], list[bool]]:
    """Return the last use of each value (-1 for outputs), and whether its array may be overwritten then."""
    last_use, is_spare = [-1] * len(program.instructions), list[bool]()
    for position, (op, args, kind, _) in enumerate(program.instructions):
        is_arithmetic = op in _ARITHMETIC
        is_spare.append(overwrites and is_arithmetic and kind != BOOL)
        for arg in args:
            last_use[arg] = position
            if not is_arithmetic:  # the result may be this very array, or a view of it
                is_spare[arg] = False
    for output in program.outputs:
        last_use[output] = -1
    return last_use, is_spare
