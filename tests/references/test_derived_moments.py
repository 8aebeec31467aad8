"""Moments against known formulas, and against SciPy's matrix exponential."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, I, column_matrix, cos, diagonal_matrix, exp, latex, log, matrix, oo, sin, sqrt, vector
from scipy.linalg import expm
from scipy.stats import ncx2

from sage_sde import SDE, models

x, y, z, t, a, b, x0, S, V = (SR.symbol(name) for name in ("x", "y", "z", "t", "a", "b", "x0", "S", "V"))
HALF_LINE = {x: (0, oo)}


def at(expr, time=1.0, **values):
    return float(expr.subs({t: time, **{SR.symbol(name): value for name, value in values.items()}}))


@pytest.mark.parametrize(
    ("model", "expr", "start", "known"),
    [
        (models.logarithmic_walk(), x**2, 3, 9 * math.exp(5)),
        (models.logarithmic_walk(), 1 / sqrt(x), 1, math.exp(-0.75 + 0.125)),
        (models.logarithmic_walk(), log(x) ** 2, 1, 1.5**2 + 1),
        (models.ornstein_uhlenbeck(), x**4, 0, 3 * (1 - math.exp(-2)) ** 2 / 4),
        (models.ornstein_uhlenbeck(theta=0), x**2, 1, 2),
        (models.heston(), S, [100, 0.04], 100 * math.exp(0.05)),
        (models.heston(), log(S), [1, 0.04], 0.03),
        (models.black_scholes(), SR.symbol("x1") * SR.symbol("x2"), [1, 1], math.exp(0.232)),
        (SDE(x, 0, x, calculus="stratonovich"), x, 1, math.exp(0.5)),
        (SDE(x, 0, 1), cos(x) + t * exp(x), 0, math.exp(-0.5) + math.exp(0.5)),
        (SDE(x, 0, t), x**2, 0, 1 / 3),
        (SDE(x, -x / (2 - t), 1), x**2, 0, 1 / 2),
        (SDE([x, y], [y, cos(t) - x], column_matrix([0, 1])), x, [0, 0], math.sin(1) / 2),
        (SDE([x, y], [0, 0], diagonal_matrix([1, x])), y**4, [0, 0], 7 / 4),
        (SDE([x, y], [y, -2 * x - sqrt(8) * y], 0), x, [0, 1], math.exp(-math.sqrt(2))),
        (SDE([x, y], [y, -a * x - 2 * sqrt(a) * y], 0), x, [0, 1], math.exp(-3)),
        (SDE(x, 0, sin(x)), x, 2, 2),
        (SDE(x, 0, 1, domain=HALF_LINE, boundary="absorb"), x, 2, 2),
        (SDE(x, 0, 1, domain=HALF_LINE, boundary="reflect"), x**2, 2, 5),
        (SDE.from_reactions(x, [(1, x), (-1, x)]), x**2, 3, 15),
    ],
)
def test_known_means(model, expr, start, known):
    assert at(model.moment(expr, start, {}), a=9) == pytest.approx(known, rel=1e-12)


def test_the_square_root_process_is_noncentral_chi_squared():
    third = models.cox_ingersoll_ross().moment(x**3, x0)
    scale = 0.25 * (1 - math.exp(-2)) / 8
    law = ncx2(4 * 2 * 0.3 / 0.25, 0.7 * math.exp(-2) / scale, scale=scale)
    assert at(third, kappa=2, theta=0.3, sigma=0.5, x0=0.7) == pytest.approx(law.moment(3), rel=1e-10)


def test_a_later_start_time():
    assert at(SDE(x, t, 1).moment(x**2, 0, t0=1), 3) == pytest.approx(18)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.sampled_from([-2, -1, 0, 0, 0, 1, 0.5]), min_size=9, max_size=9))
def test_linear_systems_with_any_eigenvalues(entries):
    A, state = np.reshape(entries, (3, 3)), vector([x, y, z])
    model = SDE(state, matrix(SR, 3, 3, entries) * state, column_matrix([0, 1, 1]))
    mean, g = expm(A) @ [1, 2, 0], np.array([0, 1, 1])
    blocks = expm(np.block([[-A, np.outer(g, g)], [np.zeros((3, 3)), A.T]]))  # Van Loan's formula
    found = model.moment(x * y, [1, 2, 0])
    assert not found.has(I)
    assert at(found) == pytest.approx(mean[0] * mean[1] + (blocks[3:, 3:].T @ blocks[:3, 3:])[0, 1], abs=1e-9)


def test_first_order_reactions_are_poisson_and_say_what_they_leave_out():
    chain = SDE.from_reactions([x, y], [([1, 0], 4), ([-1, 1], x), ([0, -1], y)])
    with pytest.warns(UserWarning, match="leave out the wall"):
        second = at(chain.moment(y**2, [0, 0]))
    mean = 4 * (1 - 2 / math.e)
    assert second == pytest.approx(mean + mean**2)


@pytest.mark.parametrize(
    ("model", "expr", "reason"),
    [
        (SDE(x, x - x**2, x), x, "did not close"),
        (SDE(x, 0, x**2), x, "mean zero"),
        (SDE(x, 1 / x, 1, domain=HALF_LINE), 1 / x, "mean zero"),
        (SDE(x, 1, 2 * sqrt(x), domain=HALF_LINE), sqrt(x), "mean zero"),
        (SDE([x, y], [0, 0], column_matrix([x * y, y])), x, "mean zero"),
        (SDE(x, -(x**3), 1), abs(x), "delta function"),
        (SDE(x, 0, 1, domain=HALF_LINE, boundary="reflect"), x, "wall"),
        (SDE(x, 0, 1, domain=HALF_LINE, boundary="absorb"), x**2, "wall"),
        (SDE(x, 0, 1, domain=HALF_LINE), x, "wall"),
        (SDE(x, -1, sqrt(x), domain=HALF_LINE), x, "wall"),
        (SDE(x, 1 - x, 2 * sqrt(x), domain=HALF_LINE, boundary="absorb"), x, "wall"),
        (SDE([x, y], [0, 1], column_matrix([1, 0]), domain=HALF_LINE, boundary="absorb"), y, "wall"),
    ],
)
def test_means_that_would_be_wrong_are_refused(model, expr, reason):
    with pytest.raises(NotImplementedError, match=reason):
        model.moment(expr, [1] * len(model.state()))


def rate_at(equations, index, means):
    return float(equations.rates[index].subs(dict(zip(equations.variables, means))))


def test_closures_are_exact_for_their_own_laws():
    model = SDE([x, y], [x**3 * y, 0], 0)
    cov, mu = np.array([[0.04, 0.01], [0.01, 0.09]]), np.array([0.3, -0.2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    points = mu + np.stack(np.meshgrid(nodes, nodes), axis=-1) @ np.linalg.cholesky(cov).T
    mass = np.outer(weights, weights) / (2 * np.pi)
    for closure, sample in (("normal", points), ("log-normal", np.exp(points))):
        for order in (2, 3):
            equations = model.moment_equations(order, closure)
            powers = [(int(u.degree(x)), int(u.degree(y))) for u in equations.monomials]
            *means, wanted = ((mass * np.prod(sample**p, axis=-1)).sum() for p in [*powers, (3, 1)])
            assert rate_at(equations, 0, map(float, means)) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_solved_equations_are_accurate_at_any_scale(scale):
    equations = SDE(x, -a * x, b).moment_equations(4)
    curves = equations.solve(0, (1, 3), params={a: 2, b: scale}, times=[1.5, 3])
    variance = scale**2 * (1 - np.exp(-4 * (curves.t - 1))) / 4
    np.testing.assert_allclose(curves[x**4 + a * x], 3 * variance**2, rtol=1e-7)


def test_a_closure_follows_the_simulation_of_predator_and_prey():
    model = models.predator_prey()
    curves = model.moment_equations(2, "normal").solve([50, 30], (0, 0.5))
    ends = model.solve([50, 30], (0, 0.5), steps=200, paths=20_000, method="Euler", save="end", seed=1).x
    assert curves[x][-1] == pytest.approx(ends[:, -1, 0].mean(), abs=0.3)
    assert (curves[y**2] - curves[y] ** 2)[-1] == pytest.approx(ends[:, -1, 1].var(), rel=0.05)


def test_equations_print_as_means():
    equations = SDE(x, 1 - x, 1, domain=HALF_LINE, boundary="reflect").moment_equations(1, "normal")
    assert repr(equations).splitlines() == [
        "d E[x]/dt = -E[x] + 1",
        "with normal closure",
        "without the walls at x = 0 (reflect)",
    ]
    assert r"\mathrm{E}[x] &= -\mathrm{E}[x] + 1" in latex(equations)


def test_bad_requests_for_equations():
    cubic = SDE(x, x**3, 1)
    curves = cubic.moment_equations(2, "normal").solve(0, (0, 0.1))
    for call, error, message in [
        (lambda: cubic.moment_equations(2), NotImplementedError, "closure='normal'"),
        (lambda: SDE(x, sin(x), 1).moment_equations(2, "normal"), NotImplementedError, "polynomial"),
        (lambda: cubic.moment_equations(0), ValueError, "order"),
        (lambda: cubic.moment_equations(2, "gamma"), ValueError, "closure"),
        (lambda: cubic.moment_equations(2, "normal").solve(1, (0, 5)), ValueError, "blow up"),
        (lambda: cubic.moment_equations(2, "lognormal").solve(0, (0, 1)), ValueError, "positive"),
        (lambda: cubic.moment_equations(2, "normal").solve(0, (0, 1), times=[2]), ValueError, "times"),
        (lambda: curves[x**3], ValueError, "degree at most 2"),
    ]:
        with pytest.raises(error, match=message):
            call()
