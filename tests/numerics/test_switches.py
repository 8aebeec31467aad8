"""Switches, pulses and poles in time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import (
    RealSet,
    cases,
    ceil,
    cos,
    exp,
    floor,
    frac,
    heaviside,
    log,
    max_symbolic,
    pi,
    piecewise,
    sgn,
    sin,
    sqrt,
    tan,
    tanh,
)
from support import BACKENDS, GENERAL_METHODS, assert_estimate, assert_mean, slope, variables

from sage_sde import SDE, running_max, time_integral

x, y, t, a, b = variables("x y t a b")


def pulse(start, end, height):
    return cases([(t < start, 0), (t <= end, height), (True, 0)])


MOVABLE_PULSE = SDE(x, pulse(a, b, 1), 0)


def integral(drift, interval, **options):
    return SDE(x, drift, 0).solve(0, interval, **options).x[0, -1, 0]


@pytest.mark.parametrize("name", GENERAL_METHODS)
def test_each_step_sees_its_own_side(name):
    for dt in (0.25, 0.3):
        assert integral(pulse(1, 1.5, 200), (0, 2), dt=dt, method=name) == pytest.approx(100, rel=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("drift", "interval", "truth"),
    [
        (floor(t), (0, 3.5), 4.5),
        (ceil(t), (-2, 1), 0),
        (frac(7 * t), (0, 1), 0.5),
        (sgn(sin(t)), (0, 10), 4 * np.pi - 10),
        (heaviside(sin(100 * t) - 0.9999), (0, 2 * np.pi), 2 * np.arccos(0.9999)),
        (cases([(frac(t) < 1e-6, 1e6), (True, 0)]), (0.5, 100.5), 100),
        (cases([(abs(t - 0.37) < 1e-7, 1e7), (True, 0)]), (0, 1), 2),
        (heaviside(exp(-((t - 0.37) ** 2) * 1e8) - 0.5), (0, 1), 2e-4 * np.sqrt(np.log(2))),
        (max_symbolic(0, 1 - 1000 * abs(t - 0.37)), (0, 1), 1e-3),
        (pulse(1e-19, 2e-19, 1e19), (0, 1), 1),
        (pulse(3e-10, 4e-10, 1e10), (0, 1e-9), 1),
        (heaviside(abs(t) - t - 1), (-1, 1), 0.5),
        (piecewise([((0, 1), 1), ((1, 2), 3)], var=t), (0, 2), 4),
    ],
    ids=range(13),
)
def test_no_pulse_is_stepped_over(drift, interval, truth, backend):
    assert integral(drift, interval, steps=4, backend=backend) == pytest.approx(truth, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(
    ("drift", "truth"),
    [
        (exp(-(((t - 1.1) / 1e-5) ** 2)) * 1e5, np.sqrt(np.pi)),
        (t - exp(-(((t - 1.1) / 1e-3) ** 2)) * 1e3, 2 - np.sqrt(np.pi)),
        (1e-6 / (1e-12 + (t - 0.77) ** 2), np.pi),
        (1e3 * (tanh(1e5 * (t - 0.3)) - tanh(1e5 * (t - 0.301))), 2),
        (1e3 * exp(-1e6 * sin(pi * (t - 0.1)) ** 2), 2 / np.sqrt(np.pi)),
    ],
    ids=range(5),
)
def test_no_smooth_pulse_is_stepped_over(drift, truth):
    assert integral(drift, (0, 2), steps=8) == pytest.approx(truth, rel=0.02)
    assert SDE(x, drift, 1).expectation(x, 0, (0, 2), tol=0.01, seed=1).mean == pytest.approx(truth, abs=0.03)


def test_a_forcing_that_the_steps_resolve_adds_none():
    for drift, steps in ((cos(t), 2), (sin(1e4 * t), 10**5), (exp(-1e6 * (t - 1) ** 2), 10**4)):
        assert SDE(x, drift, 1).expectation(x, 0, (0, 2), steps=steps, paths=2, seed=1).cost == 2 * steps


@settings(max_examples=40)
@given(st.floats(-1, 3), st.floats(1e-9, 2), st.integers(1, 9))
def test_switches_may_be_parameters(start, width, steps):
    sol = MOVABLE_PULSE.solve(0, (0, 2), steps=steps, params={a: start, b: start + width})
    np.testing.assert_allclose(sol.t, np.linspace(0, 2, steps + 1), atol=1e-15)
    np.testing.assert_allclose(
        sol.x[0, :, 0], np.clip(sol.t, start, start + width) - np.clip(0, start, start + width), atol=1e-13
    )


@pytest.mark.parametrize(("name", "order"), [("RI5", 3), ("SRK1W1", 2), ("SOSRI", 2)])
def test_the_order_is_kept(name, order):
    model, steps = SDE(x, x * cases([(t < 1 / 3, cos(t)), (True, -2)]), 0), [64, 128, 256, 512]
    truth = np.exp(np.sin(1 / 3) - 4 / 3)
    errors = [abs(model.solve(1, (0, 1), steps=n, method=name).x[0, -1, 0] - truth) for n in steps]
    assert slope(steps, errors) > order - 0.15


def test_a_term_that_is_switched_off_may_overflow():
    assert integral(heaviside(t - 720) * exp(720 - t), (0, 721), dt=0.1) == pytest.approx(1 - np.exp(-1), rel=1e-3)


def test_a_switch_in_the_noise():
    model = SDE(x, 0, pulse(0.301, 0.302, 100) + 1)
    sol = model.solve(0, (0, 1), steps=5, paths=20_000, seed=1)
    assert_mean(sol.x[:, -1] ** 2, 0.999 + 10.201)
    np.testing.assert_allclose(np.diff(sol.x, axis=1)[:, 2:], np.diff(sol.W, axis=1)[:, 2:], atol=1e-12)


def test_switches_in_functionals():
    estimate = SDE(x, 1, 0).expectation(
        [time_integral(x * pulse(0.31, 0.32, 1)), running_max((1 - x) * heaviside(t - 0.31))],
        0,
        (0, 1),
        steps=4,
        paths=2,
    )
    np.testing.assert_allclose(estimate.mean, [0.00315, 0.69])


@pytest.mark.parametrize("name", [None, "Euler", "SRA3", "SOSRI"])
def test_a_bridge_reaches_its_end(name):
    model = SDE(x, (-0.5 - x) / (2 - t), 1)
    found = model.statistics(x, 0.5, (0, 2), dt=0.001, paths=2000, seed=1, method=name, save=[1, 2])
    assert np.all(abs(found.mean[:, 0] - [0, -0.5]) < 4 * found.stderr[:, 0]) and found.variance[1, 0] < 0.005


@pytest.mark.parametrize(
    ("drift", "interval", "truth"),
    [
        (1 / sqrt(t), (0, 1), 2),
        (t**-0.9, (0, 1), 10),
        (1 / sqrt(abs(t - 0.3)), (0, 1), 2 * (0.3**0.5 + 0.7**0.5)),
        (sin(t) / t, (0, 1), 0.946083070367),
        (t * log(t), (0, 1), -0.25),
        (sqrt(1 - t), (0, 1), 2 / 3),
        (t / (exp(t) - 1), (0, 1), 0.777504634112),
        (t**2 / (1 - cos(t)), (0, 1), 2.05728),
    ],
    ids=range(8),
)
def test_a_pole_that_can_be_integrated(drift, interval, truth):
    assert integral(drift, interval, steps=100) == pytest.approx(truth, rel=2e-3)


def test_a_pole_in_the_noise():
    assert_estimate(SDE(x, 0, t**-0.25).expectation(x**2, 0, (0, 1), steps=50, paths=10**5, seed=1), 2)


@pytest.mark.parametrize(
    ("drift", "noise", "time"),
    [(1 / (2 - t), 1, "2"), (x / (2 - t), 1, "2"), (tan(t), 1, "1.5708"), (0, 1 / sqrt(t), "0")],
)
def test_a_pole_that_cannot_be_integrated_is_refused(drift, noise, time):
    with pytest.raises(ValueError, match=f"t = {time}, and grows too fast"):
        SDE(x, drift, noise).solve(0, (0, 2), steps=7, method="Euler")


def test_a_singular_covariance_does_not_switch():
    model = SDE([x, y], [0, 0], covariance=[[cos(t) ** 2, sin(2 * t) / 2], [sin(2 * t) / 2, sin(t) ** 2]])
    assert model.expectation(x, [0, 0], (0, 1), steps=10, paths=2, seed=1).cost == 20


def test_a_gap_is_refused_with_its_times():
    drift = piecewise([(RealSet.closed(0, 1), 1), (RealSet.closed(1.01, 2), 3)], var=t)
    with pytest.raises(ValueError, match=r"between 1 and 1\.01: look for a gap"):
        integral(x + drift, (0, 2), steps=4)


def test_endless_switching_is_refused():
    with pytest.raises(ValueError, match="switch about a million times"):
        integral(heaviside(sin(1e9 * pi * t) - 0.99), (0, 1), steps=4)


@pytest.mark.parametrize("name", [None, "Euler", "SRA1"])
@pytest.mark.parametrize("drift", [-x / (2 * (1 - t)), -20 * x / (1 - t), -x / (1 - t) ** 2])
def test_a_pin_of_any_strength_holds(drift, name):
    assert SDE(x, drift, 1).expectation(x**2, 1, (0, 1), steps=200, paths=100, seed=1, method=name).mean < 1e-4


def test_a_pole_that_doubles_cannot_approach_is_owned_up_to():
    with pytest.warns(RuntimeWarning, match="steps come no nearer"):
        SDE(x, -x / (10 * (1 - t)), 1).solve(1, (0, 1), steps=100)


def test_a_pole_in_a_functional():
    estimate = SDE(x, 0, 1).expectation(time_integral(1 / sqrt(t)), 0, (0, 1), steps=50, paths=2)
    assert estimate.mean == pytest.approx(2, rel=2e-3)
