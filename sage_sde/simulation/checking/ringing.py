"""
Notice a stiff transient that flips about its resting point from step to step, where it should have died out.

Halving the step does not show it: after any even number of steps, the paths are back where they began.
"""

from __future__ import annotations

import math

import numpy as np

from .course import Stretch
from .pilots import Pilots

#: The steps that are followed; what rings for so long hardly decays at all.
_STEPS = 2048

#: An amplitude counts from this share of the state's size on, and so many standard errors.
_SHARE, _PROOF = 0.03, 6.0


def ringing_state(pilots: Pilots) -> int | None:
    """Return a state whose mean zigzags over the last steps of a pilot, if there is one."""
    steps, paths = min(pilots.steps, _STEPS), max(pilots.least_paths, 32)
    if steps < 3 or (steps < pilots.steps // 4 and pilots.grid.save == "end"):
        return None
    starts = pilots.starts(paths)
    states = np.array([pilots.sample(Stretch(0, n), starts, paths).states for n in range(steps - 3, steps + 1) if n])
    moves = np.diff(states, axis=0)
    means, errors = moves.mean(axis=1), moves.std(axis=1) / math.sqrt(paths)
    is_large = abs(means) > np.maximum(2 * _SHARE * abs(states).mean(axis=(0, 1)), _PROOF * errors)
    rings = is_large.all(axis=0) & (means[1:] * means[:-1] < 0).all(axis=0)
    return int(rings.argmax()) if rings.any() else None
