"""A generated function that knows the names of its states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..labels import in_order
from .array_function import ArrayFunction


class LabelledFunction(ArrayFunction):
    """A generated function of ``(t, x)``, which reads a Series or DataFrame by its labels. Its text is ``source``."""

    def __init__(self, name: str, source: str, states: Sequence[str], tables: Mapping[str, Any] = {}) -> None:
        super().__init__(name, source, len(states), tables)
        self._states = tuple(states)

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        return super().__call__(t, in_order(x, self._states, "x"))

    def _fields_to_store(self) -> dict[str, Any]:
        return {"name": self.__name__, "source": self.source, "states": self._states, "tables": self._tables}

    def _restore(self, fields: dict[str, Any]) -> None:
        LabelledFunction.__init__(self, fields["name"], fields["source"], fields["states"], fields.get("tables", {}))
