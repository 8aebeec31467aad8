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
from .llvm_text import Function, Module

#: A draft may run for this many times as long as it takes to compile. With 0, none is made.
#: For other processors, LLVM's quick route has another selector of instructions, which we have not measured.
PATIENCE = 2.0 if platform.machine().lower() in ("x86_64", "amd64") else 0.0

#: Roughly, in seconds: to compile an empty draft, and each character of its text; and to run a unit of ``tiles.cost``.
_EMPTY, _CHARACTER, _OPERATION = 2.5e-3, 3.5e-7, 4e-11


class Outgrown(Exception):
    """A call of a draft takes so long that it is better made again, on the finished code."""


class Code:
    """
    The functions of a module, compiled on demand, as a draft or with care. Threads may share it.

    Other code calls them through a table of addresses, and so gains when they are finished.
    """

    def __init__(self, source: Module, *names: str) -> None:
        self._source: Module | None = source
        self._names, self._addresses = names, (ctypes.c_void_p * len(names))()
        #: The draft stays beside the finished code, as another thread may be inside it.
        self._libraries: list[Library] = []

    @property
    def is_finished(self) -> bool:
        """Whether the code has been compiled with care."""
        return self._source is None

    def compile(self, *, is_draft: bool) -> None:
        """Compile it, and the code that it calls, unless that has been done as well or better."""
        with compiler_lock:
            if self._source is None or (is_draft and self._libraries):
                return
            for callee in (each for each in self._source.dependencies if isinstance(each, Code)):
                callee.compile(is_draft=is_draft)
            self._libraries.append(Library(self._source, is_draft=is_draft))
            for n, name in enumerate(self._names):
                self._addresses[n] = self._libraries[-1].address(name)
            self._source = self._source if is_draft else None

    def address(self, name: str) -> int:
        """Return the address of a function that has been compiled."""
        return self._addresses[self._names.index(name)] or 0

    def call_from(self, caller: Function, name: str, *arguments: str) -> None:
        """Write a call of a function with no result, into a module that will be :class:`Code` too."""
        caller.module.dependencies.append(self)
        table = caller.let(f"inttoptr i64 {ctypes.addressof(self._addresses)} to ptr")
        caller.do(f"call void {caller.load('ptr', table, self._names.index(name))}({', '.join(arguments)})")


class Drafted(Code):
    """A function with no result, which takes the given C types. It is finished when it has run for long."""

    def __init__(self, source: Module, name: str, *kinds: Any) -> None:
        super().__init__(source, name)
        self._function = ctypes.CFUNCTYPE(None, *kinds).from_buffer(self._addresses)
        self._compile_time = _EMPTY + _CHARACTER * len(str(source))
        self._run_time, self._calls = 0.0, threading.local()

    def prepare(self, work: float = 0) -> None:
        """Compile whatever suits a run of that cost, after those that have been."""
        is_draft = self._is_short(self._run_time + work * _OPERATION)
        if not (self.is_finished or (is_draft and self._addresses[0])):
            self.compile(is_draft=is_draft)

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
