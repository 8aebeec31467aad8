"""Check the data of an interpolant, and name the entry that is at fault."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import choice, real_array
from ..codegen.splines import DEGREES, Spline
from ..labels import is_frame, is_series
from .expressions.reading import as_rows, is_sequence
from .lowering.tabulated import Tabulated

_MOST_NAMED = 3


def read_table(points: Any, values: Any, kind: Any, name: Any) -> Tabulated:
    """Return the table of the arguments of ``interpolant``."""
    if isinstance(values, str) and (is_series(points) or is_frame(points)):
        values, kind = None, values
    if values is None:
        points, values, name = _of_pandas(points, name)
    is_pair = _is_list(points) and len(points) > 0 and _is_list(next(iter(points)))
    if is_pair and len(points) != 2:
        raise ValueError("points must be a list of numbers, or a pair of such lists for a function of two arguments")
    labelled = {f"points[{n}]": axis for n, axis in enumerate(points)} if is_pair else {"points": points}
    kinds = list(kind) if isinstance(kind, (list, tuple)) else [kind] * len(labelled)
    if len(kinds) != len(labelled):
        raise ValueError(f"kind must be one kind, or one for each of the {len(labelled)} arguments; got {kind!r}")
    kinds = [choice(each, "kind", DEGREES) for each in kinds]
    axes = [_knots(axis, label, each) for (label, axis), each in zip(labelled.items(), kinds)]
    spline = Spline(axes, _values(values, axes), kinds)
    if name is not None and not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"name must be a name such as 'sigma', not {name!r}")
    with np.errstate(all="ignore"):
        if not np.isfinite(spline.pieces.coefficients).all():
            raise ValueError("the slopes between the points overflow; rescale the points or the values")
    return Tabulated(spline, name or f"table{int(spline.digest, 16) % 1000:03}")


def _is_list(value: Any) -> bool:
    return is_sequence(value) or (hasattr(value, "to_numpy") and hasattr(value, "__len__"))


def _of_pandas(data: Any, name: Any) -> tuple[Any, Any, Any]:
    if is_frame(data):
        return (data.index, data.columns), data, name
    if not is_series(data):
        raise TypeError("give points and values, as in interpolant([0, 1], [2, 3]), or a pandas Series alone")
    is_named = name is None and isinstance(data.name, str) and data.name.isidentifier()
    return data.index, data, data.name if is_named else name


def _array(given: Any, label: str) -> np.ndarray:
    """Return a copy in doubles, with NaN for what is missing."""
    if hasattr(given, "to_numpy"):
        if getattr(getattr(given, "dtype", None), "kind", "") in ("M", "m") or "period" in str(
            getattr(given, "dtype", "")
        ):
            raise TypeError(
                f"{label} holds dates, but the time of a model is a number. Choose an origin and a unit, as in "
                "series.set_axis((series.index - series.index[0])/pandas.Timedelta(days=365))"
            )
        given = np.where(np.asarray(given.isna()), np.nan, given.to_numpy(dtype=object))
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    if not isinstance(given, np.ndarray) and is_sequence(given):
        given = [as_rows(row) if is_sequence(row) else row for row in as_rows(given)]
    try:
        return np.array(given, dtype=float) if _is_plain(given) else real_array(given, label, finite=False).copy()
    except (TypeError, ValueError):
        return real_array(given, label, finite=False).copy()


def _is_plain(given: Any) -> bool:
    """NumPy turns None into NaN, as is wanted; but it would also parse text, and drop an imaginary part."""
    array = np.asarray(given)
    return array.dtype.kind == "O" and not any(isinstance(entry, (str, bytes, complex)) for entry in array.flat)


def _listed(faults: list[str], count: int) -> str:
    return ", ".join(faults) + f", and {count - len(faults):,} more" * (count > len(faults))


def _knots(given: Any, label: str, kind: str) -> np.ndarray:
    knots, least = _array(given, label), 1 if kind == "previous" else 2
    if knots.ndim != 1 or len(knots) < least:
        raise ValueError(f"{label} must be a flat list of {least} or more numbers, for the kind {kind!r}")

    def named(faults: np.ndarray, describe: Any) -> str:
        return _listed([describe(n) for n in faults[:_MOST_NAMED]], len(faults))

    if len(faults := np.flatnonzero(~np.isfinite(knots))):
        found = named(faults, lambda n: f"{label}[{n}] is {knots[n]}")
        raise ValueError(f"a point is missing or infinite: {found}. Drop it with its value")
    if len(faults := np.flatnonzero(np.diff(knots) < 0)):
        found = named(faults, lambda n: f"{label}[{n + 1}] = {knots[n + 1]:.12g} comes after {knots[n]:.12g}")
        raise ValueError(f"the points must increase, but {found}. Sort them together with their values")
    if len(faults := np.flatnonzero(np.diff(knots) == 0)):
        found = named(faults, lambda n: f"{label}[{n}] and {label}[{n + 1}] are both {knots[n]:.12g}")
        raise ValueError(f"a point is repeated: {found}. Keep one value for it; for a jump, take kind='previous'")
    return knots


def _values(given: Any, axes: list[np.ndarray]) -> np.ndarray:
    values, shape = _array(given, "values"), tuple(map(len, axes))
    if values.shape != shape:
        wanted = f"{shape[0]} values" if len(shape) == 1 else f"{shape[0]} rows of {shape[1]} values"
        raise ValueError(f"values has the shape {values.shape}, but the points call for {wanted}")
    if len(faults := np.argwhere(~np.isfinite(values))):
        found = []
        for index in faults[:_MOST_NAMED]:
            point = ", ".join(f"{axis[n]:.12g}" for axis, n in zip(axes, index))
            found.append(f"values{index.tolist()}, at {point}, is {values[tuple(index)]}")
        raise ValueError(
            f"a value is missing or infinite: {_listed(found, len(faults))}. Drop its point, or fill it in"
        )
    return values
