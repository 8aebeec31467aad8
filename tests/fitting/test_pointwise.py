"""Compiled functions of many states, against NumPy."""

import numpy as np
import pytest

from sage_sde.codegen.graph import Graph
from sage_sde.codegen.pointwise import Pointwise
from sage_sde.codegen.program import Program


@pytest.mark.parametrize("count", [1, 32, 77])
@pytest.mark.parametrize(("columns", "read"), [(1, 0), (3, 0), (3, 2)])
def test_each_state_and_case_gets_its_own_values(count, columns, read):
    graph = Graph()
    x, y, p = graph.inputs("x", columns)[read], graph.inputs("y", 1)[0], graph.inputs("p", 1)[0]
    function, readings = Pointwise(Program.of([x * (y + p), y, x - p]), count), np.array([2.0, 5.0])
    function.share(2, y=[readings], p=[3.0])
    for case, reading in enumerate(readings):
        states = np.random.default_rng(case).normal(size=(count, columns))
        expected = [states[:, read] * (reading + 3), np.full(count, reading), states[:, read] - 3]
        np.testing.assert_allclose(function(states, case), expected, rtol=1e-14)
