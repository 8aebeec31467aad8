"""Checked access to what a file holds."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def require(holds: Any, fault: str) -> None:
    """Refuse the file, for the reason ``fault``, unless the condition holds."""
    if not holds:
        raise ValueError(fault)


def field(record: Any, key: str, *kinds: type | None) -> Any:
    """Return an entry of a JSON object, which must have one of the types ``kinds``."""
    require(isinstance(record, dict) and key in record, f"{key} is missing")
    value = record[key]
    require((None if value is None else type(value)) in kinds, f"{key} is {reprlib.repr(value)}, of the wrong type")
    return value


def position(value: Any, size: int, what: str) -> int:
    """Return an index below ``size``; a negative one would silently count from the end."""
    require(type(value) is int and 0 <= value < size, f"{what} is {reprlib.repr(value)}, out of range")
    return int(value)


def doubles(arrays: Mapping[str, np.ndarray], name: str, *shape: int | None) -> np.ndarray:
    """Return an array of doubles in this machine's byte order; ``None`` in ``shape`` is any length but 0."""
    require(name in arrays, f"the array {name} is missing")
    array = arrays[name]
    require(array.dtype.kind == "f" and array.itemsize == 8, f"the array {name} holds {array.dtype}, not doubles")
    fits = array.ndim == len(shape) and all(wanted in (None, found) for wanted, found in zip(shape, array.shape))
    require(fits and array.size, f"the array {name} has shape {array.shape}, which does not fit the rest")
    return np.ascontiguousarray(array, dtype=float)
