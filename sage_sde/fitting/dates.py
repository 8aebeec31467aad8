"""Read a column of times, which may be numbers, dates or durations."""

from __future__ import annotations

import datetime
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from .table import Table, as_array, is_missing

_DAY = 86_400.0

#: In seconds. A year and a month have their mean lengths in the Julian calendar.
_UNITS = {
    "year": 365.25 * _DAY, "quarter": 365.25 * _DAY / 4, "month": 365.25 * _DAY / 12, "week": 7 * _DAY, "day": _DAY,
    "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9,
}  # fmt: skip


def read_times(table: Table, column: Any, name: str, unit: Any, may_shift: bool) -> tuple[np.ndarray, str]:
    """
    Return the times as numbers, NaN where they are missing, and words for how they were counted.

    It ``may_shift`` plain numbers if the origin of time means nothing to the model.
    """
    moments = _moments(table, column, name)
    if moments is None:
        numbers = table.numbers(column, name)
        if unit is not None:
            raise ValueError(
                f"unit is for dates, but the times in {name!r} are plain numbers; leave unit out, and scale them if "
                "need be"
            )
        return (_from_earliest(column, name, may_shift) if (abs(numbers) > 2**53).any() else None) or (numbers, "")
    if unit is None:
        raise ValueError(
            f"the times in {name!r} are dates or durations, so say in what the model counts time: unit='year', "
            "unit='day', ..."
        )
    if not isinstance(unit, str) or (word := unit.lower().removesuffix("s")) not in _UNITS:
        raise ValueError(f"unit must be one of {', '.join(map(repr, _UNITS))}; got {unit!r}")
    if moments.dtype.kind == "m" or np.isnat(moments).all():
        return moments.astype("m8[ns]") / np.timedelta64(1, "s") / _UNITS[word], f"t is in {word}s"
    origin = moments[~np.isnat(moments)].min()
    since = np.datetime_as_string(origin, unit="auto")
    return (moments - origin) / np.timedelta64(1, "s") / _UNITS[word], f"t is in {word}s since {since}"


def _from_earliest(column: Any, name: str, may_shift: bool) -> tuple[np.ndarray, str] | None:
    """Count whole numbers from the earliest, if doubles would round their gaps, as those of nanoseconds since 1970."""
    entries = as_array(column).tolist()
    if not all(isinstance(entry, Integral) for entry in entries):
        return None
    distinct = sorted(set(map(int, entries)))
    rounding = max(abs(int(float(entry)) - entry) for entry in distinct)
    if all(rounding <= 1e-7 * (later - earlier) for earlier, later in pairwise(distinct)):
        return None
    if not may_shift:
        raise ValueError(
            f"the times in {name!r} are too large beside their gaps for floating point; subtract {distinct[0]} from "
            "them, and count the model's time from there"
        )
    return np.array([int(entry) - distinct[0] for entry in entries], float), f"t is counted from {distinct[0]}"


def holds_dates(column: Any) -> bool:
    """Tell a column whose type is one of dates."""
    return str(getattr(column, "dtype", "")).startswith(("datetime", "period", "timestamp"))


def _moments(table: Table, column: Any, name: str) -> np.ndarray | None:
    """Return dates, in universal time if they have a zone, or durations; and ``None`` for anything else."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = getattr(column, "dt", column).tz_convert(None)
    values = as_array(column)
    if values.dtype.kind in "Mm":
        return values.astype("M8[D]") if values.dtype in ("M8[Y]", "M8[M]") else values
    if values.dtype.kind != "O":
        return None
    entries = {n: getattr(entry, "start_time", entry) for n, entry in enumerate(values) if not is_missing(entry)}
    kinds = {n: _kind(entry) for n, entry in entries.items()}
    if not any(kinds.values()):
        return None
    first = next(n for n, kind in kinds.items() if kind)
    if (other := next((n for n, kind in kinds.items() if kind != kinds[first]), None)) is not None:
        raise ValueError(
            f"the column {name!r} has {kinds[first]} in {table.row(first)}, but {kinds[other] or repr(values[other])} "
            f"in {table.row(other)}; make them alike, as with pandas.to_datetime"
        )
    moments = np.full(len(values), "NaT", "m8[us]" if kinds[first] == "a duration" else "M8[us]")
    for n, entry in entries.items():
        moments[n] = entry.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(entry, "tzinfo", None) else entry
    return moments


def _kind(entry: Any) -> str:
    if isinstance(entry, (datetime.date, np.datetime64)):
        return "a date with a time zone" if getattr(entry, "tzinfo", None) else "a date with no time zone"
    return "a duration" if isinstance(entry, (datetime.timedelta, np.timedelta64)) else ""
