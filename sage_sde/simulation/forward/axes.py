"""The range of one state, and the coordinate in which its grid is laid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

#: What an end of a grid does. An ``EDGE`` is no wall of the model: the mass that reaches it is lost.
REFLECT, ABSORB, PERIODIC, EDGE = "reflect", "absorb", "periodic", "edge"

#: The nearest that doubles come to a wall with some digits to spare, as a share of its position, and beside 0.
_NEAREST_SHARE, _NEAREST = 1e-11, 1e-280
_FARTHEST = 1e140


class End(NamedTuple):
    """
    One end of a state's range. At a singular one the noise vanishes, or the drift has a pole.

    A sticky one reflects too, but paths leave it by their drift alone, so that it holds a mass of its own. A trap
    is a sticky one that paths reach and never leave.
    """

    place: float
    kind: str = EDGE
    is_singular: bool = False
    is_sticky: bool = False
    is_trap: bool = False


class Axis(NamedTuple):
    """
    The coordinate u is the state itself, or the logarithm of the distance from a singular end, or the logit of two.

    A power of the distance, which the density follows at such an end, is smooth in u. ``pins`` are the states at which
    a coefficient jumps or has a kink. Where noise acts on a clamp, the state runs on beyond it, and is ``shown`` there.
    """

    low: End
    high: End
    pins: tuple[float, ...] = ()
    shown: tuple[float, float] = (-math.inf, math.inf)

    @property
    def ends(self) -> tuple[End, End]:
        """The low end and the high one."""
        return self.low, self.high

    @property
    def is_plain(self) -> bool:
        """Whether u is the state itself."""
        return not (self.low.is_singular or self.high.is_singular)

    @property
    def period(self) -> float:
        """The length of the circle, or 0 if the state does not wrap around."""
        return self.high.place - self.low.place if self.low.kind == PERIODIC else 0.0

    @property
    def limits(self) -> tuple[float, float]:
        """The range of u that a grid may take."""
        if self.period:
            return -_FARTHEST, _FARTHEST
        low, high = (
            end.place + (side * max(abs(end.place) * _NEAREST_SHARE, _NEAREST) if end.is_singular else 0.0)
            for side, end in zip((1, -1), self.ends)
        )
        first, last = self.coordinate(np.clip([low, high], -_FARTHEST, _FARTHEST))
        return float(first), float(last)

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        """Return u at the states ``x``. It is infinite at a singular end, and NaN beyond."""
        if self.is_plain:
            return np.asarray(x, float)
        with np.errstate(all="ignore"):
            above = np.log(x - self.low.place) if self.low.is_singular else 0.0
            return np.asarray(above - (np.log(self.high.place - x) if self.high.is_singular else 0.0))

    def state(self, u: np.ndarray) -> np.ndarray:
        """Return the states at ``u``."""
        low, high = self.low.place, self.high.place
        if self.low.is_singular and self.high.is_singular:
            return np.where(u < 0, low + (high - low) * expit(u), high - (high - low) * expit(-u))
        return low + np.exp(u) if self.low.is_singular else high - np.exp(-u) if self.high.is_singular else u

    def stretch(self, x: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return dx/du at the states ``x``, and the derivative in u of its logarithm."""
        if self.is_plain:
            return 1.0, 0.0
        above, below = x - self.low.place, self.high.place - x
        if self.low.is_singular and self.high.is_singular:
            return above * (below / (above + below)), (below - above) / (above + below)
        return (above, 1.0) if self.low.is_singular else (below, -1.0)

    def pins_within(self, low: float, high: float) -> np.ndarray:
        """Return the pins between two values of u, as values of u."""
        pins = self.coordinate(np.array(self.pins))
        if self.period and len(pins):
            first = math.floor((low - self.low.place) / self.period)
            pins = (pins + self.period * np.arange(first, first + 3)[:, None]).ravel()
        margin = 1e-12 * (high - low)
        return pins[(pins > low + margin) & (pins < high - margin)]
