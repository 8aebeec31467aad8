"""Turn what users pass, Sage's numbers included, into checked Python numbers and NumPy arrays."""

from __future__ import annotations

import math
import numbers
import operator
import secrets
from collections.abc import Collection
from typing import Any

import numpy as np


def real(value: Any, name: str, *, finite: bool = True) -> float:
    """Return ``value`` as a float."""
    if isinstance(value, (str, bytes, bool, np.bool_)) or value is None:
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if isinstance(value, (complex, np.complexfloating)):
        raise TypeError(f"{name} must be real, but is the complex number {value}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number, with no imaginary part and no variable; got {value!r}"
        ) from None
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be finite, but is {number}")
    return number


def positive(value: Any, name: str) -> float:
    """Return ``value`` as a float above zero."""
    number = real(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but is {value}")
    return number


def whole(value: Any, name: str, least: int = 1) -> int:
    """Return ``value`` as an int. A float such as ``1e4`` is taken if it is whole."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = operator.index(value)
    else:
        approximate = real(value, name)
        if not approximate.is_integer():
            raise ValueError(f"{name} must be a whole number, but is {value}")
        number = int(approximate)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return number


def flag(value: Any, name: str) -> bool:
    """Return ``value``, which must be ``True`` or ``False``."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """Return the option that ``value`` names, in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value.lower()


def real_array(value: Any, name: str, *, finite: bool = True) -> np.ndarray:
    """Return ``value`` as an array of doubles, without a copy if it is one already."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ in length") from None
    if array.dtype.kind == "O":
        entries = [real(entry, f"each entry of {name}", finite=finite) for entry in array.flat]
        return np.array(entries, dtype=float).reshape(array.shape)
    if array.dtype.kind not in "fiu":
        found = {"c": "complex numbers", "b": "truth values"}.get(array.dtype.kind, "text")
        raise TypeError(f"{name} must hold real numbers, not {found}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(float, copy=False)


def time_interval(value: Any) -> tuple[float, float]:
    """Return the start and the end of an interval of time."""
    try:
        start, end = value
    except (TypeError, ValueError):
        raise TypeError(f"interval must be a pair (start, end), such as (0, 1); got {value!r}") from None
    start, end = real(start, "the start of interval"), real(end, "the end of interval")
    if not start < end:
        raise ValueError(f"interval must run forward in time, but goes from {start} to {end}")
    return start, end


def seed_or_fresh(seed: Any) -> int:
    """Return ``seed``, or one from the operating system, which forked processes do not share."""
    return secrets.randbits(63) if seed is None else whole(seed, "seed", least=0)
