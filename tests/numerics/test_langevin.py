"""The method BAOAB: which models it reads as Langevin equations, their stationary laws, and its orders."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, cos, matrix, oo, sgn, sin, sqrt
from support import BACKENDS, assert_estimate, planned, slope, variables

from sage_sde import SDE, BrownianPath
from sage_sde.schemes.contract import Clock, Increments
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.stepping.system import BoundSystem

q, p, x, v, t, gamma, mass = variables("q p x v t gamma mass")
OPTIONS = {"method": "BAOAB", "seed": 1, "threads": 1, "check": False}
OSCILLATOR = SDE([p, q], [-4 * q - gamma * p, p / mass], [[sqrt(2 * gamma * mass)], [0]])

#: Two masses in a magnetic field, with a force, a friction and a noise that depend on place and time.
STATES = [v, q, p, x]
DRIFT = [sin(q + t) - x**3 - (1 + q**2) * v + p, p / 2, x * cos(t) - q**3 - t * p - v, v + p / 4]
NOISE = matrix(SR, [[1 + t, sin(q)], [0, 0], [cos(x), 1], [0, 0]])
START = [0.3, 0.7, -0.4, 0.2]


def test_the_double_well_has_the_law_of_gibbs():
    model = SDE([q, p], [p, q - q**3 - p], [[0], [1]])
    found = model.expectation([q**2, p**2], [0, 0], (0, 30), steps=300, paths=50_000, **OPTIONS)
    assert_estimate(found, [0.89346497, 0.5], np.array([0.001, 0.003]))


@pytest.mark.parametrize("friction", [1, 1000, 1e12])
def test_a_stiff_velocity_has_its_stationary_variance(friction):
    model = SDE([x, v], [v, -gamma * v], [[0], [sqrt(2 * gamma)]])
    found = model.expectation(v**2, [0, 5], (0, 10), steps=10, paths=20_000, params={gamma: friction}, **OPTIONS)
    assert_estimate(found, 1)


@pytest.mark.parametrize("friction", [1, 1e6])
def test_a_harmonic_well_has_the_exact_spread_at_a_long_step(friction):
    values = {gamma: friction, mass: 2}
    found = OSCILLATOR.expectation([q**2, p**2], [0, 0], (0, 50), dt=1, paths=20_000, params=values, **OPTIONS)
    assert_estimate(found, [1 / 4, 2 * (1 - 2 / 4)])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.5, 100), st.floats(-3, 3))
def test_without_friction_it_is_verlets_method(weight, momentum):
    sol = OSCILLATOR.solve([momentum, 1], (0, 100), dt=0.25, params={gamma: 0, mass: weight}, **OPTIONS)
    shadow = sol[p] ** 2 / weight + 4 * sol[q] ** 2 * (1 - 0.25**2 / weight)
    assert np.ptp(shadow) < 1e-11 * shadow.max()


def test_strong_order_one():
    model, rng = SDE(STATES, DRIFT, NOISE), np.random.default_rng(1)
    noise = BrownianPath(rng.standard_normal((200, 1024, 2)) / 32, (0, 1), seed=1)
    fine = model.solve(START, (0, 1), noise=noise, save="end", check=False).x
    ends = [model.solve(START, (0, 1), noise=noise.coarsen(n), save="end", **OPTIONS).x for n in (32, 16, 8)]
    assert slope([32, 64, 128], [np.sqrt(np.mean((end - fine) ** 2)) for end in ends]) == pytest.approx(1, abs=0.1)


def test_local_order_three_is_weak_order_two():
    D, start = NOISE * NOISE.T, {t: 0.3, **dict(zip(STATES, START))}
    tests = [v, q, p, x, v * p, v * q, p * x, p**2, v**2 * q, q * x, v**2 * p**2]

    def generator(phi):
        second = sum(D[i, j] * phi.diff(a).diff(b) for i, a in enumerate(STATES) for j, b in enumerate(STATES))
        return phi.diff(t) + sum(f * phi.diff(a) for f, a in zip(DRIFT, STATES)) + second / 2

    series = np.array([[float(e.subs(start)) for e in (f, generator(f), generator(generator(f)) / 2)] for f in tests])
    _, walker = planned(SDE(STATES, DRIFT, NOISE), START, make_grid((0, 1), 1, None), method="BAOAB")
    normals, weights = (np.array(list(itertools.product(r, r))).T for r in np.polynomial.hermite_e.hermegauss(4))

    def error(h):
        clock = Clock(0.3, 0.3 + h, h, h**0.5)
        ends = walker.method._step(BoundSystem(walker.system, []), clock, START, Increments(h, h**0.5 * normals))
        values = [np.prod([end ** int(f.degree(a)) for a, end in zip(STATES, ends)], axis=0) for f in tests]
        return np.abs(np.average(values, axis=1, weights=weights.prod(0)) - series @ [1, h, h * h]).max()

    assert slope([2**8, 2**10], [error(2.0**-8), error(2.0**-10)]) == pytest.approx(3, abs=0.05)


def test_the_back_ends_agree():
    model = SDE(STATES, DRIFT, NOISE)
    first, second = (model.solve(START, (0, 1), steps=20, paths=12, backend=b, **OPTIONS).x for b in BACKENDS)
    np.testing.assert_allclose(first, second, atol=1e-12)


def test_a_step_beyond_the_limit_of_stability_is_reported():
    with pytest.warns(RuntimeWarning, match="too long"):
        OSCILLATOR.solve([0, 1], (0, 60), dt=1.2, paths=100, params={gamma: 0.1, mass: 1}, method="BAOAB", seed=1)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SDE([q, p], [p, -q], [[1], [1]]), "no state is a position"),
        (SDE([q, p], [p - q, -q], [[0], [1]]), "no state is a position"),
        (SDE([q, p], [p, -q - p**3], [[0], [1]]), "drift of p is not a force less a friction"),
        (SDE([q, p], [p, -q - sgn(p)], [[0], [1]]), "drift of p is not"),
        (SDE([q, p], [p, -q], [[0], [p]]), "noise of p depends on p"),
        (SDE([q, p], [p, -q], [[0], [1]], domain={p: (0, oo)}), "momentum p has a wall"),
    ],
)
def test_refusals_give_the_reason(model, reason):
    with pytest.raises(ValueError, match=f"BAOAB, for Langevin equations, does not fit: .*{reason}"):
        model.solve([1, 1], (0, 1), steps=4, method="BAOAB")
