"""The step that resolves the fastest mode which feels noise."""

from __future__ import annotations

import math

import numpy as np

from ...schemes.contract import Vector
from .system import BoundSystem, System

#: A step resolves a mode if its length times the rate is below this.
RESOLVED = 0.25

#: The halvings that are tried, the points at which they are, and the share of those that may need a shorter step.
_HALVINGS, _POINTS, _FASTER = 56, 32, 0.2


def resolving_step(system: System, p: Vector, t: float, states: np.ndarray, longest: float) -> float:
    """
    Return a step, up to ``longest``, in which the drift undoes little of the noise near most of the ``states``.

    A kick of the noise changes the drift, and that change does so in turn. The second change is compared with the kick
    and with the first, so a mere coupling is no rate, but an oscillation is. Unlike a Jacobian, these secants also see
    a drift that is flat at its resting point and steep where the noise leads.
    """
    states = states[np.isfinite(states).all(axis=1)][:_POINTS]
    if not len(states):
        return longest
    bound, time = BoundSystem(system.untamed or system, p), np.float64(t)
    h = longest * 0.5 ** np.arange(_HALVINGS)[:, None]
    x = states.T[:, None] + 0 * h
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (system.m, len(states)))

    def drift(y: np.ndarray) -> np.ndarray:
        return np.array([np.broadcast_to(entry, y.shape[1:]) for entry in bound.drift(time, y)])

    with np.errstate(all="ignore"):
        kick, variance, f = np.zeros(x.shape), np.zeros(x.shape), drift(x)
        for (r, k), entry in bound.diffusion(time, states.T).items():
            kick[r] += entry * signs[k] * np.sqrt(h)
            variance[r] += entry * entry * h
        first = h * (drift(x + kick) - f)
        second = h * (drift(x + first) - f)
        room = RESOLVED**2 * np.sqrt(variance) + RESOLVED * abs(first) * (variance == 0)
        is_long = ((abs(second) > room) & (room > 0)).any(axis=0)
    halvings = (is_long * np.arange(1, _HALVINGS + 1)[:, None]).max(axis=0)
    return longest * 0.5 ** math.ceil(np.quantile(halvings, 1 - _FASTER))
