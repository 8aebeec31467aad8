"""Tell why paths were lost, where a jump or an event is to blame."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...schemes.contract import Vector
from ..engines.run import Run
from ..stepping.firing.troubles import described
from ..stepping.region import pushed_inside
from ..stepping.system import BoundSystem

_LOST = "paths were lost, the first at"

#: A point that so many pushes do not bring into a region shows it to be empty.
_PUSHES = 32


def loss(paths: int, total: int, time: float, cause: str) -> str:
    """Return the message for paths that were lost by a known cause."""
    return f"{paths:,} of {total:,} {_LOST} t = {time:.6g}: {cause}"


def names_its_cause(message: str) -> bool:
    """Tell such a message, after which there is no need to examine the step."""
    return _LOST in message


def cause_in_model(run: Run, path: int, time: float) -> str:
    """Return why a path of a drawn run was lost at that time, if no shorter step could have saved it."""
    process: Any = run.process
    while not hasattr(process, "system"):
        if (process := getattr(process, "level", None) or getattr(process, "walker", None)) is None:
            return ""
    x, system = list(run.x0[path % len(run.x0)]), process.system
    p = [value[path % len(value)] if np.ndim(value) else value for value in run.parameters]
    bound, start, faces = BoundSystem(system, p), np.float64(run.grid.first_time), system.region.faces_that("reflect")
    with np.errstate(all="ignore"):
        if run.own and np.isnan([*bound.drift(start, x), *bound.diffusion(start, x).values()]).any():
            values = ", ".join(f"{p[place]:.4g}" for place in list(run.own)[:6])
            return (
                f"a coefficient has no value for a path's own parameters, such as {values}, as when a correlation is "
                "drawn above 1. Take a law that keeps in range, such as laws.uniform or scipy.stats.truncnorm"
            )
        later = np.float64(min(time + run.grid.h, run.grid.end))
        for face in [face for face in faces if face.level.reads("t")][:1]:
            for _ in range(_PUSHES):
                x = pushed_inside(faces, later, x, p, len(x))
            if any(other.excludes(later, x, p, 1e-6) for other in faces):
                return (
                    f"the region seems to have no room left, as {face.text} closes in on the paths that it reflects. "
                    "End the interval earlier, or let that face absorb"
                )
    return ""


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
