"""Forward derivatives of programs, and the elimination that implicit methods write out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sage_sde.codegen.graph import Graph, apply
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.operations import LIBM
from sage_sde.codegen.program import Program
from sage_sde.codegen.tangents import Dual, tangents
from sage_sde.schemes.elimination import solve

BINARY = ["add", "sub", "mul", "truediv", "power", "arctan2", "maximum", "minimum", "jv", "beta", "gammainc"]
UNARY = [*sorted({*LIBM} - {*BINARY}), "sqrt", "abs", "neg", "erf", "erfc", "erfi", "erfinv", "gamma", "gammaln", "psi"]
FORMULAS = {
    **{op: lambda a, b, op=op: apply(op, a, b) for op in BINARY},
    **{op: lambda a, b, op=op: apply(op, a * b + (op == "arccosh")) for op in UNARY},
    "lambert_w": lambda a, b: apply("lambert_w", 0.0, a * b),
    "polygamma": lambda a, b: apply("polygamma", 2.0, a * b),
    "fma": lambda a, b: apply("fma", a, b, a),
    "where": lambda a, b: apply("where", a < b, a * b, apply("sqrt", a - b)),
    "floor": lambda a, b: apply("floor", 5 * a) * a * b,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives_agree_with_differences(name):
    program, point = Program.of([FORMULAS[name](*Graph().inputs("x", 2, rank=2))]), np.array([0.45, 1.3])
    with np.errstate(invalid="ignore"):
        (found,) = tangents(program, lambda bank, index: Dual(point[index], {index: 1.0}))
        for index, nudge in enumerate(1e-4 * np.eye(2)):
            (above,), (below,) = (evaluate(program, x=point + sign * nudge) for sign in (1, -1))
            assert found.slopes[index] == pytest.approx((above - below) / 2e-4, rel=1e-6)


def entries_of(matrix):
    return {(r, j): matrix[r, j] for r, j in np.ndindex(matrix.shape) if r == j or matrix[r, j]}


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(1, 14), st.sampled_from([0.1, 0.2, 0.3, 0.5, 1]), st.integers(0, 10**6))
def test_any_pattern_is_solved_in_any_units(size, density, seed):
    generator = np.random.default_rng(seed)
    coupling = generator.normal(size=(size, size)) * (generator.random((size, size)) < density)
    matrix, units = coupling + np.diag(1 + abs(coupling).sum(axis=1)), 10 ** generator.uniform(-9, 9, size)
    truth = generator.normal(size=size)
    found, is_regular = solve(entries_of(matrix * units[:, None] / units), matrix @ truth * units)
    assert is_regular and found / units == pytest.approx(truth, abs=1e-10)


@pytest.mark.parametrize(
    "matrix", [[[0, 1], [-2, 3]], [[1, 1, 0], [1, 1, 1], [1, -1, 5]], [[0, 1, 0], [0, 1, 1], [1, 0, 1]]]
)
def test_a_zero_pivot_is_avoided(matrix):
    matrix, truth = np.array(matrix, float), np.arange(1.0, len(matrix) + 1)
    found, is_regular = solve(entries_of(matrix), matrix @ truth)
    assert is_regular and found == pytest.approx(truth)


@pytest.mark.parametrize(
    "matrix",
    [
        [[-1]],
        [[-1, 0], [1, -1]],
        [[1, 2], [2, 1]],
        [[-1, 3], [-3, -1]],
        np.eye(9) - 0.9 * (np.eye(9, k=1) + np.eye(9, k=-1)),
    ],
)
def test_a_mode_that_outgrows_the_step_is_seen(matrix):
    matrix = np.array(matrix, float)
    assert np.linalg.eigvals(matrix).real.min() < 0
    assert not solve(entries_of(matrix), np.ones(len(matrix)))[1]


PATTERNS = {
    "band": lambda n: [(r, j) for r in range(n) for j in range(max(r - 2, 0), min(r + 3, n))],
    "ring": lambda n: [(r, (r + shift) % n) for r in range(n) for shift in (-1, 0, 1)],
    "star": lambda n: [place for r in range(n) for place in ((0, r), (r, 0), (r, r))],
    "two rods, listed apart": lambda n: [(r, (r + shift) % n) for r in range(n) for shift in (-1, 0, 1, n // 2)],
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_work_is_linear_in_the_size(name):
    def operations(size):
        graph, places = Graph(), dict.fromkeys(PATTERNS[name](size))
        matrix = dict(zip(places, graph.inputs("a", len(places), rank=2)))
        return len(Program.of(solve(matrix, graph.inputs("b", size, rank=2))[0]).work)

    assert operations(200) < 4.6 * operations(50)


@pytest.mark.parametrize("size", range(2, 9))
def test_a_cycle_fills_in(size):
    matrix = 2 * np.eye(size) + np.roll(np.eye(size), 1, axis=1)
    found, is_regular = solve(entries_of(matrix), matrix @ np.arange(size))
    assert is_regular and found == pytest.approx(np.arange(size))
