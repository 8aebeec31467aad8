"""Check covariance and correlation matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sage.symbolic.ring import SR

from ..expressions.zero import is_float, provably_equal
from ..lowering.to_graph import values_at
from ..tree import symbols
from .diffusion import Entries
from .model import Model

_TOLERANCE = 1e-10


def is_equal_but_for_rounding(a: Any, b: Any) -> bool:
    """Compare two entries. NumPy's ``corrcoef``, for one, is symmetric with a unit diagonal only to rounding."""
    a, b = SR(a), SR(b)
    return math.isclose(float(a), float(b), rel_tol=1e-13) if is_float(a) and b.is_numeric() else provably_equal(a, b)


def require_symmetric(entries: Entries, name: str) -> None:
    """Refuse a matrix that is not proved symmetric."""
    for (i, k), entry in entries.items():
        if not is_equal_but_for_rounding(entry, entries.get((k, i), 0)):
            raise ValueError(
                f"{name} must be symmetric, but entry [{i}, {k}] is {entry} and entry [{k}, {i}] is "
                f"{entries.get((k, i), 0)}; write the same expression in both places"
            )


def _is_plainly_semidefinite(places: Sequence[tuple[int, ...]], values: Sequence[Any]) -> bool:
    """Gershgorin's test on a unit diagonal settles most single matrices, with no eigenvalues."""
    if not all(isinstance(value, float) and math.isfinite(value) for value in values):
        return False
    diagonal = {i: float(value) for (i, k), value in zip(places, values) if i == k}
    if min(diagonal.values(), default=0.0) < 0:
        return False
    radii = dict.fromkeys(diagonal, 0.0)
    for (i, k), value in zip(places, values):
        if i != k and value:
            if not (diagonal.get(i) and diagonal.get(k)):
                return False
            radii[i] += abs(float(value)) / math.sqrt(diagonal[i]) / math.sqrt(diagonal[k])
    return max(radii.values(), default=0.0) <= 1


def require_semidefinite(places: Sequence[tuple[int, ...]], values: Sequence[Any], name: str, at: str = "") -> None:
    """Refuse a symmetric matrix, or a stack of them, with a negative eigenvalue."""
    if _is_plainly_semidefinite(places, values):
        return
    size = 1 + max((i for i, _ in places), default=0)
    if all(i == k for i, k in places):
        lowest = min((np.min(value) for value in values), default=0.0)
        acceptable = lowest >= 0
    else:
        matrix = np.zeros((*np.broadcast_shapes(*map(np.shape, values)), size, size))
        for (i, k), value in zip(places, values):
            matrix[..., i, k] = value
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} is complex or not finite{at}; check the parameters and the domain")
        # Judged on a unit diagonal, so that a large variance cannot hide a fault among small ones.
        scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
        scale[scale == 0] = 1.0
        scaled = matrix / scale[..., :, None] / scale[..., None, :]
        acceptable = np.linalg.eigvalsh(scaled).min() >= -_TOLERANCE
        lowest = 0.0 if acceptable else np.linalg.eigvalsh(matrix).min()
    if not acceptable:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.6g}{at}; "
            "variances cannot be negative, and correlations must lie in [-1, 1] and fit together"
        )


def check_matrices(model: Model, values: Mapping[str, float]) -> None:
    """Refuse parameters that spoil a covariance or correlation which holds nothing else."""
    for name, entries in model.diffusion.semidefinite.items():
        if symbols(*entries.values()).keys() <= values.keys():
            require_semidefinite(
                list(entries), values_at(list(entries.values()), values), name, " for these parameters"
            )
