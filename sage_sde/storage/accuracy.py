"""The estimated error of a solution, as JSON. A reader that does not know it loses nothing else."""

from __future__ import annotations

import math
from typing import Any

from ..arguments import positive, real
from ..simulation.choosing.accuracy import Accuracy
from .fields import field, require


def write_accuracy(accuracy: Accuracy | None) -> dict[str, Any]:
    """Return the entries for the header. JSON has no infinity, so an unknown error is null."""
    if accuracy is None:
        return {}
    return {"accuracy": accuracy._asdict() | {"error": accuracy.error if math.isfinite(accuracy.error) else None}}


def read_accuracy(record: Any) -> Accuracy | None:
    """Return what :func:`write_accuracy` was given."""
    if record is None:
        return None
    error, window = (field(record, key, float, int, None) for key in ("error", "window"))
    require(error is None or real(error, "error") >= 0, "error must not be negative")
    return Accuracy(
        positive(field(record, "tol", float, int), "tol"),
        math.inf if error is None else error,
        None if window is None else positive(window, "window"),
        field(record, "holds_law", bool),
    )
