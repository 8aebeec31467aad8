"""The narrow peaks and fronts of SymPy's terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import sympy as sp

from ...codegen.graph import Graph, Value
from ...codegen.program import Program
from ...symbolic.lowering.to_graph import Lowering
from ..algebra.conversion import Term, to_sage
from ..algebra.tabulated import Table
from .narrows import Narrows, narrows
from .quadrature import Unsettled


def narrows_of(terms: Iterable[Term], x: Term, edges: np.ndarray) -> Narrows:
    """Search each stretch between ``edges``, in the parts of ``terms`` that hold no symbol but ``x``."""
    lower = Lowering({x.name: Graph().inputs("x", 1, rank=1)[0]})

    def lowered(term: Term) -> Iterator[Value]:
        try:
            if isinstance(term, sp.Expr) and term.free_symbols == {x} and not term.has(Table):
                yield lower(to_sage(term.xreplace({x: sp.Symbol(x.name, real=True)})))
                return
        except (NotImplementedError, ValueError):  # no code is made for some functions, nor for huge constants
            pass
        for arg in term.args:
            yield from lowered(arg)

    try:
        return narrows(Program.of([value for term in terms for value in lowered(term)]), edges[:-1], edges[1:])
    except Unsettled as error:
        raise NotImplementedError(f"the quadrature over {x} failed, since {error}; give a smaller domain=") from None
