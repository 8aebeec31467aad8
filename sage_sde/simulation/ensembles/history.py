"""
The firings of each path of a run.

Their number is not known ahead and may be huge, and few users ask for them. So a run notes nothing, and is repeated
with a log when someone does ask: the same seed gives the same paths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...codegen.graph import Value
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..engines import llvm_engine, numpy_engine
from ..engines.run import Run, Wrapper
from ..stepping.firing.instant import witnessed
from .memory import require_memory

_LOG = "firings"

#: The firings that a log has room for at first; and the doubles in the logs of one block of paths.
_FIRST_ROOM, _BLOCK_DOUBLES, _TILE = 256, 2**22, 32

#: A file keeps the states around the firings of so many paths, if they take no more than so many doubles.
_KEPT_PATHS, _KEPT_DOUBLES = 1000, 2**22

#: Exact reactions fire billions of times in a minute, which would dwarf the saved paths.
_KEPT_FIRINGS = 2**22


class Log(NamedTuple):
    """
    The firings of path i are the rows from ``starts[i]`` to ``starts[i + 1]``, in their order.

    A row holds the time and the number of the firing, and then maybe the states before and after it.
    """

    starts: np.ndarray
    rows: np.ndarray

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.starts) - 1

    def path_of_rows(self) -> np.ndarray:
        """Return the path that each row belongs to."""
        return np.repeat(np.arange(self.paths), np.diff(self.starts))

    def first(self, paths: int) -> Log:
        """Return the log of the first paths."""
        return Log(self.starts[: paths + 1], self.rows[: self.starts[min(paths, self.paths)]])

    def of(self, number: int, columns: int | slice) -> list[np.ndarray]:
        """Return some columns of the rows of one jump or event, for each path."""
        kept = np.flatnonzero(self.rows[:, 1] == number)
        return np.split(self.rows[kept, columns], kept.searchsorted(self.starts[1:-1]))


@dataclass(frozen=True)
class _Logging(Wrapper):
    """A ``Process`` that writes the number of its firings, and then a row for each of the first ``room``."""

    room: int
    states: tuple[int, ...]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        width = 2 + 2 * len(self.states)
        memory = draws.memory(_LOG, 1 + self.room * width)

        def note(number: Value, t: Value, before: Vector, after: Vector, when: Value, earlier: Value = None) -> None:
            row = memory.get(0.0) if earlier is None else earlier
            values = [t, number * 1.0, *(states[r] for states in (before, after) for r in self.states)]
            for column, value in enumerate(values):
                memory.put(row * width + (1.0 + column), value, when)
            memory.put(0.0, row + 1.0, when)

        with witnessed(note):
            return self.process.step(registers, clock, draws, p)


def _logged_block(run: Run, room: int, states: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of firings of each path, and its first rows."""
    process: Any = run.process
    width = 2 + 2 * len(states)
    engine, is_wide = llvm_engine if run.backend == "llvm" else numpy_engine, _TILE * room * width > _BLOCK_DOUBLES
    logging = replace(run, process=_Logging(process, room, states), one_by_one=run.one_by_one or is_wide)
    registers = engine.simulate(logging, np.empty(run.shape), lambda _: None)
    try:
        memory = registers[_LOG]
    except KeyError:  # no path took a step
        memory = np.zeros((len(run.paths), 1 + room * width))
    # A step that failed and was taken again has left rows behind, which the path's own counts do not include.
    counts = process.layout.read(registers, "counts")
    totals = sum(counts) if len(counts) == len(process.system.firings) else memory[:, 0]
    return totals.astype(np.int64), memory[:, 1:].reshape(-1, room, width)


def _logged(run: Run, states: tuple[int, ...] = ()) -> Log:
    width = 2 + 2 * len(states)
    room, done, counts, rows = _FIRST_ROOM, 0, [np.zeros(1, np.int64)], []
    while done < len(run.paths):
        size = max(1, _BLOCK_DOUBLES // max(room * width, int(np.prod(run.shape[1:]))))
        own, table = _logged_block(run.part(done, done + size), room, states)
        if (most := int(own.max())) > room:
            expected = int(own.mean() * len(run.paths))
            require_memory(
                (expected, width), "the record of the firings", "Solve fewer paths, or use .count in statistics()."
            )
            room = 4 ** ((most + most // 8).bit_length() + 1 >> 1)
        else:
            counts.append(own)
            rows.append(table[np.arange(room) < own[:, None]])
            done += size
    return Log(np.concatenate(counts).cumsum(), np.concatenate(rows))


def _with_states(run: Run) -> Log:
    """A state to which firings only add whole numbers follows from their order, so no code need note it."""
    d, process = run.x0.shape[1], run.process
    if not hasattr(process, "whole_changes"):
        return _logged(run, tuple(range(d)))
    changes = process.whole_changes()
    noted = np.flatnonzero(np.isnan(changes).any(axis=0))
    log, x0 = _logged(run, tuple(noted.tolist())), run.drawn().x0
    require_memory((len(log.rows), 4 * d), "the record of the firings", "Take fewer paths.")
    steps, paths = changes[log.rows[:, 1].astype(int)], log.path_of_rows()
    sums = steps.cumsum(axis=0) - steps
    before = x0[paths % len(x0)] + (sums - sums[log.starts[paths]])
    rows = np.hstack([log.rows[:, :2], before, before + steps])
    rows[:, np.r_[2 + noted, 2 + d + noted]] = log.rows[:, 2:]
    return log._replace(rows=rows)


class History:
    """
    The firings of ``run``, found on demand; or those that were stored, with no run.

    ``rest`` is the time until which each path was held as the run began, if any was.
    """

    def __init__(self, run: Run | None, rest: np.ndarray | None = None) -> None:
        # The user may go on to change the arrays that were passed.
        self._run = run and replace(run, x0=run.x0.copy(), own={n: own.copy() for n, own in run.own.items()})
        self.rest = rest
        self._states = Log(np.zeros(1, np.int64), np.empty((0, 2)))

    @cached_property
    def times(self) -> Log:
        """The times and numbers, for all paths."""
        assert self._run
        return _logged(self._run)

    def most_among(self, paths: int) -> int:
        """Return the most firings that one of the first paths has."""
        if self._run and self._states.paths < paths:
            return int(_logged_block(self._run.part(0, paths), _FIRST_ROOM)[0].max())
        return int(np.diff(self._states.first(paths).starts).max(initial=0))

    def with_states(self, paths: int) -> Log:
        """Return the log with the states, for the first paths; for fewer, if no more were stored."""
        if self._run and self._states.paths < min(paths, len(self._run.paths)):
            self._states = _with_states(self._run.part(0, paths))
        return self._states.first(paths)

    @property
    def is_worth_storing(self) -> bool:
        """Whether the firings are few, or were asked for, or are needed to go on from a hold."""
        if self._run is None or "times" in vars(self) or self._run.process.system.firings.holds:  # type: ignore[attr-defined]
            return True
        return _logged_block(self._run.part(0, _TILE), _FIRST_ROOM)[0].mean() * len(self._run.paths) <= _KEPT_FIRINGS

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what a file or a pickle keeps."""
        states = self._states
        if self._run:
            fitting = self.times.starts.searchsorted(_KEPT_DOUBLES // (2 + 2 * self._run.x0.shape[1]), "right") - 1
            states = self.with_states(min(int(fitting), _KEPT_PATHS))
        arrays = {"firings": self.times.rows, "firing_starts": self.times.starts.astype(float)}
        return arrays | {"firing_states": states.rows[:, 2:]} | ({} if self.rest is None else {"held_until": self.rest})

    @classmethod
    def of_arrays(cls, arrays: Any) -> History:
        """Undo :meth:`arrays`."""
        history, states = cls(None, arrays.get("held_until")), arrays["firing_states"]
        history.times = times = Log(arrays["firing_starts"].astype(np.int64), arrays["firings"])
        kept = times.first(int(times.starts.searchsorted(len(states), "right")) - 1)
        history._states = kept._replace(rows=np.hstack([kept.rows, states[: len(kept.rows)]]))
        return history
