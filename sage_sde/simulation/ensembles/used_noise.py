"""
Notice a run that starts from the end of another under the same seed, and so would feel the same noise twice.

A number that noise has produced does not turn up again by chance, so a few of them identify a solution's end in
whatever array, copy or table they come back.
"""

from __future__ import annotations

from collections import OrderedDict

import numpy as np

from ...alerts import warn

#: Values remembered of one solution, and of all.
_PER_SOLUTION, _KEPT = 32, 2**13

_ends: OrderedDict[tuple[int, float], None] = OrderedDict()


def remember_ends(seed: int, ends: np.ndarray, starts: np.ndarray) -> None:
    """Keep a few of the ``ends`` that noise has moved: not a start, or a wall where paths pile up."""
    values, unmoved = ends.flat[:_PER_SOLUTION].tolist(), set(starts.flat[: 4 * _PER_SOLUTION].tolist())
    for value in values:
        if values.count(value) == 1 and value not in unmoved:
            _ends[seed, value] = None
    while len(_ends) > _KEPT:
        _ends.popitem(last=False)


def warn_of_reuse(seed: int, x0: np.ndarray) -> None:
    """Warn if ``x0`` comes from the end of a solution with this seed. A round number proves nothing."""
    values = x0.flat[: 4 * _PER_SOLUTION].tolist()
    if any((seed, value) in _ends and float(f"{value:.12g}") != value for value in values):
        warn(
            f"x0 comes from the end of a solution with the same seed, {seed}, so the paths would feel the same noise "
            "again and their spread would be wrong. Pass the solution itself, as x0=sol, or take another seed"
        )
