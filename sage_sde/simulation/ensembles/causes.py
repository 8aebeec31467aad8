"""Tell why paths were lost, where a jump or an event is to blame."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...schemes.contract import Vector
from ..stepping.firing.troubles import described

_LOST = "paths were lost, the first at"


def loss(paths: int, total: int, time: float, cause: str) -> str:
    """Return the message for paths that were lost by a known cause."""
    return f"{paths:,} of {total:,} {_LOST} t = {time:.6g}: {cause}"


def names_its_cause(message: str) -> bool:
    """Tell such a message, after which there is no need to examine the step."""
    return _LOST in message


def cause_of_loss(process: Any, registers: Vector) -> str:
    """
    Return the cause and the mend for the first such path, if there is one.

    A process has a ``layout`` and a ``system``; or it wraps a ``level`` or a ``walker`` that has, and its registers
    begin with those of so many ``paths``.
    """
    paths = 1
    while not hasattr(process, "layout"):
        paths = getattr(process, "paths", paths)
        if (process := getattr(process, "level", None) or getattr(process, "walker", None)) is None:
            return ""
    for place in process.layout.places.get("trouble", ()):
        codes = np.ravel([registers[path * process.layout.size + place] for path in range(paths)])
        if codes.any():
            return described(codes[codes > 0][0], process.system.firings)
    return ""
