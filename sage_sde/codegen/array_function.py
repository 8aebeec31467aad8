"""The callables that ``SDE.lambdify`` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import real_array
from ..pickling import Stored
from .numpy_source import define, literal, opaque_constants, statements
from .program import Program


class ArrayFunction(Stored):
    """A generated function of ``(t, x)``, where ``x`` has shape ``(..., d)``. Its text is in ``source``."""

    _version = 2  # it added the tables of interpolants

    def __init__(self, name: str, source: str, dimension: int, tables: Mapping[str, Any] = {}) -> None:
        self.__name__, self.source, self._dimension = name, source, dimension
        self._tables, self._function = dict(tables), define(source, name, **tables)

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        state = np.atleast_1d(real_array(x, "x", finite=False))
        if state.shape[-1] != self._dimension:
            raise ValueError(
                f"x has shape {state.shape}, but its last axis must have length {self._dimension}, "
                "one entry for each state; for one state, pass x[..., None]"
            )
        return self._function(real_array(t, "t"), state)

    def _fields_to_store(self) -> dict[str, Any]:
        return {"name": self.__name__, "source": self.source, "dimension": self._dimension, "tables": self._tables}

    def _restore(self, fields: dict[str, Any]) -> None:
        ArrayFunction.__init__(self, fields["name"], fields["source"], fields["dimension"], fields.get("tables", {}))

    def __repr__(self) -> str:
        return self.source


def array_function(
    name: str, program: Program, places: Sequence[tuple[int, ...]], shape: tuple[int, ...], p: Sequence[float]
) -> ArrayFunction:
    """Return the function whose result has ``shape``, the outputs at ``places``, and zero elsewhere."""
    lines, outputs = statements(program)
    lines += [f"out[..., {', '.join(map(str, place))}] = {text}" for place, text in zip(places, outputs)]
    if any(line.op == "where" for line in program.instructions):
        guard = 'with np.errstate(all="ignore"):  # a branch that is not taken is computed too'
        lines = [guard, *(f"    {line}" for line in lines)]
    body = [
        *(f"p{index} = np.float64({literal(float(p[index]))})" for index in sorted(program.reads("p"))),
        *("t0 = t" for _ in program.reads("t")),
        *(f"x{index} = x[..., {index}]" for index in sorted(program.reads("x"))),
        f"out = np.zeros(np.broadcast_shapes(np.shape(t), x.shape[:-1]) + {shape})",
        *lines,
        "return out",
    ]
    return ArrayFunction(name, "\n    ".join([f"def {name}(t, x):", *body]) + "\n", shape[0], opaque_constants(program))
