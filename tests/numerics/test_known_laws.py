"""Solutions against laws known in closed form, and the published predator-prey figures."""

import numpy as np
import pytest
from sage.all import diagonal_matrix, log
from scipy import stats
from support import GENERAL_METHODS, assert_mean, variables

from sage_sde import SDE, methods, models

x, y, t, a, k1, k2, k3 = variables("x y t a k1 k2 k3")


def ends(model, x0, steps=100, paths=100_000, **options):
    return model.solve(x0, (0, 1), steps=steps, paths=paths, save="end", seed=1, **options).x[:, 0].T


def test_constant_coefficients():
    assert stats.kstest(ends(SDE(x, 1, 2), 0)[0], stats.norm(1, 2).cdf).pvalue > 1e-3


def test_names_that_clash_elsewhere():
    gamma, S, Sa = variables("gamma S Sa")
    assert_mean(ends(SDE(x, -gamma * x, 1), 1, params={gamma: 2}), 0.135335, allowance=1e-4)
    assert ends(SDE(S, Sa - S, 0), 0, steps=1000, paths=1, params={Sa: 3}) == pytest.approx(1.896362, abs=1e-6)


def test_independent_noises_of_different_size():
    u, v = ends(SDE([x, y], [-x, -y], diagonal_matrix([1, 0.5])), [0, 0])
    for samples, truth in ((u * u, 0.432332), (v * v, 0.108083), (u * v, 0)):
        assert_mean(samples, truth)


def test_two_noises_on_one_state():
    logarithms = np.log(ends(SDE(x, -0.02 * x, [x, 2 * x]), 1, steps=2000, paths=10_000)[0])
    assert stats.kstest(logarithms, stats.norm(-2.52, 5**0.5).cdf).pvalue > 1e-3


def test_a_diagonal_matrix_that_needs_areas():
    _, v = ends(SDE([x, y], [0, 0], diagonal_matrix([1, x])), [0, 0], steps=2, paths=10**6)
    assert_mean(v**2, 1 / 2)
    assert_mean(v**4, 7 / 4)


@pytest.mark.parametrize("name", [name for name in GENERAL_METHODS if methods[name].family != "SRA"])
def test_diagonal_growth_by_every_method_that_fits(name):
    model = SDE([x, y], [1.01 * x, 1.01 * y], diagonal_matrix([0.87 * x, 0.87 * y]))
    for samples, truth in zip(ends(model, [0.5, 0.25], steps=200, paths=20_000, method=name), (1.372801, 0.6864)):
        assert_mean(samples, truth, allowance=truth * 1.01**2 / 400)  # Euler's bias


def test_noise_that_grows_with_time():
    assert_mean(ends(SDE(x, 0, t), 0, steps=1) ** 2, 1 / 3)


@pytest.mark.parametrize("name", ["Euler", "SRK1W1", "RI6"])
def test_stratonovich_mean(name):
    assert_mean(ends(SDE(x, 0, x, calculus="stratonovich"), 1, method=name), 1.648721, allowance=3e-3)


def test_one_long_path_is_ergodic():
    squares = SDE(x, -x, 1).solve(0, (0, 1000), dt=1e-3, seed=1)[x**2]
    assert squares.mean() == pytest.approx(0.5, abs=4 * (0.5 / 1000) ** 0.5)


REACTIONS = [([1, 0], 1.5 * x), ([-1, 1], 0.05 * x * y), ([0, -1], 2.5 * y)]


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (models.predator_prey(), "RI5"),
        (models.predator_prey(), None),
        (SDE.from_reactions([x, y], REACTIONS, boundary="absorb"), "RI6"),
    ],
)
def test_predator_prey(model, name):
    """The reference is an independent simulation with h = 0.001, good to 0.03 on I and 0.01 on the fractions."""
    sol = model.solve([50, 30], (0, 20), dt=0.005, paths=8000, method=name, seed=1, save=[1, 2, 5, 10, 20])
    growth = sol[0.05 * x - 2.5 * log(x) + 0.05 * y - 1.5 * log(y)] + 10.881854
    table = zip([0.2138, 0.4565, 1.270, 1.887, 2.010], [0, 0.00032, 0.0515, 0.3575, 0.7946])
    for n, (mean, extinct) in enumerate(table):
        is_extinct = sol.exit_time <= sol.t[n]
        assert_mean(growth[~is_extinct, n], mean, allowance=0.03)
        assert_mean(is_extinct, extinct, allowance=0.01)
    assert np.median(sol.exit_time) == pytest.approx(12.3, abs=0.4)
    assert np.mean(sol.x[is_extinct, -1, 1] == 0) == pytest.approx(0.9, abs=0.03)
