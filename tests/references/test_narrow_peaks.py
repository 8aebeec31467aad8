"""No numerical part of a formula may pass over a narrow pulse, peak or window."""

import math

import numpy as np
import pytest
import sympy as sp
from sage.all import (
    abs_symbolic,
    cos,
    cosh,
    exp,
    heaviside,
    identity_matrix,
    log,
    max_symbolic,
    oo,
    sin,
    sqrt,
    tanh,
    var,
)
from scipy.integrate import quad
from scipy.stats import norm

from sage_sde import SDE, time_integral
from sage_sde.references.densities.numerical_mass import numerical_mass

x, y, t = var("x y t")
ROOT_PI = math.sqrt(math.pi)


def bond_under_pulse(mass, width, end):
    """The square-root process from 0 has the exponent -(input * B), with B in closed form."""

    def weighted(u):
        grown = math.expm1(math.sqrt(3) * (end - 3 - width * u))
        return math.exp(-u * u) * 2 * grown / ((math.sqrt(3) + 1) * grown + 2 * math.sqrt(3))

    return math.exp(-mass * quad(weighted, max(-3 / width, -9), min((end - 3) / width, 9), epsabs=1e-13)[0])


@pytest.mark.parametrize(
    ("height", "sharpness", "unit", "ends"),
    [(1, 1, 1, [10, 20]), (4, 50, 1, [4, 5.25, 6]), (500, 500**2, 1, [30]), (3000, 9e6, 1, [5]), (4, 50, 10**9, [5])],
)
def test_riccati_equations_meet_a_pulse_of_input(height, sharpness, unit, ends):
    model = SDE(x, unit * height * exp(-sharpness * (t - 3) ** 2) - x, sqrt(unit * x), domain={x: (0, oo)})
    bond, width = model.moment(exp(-time_integral(x) / unit), 0), sharpness**-0.5
    for end in ends:
        assert float(bond.subs(t=float(end))) == pytest.approx(bond_under_pulse(height * width, width, end), rel=1e-9)


@pytest.mark.parametrize(
    ("drift", "noise", "function", "end", "truth"),
    [
        (1, 0.01, heaviside(x - 30) * heaviside(31 - x), 365, 1),
        (1, 1e-3, 1 + heaviside(x - 3) * heaviside(3.01 - x), 10, 10.01),
        (2, 1e-3, exp(-(10**4) * (x - 30) ** 2), 365, ROOT_PI / 200),
        (1, 1e-3, 1 / cosh(x - 30), 10**4, math.pi),
        (0, 1, 10**6 * exp(-(10**12) * (t - 3) ** 2) * abs_symbolic(x), 100, math.sqrt(6)),
    ],
)
def test_the_time_spent_in_a_narrow_window(drift, noise, function, end, truth):
    """A drifting particle spends the time 1/drift in each unit of length ahead of it."""
    mean = SDE(x, drift, noise).moment(time_integral(function), 0)
    assert float(mean.subs(t=float(end))) == pytest.approx(truth, rel=1e-8)


def test_a_normal_mean_of_narrow_peaks():
    roots = np.add.outer([math.asin(0.37), math.pi - math.asin(0.37)], 2 * math.pi * np.arange(-2, 3))
    truth = ROOT_PI * 1e-4 * norm.pdf(roots).sum() / math.sqrt(1 - 0.37**2)
    mean = SDE(x, 0, 1).moment(exp(-(10**8) * (sin(x) - 0.37) ** 2), 0)
    assert float(mean.subs(t=1.0)) == pytest.approx(truth, rel=1e-7)


SPOT = norm.pdf(0.37) * norm.pdf(0.61)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (heaviside(1e-4 - (x - 0.37) ** 2 - (y - 0.61) ** 2), math.pi * 1e-4 * SPOT),
        (heaviside(1e-3 - abs(x + y - 0.98)) * heaviside(1e-3 - abs(y - x - 0.24)), 2e-6 * SPOT),
        (exp(-(10**8) * (x - 0.37) ** 2) * tanh(y) ** 2, ROOT_PI * 1e-4 * norm.pdf(0.37) * 0.3942944904),
    ],
)
def test_a_normal_mean_of_a_small_spot_in_the_plane(function, truth):
    mean = SDE([x, y], [0, 0], identity_matrix(2)).moment(function, [0, 0])
    assert float(mean.subs(t=1.0)) == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize(
    ("pulse", "mass"),
    [
        (10**6 * exp(-(10**12) * (t - 3) ** 2), ROOT_PI),
        (10**4 * exp((-(10**8) * (t - 3) ** 2).expand()), ROOT_PI),
        (10**5 * (tanh(10**6 * (t - 3)) - tanh(10**6 * (t - 3) - 10)), 2),
        (10**5 * heaviside(t - 3) * heaviside(3 + 1e-5 - t), 1),
        (10**10 * max_symbolic(0, 1e-5 - abs(t - 3)), 1),
        (1000 + exp(-(10**6) * (t - 3) ** 2), 10**5 + ROOT_PI / 1000),
        (10**3 * exp(-(10**6) * sin(t - 1) ** 2), 32 * ROOT_PI * (1 + 0.25e-6)),
    ],
)
def test_moment_equations_meet_every_pulse(pulse, mass):
    curves = SDE(x, pulse, 1).moment_equations(1).solve(0, (0, 100))
    assert curves[x][-1] == pytest.approx(mass, rel=1e-7, abs=0) and abs(curves[x][-1] - mass) < 1e-4


@pytest.mark.parametrize("depth", [12, -12])
def test_the_mass_of_a_density_holds_a_narrow_well_or_barrier(depth):
    u, line = sp.Symbol("u", real=True), (-sp.oo, sp.oo)
    potential = -(u**2) / 2 + depth * sp.exp(-(10**8) * (u - sp.Rational(137, 100)) ** 2)
    more = quad(lambda z: norm.pdf(1.37 + z / 1e4) * math.expm1(depth * math.exp(-z * z)), -7, 7)[0] / 1e4
    assert float(numerical_mass(potential, {u: line})) == pytest.approx(math.sqrt(2 * math.pi) * (1 + more), rel=1e-9)


def test_the_characteristic_function_of_an_integrated_rate():
    """The bond price of Cox, Ingersoll and Ross, at an imaginary multiple of the rate."""
    gap = np.sqrt(0.25 - 40j)
    below = (gap + 0.5) * np.expm1(gap) + 2 * gap
    exponent = 0.04 * (np.log(2 * gap / (below * np.exp(-gap))) + (0.5 - gap) / 2) + 1.2j * np.expm1(gap) / below
    mean = SDE(x, 0.5 * (0.04 - x), sqrt(x), domain={x: (0, oo)}).moment(cos(20 * time_integral(x)), 0.03)
    assert float(mean.subs(t=1.0)) == pytest.approx(np.exp(exponent).real, rel=1e-9)


@pytest.mark.parametrize(("inner", "place", "slope"), [(sin(x), math.asin(0.37), math.sqrt(1 - 0.37**2)),
                                                       (log(1 + x), math.expm1(0.37), math.exp(-0.37))])  # fmt: skip
def test_an_exit_feels_a_narrow_bump_of_the_drift(inner, place, slope):
    """Across the bump the scale density falls by a factor, as at a skew point."""
    model = SDE(x, 10**6 * exp(-(10**14) * (inner - 0.37) ** 2), 1, domain={x: (0, 1)}, boundary="absorb")
    beyond = math.exp(-0.2 * ROOT_PI / slope)
    assert float(model.exit_probability(0.2)[1]) == pytest.approx(0.2 / (place + beyond * (1 - place)), rel=1e-6)


def test_an_exact_solution_refuses_steps_that_hide_a_pulse():
    model = SDE(x, 1000 + 1 / (1 + t) / cosh(10**5 * (t - 0.3712)), 1)
    paths = model.solve(0, (0, 1), dt=0.05, seed=1, backend="numpy")
    with pytest.raises(NotImplementedError, match="take more steps"):
        model.exact_solution(0).evaluate(paths)
