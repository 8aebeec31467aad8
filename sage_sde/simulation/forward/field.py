"""The coefficients of the Fokker-Planck equation, in the coordinates of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.numpy_source import evaluate
from ..stepping.system import System
from .axes import Axis


@dataclass(frozen=True, eq=False)
class Field:
    """A model with numbers for its parameters. D is half of G G^T. Callers silence NumPy's warnings."""

    system: System
    p: np.ndarray
    axes: tuple[Axis, ...]

    @property
    def reads_time(self) -> bool:
        """Whether a coefficient depends on the time."""
        return bool(self.system.drift.reads("t") or self.system.diffusion.program.reads("t"))

    def has_noise(self, k: int) -> bool:
        """Tell whether any noise is written for a state."""
        return any(row == k for row, _ in self.system.diffusion.places)

    def in_states(self, k: int, t: Any, x: Sequence[Any], stretch: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift and D of state ``k``, in units of ``stretch``."""
        zero = np.zeros(np.broadcast(t, *x).shape)
        drift = evaluate(self.system.drift, t=[t], x=x, p=self.p)[k]
        entries = self.system.diffusion.at(t, x, self.p)
        variance = sum(((entry / stretch) ** 2 for (row, _), entry in entries.items() if row == k), zero)
        return zero + drift / stretch, variance / 2

    def along(self, k: int, t: Any, u: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift and D of coordinate ``k``, by Ito's formula."""
        x = self.states(u)
        stretch, bend = self.axes[k].stretch(x[k])
        drift, D = self.in_states(k, np.float64(t), x, stretch)
        return drift - bend * D, D

    def across(self, t: float, u: Sequence[Any]) -> np.ndarray | None:
        """Return the entry of G G^T that joins two coordinates, unless they share no noise."""
        places = self.system.diffusion.places
        if not (shared := [noise for row, noise in places if row == 0 and (1, noise) in places]):
            return None
        x = self.states(u)
        entries = self.system.diffusion.at(np.float64(t), x, self.p)
        first, second = (axis.stretch(each)[0] for axis, each in zip(self.axes, x))
        return sum((entries[0, n] / first * (entries[1, n] / second) for n in shared), np.zeros(np.broadcast(*x).shape))

    def states(self, u: Sequence[Any]) -> list[np.ndarray]:
        """Return the states at some coordinates."""
        return [axis.state(np.asarray(each)) for axis, each in zip(self.axes, u)]
