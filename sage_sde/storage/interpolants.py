"""The data of an interpolant as the fields of a node, with doubles in Base64."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from ..codegen.splines import DEGREES
from ..symbolic.lowering.tabulated import Tabulated
from ..symbolic.table_data import read_table
from .fields import require

#: The operation of such a node, and the number of fields between that and its operands.
INTERPOLANT, FIELDS = "interpolant", 5


def write_fields(table: Tabulated) -> list[str]:
    """Return the name, the kinds, the orders of the derivative, the points and the values."""
    spline = table.spline
    lists = spline.kinds, map(str, spline.orders), map(_text, spline.points)
    return [table.name, *map(",".join, lists), _text(spline.values)]


def read_fields(fields: list[Any]) -> Tabulated:
    """Return the table, after the checks that one typed by a user gets."""
    require(len(fields) == FIELDS and all(isinstance(each, str) for each in fields), "an interpolant lacks its data")
    name, kinds, orders, points, values = fields
    axes = [_doubles(text) for text in points.split(",")]
    array = _doubles(values).reshape([len(axis) for axis in axes])
    table = read_table(axes if len(axes) > 1 else axes[0], array, kinds.split(","), name)
    for position, (order, kind) in enumerate(zip(map(int, orders.split(",")), table.spline.kinds, strict=True)):
        require(0 <= order <= DEGREES[kind], f"an interpolant of the kind {kind} has no derivative of order {order}")
        for _ in range(order):
            table = table.derivative(position)
    return table


def _text(array: np.ndarray) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _doubles(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8")
