"""Turn a table into readings in order of series and time, and remember where each row came from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..alerts import warn
from ..simulation.likelihoods.contract import Readings
from .dates import holds_dates, read_times
from .table import Table, as_array, is_missing

#: A column with such a name is not passed over in favour of mere row numbers.
_TIME_WORDS = {"t", "time", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour", "minute", "second"}


class Data(NamedTuple):
    """Row n of ``readings`` is row ``order[n]`` of the table. ``notes`` tell the user what was made of it."""

    readings: Readings
    order: np.ndarray
    columns: tuple[str, ...]
    notes: tuple[str, ...]

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Return values that go with the readings in the order of the table."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


def read_data(
    table: Table, columns: Sequence[str], time: Any, by: Any, unit: Any, variable: str, may_shift: bool
) -> Data:
    """Return the readings in ``columns``. ``variable`` is the name of the model's time."""
    values = np.column_stack([table.numbers(table.column(name, "observed"), name) for name in columns])
    if not len(values):
        raise ValueError("the data have no rows")
    for name, column in zip(columns, values.T):
        if np.isnan(column).all():
            raise ValueError(f"the column {name!r} has no readings, only missing values; leave it out of observed")
    name, column = _time_column(table, time, variable, {*columns, str(by)})
    t, counting = read_times(table, column, name, unit, may_shift)
    if np.isnan(t).any():
        raise ValueError(f"{table.row(int(np.isnan(t).argmax()))} has no time in {name!r}; fill it in, or drop the row")
    series = np.zeros(len(t), np.int8) if by is None else _series(table, by)
    notes = [counting.replace("t", variable, 1)] if counting else []
    if name == "the index" and not counting:
        notes.append(f"{variable} is {'the number of the row' if _counts_rows(table) else name}")
    order = np.arange(len(t))
    if by is not None or not np.all(t[1:] > t[:-1]):
        order = np.lexsort((t, series))
        t, values, series = t[order], values[order], series[order]
        notes += ["rows were taken in order of time"] * bool(np.any((np.diff(order) < 0) & (np.diff(series) == 0)))
    is_first = np.concatenate([[True], series[1:] != series[:-1]])
    for n in np.flatnonzero((t[1:] == t[:-1]) & ~is_first[1:])[:1]:
        mend = (
            ""
            if by is not None
            else "if they belong to different series, name the column that tells them apart by by=; "
        )
        raise ValueError(
            f"the time {np.asarray(column)[order[n]]} in {name!r} is repeated, in {table.row(order[n])} and "
            f"{table.row(order[n + 1])}; {mend}keep one, or give the second reading a column of its own"
        )
    return Data(Readings(t, values, is_first), order, tuple(columns), tuple(notes))


def _counts_rows(table: Table) -> bool:
    return table.index.name is None and np.array_equal(table.index, np.arange(len(table.index)))


def _time_column(table: Table, time: Any, variable: str, used: set[str]) -> tuple[str, Any]:
    if time is not None and np.ndim(time):
        raise TypeError("time must be the name of a column; put the times into the data")
    if time is not None or variable in table.columns:
        name = variable if time is None else str(time)
        return name, table.column(name, "time")
    is_bare = table.index is None or (table.index.name is None and getattr(table.index.dtype, "kind", "") in "iu")
    for name, column in table.columns.items() if is_bare else ():
        word = name.strip().lstrip("\ufeff").lower()
        if name not in used and (
            holds_dates(column) or {word, word.removesuffix("s")} & {*_TIME_WORDS, variable.lower()}
        ):
            raise ValueError(
                f"the data have no column {variable!r} of times; if they are in {name!r}, pass time={name!r}"
            )
    if is_bare and table.index is not None:
        _warn_of_rising_column(table, used)
    if table.index is not None:
        levels = [n for n, name in enumerate(table.index.names) if name is None or str(name) not in used]
        if len(levels) == 1:
            return str(table.index.names[levels[0]] or "the index"), table.index.get_level_values(levels[0])
    raise ValueError(f"the data have no column {variable!r} of times; name theirs by time=. {table.listing()}")


def _warn_of_rising_column(table: Table, used: set[str]) -> None:
    """An index of whole numbers with no name is often just what filtering or sorting has left of the row numbers."""
    order = np.argsort(table.index)
    for name, column in table.columns.items() if len(order) > 2 else ():
        values = as_array(column)
        if name not in used and values.dtype.kind in "iuf" and np.all(values[order][1:] > values[order][:-1]):
            warn(
                f"the times are taken from the index, which may hold mere row numbers; if they are in {name!r}, pass "
                f"time={name!r}, and otherwise give the index a name"
            )
            return


def _series(table: Table, by: Any) -> np.ndarray:
    """Return a number for the series of each row, in the order of their first appearance."""
    numbers: dict[Any, int] = {}
    columns = {name: as_array(table.column(name, "by")).tolist() for name in (by if isinstance(by, list) else [by])}
    series = np.array([numbers.setdefault(key, len(numbers)) for key in zip(*columns.values())])
    for key, number in numbers.items():
        for name in (name for name, entry in zip(columns, key) if is_missing(entry)):
            raise ValueError(
                f"{table.row(int((series == number).argmax()))} has no entry in {str(name)!r}, so it belongs to no "
                "series; fill it in, or drop the row"
            )
    return series
