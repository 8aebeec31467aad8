"""A ratio of whole numbers that equals a threshold is on neither side of it, and no other value counts as equal."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, SR, arccosh, cases, ceil, floor, frac, heaviside, kronecker_delta, log, min_symbolic, sgn, sqrt

from sage_sde import SDE, Event, Jump, interpolant
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.program import Program
from sage_sde.symbolic.lowering.to_graph import Lowering, values_at

x, y, t, k, c = SR.var("x y t k c")
RUN = {"seed": 1, "threads": 1}


def indicator(relation):
    return cases([(relation, 1), (True, 0)])


def at(exprs, **point):
    return np.array(np.broadcast_arrays(*values_at(exprs, point)))


@settings(max_examples=50)
@given(
    below=st.integers(1, 10**4),
    above=st.integers(-(10**6), 10**6),
    part=st.integers(0, 10**14),
    times=st.integers(1, 9),
    shift=st.integers(-99, 99),
    divisor=st.sampled_from([int, float, lambda _: k]),
    threshold=st.sampled_from([QQ, float, lambda _: c]),
)
def test_ratios_compare_as_fractions_do(below, above, part, times, shift, divisor, threshold):
    ratio, bound = (x + times * y + shift) / divisor(below), threshold(Fraction(above, below))
    off = np.array([-1, 0, 1])
    point = {"x": above + off - times * part - shift, "y": part, "k": below, "c": above / below}
    relations = [ratio > bound, ratio >= bound, ratio < bound, ratio <= bound, ratio == bound, ratio != bound]
    found = at([*map(indicator, relations), kronecker_delta(ratio, bound)], **point)
    assert np.array_equal(found, [off > 0, off >= 0, off < 0, off <= 0, off == 0, off != 0, off == 0])
    point["x"] -= above % below
    exact = [above // below + Fraction(int(n), below) for n in off]
    expected = [[math.floor(u), math.ceil(u), float(u % 1)] for u in exact]
    assert at([floor(ratio), ceil(ratio), frac(ratio)], **point).T.tolist() == expected


def test_steps_of_a_ratio():
    counts, table = np.arange(2000), interpolant([0, 1, 2], [0, 1, 2], kind="previous")
    found = at([indicator(frac(x / 10) > 0.3), table(x / 49), heaviside(x / 10 - 0.3)], x=counts)
    assert np.array_equal(found, [counts % 10 > 3, np.minimum(counts // 49, 2), (np.sign(counts - 3) + 1) / 2])


@pytest.mark.parametrize(
    ("gap", "point"),
    [
        (x / 100 - c, {"c": 0.07}),
        (x / 100 + y - 1.07, {"y": 1}),
        (x / 0.07 - 100, {}),
        (x / 100 - y, {"y": 0.07}),
        (x / k + y / k - 0.3, {"y": -4, "k": 10}),
        (x / (x + y) - 0.07, {"y": 93}),
        (x / (3 * k) - 0.1, {"k": 70 / 3}),
        (x - 0.07 * k, {"k": 100}),
        (y * (x / 10 - 0.7), {"y": 2}),
        (x / 1e-15 - 7e15, {}),
        (x / (1e-15 * 6.02214076e23) - 7 / (1e-15 * 6.02214076e23), {}),
        (x / (k * c) - 7 / (1e-15 * 6.02214076e23), {"k": 1e-15, "c": 6.02214076e23}),
    ],
)
def test_a_gap_closes_at_seven(gap, point):
    assert at([sgn(gap)], x=[6, 7, 8], **point).tolist() == [[-1, 0, 1]]


def test_concentrations_in_any_volume():
    for n, volume in enumerate(np.random.default_rng(1).uniform(0.1, 9, 60) * 1e-15 * 6.02214076e23, start=1):
        sides = x / float(volume), n / float(volume)
        found = at([indicator(sides[0] > sides[1]), indicator(sides[0] >= sides[1])], x=[n - 1, n, n + 1])
        assert found.tolist() == [[0, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(("volume", "bound", "count"), [(0.7, 30, 21), (1.1, 30, 33), (1e-15, 3e15, 3)])
def test_a_volume_may_be_a_parameter(volume, bound, count):
    exprs = [indicator(x / k > bound), indicator(x / k >= c), sgn(x / k - bound), sgn(x / volume - bound)]
    lower = Lowering({"x": (graph := Graph()).input("x", rank=2), "k": graph.input("p"), "c": graph.input("p", 1)})
    found = evaluate(Program.of(map(lower, exprs)), x=[count + np.arange(-1.0, 2)], p=np.array([volume, bound]))
    assert np.array_equal(found, [[0, 0, 1], [0, 1, 1], [-1, 0, 1], [-1, 0, 1]])


def test_a_guard_protects_its_branch():
    for size in (49, 98.0, 103, 107.0, 161, 187.0, 196, 197.0, 249, 253.0, k):
        u, count = x / size, 49 if size is k else float(size)
        branches = [sqrt(u - 1), (u - 1) ** 1.5, sqrt(log(u)), arccosh(u), 0.3 * (u - 1)]
        guarded = [cases([(guard, branch), (True, 1)]) for branch in branches for guard in (u >= 1, x >= size)]
        assert not at([*guarded, heaviside(u - 1) * sqrt(u - 1), u - floor(u)], x=[count], k=49).any()
    counts = np.arange(100)
    assert not at([cases([(x / 100 >= c, sqrt(x / 100 - c)), (True, 1)])], x=counts, c=counts / 100).any()
    assert at([cases([(x / 49 > 1, x - 49), (True, 0)])], x=counts).tolist() == [np.maximum(counts - 49, 0).tolist()]


def test_huge_values_have_no_slack():
    gap, huge = (x - y) / 10, [1e20, 6e23]
    exprs = [floor(gap), ceil(gap), floor((x - y) / 3 + 0.5), *map(indicator, [gap < -1000, gap > 1e6, gap > k / 10])]
    assert not at(exprs, x=huge, y=huge, k=1).any()
    assert at([x - 3 * floor(x / 3)], x=[3e15 + 2, 6e15 + 5]).tolist() == [[2, 2]]
    for size in (1e15, 4 * 10**15, k):
        count = 4e15 if size is k else float(size)
        assert at([indicator(x / size > 1)], x=count + np.arange(-1, 2), k=count).tolist() == [[0, 0, 1]]


@pytest.mark.parametrize("f0", [4.29e14, 9192631770.0, 6.02214076e23, 1.602176634e-19, 0.07])
def test_offsets_at_si_scales_have_no_slack(f0):
    values = f0 + np.spacing(f0) * np.arange(-20, 21)
    found = at([*map(indicator, [(x - f0) / f0 > 0, x / f0 > 1, (x - f0) / f0 > 1e-15])], x=values)
    assert np.array_equal(found, [values > f0, values > f0, (values - f0) / f0 > 1e-15])


def test_a_coefficient_without_a_switch_takes_no_division():
    lower = Lowering({"x": (graph := Graph()).input("x", rank=2), "y": graph.input("x", 1, rank=2)})
    divisions = [
        sum(line.op == "truediv" for line in Program.of([lower(expr)]).instructions)
        for expr in (floor(x / 10), x / 10, y / 3 + floor(x))
    ]
    assert divisions == [1, 0, 0]


@pytest.mark.parametrize(
    ("when", "drift", "count"),
    [
        (x / 49 >= 1, 0, 49),
        (x / 100 > 0.35, 1, 36),
        ((x + 7) / 10 >= 0.8, 0, 1),
        (min_symbolic(x / 10 - 0.3, t) > 0, 0, 4),
    ],
)
def test_an_event_fires_at_the_right_count(when, drift, count):
    model = SDE([x, y], [0, drift], 0, jumps=[Jump(10, {x: x + 1})], events=[Event(when, stop=True)])
    assert model.solve([0, 0], (0, 20), dt=1, backend="llvm" if drift else "numpy", **RUN).x[0, -1, 0] == count


@pytest.mark.parametrize("backend", ["llvm", "numpy"])
def test_a_rate_switches_at_the_right_count(backend):
    rates = cases([(x / k > 0.3, 0), (True, 10)]), cases([(y / 10 <= 0.3, 100 * sqrt(0.3 - y / 10)), (True, 0)])
    model = SDE.from_reactions([x, y], [({x: 1}, rates[0]), ({y: 1}, rates[1])], exact=True)
    assert model.solve([0, 0], (0, 9), steps=1, params={k: 10}, backend=backend, **RUN).x[0, -1].tolist() == [4, 3]


def test_starts_and_walls_lie_on_the_thresholds_that_name_them():
    model = SDE([x, y], [-9, 0], 0, domain={x: (k / 10, 9)}, boundary="absorb")
    paths = model.solve([4, k / 10], (0, 1), steps=2, params={k: 3}, backend="numpy", **RUN)
    assert paths[indicator(x == k / 10) + indicator(y == k / 10)][0, -1] == 2
    model = SDE(x, 1, 0, domain={x: (0.7 * k, 9)}, boundary="reflect")
    assert model.solve(0.7 * 3, (0, 1), steps=2, params={k: 3}, backend="numpy", **RUN).x[0, -1] == pytest.approx(3.1)


def test_a_narrow_window_beside_a_huge_offset():
    model = SDE([x, y], [10, 0], 0, events=[Event(abs(x - k - 6) < 1, {y: y + 1})])
    assert model.solve([4.29e14, 0], (0, 2), steps=4, params={k: 4.29e14}, backend="numpy", **RUN).x[0, -1, 1] == 1


def test_a_checkpoint_knows_a_formula_by_its_plain_value(tmp_path):
    model, options = SDE(x, c * k, 1), {"steps": 1, "paths": 50, "backend": "numpy", "check": False, **RUN}
    first = model.expectation(x, 3 * 0.1, (0, 1), params={c: 3 * 0.1, k: 3}, checkpoint=tmp_path / "run", **options)
    again = model.expectation(x, k / 10, (0, 1), params={c: k / 10, k: 3}, checkpoint=tmp_path / "run", **options)
    assert again.mean == pytest.approx(first.mean)
