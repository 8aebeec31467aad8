"""What the back ends need to stop stepping once paths are absorbed: their registers then change no more."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Graph, Node
from ...codegen.program import Program
from ...schemes.contract import Vector
from ..grids.grid import Grid, Window
from .run import Process


@lru_cache(maxsize=128)
def exit_program(process: Process) -> Program | None:
    """Return the program that reads the time of absorption from the bank ``registers``, if there is such a time."""
    graph = Graph()
    _, exit_time = process.fate(Lazy(lambda index: graph.input("registers", index, rank=2)))
    return Program.of([exit_time]) if isinstance(exit_time, Node) else None


def are_all_absorbed(process: Process, registers: Vector) -> bool:
    """Tell whether no path has a step left to take."""
    return bool(np.all(process.fate(registers)[1] < math.inf))


def saved_after(grid: Grid, point: int, size: int) -> Iterator[Window]:
    """Yield windows of the saved points after ``point``, and of no others but a first one that is not saved."""
    for first in range(int(grid.saved_indices().searchsorted(point, "right")), grid.saved_count, size):
        slots = np.r_[-1, first : min(first + size, grid.saved_count)].astype(np.int64)
        yield Window(grid.reached_times[slots], np.zeros_like(slots), slots)
