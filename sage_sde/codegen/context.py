"""
What compiled code needs from its caller besides numbers: where the tables are, and whether to stop.

A loop may run for long, so it spends *fuel*, and asks Python whenever that has run out.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .llvm_text import Function, Operand
from .tables import Table

# The words of the bank ``context``. The address and the last index of each table follow.
_FUEL, _QUESTION, _STOP, _TABLES = range(4)

#: In simple operations a lane: some tens of milliseconds, and less than a second if all are calls.
_TANK = 2**27


class Context:
    """The bank ``context`` of one run. ``pulse`` is called now and then in loops, and may raise to stop them."""

    def __init__(self, tables: Sequence[Table], pulse: Callable[[], None]) -> None:
        self._faults: list[BaseException] = []
        answers = _answers(pulse, self._faults)
        next(answers)
        self._question = ctypes.CFUNCTYPE(ctypes.c_int64)(answers.__next__)
        places = [word for table in tables for word in (table.values.ctypes.data, len(table.values) - 1)]
        self.words = np.array([_TANK, ctypes.cast(self._question, ctypes.c_void_p).value, 0, *places], np.int64)

    def raise_if_stopped(self) -> None:
        """Raise what ``pulse`` raised, if anything."""
        if self._faults:
            raise self._faults[0]


def _answers(pulse: Callable[[], None], faults: list[BaseException]) -> Iterator[int]:
    """A function would meet a pending Ctrl-C before its ``try``, and ctypes would drop it. This resumes inside one."""
    try:
        while True:
            yield 0
            pulse()
    except GeneratorExit:
        return
    except BaseException as fault:
        faults.append(fault)
    yield 1


def may_go_on(function: Function, context: str) -> str:
    """Return whether the caller has not asked to stop."""
    return function.integer("icmp eq", function.load("i64", context, _STOP), 0)


def spend(function: Function, context: str, fuel: Operand) -> None:
    """Write code that spends fuel, and asks the caller when none is left."""
    left = function.integer("sub", function.load("i64", context, _FUEL), fuel)
    function.store("i64", left, context, _FUEL)
    is_due = function.let(f"and i1 {function.integer('icmp slt', left, 0)}, {may_go_on(function, context)}")
    with function.when(is_due, rarely=True):
        function.store("i64", function.let(f"call i64 {function.load('ptr', context, _QUESTION)}()"), context, _STOP)
        function.store("i64", str(_TANK), context, _FUEL)


def table_at(function: Function, context: str, slot: int) -> tuple[str, str]:
    """Return the address of a table, and its last index."""
    return function.load("ptr", context, _TABLES + 2 * slot), function.load("i64", context, _TABLES + 2 * slot + 1)
