"""Stop a derivation that takes too long."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cysignals.pysignals import changesignal
from sympy.polys.polyerrors import BasePolynomialError

from ..arguments import positive

#: The alarm rings again at this interval, in case a library swallows it.
_REPEAT = 0.1
_LONGEST = 1e8


class _Expired(BaseException):
    """Not an ``Exception``, which SymPy would catch on its way to another attempt."""


@contextmanager
def time_limit(timeout: Any, task: str) -> Iterator[None]:
    """Raise ``NotImplementedError`` if the block outlasts ``timeout`` seconds or defeats the algebra."""
    seconds = None if timeout is None else min(positive(timeout, "timeout"), _LONGEST)
    try:
        with _alarm(seconds):
            yield
    except _Expired:
        raise NotImplementedError(
            f"{task} was stopped after {seconds:g} s; raise timeout=, or give the parameters numbers"
        ) from None
    except (BasePolynomialError, RecursionError) as error:
        raise NotImplementedError(f"{task} is beyond SymPy's algebra: {error}") from error


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    outer, interval = signal.getitimer(signal.ITIMER_REAL)
    if seconds is None or 0 < outer <= seconds:  # the caller's own alarm comes first
        yield
        return
    if threading.current_thread() is not threading.main_thread():
        raise ValueError("timeout works on the main thread alone: derive there, or pass timeout=None")
    armed, started = True, time.monotonic()

    def ring(*_: Any) -> None:
        if armed:
            raise _Expired

    with changesignal(signal.SIGALRM, ring):
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds, _REPEAT)
            yield
        finally:
            armed = False
            left = max(outer - (time.monotonic() - started), 1e-3) if outer else 0
            signal.setitimer(signal.ITIMER_REAL, left, interval)
