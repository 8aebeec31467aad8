"""Results as pandas tables, which share no memory with them."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from ..symbolic.equations.model import Model
from ..symbolic.expressions.counts import shortened
from ..symbolic.expressions.relations import as_typed
from ..symbolic.tree import Expr


def paths_frame(
    model: Model,
    t: np.ndarray,
    values: Sequence[tuple[Expr | str, np.ndarray]],
    exit_time: np.ndarray,
    own: Mapping[str, np.ndarray],
) -> Any:
    """Return a table indexed by path and time, with each path's ``own`` parameters. It takes over ``values``."""
    pandas = _pandas()
    columns: dict[str, np.ndarray] = {}
    for expr, array in values:
        columns[_name(expr, columns)] = array.ravel()
    columns |= {name: column.repeat(len(t)) for name, column in own.items() if name not in columns}
    if model.can_stop:
        columns[_unused("exit_time", columns)] = exit_time.repeat(len(t))
    time = _unused(str(model.time), columns)
    names = [_unused("path", [*columns, time]), time]
    index = pandas.MultiIndex.from_product([np.arange(len(exit_time)), t], names=names)
    return pandas.DataFrame(columns, index=index, copy=False)


def statistics_frame(
    time: Expr, t: np.ndarray, exprs: Sequence[Expr], tables: Mapping[str, np.ndarray], survival: np.ndarray
) -> Any:
    """Return a table indexed by time. Its columns are pairs: an expression, and the name of one of ``tables``."""
    return _means_frame(_pandas().Index(t, name=str(time), copy=True), exprs, tables, survival)


def sweep_frame(
    sweep: Mapping[str, np.ndarray], exprs: Sequence[Expr], tables: Mapping[str, np.ndarray], survival: Any
) -> Any:
    """Return the same kind of table, indexed by the combinations of the swept values."""
    index = _pandas().MultiIndex.from_product(list(sweep.values()), names=list(sweep))
    return _means_frame(index if len(sweep) > 1 else index.get_level_values(0), exprs, tables, survival)


def stacked_frames(sweep: Mapping[str, np.ndarray], frames: Sequence[Any]) -> Any:
    """Return the tables of all combinations as one, with the swept values in front of their index."""
    frame, inner = _pandas().concat(frames), frames[0].index
    frame.index = _pandas().MultiIndex.from_product([*sweep.values(), inner], names=[*sweep, inner.name])
    return frame


def _means_frame(index: Any, exprs: Sequence[Expr], tables: Mapping[str, np.ndarray], survival: Any) -> Any:
    names: list[str] = []
    for expr in exprs:
        names.append(_name(expr, names))
    columns = {(name, what): table[:, k] for k, name in enumerate(names) for what, table in tables.items()}
    if survival is not None:
        columns[_unused("survival", names), ""] = survival
    return _pandas().DataFrame(columns, index=index, copy=True)


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas needs pandas. Install it with the package manager that installed Sage, such as apt, conda or "
            "pacman; for any other Sage, type `%pip install pandas` at its prompt or in a notebook"
        ) from None
    return pandas


def _name(expr: Expr | str, taken: Container[str]) -> str:
    """Programs look a column up by ``str(expr)``. Sage prints 15 digits, so different expressions can share that."""
    return _unused(expr if isinstance(expr, str) else shortened(str(as_typed(expr))), taken)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
