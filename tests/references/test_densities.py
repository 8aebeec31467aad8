"""The Fokker-Planck equation and stationary densities, against SciPy's laws."""

import numpy as np
import pytest
from sage.all import (
    SR,
    column_matrix,
    exp,
    fast_callable,
    function,
    identity_matrix,
    log,
    numerical_integral,
    oo,
    pi,
    sgn,
    sin,
    sqrt,
)
from scipy import integrate, stats

from sage_sde import SDE, models

x, y, t, a, b = (SR.symbol(name) for name in "xytab")
HALF_LINE = {x: (0, oo)}


def residual(model, density):
    equation = model.fokker_planck()
    known = density.function(t, *model.state())
    gap = (equation.lhs() - equation.rhs()).substitute_function(function("p"), known)
    return float(gap.subs({t: 0.7, x: 1.3, y: 0.4}))


def test_known_densities_solve_the_forward_equation():
    lognormal = exp(-(log(x) ** 2) / (2 * t)) / (x * sqrt(2 * pi * t))
    assert residual(SDE(x, 0, x, calculus="stratonovich"), lognormal) == pytest.approx(0, abs=1e-14)
    assert abs(residual(SDE(x, 0, x), lognormal)) > 0.01
    # x = exp(W1) and y = W1 + W2.
    joint = exp(-(log(x) ** 2 + (y - log(x)) ** 2) / (2 * t)) / (2 * pi * t * x)
    assert residual(SDE([x, y], [x / 2, 0], [[x, 0], [1, 1]]), joint) == pytest.approx(0, abs=1e-14)


def test_the_forward_equation_refuses_a_delta_function():
    with pytest.raises(NotImplementedError, match="delta"):
        SDE(x, -sgn(x), 1).fokker_planck()


LAWS = [
    (SDE(x, a * (1 - x), -b), stats.norm(1, 0.25)),
    (SDE(x, a * (1 - x), b * sqrt(x), domain=HALF_LINE), stats.gamma(16, scale=1 / 16)),
    (SDE(x, 1 - x, 2 * sqrt(x), domain=HALF_LINE), stats.gamma(0.5, scale=2)),
    (SDE(x, a * x * (1 - x), b * x), stats.gamma(15, scale=1 / 16)),
    (SDE(x, 1 - x, x, domain=HALF_LINE), stats.invgamma(3, scale=2)),
    (SDE(x, -a * x * log(x), x, calculus="stratonovich", domain=HALF_LINE), stats.lognorm(0.5)),
    (SDE(x, a * (1 - x) - b * x, sqrt(x * (1 - x)), domain={x: (0, 1)}), stats.beta(4, 1)),
    (SDE(x, -x, sqrt(1 + x**2)), stats.t(3, scale=3**-0.5)),
    (SDE(x, -a * sgn(x), 1), stats.laplace(scale=0.25)),
    (SDE(x, 1 / x - x / 2, 1, domain=HALF_LINE), stats.maxwell()),
    (SDE(x, 0, 1, domain={x: (-1, a)}, boundary="reflect"), stats.uniform(-1, 3)),
    (SDE(x, -a, 1, domain=HALF_LINE, boundary="reflect"), stats.expon(scale=0.25)),
    (SDE(x, (1 - x) / 2, 1, domain={x: (0, a)}, boundary="reflect"), stats.truncnorm(-1, 1, loc=1)),
]


@pytest.mark.parametrize(("model", "law"), LAWS, ids=[law.dist.name for _, law in LAWS])
def test_known_stationary_laws(model, law):
    density = model.stationary_density().subs({a: 2, b: 0.5})
    points = law.ppf([0.1, 0.4, 0.9])
    np.testing.assert_allclose([float(density.subs({x: float(p)})) for p in points], law.pdf(points), rtol=1e-10)


def test_a_support_that_the_domain_does_not_give_is_part_of_the_formula():
    assert SDE(x, 2 * x * (1 - x), x).stationary_density().subs({x: -1}) == 0


@pytest.mark.parametrize("centre", [0, 30])
def test_a_double_well_is_normalised_numerically(centre):
    model = SDE(x, (x - centre) - (x - centre) ** 3, b)
    with pytest.raises(NotImplementedError, match="numbers for b"):
        model.stationary_density()
    density = model.stationary_density({b: 0.5})
    mass = integrate.quad(lambda u: float(density.subs({x: u})), centre - 4, centre + 4)[0]
    assert mass == pytest.approx(1, rel=1e-7)
    assert float(density.subs({x: centre + 1}) / density.subs({x: centre})) == pytest.approx(np.exp(2))


def test_a_narrow_and_remote_well_is_not_missed():
    density = SDE(x, -(x - 1) * (x - 50.5) * (x - 100), 3).stationary_density()
    assert integrate.quad(lambda u: float(density.subs({x: u})), 0.5, 1.5)[0] == pytest.approx(0.5)


def test_gradient_systems():
    gaussian = SDE([x, y], [-2 * x + y + 1, x - 2 * y + 1], sqrt(2) * identity_matrix(2)).stationary_density()
    law = stats.multivariate_normal([1, 1], np.linalg.inv([[2, -1], [-1, 2]]))
    assert float(gaussian.subs({x: 0.3, y: 2})) == pytest.approx(law.pdf([0.3, 2]))
    quartic = SDE([x, y], [y - x**3, x - y**3], identity_matrix(2)).stationary_density()
    mass = integrate.dblquad(lambda u, v: np.exp(2 * u * v - (u**4 + v**4) / 2), -5, 5, -5, 5)[0]
    assert float(quartic.subs({x: 0, y: 0})) == pytest.approx(1 / mass)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SDE(x, 0, 1), "diverges"),
        (SDE(x, x, 1), "diverges"),
        (models.logarithmic_walk(), "diverges"),
        (SDE(x, 0, 1 + x**2 + t), "time"),
        (SDE(x, -x, 1, domain=HALF_LINE), "held there"),
        (SDE(x, 1 - x, 2 * sqrt(x), domain=HALF_LINE, boundary="absorb"), "held there"),
        (SDE(x, x - x**3, x / 2), "choose one"),
        (SDE(x, -sin(x), 1), "diverges"),
        (SDE([x, y], [y - x**3, -x - y], identity_matrix(2)), "not a gradient"),
        (SDE([x, y], [y - x**3, -x - y], column_matrix([0, 1])), "singular"),
        (SDE([x, y], [2 * y - x, 2 * x - y], identity_matrix(2)), "no finite integral"),
    ],
)
def test_where_there_is_no_density(model, reason):
    with pytest.raises(NotImplementedError, match=reason):
        model.stationary_density()


def square_root_law(kappa, sigma):
    return models.cox_ingersoll_ross(kappa, 0.04, sigma), stats.gamma(
        0.08 * kappa / sigma**2, scale=sigma**2 / 2 / kappa
    )


HARSH_LAWS = [
    (models.ornstein_uhlenbeck(theta=1, mu=1.1, sigma=1e-9), stats.norm(1.1, 1e-9 / 2**0.5)),
    (SDE(x, 300.1 - x, 1e-5), stats.norm(300.1, 1e-5 / 2**0.5)),
    (SDE(x, pi - x, 1e-6), stats.norm(np.pi, 1e-6 / 2**0.5)),
    (SDE(x, 1e-14, 1, domain={x: (0, 1)}, boundary="reflect"), stats.uniform()),
    (SDE(x, -1e-9, 1, domain={x: (0, 1e-9)}, boundary="reflect"), stats.uniform(0, 1e-9)),
    (SDE(x, -1000, 1, domain={x: (5, 6)}, boundary="reflect"), stats.expon(5, 1 / 2000)),
    (SDE(x, -x / 2, 1, domain={x: (40, oo)}, boundary="reflect"), stats.truncnorm(40, np.inf)),
    square_root_law(2, 0.03),
    square_root_law(5, 0.01),
    square_root_law(5, 1e-4),
    (SDE(x, x * (1 - x), x / 100), stats.gamma(19999, scale=1 / 20000)),
    (SDE(x, 1 - x, x / 100, domain=HALF_LINE), stats.invgamma(20001, scale=20000)),
    (SDE(x, 300 - 1000 * x, sqrt(x * (1 - x)), domain={x: (0, 1)}), stats.beta(600, 1400)),
    (SDE(x, -1000 * x, sqrt(1 + x**2)), stats.t(2001, scale=2001**-0.5)),
]


@pytest.mark.parametrize(("model", "law"), HARSH_LAWS, ids=[law.dist.name for _, law in HARSH_LAWS])
def test_narrow_remote_and_flat_laws_evaluate_in_doubles(model, law):
    density, points = model.stationary_density({}), law.ppf([0.1, 0.5, 0.9]).tolist()
    for evaluate in (lambda u: float(density.subs(x=u)), fast_callable(density, vars=[x], domain=float)):
        np.testing.assert_allclose(list(map(evaluate, points)), law.pdf(points), rtol=1e-6)
    assert numerical_integral(density, points[0], points[2])[0] == pytest.approx(0.8, rel=1e-6)


def test_a_narrow_law_is_zero_on_its_wall_and_beyond():
    rates, law = square_root_law(2, 0.03)
    assert rates.stationary_density({}).subs(x=0.0) == 0
    assert float(rates.stationary_density()(kappa=2, theta=0.04, sigma=0.03, x=0.04)) == pytest.approx(law.pdf(0.04))
    assert fast_callable(SDE(x, x * (1 - x), x / 100).stationary_density(), vars=[x], domain=float)(-1) == 0
