"""Constant data that a program looks up. A kernel gets them as arguments, so new data compile nothing."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from .graph import Opaque, Value, apply


class Table(Opaque):
    """A flat array of doubles. Tables with the same entries are equal."""

    def __init__(self, values: Any) -> None:
        self.values = np.array(values, dtype=np.float64).ravel()
        if not self.values.size:
            raise ValueError("a table needs at least one entry")
        self._digest = hashlib.sha256(self.values.tobytes()).hexdigest()

    def __call__(self, index: Value) -> Value:
        return self.values[np.fmin(np.fmax(index, 0), len(self.values) - 1).astype(np.int64)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Table({self._digest})"


def lookup(table: Table, index: Value) -> Value:
    """Return an entry. The index is rounded down; one out of range stands for the nearest end, and NaN for 0."""
    return apply("lookup", table, index)
