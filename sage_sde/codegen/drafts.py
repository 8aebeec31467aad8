"""
Compile with care only what runs for long, and the rest quickly.

A *draft* takes a third of the time to compile, and usually runs 10 to 50% slower. Most short runs are over before the
finished code would have been ready. Both come from one text with no fast-math flag, so they give the same bits.
"""

from __future__ import annotations

import ctypes
import math
import platform
import threading
from time import thread_time
from typing import Any

from .jit import Library, compiler_lock
from .llvm_text import Module

#: A draft may run for this many times as long as it takes to compile. With 0, none is made.
#: For other processors, LLVM's quick route has another selector of instructions, which we have not measured.
PATIENCE = 2.0 if platform.machine().lower() in ("x86_64", "amd64") else 0.0

#: Roughly, in seconds: to compile an empty draft, and each character of its text; and to run a unit of ``tiles.cost``.
_EMPTY, _CHARACTER, _OPERATION = 2.5e-3, 3.5e-7, 4e-11


class Outgrown(Exception):
    """A call of a draft takes so long that it is better made again, on the finished code."""


class Drafted:
    """A function with no result, which takes the given C types, and is compiled on demand. Threads may share it."""

    def __init__(self, source: Module, name: str, *kinds: Any) -> None:
        self._source: Module | None = source
        self._name, self._signature = name, ctypes.CFUNCTYPE(None, *kinds)
        #: The draft stays beside the finished code, as another thread may be inside it.
        self._libraries: list[Library] = []
        self._function: Any = None
        self._compile_time = _EMPTY + _CHARACTER * len(str(source))
        self._run_time, self._calls = 0.0, threading.local()

    @property
    def is_finished(self) -> bool:
        """Whether the code has been compiled with care."""
        return self._source is None

    def prepare(self, work: float = 0) -> None:
        """Compile whatever suits a run of that cost, after those that have been."""
        is_draft = self._is_short(self._run_time + work * _OPERATION)
        if self.is_finished or (is_draft and self._function):
            return
        with compiler_lock:
            if self._source is not None and not (is_draft and self._function):
                library = Library(self._source, is_draft=is_draft)
                self._libraries.append(library)
                self._function = self._signature(library.address(self._name))
                self._source = self._source if is_draft else None

    def __call__(self, *arguments: int | None) -> None:
        if self.is_finished:
            return self._function(*arguments)
        self.prepare()
        self._calls.began = began = None if self.is_finished else thread_time()
        try:
            self._function(*arguments)
        finally:
            self._calls.began = None
        if began is not None:
            self._run_time += thread_time() - began

    def leave_if_outgrown(self) -> None:
        """Raise :class:`Outgrown` if this thread is in a call of the draft that has used up all patience by itself."""
        began = getattr(self._calls, "began", None)
        if began is not None and not self._is_short(thread_time() - began):
            self._run_time = math.inf
            raise Outgrown

    def _is_short(self, seconds: float) -> bool:
        return seconds < PATIENCE * self._compile_time
