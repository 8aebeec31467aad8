"""What the Jacobian of the drift says, at states that pilots have visited."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...schemes.contract import Clock
from ..checking.stability import jacobians
from ..engines.run import Run
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker

#: Eigenvectors are found for up to so many states; and for so many entries of Jacobians in all.
_MAX_STATES, _ENTRIES = 256, 2**15

#: A mode that decays by this exponent in one step has forgotten most of the step's noise.
_UNRESOLVED = 4.0

#: The quantile over the points that stands for all. A mean would follow one point in the midst of a sudden move.
_USUAL = 0.8

_INSIDE = 1e-3


class Modes(NamedTuple):
    """The ``rates`` of the linearised drift by (point, mode), its ``vectors``, and G in their terms."""

    rates: np.ndarray
    vectors: np.ndarray
    loadings: np.ndarray

    @property
    def speeds(self) -> np.ndarray:
        """The fastest rate at each point."""
        return np.asarray(abs(self.rates).max(axis=1))

    def decays(self, h: float) -> np.ndarray:
        """Return the rates of decay of the modes that are too fast for steps of ``h``, and NaN for the others."""
        return np.where(self.rates.real * h < -_UNRESOLVED, -self.rates.real, np.nan)

    def unresolved(self, h: float) -> np.ndarray:
        """
        Return how far each state fluctuates in the modes that are too fast for steps of ``h``.

        No path in such steps follows that. Pilots cannot show it, as a method that damps it does so in both of a pair.
        """
        is_fast = self.decays(h) > 0
        rates, loadings = np.where(is_fast, self.rates, -1.0), self.loadings * is_fast[..., None]
        modal = loadings @ loadings.conj().swapaxes(1, 2) / -(rates[:, :, None] + rates.conj()[:, None, :])
        variances = ((self.vectors @ modal) * self.vectors.conj()).sum(axis=2).real
        return np.asarray(np.sqrt(np.quantile(abs(variances), _USUAL, axis=0)))


class Points(NamedTuple):
    """Times, and states by (point, state). Where parameters differ by path, ``run`` has those of each point."""

    run: Run
    t: np.ndarray
    x: np.ndarray

    @property
    def walker(self) -> Walker:
        """The process of the run."""
        assert isinstance(self.run.process, Walker)
        return self.run.process

    def off_the_walls(self, starts: np.ndarray) -> Points:
        """Return the points, with those on a wall moved a little towards their starts, where the drift has a slope."""
        x = self.x.copy()
        for wall, level in BoundSystem(self.walker.system, self.run.parameters).levels.items():
            room = abs(starts[:, wall.state] - level)
            inside = level - wall.side * _INSIDE * np.where(room > 0, room, abs(level))
            x[:, wall.state] = np.where(x[:, wall.state] == level, inside, x[:, wall.state])
        return self._replace(x=x)

    def coefficients(self, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift and the size of the noise, by (point, state)."""
        h = np.float64(self.run.grid.h)
        bound = BoundSystem(self.walker.system, self.run.parameters, Clock(t, t + h, h, np.sqrt(h)))
        f, variances = np.zeros(x.shape), np.zeros(x.shape)
        for r, value in enumerate(bound.drift(t, x.T)):
            f[:, r] = value
        for (r, _), value in bound.diffusion(t, x.T).items():
            variances[:, r] += np.square(value)
        return f, np.sqrt(variances)


def modes_at(run: Run, times: np.ndarray, states: np.ndarray) -> Modes | None:
    """Return the modes at the first few of some points, or ``None`` if the model is too large or nowhere smooth."""
    assert isinstance(run.process, Walker)
    system, h = run.process.system, np.float64(run.grid.h)
    if system.d > _MAX_STATES:
        return None
    t, x = (values[: max(1, _ENTRIES // system.d**2)] for values in (times, states))
    bound = BoundSystem(system, run.part(0, len(x)).parameters, Clock(t, t + h, h, np.sqrt(h)))
    J, G = jacobians(lambda y: list(bound.drift(t, y)), x), np.zeros((len(x), system.d, system.m))
    for (r, k), value in bound.diffusion(t, x.T).items():
        G[:, r, k] = value
    is_smooth = (abs(J) < 1e100).all(axis=(1, 2)) & np.isfinite(G).all(axis=(1, 2))
    if not is_smooth.any():
        return None
    rates, vectors = np.linalg.eig(J[is_smooth])
    return Modes(rates, vectors, np.linalg.pinv(vectors) @ G[is_smooth])
