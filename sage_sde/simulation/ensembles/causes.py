"""Tell why paths were lost, where a jump or an event is to blame."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...schemes.contract import Vector
from ..stepping.firing.troubles import described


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
