"""What results are called, and what messages say, for models with laws, jumps and regions."""

import numpy as np
import pytest
from sage.all import RR, latex, oo
from support import variables

from sage_sde import SDE, Jump, exit_time, laws, models
from sage_sde.plotting.histogram import _edges

x, a, t = variables("x a t")
RUN = {"seed": 1, "threads": 1}


def test_laws_and_infinity_print_as_typed():
    assert str(laws.choice([1, 2], [RR(0.25), RR(0.75)])) == "choice([1, 2], [0.25, 0.75])"
    assert str(laws.normal(0, RR(1e-9))) == "normal(0, 1e-9)"
    model = SDE.from_reactions(x, [(-1, x)], exact=True, boundary="absorb")
    means = model.statistics([exit_time < oo, exit_time == oo], 1, (0, 1), paths=9, save="end", **RUN)
    assert "P[exit_time < +Infinity]" in repr(means) and "P[exit_time == +Infinity]" in repr(means)
    assert means[exit_time < oo] + means[exit_time == oo] == pytest.approx(1)


def test_counts_have_short_names():
    model = SDE.from_reactions(x, [(1, a), (-1, x)], exact=True)
    swept = model.expectation([jump.count for jump in model.jumps()], 0, (0, 1), paths=9, sweep={a: [1, 2]}, **RUN)
    mark = str(model.jumps()[0].count).split("_")[1]
    assert mark not in repr(swept) + latex(swept) + str(list(swept.to_pandas().columns))


@pytest.mark.parametrize(
    ("values", "first", "width"), [([0, 1, 1, 5], -0.5, 1), ([3, 5, 9], 2, 2), (range(120), -0.5, 3)]
)
def test_bars_stand_on_whole_numbers(values, first, width):
    edges = _edges(np.array(values, float), None, {})
    assert edges[0] == first and np.all(np.diff(edges) == width) and edges[-2] < max(values) < edges[-1]


def test_a_formula_without_jumps_refuses_paths_with_them():
    sol = SDE(x, 0, x, jumps=[Jump(1, {x: 2 * x})]).solve(1, (0, 1), steps=16, backend="numpy", check=False)
    with pytest.raises(ValueError, match="jumps or events, which this equation lacks"):
        SDE(x, 0, x).exact_solution(1).evaluate(sol)


def test_a_drawn_correlation_above_one():
    rho = {"rho": laws.choice([0.5, 1.25], [1 - 2e-5, 2e-5])}
    with pytest.raises(ValueError, match=r"own parameters, such as 1.25"):
        models.black_scholes().expectation("x1", [1, 1], (0, 1), steps=2, paths=4 * 10**5, params=rho, **RUN)


def test_a_region_that_vanishes():
    with pytest.raises(ValueError, match="no room left"):
        SDE(x, 0, 1, domain=[x**2 <= 1 - t], boundary="reflect").expectation(x, 0, (0, 2), dt=0.1, paths=200, **RUN)


@pytest.mark.parametrize("options", [{"steps": 20, "paths": 4000}, {"tol": 0.02}])
def test_a_sweep_across_fellers_condition_shares_its_noise(options):
    model = SDE(x, a - x, x.sqrt(), domain={x: (0, oo)})
    swept = model.expectation(x, 1, (0, 1), sweep={a: [0.499, 0.501]}, **options, **RUN)
    assert swept.method == "QE" and np.diff(swept.mean) == pytest.approx(0.002 * (1 - 1 / np.e), rel=0.1)
