"""Jumps and events as lines of text and LaTeX."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..expressions import display
from ..tree import Expr

#: A longer list of times is shown by its first and last entries.
_MAX_TIMES = 6


def jump_line(jump: Any, *, tex: bool) -> str:
    """Return ``at rate r: x -> x + 1``."""
    return _line(_phrase("at rate", [jump.rate], tex), _arrows(jump, tex), tex)


def event_line(event: Any, *, tex: bool) -> str:
    """Return ``when x >= 1: x -> 0``, or the like for given times."""
    times, effects = event._times, _arrows(event, tex)
    if event.stop:
        effects.append(_phrase("stop", [], tex))
    if not event.hold.is_trivial_zero():
        effects.append(_phrase("hold for", [event.hold], tex))
    if not times:
        return _line(_phrase("when", [event.when], tex), effects, tex)
    shown = times if len(times) <= _MAX_TIMES else [*times[:3], None, times[-1]]
    return _line(_phrase("at times" if len(times) > 1 else "at time", shown, tex), effects, tex)


def _show(value: Expr | None, tex: bool) -> str:
    if value is None:
        return r"\ldots" if tex else "..."
    return display.tex(value) if tex else display.text(value)


def _phrase(words: str, values: Sequence[Expr | None], tex: bool) -> str:
    listed = ", ".join(_show(value, tex) for value in values)
    start = f"{words} " if listed else words
    return (rf"\text{{{start}}}" if tex else start) + listed


def _arrows(firing: Any, tex: bool) -> list[str]:
    arrow = r"\to" if tex else "->"
    return [f"{_show(x, tex)} {arrow} {_show(value, tex)}" for x, value in firing.update.items()]


def _line(cause: str, effects: Sequence[str], tex: bool) -> str:
    listed = (r",\ " if tex else ", ").join(effects or [_phrase("no change", [], tex)])
    return rf"{cause}\colon\ {listed}" if tex else f"{cause}: {listed}"
