"""Means beyond closed equations: normal laws, Riccati's equations, switches in time, and energies."""

import math
import pickle

import numpy as np
import pytest
from sage.all import (
    I,
    cases,
    column_matrix,
    cos,
    cosh,
    exp,
    floor,
    heaviside,
    latex,
    log,
    max_symbolic,
    oo,
    plot,
    sqrt,
    tanh,
)
from scipy import integrate, stats
from support import variables

from sage_sde import SDE, Jump, laws, models, running_max, time_integral

x, y, q, p, t, a, b, u, S, K = variables("x y q p t a b u S K")
OU = SDE(x, -x, 1)
OU_LAW = stats.norm(1 / math.e, math.sqrt((1 - math.exp(-2)) / 2))


def at(mean, time=1, **values):
    return float(mean.subs(t=time, **values))


def test_coefficients_that_switch_in_time():
    second = SDE(x, 0, cases([(t < 1, a), (t < 2, b), (True, 0)]) * x).moment(x**2, 1)
    assert [at(second, time, a=1, b=2) for time in (0.5, 1.5, 9)] == pytest.approx(np.exp([0.5, 3, 5]))
    assert at(second.subs(a=1).subs(b=2.0), 1.5) == pytest.approx(math.exp(3))
    assert at(second.diff(t), 1.5, a=1, b=2) == pytest.approx(4 * math.exp(3))
    assert at(SDE(x, heaviside(t - a) - x, 1).moment(x, 0), 3, a=1) == pytest.approx(1 - math.exp(-2))
    assert at(SDE(x, sqrt(t**2 + t**4), 1).moment(x, 0, t0=-2), 2) == pytest.approx(2 * (5**1.5 - 1) / 3)
    pushed = SDE([q, p], [p, -q + heaviside(1 - t)], column_matrix([0, 1])).moment(q, [0, 0])
    assert at(pushed, 3) == pytest.approx(math.cos(2) - math.cos(3))
    assert plot(pushed, (t, 0, 3), plot_points=5, adaptive_recursion=0).ymax() > 0.5


@pytest.mark.parametrize(
    ("function", "numerically"),
    [
        (exp(x), np.exp),
        (x * cos(2 * x + 1), lambda v: v * np.cos(2 * v + 1)),
        (x**2 * exp(-(x**2) + x), lambda v: v**2 * np.exp(v - v**2)),
        (abs(x - 1) ** 3, lambda v: abs(v - 1) ** 3),
        (max_symbolic(exp(x) - 2, 0), lambda v: max(np.exp(v) - 2, 0)),
        (x**2 < 1, lambda v: v**2 < 1),
        (tanh(x), np.tanh),
        (1 / (1 + exp(-x)), lambda v: 1 / (1 + np.exp(-v))),
        (sqrt(abs(x)), lambda v: np.sqrt(abs(v))),
        (floor(x), np.floor),
    ],
)
def test_any_function_of_a_normal_state(function, numerically):
    points = [math.log(2), *range(-6, 7)]
    truth = integrate.quad(lambda v: numerically(v) * OU_LAW.pdf(v), -9, 9, points=points, epsabs=1e-12, limit=200)[0]
    assert at(OU.moment(function, 1)) == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_quadrature_at_any_scale(scale):
    mean = SDE(x, -x, scale).moment(tanh(x / scale), scale)
    assert at(mean) == pytest.approx(OU_LAW.expect(np.tanh), rel=1e-7)


def test_functions_of_two_normal_states():
    plane = SDE([x, y], [0, 0], [[1, 0], [0.6, 0.8]])
    assert at(plane.moment(heaviside(x) * heaviside(y), [0, 0])) == pytest.approx(1 / 4 + math.asin(0.6) / 2 / math.pi)
    assert at(plane.moment(max_symbolic(x, y), [0, 0])) == pytest.approx(math.sqrt(0.4 / math.pi))
    exchange = SDE([x, y], [0, 0], [[0.3 * x, 0], [0, 0.4 * y]]).moment(max_symbolic(x - y, 0), [1, 1])
    assert at(exchange) == pytest.approx(2 * stats.norm.cdf(0.25) - 1)


def test_states_that_are_normal_in_their_logarithm():
    call = SDE(S, 0.05 * S, 0.2 * S).moment(exp(-0.05 * t) * max_symbolic(S - K, 0), 100)
    assert at(call, K=100) == pytest.approx(10.45058357, abs=1e-8)
    karasinski = SDE(x, x * (1 / 2 - log(x)), x)
    assert at(karasinski.moment(x, math.e)) == pytest.approx(math.exp(OU_LAW.mean() + OU_LAW.var() / 2))
    assert at(SDE(x, 0, 1).moment(cosh(x), 0), 2) == pytest.approx(math.e)


def cir_bond(kappa, theta, sigma, rate, time):
    g = math.sqrt(kappa**2 + 2 * sigma**2)
    below = (g + kappa) * math.expm1(g * time) + 2 * g
    factor = (2 * g * math.exp((g + kappa) * time / 2) / below) ** (2 * kappa * theta / sigma**2)
    return factor * math.exp(-2 * math.expm1(g * time) / below * rate)


def test_bonds():
    discount, B = exp(-time_integral(x)), (1 - math.exp(-6)) / 2
    truth = math.exp((0.05 - 0.01 / 8) * (B - 3) - 0.01 * B**2 / 8 - 0.03 * B)
    assert at(SDE(x, 2 * (0.05 - x), 0.1).moment(discount, 0.03), 3) == pytest.approx(truth, rel=1e-12)
    bond = models.cox_ingersoll_ross().moment(discount, u)
    assert at(bond, 10, kappa=0.5, theta=0.04, sigma=1, u=0.03) == pytest.approx(cir_bond(0.5, 0.04, 1, 0.03, 10))
    calm = models.cox_ingersoll_ross(sigma=1e-9).moment(discount, 0.04, {})
    assert at(calm) == pytest.approx(math.exp(-0.04), rel=1e-10)
    assert at(bond.subs(kappa=5, theta=0.04, sigma=1e-9, u=0.04)) == pytest.approx(math.exp(-0.04), rel=1e-12)
    # The same process on a clock that runs twice as fast after time 1 has no closed form here.
    speed = 1 + heaviside(t - 1)
    faster = SDE(x, speed * (0.02 - x / 2), sqrt(speed * x), domain={x: (0, oo)})
    bond = faster.moment(exp(-time_integral(speed * x)), 0.03)
    assert at(bond, 3) == pytest.approx(cir_bond(0.5, 0.04, 1, 0.03, 5), rel=1e-9)
    assert at(SDE(x, 0, 1).moment(exp(-time_integral(x**2) / 2), 0)) == pytest.approx(math.cosh(1) ** -0.5)


def test_the_calls_of_heston_and_merton():
    call = exp(-0.05 * t) * max_symbolic(S - K, 0)
    heston = pickle.loads(pickle.dumps(models.heston().moment(call, [100, 0.04], {K: 100})))
    assert at(heston) == pytest.approx(10.45967166, abs=1e-8)
    assert "fourier" in latex(heston)
    merton = models.merton().moment(call, 100, {})
    assert (at(merton, K=100), at(merton, 0, K=90)) == pytest.approx((12.7612886, 10), abs=1e-7)


@pytest.mark.parametrize(("scale", "sigma"), [(1e-9, 0.5), (1e9, 0.8)])
def test_a_square_root_process_has_the_noncentral_law(scale, sigma):
    model = SDE(x, scale - x, sigma * sqrt(scale * x), domain={x: (0, oo)})
    c = sigma**2 * (1 - 1 / math.e) / 4
    law = stats.ncx2(4 / sigma**2, 1 / math.e / c, scale=c)
    truth = integrate.quad(law.sf, 1.2, np.inf, epsabs=1e-12)[0]
    assert at(model.moment(max_symbolic(x / scale - 1.2, 0), scale)) == pytest.approx(truth, abs=1e-8)


def test_a_characteristic_function_keeps_to_its_branch():
    model = SDE(x, 3 - x, sqrt(x), domain={x: (0, oo)})
    c = (1 - 1 / math.e) / 2
    truth = (1 - 9j * c) ** -6 * np.exp(9j / math.e / (1 - 9j * c))
    assert complex(model.moment(exp(I * u * x), 1).subs(t=1, u=9).n()) == pytest.approx(truth)
    assert at(model.moment(cos(9 * x), 1)) == pytest.approx(truth.real)


def test_moments_explode_at_the_right_time():
    assert at(OU.moment(exp(2 * x**2), 0), 0.3) == pytest.approx((2 * math.exp(-0.6) - 1) ** -0.5)
    assert at(OU.moment(exp(2 * x**2), 0), 0.35) == math.inf
    for noise in (sqrt(x), sqrt(x * (1 + heaviside(t - 5)))):  # in closed form, and numerically
        mean = SDE(x, 0, noise, domain={x: (0, oo)}).moment(exp(x), 1)
        assert (at(mean, 1.9), at(mean, 2.01)) == pytest.approx((math.exp(20), math.inf), rel=1e-7)
    second = models.heston(r=0, xi=1, kappa=1, rho=0.5).moment(S**2, [1, 0.04], {})
    assert math.isfinite(at(second, 2.22)) and at(second, 2.23) == at(second, 7) == math.inf
    shots = SDE(x, x, jumps=[Jump(1, {x: x + laws.exponential(2)})]).moment(exp(x), 0)
    assert (at(shots, 0.5), at(shots, 0.7)) == pytest.approx((1 / (2 - math.exp(0.5)), math.inf))


def test_energies_and_bessels_square():
    noise = column_matrix([0, a])
    for potential in (q**4 / 4 - q**2 / 2, -cos(q), cosh(q)):
        energy = p**2 / 2 + potential
        mean = SDE([q, p], [p, -potential.diff(q)], noise).moment(energy, [1, 0])
        assert at(mean, 3, a=2) == pytest.approx(6 + float(potential.subs(q=1)))
    bessel = SDE(x, (a - 1) / (2 * x), 1, domain={x: (0, oo)}, boundary="reflect")
    assert at(bessel.moment(x**2, 1), 2, a=1.5) == 4


@pytest.mark.parametrize(
    ("model", "expr"),
    [
        (OU, 1 / x),
        (OU, sqrt(x)),
        (OU, exp(x**3)),
        (OU, running_max(x)),
        (SDE(x, -x, 1, domain={x: (0, oo)}, boundary="reflect"), exp(x)),
        (SDE(x, 0, x, domain={x: (1 / 2, oo)}, boundary="absorb"), x > 1),
        (SDE(x, -(x**2), sqrt(x), domain={x: (0, oo)}), x > 0),
        (SDE(x, 1, 2 * sqrt(x), domain={x: (0, oo)}), x + sqrt(x)),
        (SDE([q, p], [p, q**3], column_matrix([0, 1])), p**2 / 2 - q**4 / 4),
    ],
)
def test_means_that_do_not_exist_or_would_be_wrong_are_refused(model, expr):
    with pytest.raises(NotImplementedError):
        model.moment(expr, [1] * len(model.state()))
