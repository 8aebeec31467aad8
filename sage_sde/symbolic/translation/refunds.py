"""
Keep the conservation laws of reactions at a clamp.

A step can use up more of a species than there is. Showing it as 0 would then create matter, since its products have
been made. So what is shown has the excess reactions undone.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from ...simulation.stepping.system import Refund
from ..equations.model import Model

#: A weight below this in a basis of unit vectors is rounding.
_NO_WEIGHT = 1e-9


def refunds(model: Model) -> tuple[Refund, ...]:
    """Return one for each clamped species that stands in a conservation law and that a reaction moves."""
    diffusion = model.diffusion
    if diffusion.form != "reactions" or not all(change.is_numeric() for change in diffusion.given.values()):
        return ()
    changes = np.zeros(diffusion.shape)
    for place, change in diffusion.given.items():
        changes[place] = float(change)
    if np.count_nonzero(changes, axis=0).max() < 2:
        return ()
    found = []
    for r in np.flatnonzero(np.any(abs(null_space(changes @ changes.T)) > _NO_WEIGHT, axis=1)).tolist():
        consuming = np.flatnonzero(changes[r] < 0 if changes[r].min() < 0 else changes[r])  # noise also runs backwards
        if len(consuming) and model.boundary[r][0] == "clamp" and not model.domain[r][0].is_infinity():
            shares = changes[:, consuming[0]] / changes[r, consuming[0]]
            found.append(Refund(r, tuple((j, float(shares[j])) for j in np.flatnonzero(shares).tolist())))
    return tuple(found)
