"""The coefficients of the Fokker-Planck equation, in the coordinates of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.numpy_source import evaluate
from ..stepping.system import System
from .axes import Axis

#: An array, or a number, for each state or coordinate. They broadcast against each other.
Points = Sequence[Any] | np.ndarray


@dataclass(frozen=True, eq=False)
class Field:
    """
    A model with numbers for its parameters. D is half of G G^T. Callers silence NumPy's warnings.

    Of two coordinates, one may be that of its axis less ``shear`` times the other.
    """

    system: System
    p: np.ndarray
    axes: tuple[Axis, ...]
    shear: tuple[float, ...] = (0.0, 0.0)

    @property
    def reads_time(self) -> bool:
        """Whether a coefficient depends on the time."""
        return bool(self.system.drift.reads("t") or self.system.diffusion.program.reads("t"))

    def has_noise(self, k: int) -> bool:
        """Tell whether any noise is written for a state."""
        return any(row == k for row, _ in self.system.diffusion.places)

    def in_states(self, k: int, t: Any, x: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift and D of state ``k``."""
        zero, noises = np.zeros(np.broadcast(t, *x).shape), self._noises(k, t, x, 1.0)
        return zero + self._drift(k, t, x), _half_square(noises, zero)

    def _drift(self, k: int, t: Any, x: Points) -> Any:
        return evaluate(self.system.drift, t=[t], x=x, p=self.p)[k]

    def _noises(self, k: int, t: Any, x: Points, unit: Any) -> dict[int, Any]:
        return {n: entry / unit for (row, n), entry in self.system.diffusion.at(t, x, self.p).items() if row == k}

    def _of_axis(self, k: int, t: Any, x: Points) -> tuple[Any, dict[int, Any]]:
        """Return the drift and the noises of the coordinate of an axis, by Ito's formula."""
        stretch, bend = self.axes[k].stretch(x[k])
        noises = self._noises(k, t, x, stretch)
        return self._drift(k, t, x) / stretch - (0.0 if self.axes[k].is_plain else bend * _half_square(noises)), noises

    def _of_coordinate(self, k: int, t: Any, x: Points) -> tuple[Any, dict[int, Any]]:
        drift, noises = self._of_axis(k, t, x)
        if shear := self.shear[k]:
            other, shared = self._of_axis(1 - k, t, x)
            drift = drift - shear * other
            for n, entry in shared.items():
                rest = noises.get(n, 0.0) - shear * entry
                noises[n] = np.where(abs(rest) < 1e-12 * abs(shear * entry), 0.0, rest)
        return drift, noises

    def along(self, k: int, t: Any, u: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift and D of coordinate ``k``."""
        drift, noises = self._of_coordinate(k, np.float64(t), self.states(u))
        zero = np.zeros(np.broadcast(t, *u).shape)
        return zero + drift, _half_square(noises, zero)

    def across(self, t: Any, u: Points) -> np.ndarray:
        """Return the entry of G G^T that joins two coordinates."""
        first, second = (self._of_coordinate(k, np.float64(t), self.states(u))[1] for k in (0, 1))
        return sum((first[n] * second[n] for n in first if n in second), np.zeros(np.broadcast(t, *u).shape))

    @property
    def shares_noise(self) -> bool:
        """Whether any noise drives both states."""
        places = self.system.diffusion.places
        return any(row == 0 and (1, noise) in places for row, noise in places)

    def states(self, u: Points) -> list[np.ndarray]:
        """Return the states at some coordinates."""
        return [axis.state(np.asarray(each)) for axis, each in zip(self.axes, self.sheared(u, -1))]

    def coordinates(self, x: Points) -> list[np.ndarray]:
        """Return the coordinates of some states."""
        return self.sheared([axis.coordinate(each) for axis, each in zip(self.axes, x)])

    def sheared(self, u: Points, sign: int = 1) -> list[Any]:
        """Apply the shear to the coordinates of the axes, or undo it."""
        return [each - sign * shear * u[1 - k] if shear else each for k, (each, shear) in enumerate(zip(u, self.shear))]


def _half_square(noises: dict[int, Any], zero: Any = 0.0) -> Any:
    return sum((entry * entry for entry in noises.values()), zero) / 2
