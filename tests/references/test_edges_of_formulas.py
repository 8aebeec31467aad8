"""Formulas at degenerate starts, beyond their ranges, and for means that are made of simpler ones."""

import math
import pickle
import sys
import time
import weakref

import numpy as np
import pytest
from sage.all import (
    RR,
    Expression,
    cases,
    cosh,
    exp,
    fast_callable,
    heaviside,
    identity_matrix,
    log,
    max_symbolic,
    oo,
    sage_eval,
    sqrt,
    tan,
)
from scipy import integrate, stats
from support import variables

from sage_sde import SDE, Jump, time_integral
from sage_sde.references.algebra.time_limit import time_limit

x, y, t, a, x0 = variables("x y t a x0")
BROWNIAN, FELLER = SDE(x, 0, 1), SDE(x, 0, sqrt(x), domain={x: (0, oo)})


def at(mean, time=1.0, **values):
    return float(mean.subs(t=time, **values))


def assert_undefined(formula, **values):
    with pytest.warns(UserWarning, match="this formula"):
        assert math.isnan(float(formula.subs(**values)))


def test_a_state_at_rest_has_no_tail():
    assert at(FELLER.moment(exp(x), 0), 3.0) == 1
    pair = SDE([x, y], [0, 0], [[sqrt(x), 0], [0, 1]], domain={x: (0, oo)})
    assert at(pair.moment(exp(x + y), [0, 0]), 4.0) == pytest.approx(math.exp(2))
    general = FELLER.moment(exp(x), x0)
    assert [at(general, 3.0, x0=start) for start in (0, 1)] == [1, math.inf]


def test_an_infinite_mean_takes_the_sign_of_its_weight():
    for mean in (FELLER.moment(a * exp(x) + 1, 1), BROWNIAN.moment(a * exp(x**2) + 1, 0)):
        assert [at(mean, 3.0, a=weight) for weight in (-1, 0, 1)] == [-math.inf, 1, math.inf]


def test_a_mean_at_the_start_is_the_value_there():
    assert [at(BROWNIAN.moment(event, 0), 0.0) for event in (x > 0, x >= 0)] == [0, 1]
    assert at(BROWNIAN.moment(max_symbolic(x, 0), x0, t0=2).subs(x0=3), 2) == 3


def test_a_threshold_without_noise():
    above = SDE(x, 0, a).moment(x > 0, x0)
    assert [at(above, a=0.0, x0=start) for start in (-1, 0, 1)] == [0, 0, 1]
    late = SDE(x, 0, heaviside(t - 1)).moment(x > 0, 0)
    assert [at(late, time) for time in (0.5, 1.0, 2.0)] == [0, 0, 0.5]
    assert at(SDE(x, -a * x, 1).moment(x > 0, 0), a=1e-30) == 0.5


def test_a_mean_holds_from_the_start_to_the_first_pole():
    assert_undefined(SDE(x, -x, 1).moment(x**2, 0, t0=1), t=0.0)
    assert_undefined(SDE(x, 0, 1 / (1 - t)).moment(x**2, 0), t=2.0)
    assert_undefined(SDE(x, tan(t), 1).moment(x, 0), t=6.0)
    bridge = pickle.loads(pickle.dumps(SDE(x, -x / (a - t), 1).moment(x**2, 0)))
    assert_undefined(bridge.subs(a=1), t=2)
    assert (at(bridge, 0.5, a=1), at(bridge, 1, a=1)) == (0.25, 0)
    assert at(SDE(x, cases([(t < 1, 1 / (2 - t)), (True, 0)]), 1).moment(x, 0), 3.0) == pytest.approx(math.log(2))
    assert type(BROWNIAN.moment(x**4, 0)) is Expression


def test_a_density_vanishes_beyond_its_walls():
    density = SDE(x, 1 - x, sqrt(x), domain={x: (0, oo)}).stationary_density()
    assert density.subs(x=-1.0) == 0
    assert sage_eval(str(density), {"x": x}).subs(x=1) == density(x=1) == 4 * exp(-2)
    for domain in (None, float):
        compiled = fast_callable(density, vars=[x], domain=domain)
        assert [compiled(-1.0), compiled(1.0)] == pytest.approx([0, 4 * math.exp(-2)])


def test_exit_formulas_know_their_walls():
    mean = SDE(x, 0, 1, domain={x: (0, a)}, boundary="absorb").mean_exit_time(2)
    assert (mean.subs(a=3), len(mean.conditions)) == (2, 1)
    assert_undefined(mean, a=1)
    genes = SDE(x, 0, sqrt(x * (1 - x)), domain={x: (0, 1)}, boundary="absorb")
    assert_undefined(genes.exit_probability(x)[1], x=2)
    assert [genes.mean_exit_time(x).subs(x=wall) for wall in (0, 1.0)] == [0, 0]


def test_a_start_on_an_absorbing_entrance_is_told_how_to_enter():
    bessel = SDE(x, 1 / x, 1, domain={x: (0, 1)}, boundary="absorb")
    for mean in (lambda: bessel.mean_exit_time(0), lambda: bessel.mean_exit_time(x).subs(x=0)):
        with pytest.warns(UserWarning, match="stops at once"):
            assert mean() == 0
    entering = SDE(x, 1 / x, 1, domain={x: (0, 1)}, boundary={x: ("reflect", "absorb")})
    assert entering.mean_exit_time(0) == pytest.approx(1 / 3)


def test_normal_means_beyond_the_range_of_doubles():
    for k in (100, 10**4):
        softplus = (k + math.pi**2 / (6 * k)) / math.sqrt(2 * math.pi)
        assert at(BROWNIAN.moment(log(1 + exp(k * x)), 0)) == pytest.approx(softplus, rel=1e-7)
    for k in (20, 42):  # exp((k - 1) x) times 1 - exp(-x) + ...
        found = RR(BROWNIAN.moment(exp(k * x) / (1 + exp(x)), 0).subs(t=RR(1)))
        assert float(found.log()) == pytest.approx((k - 1) ** 2 / 2 - math.exp(1.5 - k), abs=1e-9)
    assert at(BROWNIAN.moment(exp(20 * x) / (1 + exp(-x)), -40), 4.0) == pytest.approx(1, rel=1e-9)


def test_a_narrow_bump_is_found():
    area = math.pi * stats.norm.pdf(math.sqrt(2)) / math.sqrt(2) / 10**6
    assert at(BROWNIAN.moment(1 / cosh(10**6 * (x**2 - 2)), 0)) == pytest.approx(area, rel=1e-7)


def test_the_mean_of_a_time_integral_is_the_integral_of_the_means():
    assert (BROWNIAN.moment(time_integral(heaviside(x)), 0) - t / 2).is_trivial_zero()
    ramp = BROWNIAN.moment(time_integral(max_symbolic(x, 0)) / t + x**2, 0)
    assert at(ramp, 4.0) == pytest.approx(4 / 3 / math.sqrt(2 * math.pi) + 4)
    above = pickle.loads(pickle.dumps(BROWNIAN.moment(time_integral(heaviside(x - a)), 0)))
    assert at(above, 2.0, a=1) == pytest.approx(integrate.quad(lambda s: stats.norm.sf(s**-0.5), 0, 2)[0], rel=1e-8)
    with pytest.raises(NotImplementedError, match="did not close") as refusal:
        BROWNIAN.moment(time_integral(heaviside(x)) ** 2, 0)
    assert "integral1" not in str(refusal.value)


def test_a_logarithm_has_a_mean_across_its_pole():
    expected = -(np.euler_gamma + math.log(2)) / 2
    assert at(BROWNIAN.moment(log(abs(x)), 0)) == pytest.approx(expected, rel=1e-10)
    assert at(BROWNIAN.moment(log((x - 3) ** 2), 3), 4.0) == pytest.approx(2 * expected + math.log(4), abs=1e-10)


def test_chances_of_extinction():
    assert at(FELLER.moment(x > 0, 1), 3.0) == pytest.approx(1 - math.exp(-2 / 3))
    growing = SDE(x, x, sqrt(x), domain={x: (0, oo)})
    assert at(growing.moment(x <= 0, 1), 50.0) == pytest.approx(math.exp(-2))
    family = SDE(x, 0, jumps=[Jump(2 * x, {x: x + 1}), Jump(x, {x: x - 1})], domain={x: (0, oo)})
    assert at(family.moment(x < 1, 3)) == pytest.approx(((math.e - 1) / (2 * math.e - 1)) ** 3)


def test_thresholds_of_counts():
    critical = SDE.from_reactions(x, [(1, x), (-1, x)], exact=True)
    assert at(critical.moment(x == 0, 1), 3.0) == pytest.approx(3 / 4)
    arrival = Jump(a, {x: x + 1})
    poisson = SDE(x, 0, jumps=[arrival])
    assert at(poisson.moment(x >= 1, 0), a=2) == pytest.approx(stats.poisson.sf(0, 2))
    assert at(poisson.moment(arrival.count > 20, 0), a=2) == pytest.approx(stats.poisson.sf(20, 2), rel=1e-9, abs=0)
    queue = SDE(x, 0, jumps=[Jump(3, {x: x + 1}), Jump(x, {x: x - 1})], domain={x: (0, oo)})
    excess = stats.poisson(3 - 3 / math.e).expect(lambda k: np.maximum(k - 4, 0))
    assert at(queue.moment(max_symbolic(x - 4, 0), 0)) == pytest.approx(excess)


def test_a_geometric_state_may_be_negative():
    assert at(SDE(x, x, x).moment(abs(x), -2)) == pytest.approx(2 * math.e)


def test_resets_and_defaults():
    put = SDE(x, 0, x / 5, jumps=[Jump(1, {x: 0})]).moment(exp(-t) * max_symbolic(1 - x, 0), 1)
    alive = 2 * stats.norm.cdf(0.1) - 1
    assert at(put) == pytest.approx((alive / math.e + 1 - 1 / math.e) / math.e)
    distance = SDE(x, 0, 1, jumps=[Jump(2, {x: 0})]).moment(abs(x), 0)
    assert at(distance, 30.0) == pytest.approx(1 / 2)  # Laplace's law, of the scale 1/sqrt(2 r)


def test_linear_noise_refuses_a_jump_in_the_noise():
    with pytest.raises(ValueError, match="the noise has a jump"):
        SDE(x, -x, cases([(x > 0, 2), (True, 1)])).linear_noise(0)
    assert SDE(x, -x, 1 + abs(x)).linear_noise(0).covariance[0, 0] == pytest.approx(0.5)


def test_linear_noise_with_rates_far_apart():
    noise = SDE([x, y], [-1e9 * x, x - 1e-9 * y], identity_matrix(2)).linear_noise([0, 0])
    assert noise.covariance.diagonal() == pytest.approx([5e-10, 5e8], rel=1e-9, abs=0)
    assert noise.autocovariance([0, 1e9])[1, 1] == pytest.approx([5e8, 5e8 / math.e])


def test_a_spectrum_on_an_array():
    omega = np.linspace(0, 3, 4)
    assert SDE(x, -2 * x, 2).linear_noise(0).spectrum(omega)[0, 0] == pytest.approx(2 / np.pi / (omega**2 + 4))


def test_a_time_limit_that_a_callback_swallows_fires_again_quietly(monkeypatch):
    def spin(*_):
        end = time.monotonic() + 5
        while time.monotonic() < end:
            time.sleep(0.001)

    def spin_twice():
        weakref.finalize(set(), spin)
        spin()

    reports = []
    monkeypatch.setattr(sys, "unraisablehook", reports.append)
    with pytest.raises(NotImplementedError, match="raise timeout="), time_limit(0.05, "spinning"):
        spin_twice()
    assert (reports, sys.unraisablehook) == ([], reports.append)
