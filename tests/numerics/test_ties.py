"""A ratio of whole numbers that equals a threshold is on neither side of it."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sage.all import SR, cases, ceil, floor, frac, heaviside, kronecker_delta, min_symbolic, sgn

from sage_sde import SDE, Event, Jump, interpolant
from sage_sde.symbolic.lowering.to_graph import values_at

x, y, t, k, c = SR.var("x y t k c")
RUN = {"seed": 1, "threads": 1}


def indicator(relation):
    return cases([(relation, 1), (True, 0)])


@given(st.integers(1, 10**6), st.integers(-(10**6), 10**6), st.integers(-1, 1), st.integers(0, 1000), st.booleans())
def test_ratios_compare_as_fractions_do(below, above, off, part, is_symbolic):
    ratio, bound = (x + y) / (k if is_symbolic else below), Fraction(above, below)
    point, exact = {"x": above + off - part, "y": part, "k": below, "c": float(bound)}, Fraction(above + off, below)
    relations = [ratio > c, ratio >= c, ratio < c, ratio <= c, ratio == c, ratio != c, x + y > c * k]
    found = values_at([*map(indicator, relations), sgn(ratio - c), kronecker_delta(ratio, c)], point)
    assert found == [off > 0, off >= 0, off < 0, off <= 0, off == 0, off != 0, off > 0, off, off == 0]
    whole = above // below
    point["x"], exact = whole * below + off - part, Fraction(whole * below + off, below)
    assert values_at([floor(ratio), ceil(ratio)], point) == [exact // 1, -(-exact // 1)]


def test_steps_of_a_ratio():
    counts, table = np.arange(2000), interpolant([0, 1, 2], [0, 1, 2], kind="previous")
    found = values_at([indicator(frac(x / 10) > 0.3), table(x / 49), heaviside(x / 10 - 0.3)], {"x": counts})
    assert np.array_equal(found, [counts % 10 > 3, np.minimum(counts // 49, 2), (np.sign(counts - 3) + 1) / 2])


@pytest.mark.parametrize(
    ("when", "drift", "count"),
    [(x / 49 >= 1, 0, 49), (x / 100 > 0.35, 1, 36), (min_symbolic(x / 10 - 0.3, t) > 0, 0, 4)],
)
def test_an_event_fires_at_the_right_count(when, drift, count):
    model = SDE([x, y], [0, drift], 0, jumps=[Jump(10, {x: x + 1})], events=[Event(when, stop=True)])
    assert model.solve([0, 0], (0, 20), dt=1, **RUN).x[0, -1, 0] == count


@pytest.mark.parametrize("backend", ["llvm", "numpy"])
def test_a_rate_switches_at_the_right_count(backend):
    model = SDE.from_reactions(x, [(1, cases([(x / k > 0.3, 0), (True, 10)]))], exact=True)
    assert model.solve(0, (0, 9), steps=1, params={k: 10}, backend=backend, **RUN).x[0, -1, 0] == 4
