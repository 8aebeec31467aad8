"""The columns of a DataFrame, a Series or a dictionary, and the names of its rows. This never imports pandas."""

from __future__ import annotations

import difflib
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..labels import aligned, is_frame, is_series


class Table:
    """
    ``columns`` holds the columns by name, the named levels of an index among them.

    ``index`` labels the rows, if anything does. A Series is one column, called ``lone`` if that is given.
    """

    def __init__(self, data: Any, lone: str | None = None) -> None:
        self.index: Any = None
        if is_frame(data):
            self.index, entries = data.index, [(name, data.iloc[:, n]) for n, name in enumerate(data.columns)]
        elif is_series(data):
            self.index, entries = data.index, [(data.name if lone is None else lone, data)]
        elif isinstance(data, Mapping):
            entries = list(aligned(data, "data").items())
            self.index = next((column.index for _, column in entries if is_series(column)), None)
        else:
            mend = "; read a file with pandas.read_csv" if isinstance(data, str) or hasattr(data, "suffix") else ""
            raise TypeError(
                "data must be a pandas DataFrame or Series, or a dictionary of columns such as "
                f"{{'t': times, 'x': values}}, not {type(data).__name__}{mend}"
            )
        names = [str(name) for name, _ in entries]
        self._twice = {name for name in names if names.count(name) > 1}
        self.columns = dict(zip(names, (column for _, column in entries)))
        for level, name in enumerate(() if self.index is None else self.index.names):
            if name is not None:
                self.columns.setdefault(str(name), self.index.get_level_values(level))
        self.size = len(self.index) if self.index is not None else None

    def column(self, key: Any, role: str) -> Any:
        """Return the column that the argument ``role`` names."""
        if (name := str(key)) not in self.columns:
            folded = {own.strip().lstrip("\ufeff").lower(): own for own in self.columns}
            close = difflib.get_close_matches(name.strip().lower(), folded, n=1)
            hint = f"; did you mean {folded[close[0]]!r}?" if close else "."
            raise ValueError(f"{role} names the column {name!r}, which the data lack{hint} {self.listing()}")
        if name in self._twice:
            raise ValueError(f"the data have two columns called {name!r}; rename or drop one")
        column = self.columns[name]
        if (
            isinstance(column, (str, bytes, Mapping))
            or not hasattr(column, "__len__")
            or getattr(column, "ndim", 1) != 1
        ):
            raise TypeError(f"the column {name!r} must be a list or a flat array, with an entry for each row")
        self.size = len(column) if self.size is None else self.size
        if len(column) != self.size:
            raise ValueError(
                f"the column {name!r} has {len(column):,} entries, but others have {self.size:,}; "
                "put NaN where a reading is missing"
            )
        return column

    def listing(self) -> str:
        """Return a sentence that names the columns."""
        names = list(map(repr, self.columns))
        is_unsplit = len(names) == 1 and any(mark in next(iter(self.columns)) for mark in ";,\t|")
        hint = ". That looks like several in one: give pandas.read_csv the right sep" if is_unsplit else ""
        return f"The columns are {', '.join(names[:20])}{', ...' * (len(names) > 20)}{hint}"

    def spelt_like(self, name: str) -> str | None:
        """Return a column whose name differs from ``name`` only in case and spaces."""
        return next((own for own in self.columns if own.strip().lstrip("\ufeff").lower() == name.lower()), None)

    def row(self, position: int) -> str:
        """Return what a message calls a row: its position from 0, and its label if that is something else."""
        label = position if self.index is None else self.index[position]
        return f"row {position}" if str(label) == str(position) else f"row {position} (labelled {label})"

    def numbers(self, column: Any, name: str) -> np.ndarray:
        """Return a column as doubles, with NaN for whatever marks a missing value."""
        if np.ma.isMaskedArray(column):
            column = np.where(np.ma.getmaskarray(column), np.nan, column.data)
        values = as_array(column)
        if values.dtype.kind not in "fiub":
            values = self._one_by_one(
                values.astype(object) if values.dtype.kind in "OUSc" else values.astype(str), name
            )
        values = values.astype(float, copy=False)
        if np.isinf(values).any():
            raise ValueError(
                f"the column {name!r} is infinite in {self.row(int(np.isinf(values).argmax()))}; "
                "put NaN there if the reading is missing"
            )
        return values

    def _one_by_one(self, entries: np.ndarray, name: str) -> np.ndarray:
        texts = [(n, str(entry)) for n, entry in enumerate(entries) if isinstance(entry, (str, bytes))]
        if texts:
            n, text = next((own for own in texts if not _is_number(own[1])), texts[0])
            raise ValueError(f"the column {name!r} has the text {text!r} in {self.row(n)}; {_mend_for(text)}")
        values = np.empty(len(entries))
        for n, entry in enumerate(entries):
            try:
                values[n] = np.nan if is_missing(entry) else float(entry)
            except (TypeError, ValueError):
                raise ValueError(
                    f"the column {name!r} has {entry!r} in {self.row(n)}, which is no real number"
                ) from None
        return values


def as_array(column: Any) -> np.ndarray:
    """Return a column as an array. A list that mixes numbers with text keeps each as it is."""
    if not isinstance(column, (list, tuple)):
        return np.asarray(column if hasattr(column, "dtype") else list(column))
    if all(isinstance(entry, (numbers.Real, np.datetime64, np.timedelta64)) for entry in column):
        return np.asarray(column)
    return np.fromiter(column, object, len(column))


def is_missing(entry: Any) -> bool:
    """Tell ``None``, NaN, and pandas' ``NA`` and ``NaT``."""
    pandas = sys.modules.get("pandas")
    if entry is None or (pandas and (entry is pandas.NA or entry is pandas.NaT)):
        return True
    return isinstance(entry, (numbers.Real, np.datetime64, np.timedelta64)) and bool(entry != entry)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _mend_for(text: str) -> str:
    if _is_number(text):
        return "convert the column to numbers, as with pandas.to_numeric"
    if "," in text and _is_number(text.replace(",", "").replace(".", "")):
        return "tell pandas.read_csv what the comma means, by decimal=',' or thousands=','"
    if sum(map(str.isdigit, text)) >= 4 and any(mark in text[1:] for mark in "-/:.Q"):
        return "if these are dates, convert them with pandas.to_datetime, and give a unit"
    if any(map(str.isdigit, text)):
        return "correct it, or strip all but the number"
    return f"if it marks a missing value, put NaN there, as pandas.read_csv does with na_values=[{text!r}]"
