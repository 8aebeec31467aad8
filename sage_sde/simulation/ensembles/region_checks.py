"""Refuse a run that starts outside its region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...codegen.numpy_source import evaluate
from ...schemes.contract import Vector
from ..stepping.region import Region

#: A start may miss a face by this share of its terms, as one typed to ten digits does.
_SLACK = 1e-9


def require_in_region(region: Region, names: Sequence[str], t: float, x0: np.ndarray, p: Vector) -> None:
    """``x0`` has a row for each start; the entries of ``p`` may be arrays over the paths too."""
    with np.errstate(all="ignore"):
        ends = evaluate(region.periods, p=p) if region.periods else []
        for r, low, high in zip(region.periodic, ends[0::2], ends[1::2]):
            if not np.all(np.isfinite(high - low) & (high > low)):
                raise ValueError(f"the period of {names[r]} is not positive for these parameters")
        for face in region.faces:
            if len(outside := np.flatnonzero(face.excludes(np.float64(t), x0.T, p, _SLACK))):
                start = x0[min(outside[0], len(x0) - 1)]
                point = ", ".join(f"{names[r]} = {start[r]:.10g}" for r in face.states)
                raise ValueError(
                    f"x0 has {point}, outside the domain: there {face.text} does not hold at the time {t:g}. "
                    "Start inside it, or check the inequality and the parameters"
                )
