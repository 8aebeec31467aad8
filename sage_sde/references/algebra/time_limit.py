"""
Stop a derivation that takes too long.

Python's signal handlers wait for compiled code to return. That of cysignals jumps out of Sage's compiled code, so
the alarm goes to it. Elsewhere it calls Python's handler of SIGINT, which is ours while the limit lasts.
"""

from __future__ import annotations

import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from cysignals.pysignals import getossignal, setossignal, setsignal
from cysignals.signals import AlarmInterrupt, init_cysignals, python_check_interrupt
from sympy.polys.polyerrors import BasePolynomialError

from ...arguments import positive
from ...symbolic.expressions import display

#: The alarm rings again at this interval, in case a library swallows it.
_REPEAT = 0.1
_SHORTEST, _LONGEST = 1e-4, 1e8
#: PARI warns when it is stopped. If the user has made warnings errors, that would leave its stack corrupt.
_QUIET_PARI = ("ignore", re.compile("cypari2 leaked"), RuntimeWarning, None, 0)
_OWN_VARIABLE = re.compile(r"(?<![\w)\]])_([A-Za-z]\w*)")


class _Expired(BaseException):
    """Not an ``Exception``, which SymPy would catch on its way to another attempt."""


@contextmanager
def time_limit(timeout: Any, task: str) -> Iterator[None]:
    """Raise ``NotImplementedError`` if the block outlasts ``timeout`` seconds or defeats the algebra."""
    alarm = None if timeout is None else _Alarm(min(positive(timeout, "timeout"), _LONGEST))
    try:
        try:
            if alarm:
                alarm.start()
            yield
        finally:
            if alarm:
                alarm.is_wanted = False
                alarm.stop()
    except (_Expired, AlarmInterrupt):
        if not (alarm and alarm.is_due()):
            raise
        raise NotImplementedError(
            f"{task} was stopped after {alarm.seconds:g} s; raise timeout=, or give the parameters numbers"
        ) from None
    except NotImplementedError as error:
        error.args = tuple(_as_typed(text) if isinstance(text, str) else text for text in error.args)
        raise
    except (BasePolynomialError, OverflowError, RecursionError) as error:
        raise NotImplementedError(f"{task} is beyond SymPy's algebra: {error}") from error


def _as_typed(text: str) -> str:
    """SymPy prints ** for a power, and an underscore before a variable that a derivation made for itself."""
    return display.text(_OWN_VARIABLE.sub(r"\1", text).replace("**", "^"))


class _Alarm:
    """A process has one timer. It stays the caller's for as long as the caller's alarm is the next to ring."""

    def __init__(self, seconds: float) -> None:
        if threading.current_thread() is not threading.main_thread():
            raise ValueError("timeout works on the main thread alone: derive there, or pass timeout=None")
        self.seconds, self.is_wanted = seconds, True
        self._deadline = time.monotonic() + seconds
        self._on_interrupt, self._on_alarm = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGALRM)
        self._os_handler = getossignal(signal.SIGALRM)
        self._on_unraisable = sys.unraisablehook
        self._filters: Any = warnings.filters  # catch_warnings would make Python repeat those it has shown
        #: When the caller's alarm rings, if at all, and its interval; None until the timer is ours.
        self._put_off: tuple[float | None, float] | None = None

    def start(self) -> None:
        self._filters.insert(0, _QUIET_PARI)
        sys.unraisablehook = self._swallowed
        if self._on_interrupt is not None:  # a handler that Python did not install could not be put back
            setsignal(signal.SIGINT, self._interrupted)
        if callable(self._on_alarm):
            setsignal(signal.SIGALRM, self._after_callers_alarm)
        self._take_timer_if_next()

    def is_due(self) -> bool:
        return self._put_off is not None and time.monotonic() >= self._deadline

    def _take_timer_if_next(self) -> None:
        (outer, interval), now = signal.getitimer(signal.ITIMER_REAL), time.monotonic()
        if self.is_wanted and self._put_off is None and not 0 < outer <= self._deadline - now:
            self._put_off = (now + outer if outer else None), interval
            setossignal(signal.SIGALRM, _cysignals_handler())
            signal.setitimer(signal.ITIMER_REAL, max(self._deadline - now, _SHORTEST), _REPEAT)

    def _after_callers_alarm(self, *args: Any) -> None:
        try:
            if callable(self._on_alarm):
                self._on_alarm(*args)
        finally:
            self._take_timer_if_next()

    def _interrupted(self, *args: Any) -> None:
        if self.is_due():
            with suppress(AlarmInterrupt):
                python_check_interrupt(*args)  # clears what cysignals has noted, and lets Ctrl-C through
            if self.is_wanted:
                raise _Expired
        elif callable(self._on_interrupt):
            self._on_interrupt(*args)

    def _swallowed(self, report: Any) -> None:
        """No exception can leave a finalizer or the callback of a weak reference. The alarm will ring again."""
        if not (issubclass(report.exc_type, (_Expired, AlarmInterrupt)) and self.is_due()):
            self._on_unraisable(report)

    def stop(self) -> None:
        if self._put_off is not None:
            signal.setitimer(signal.ITIMER_REAL, 0)
            setossignal(signal.SIGALRM, self._os_handler)
        if callable(self._on_alarm):
            setsignal(signal.SIGALRM, self._on_alarm)
        if self._on_interrupt is not None:
            setsignal(signal.SIGINT, self._on_interrupt)
        sys.unraisablehook = self._on_unraisable
        with suppress(ValueError):
            self._filters.remove(_QUIET_PARI)
        ring, interval = self._put_off or (None, 0.0)
        if ring is not None:
            signal.setitimer(signal.ITIMER_REAL, max(ring - time.monotonic(), _SHORTEST), interval)


@cache
def _cysignals_handler() -> Any:
    """The caller may have displaced it, and cysignals gives it out only by installing all of its handlers."""
    numbers = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
    handlers = {number: getossignal(number) for number in numbers}
    on_interrupt = init_cysignals()
    found = getossignal(signal.SIGALRM)
    if on_interrupt is not None:
        setsignal(signal.SIGINT, on_interrupt)
    for number, handler in handlers.items():
        setossignal(number, handler)
    return found
