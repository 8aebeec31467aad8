"""Derivatives through loops, and the judgement of where a program has any."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sage_sde.codegen.arithmetic import at_least, from_bits, maximum, sqrt, to_bits, where
from sage_sde.codegen.graph import Graph, apply
from sage_sde.codegen.intervals import Interval
from sage_sde.codegen.loops import repeat
from sage_sde.codegen.program import Program
from sage_sde.codegen.tangents import LOST, Dual, reach, tangents
from sage_sde.simulation.derivatives.recording import run
from sage_sde.simulation.derivatives.smoothness import ANYTHING, CONSTANT, KINKED, MOVED, ROUGH, SMOOTH, judge
from sage_sde.simulation.derivatives.stencils import Difference, Estimator


def program_of(function, count=2):
    return Program.of(function(*Graph().inputs("x", count, rank=2)))


def slopes_of(program):
    graph = Graph()
    duals = tangents(program, lambda bank, n: Dual(graph.input(bank, n, rank=2), {n: 1.0}))
    return Program.of(dual.slopes.get(n, 0.0) for dual in duals for n in range(2))


def nested_power(x, y):
    """y x^(3 n), where n = 2 for x < 1 and else 4. The product gains its derivative by x only inside the loops."""

    def outer(values):
        _, (_, product) = repeat(lambda v: (v[0] < 2.0, [v[0] + 1.0, v[1] * x]), [0.0, values[1]], limit=9)
        return values[0] < where(x < 1.0, 1.0, 3.0), [values[0] + 1.0, product]

    return repeat(outer, [0.0, y], limit=9)[1][1:]


@given(st.lists(st.floats(0.2, 2), min_size=1, max_size=4), st.floats(-3, 3))
def test_nested_loops_with_lanes_of_their_own_lengths(values, y):
    x, first = np.array(values), slopes_of(program_of(nested_power))
    n, banks = np.where(x < 1, 6, 12), {"x": [x, np.full_like(x, y)]}
    np.testing.assert_allclose(run(first, banks), [y * n * x ** (n - 1), x**n], atol=1e-200)
    xx, xy, yx, yy = run(slopes_of(first), banks)
    np.testing.assert_allclose([xx, xy, yx], [y * n * (n - 1) * x ** (n - 2), *[n * x ** (n - 1)] * 2], atol=1e-200)
    assert not np.any(yy)


def test_reach_knows_what_passes_and_what_is_lost():
    program = program_of(lambda x, y: [*nested_power(x, y), where(x < 0.0, y, 1.0), from_bits(to_bits(x) >> 1)])
    assert reach(program, lambda _, n: 2 << n) == [6, 4, LOST]


@pytest.mark.parametrize(
    ("function", "span", "grade"),
    [
        (lambda x: apply("exp", x) * x, ANYTHING, SMOOTH),
        (lambda x: 1.0 / sqrt(1.0 + x * x), ANYTHING, SMOOTH),
        (lambda x: x / (1.0 + x), ANYTHING, ROUGH),
        (lambda x: x / (1.0 + x), Interval(0.0, np.inf), SMOOTH),
        (sqrt, Interval(0.0, np.inf), ROUGH),
        (abs, ANYTHING, KINKED),
        (lambda x: maximum(x, 1.0), ANYTHING, KINKED),
        (lambda x: at_least(x, 1.0), ANYTHING, KINKED),
        (lambda x: where(x < 1.0, 2.0, x), ANYTHING, ROUGH),
        (lambda x: where(x < 1.0, 2.0, x), Interval(3.0, 3.0), SMOOTH),
        (lambda x: apply("heaviside", x, 0.5), Interval(1.0, 2.0), CONSTANT),
        (lambda x: apply("floor", x), ANYTHING, ROUGH),
    ],
)
def test_grades(function, span, grade):
    (mark,) = judge(program_of(lambda x: [function(x)], 1), lambda *_: (MOVED, span), "")
    assert mark.grade == grade


@given(
    st.integers(1, 2),
    st.sampled_from([-1, 0, 1]),
    st.floats(0.1, 2),
    st.lists(st.floats(-2, 2), min_size=4, max_size=4),
)
def test_differences_are_exact_for_cubics(order, side, width, coefficients):
    cubic, stencil = np.polynomial.Polynomial(coefficients), Estimator((), (Difference("a", order, width, side),)).value
    found = sum(weight * cubic(dict(shift).get("a", 0.0)) for (shift, _), weight in stencil.items())
    assert found == pytest.approx(cubic.deriv(order)(0.0), abs=1e-9)
