"""The method QE: where it is taken, its laws against closed forms, its order, and what it refuses."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, cos, exp, heaviside, log, matrix, max_symbolic, oo, sin, sqrt
from support import BACKENDS, assert_estimate, planned, slope, variables

from sage_sde import SDE, BrownianPath, Event, Jump, Solution, laws, models, running_min, time_integral
from sage_sde.schemes.contract import Clock, Increments
from sage_sde.schemes.quadratic_exponential import Root, RootStep
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.stepping.system import BoundSystem

S, V, U, X, Y, R, t = variables("S V U X Y R t")
POSITIVE = {V: (0, oo)}
CALL, FAR_CALL, BOND = 13.08467014, 0.29577444, 0.79948990
ANDERSEN = models.heston(0, 0.5, 0.04, 1, -0.9)
PULL, CORRELATION = 0.5 * (0.04 - V), [[1, -0.9], [-0.9, 1]]


def mean(model, expr, x0, end=10, steps=40, paths=40_000, **options):
    options = {"seed": 1, "threads": 1, "check": False} | options
    return model.expectation(expr, x0, (0, end), steps=steps, paths=paths, **options)


def diagonal(entries):
    return [[entries[0], 0], [0, entries[1]]]


def call(price, strike=100):
    return max_symbolic(price - strike, 0)


def fourier_call(factors, end, strike=100, jumps=lambda z: 0):
    """Lewis's integral, for a price from 100 and independent factors (v0, kappa, theta, xi, rho)."""
    w = np.linspace(0, 400, 40_001)
    z = 0.5 + 1j * w
    exponent = end * jumps(z)
    for v0, kappa, theta, size, correlation in factors:
        b = kappa - correlation * size * z
        d = np.sqrt(b * b - size**2 * z * (z - 1))
        g, e = (b - d) / (b + d), np.exp(-d * end)
        level = kappa * theta * ((b - d) * end - 2 * np.log((1 - g * e) / (1 - g)))
        exponent = exponent + (level + v0 * (b - d) * (1 - e) / (1 - g * e)) / size**2
    values = (np.exp(exponent + 1j * w * np.log(100 / strike)) / (w * w + 0.25)).real
    return 100 - np.sqrt(100 * strike) / np.pi * (values.sum() - values[0] / 2) * w[1]


def test_andersens_call_and_bond_by_default():
    assert fourier_call([(0.04, 0.5, 0.04, 1, -0.9)], 10) == pytest.approx(CALL, abs=1e-5)
    found = mean(ANDERSEN, [call(S), call(S, 140), exp(-time_integral(V)), S], [100, 0.04], paths=10**6, check=True)
    assert found.method == "QE"
    assert_estimate(found, [CALL, FAR_CALL, BOND, 100], np.array([0.03, 0.003, 3e-4, 0]))


def test_a_tolerance_takes_qe_too():
    found = ANDERSEN.expectation(call(S), [100, 0.04], (0, 10), tol=0.25, seed=1, threads=1)
    assert found.method == "QE" and found.converged and abs(found.mean - CALL) < 0.6


def disguises():
    """Yield Andersen's model in other words, its start and its price."""
    root, rest = sqrt(V), sqrt(0.19)
    yield SDE([V, X], [PULL, -V / 2], [[root, 0], [-0.9 * root, rest * root]], domain=POSITIVE), [0.04, 0], 100 * exp(X)
    yield SDE([S, V], [0, PULL], covariance=[[V * S**2, -0.9 * V * S], [-0.9 * V * S, V]]), [100, 0.04], S
    for guarded in (sqrt(abs(V)), sqrt(max_symbolic(V, 0)), V**0.5):
        yield SDE([S, V], [0, PULL], diagonal([guarded * S, guarded]), correlation=CORRELATION), [100, 0.04], S
    for scale, wall in ((1e-9, 0), (1e9, 0), (1, 3), (-1, 1)):
        v = (U - wall) / scale
        noise = diagonal([S * sqrt(v), scale * sqrt(v)])
        model = SDE([S, U], [0, scale * 0.5 * (0.04 - v)], noise, correlation=CORRELATION)
        yield model, [100, wall + 0.04 * scale], S
    plain = SDE([S, V], [0, PULL], [[-0.9 * root * S, rest * root * S], [root, 0]], domain=POSITIVE)
    yield plain.to_stratonovich(), [100, 0.04], S
    general = [[root * S, 0, 0], [0, root, 0], [0, 0, cos(Y)]]
    correlation = [[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]]
    yield SDE([S, V, Y], [0, PULL, sin(S) - Y], general, correlation=correlation, domain=POSITIVE), [100, 0.04, 0], S


@pytest.mark.parametrize("case", range(11))
def test_the_form_is_read_in_any_disguise(case):
    model, x0, price = next(itertools.islice(disguises(), case, None))
    found = mean(model, [call(price), price], x0)
    assert found.method == "QE"
    assert_estimate(found, [CALL, 100], np.array([0.03, 0]))


@pytest.mark.parametrize(
    ("kappa", "theta", "size", "correlation"),
    [(0, 0.04, 1, -0.5), (2, 0.09, 1e-3, -0.9), (1, 0.04, 0.6, 0.6), (400, 0.09, 2, -0.9), (1, 0.04, 1, -1)],
)
def test_harsh_parameters(kappa, theta, size, correlation):
    found = mean(models.heston(0, kappa, theta, size, correlation), [call(S), S], [100, 0.04], 1, 16, method="QE")
    assert_estimate(found, [fourier_call([(0.04, kappa, theta, size, correlation)], 1), 100], np.array([0.03, 0]))


def test_without_noise_in_the_variance_one_step_is_exact():
    found = mean(models.heston(0, 2, 0.09, 0, -0.9), [log(S), log(S) ** 2, V], [1, 0.04], 1, 1, method="QE")
    total = 0.09 - 0.05 * (1 - np.exp(-2)) / 2
    assert_estimate(found, [-total / 2, total + total**2 / 4, 0.09 - 0.05 * np.exp(-2)], 1e-15)


def test_two_factors():
    v, u = sqrt(V), sqrt(U)
    noise = [[v, 0, 0, 0], [0, 0.8 * u, 0, 0], [-0.8 * v * S, 0.6 * u * S, 0.6 * v * S, 0.8 * u * S]]
    found = mean(SDE([V, U, S], [PULL, 2 * (0.03 - U), 0], noise), call(S), [0.04, 0.02, 100], 2, 16, 10**5)
    assert found.method == "QE"
    assert_estimate(found, fourier_call([(0.04, 0.5, 0.04, 1, -0.8), (0.02, 2, 0.03, 0.8, 0.6)], 2), 0.02)


@pytest.mark.parametrize("form", ["matrix", "covariance"])
def test_a_state_whose_noise_does_not_vanish_on_the_wall(form):
    typed = {"diffusion": [[sqrt(V), 0], [0.6, 0.8]]}
    typed = typed if form == "matrix" else {"covariance": [[V, 0.6 * sqrt(V)], [0.6 * sqrt(V), 1]]}
    found = mean(SDE([V, R], [PULL, -R], **typed, domain=POSITIVE), [R, R**2], [0.04, 1], 2, 16)
    assert found.method == "QE"
    assert_estimate(found, [np.exp(-2), np.exp(-4) + (1 - np.exp(-4)) / 2], 2e-3)


def test_bates_model():
    gain, noise = np.expm1(-0.1 + 0.15**2 / 2), diagonal([sqrt(V) * S, sqrt(V)])
    crash = Jump(1, {S: S * exp(laws.normal(-0.1, 0.15))})
    model = SDE([S, V], [-gain * S, PULL], noise, correlation=CORRELATION, domain=POSITIVE, jumps=[crash])
    found = mean(model, call(S), [100, 0.04], 5, 20)
    truth = fourier_call(
        [(0.04, 0.5, 0.04, 1, -0.9)], 5, jumps=lambda z: np.expm1(-0.1 * z + (0.15 * z) ** 2 / 2) - z * gain
    )
    assert found.method == "QE"
    assert_estimate(found, truth, 0.03)


def test_a_linear_invariant_is_kept():
    model = SDE([V, Y], [PULL, -PULL], [[sqrt(V)], [-sqrt(V)]], domain=POSITIVE)
    sol = model.solve([0.04, 1], (0, 10), steps=10, paths=100, method="QE", seed=1, check=False)
    assert np.abs(sol[V + Y] - 1.04).max() < 1e-12


@pytest.mark.parametrize("kappa", [1, 1000, 1e9])
@pytest.mark.parametrize("size", [0.5, 4])
def test_the_stationary_variance_at_any_stiffness(kappa, size):
    model = models.cox_ingersoll_ross(kappa, 1, size * kappa**0.5)
    (x,) = model.state()
    assert_estimate(mean(model, [x, (x - 1) ** 2], 3, 20, 4, method="QE"), [1, size**2 / 2])


def normal_quadrature(count):
    """A fine rule that bears the kink of the exponential branch."""
    z = np.linspace(-9, 9, count)
    return z, np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(*(st.floats(0, 2).map(lambda x: round(x, 3)) for _ in range(4)), st.floats(-1, 0.25))
def test_a_step_has_the_exact_moments_and_keeps_a_price(start, inflow, rate, size, loading):
    (z, weights), (rest, more) = normal_quadrature(4001), normal_quadrature(61)
    root = Root(*map(np.float64, (0, inflow, rate, size)))
    with np.errstate(all="ignore"):
        move = RootStep(root, 1.0, np.float64(start), [z[:, None], 0.0, rest], is_monotone=True)
        growth = np.exp(move.growth(loading))
    kept, memory = np.exp(-rate), -np.expm1(-rate) / rate if rate else 1
    first, end = start * kept + inflow * memory, move.end[:, 0]
    assert end.min() >= 0 and weights @ end == pytest.approx(first, rel=2e-3, abs=1e-12)
    variance = size**2 * memory * (start * kept + inflow * memory / 2)
    assert weights @ (end - first) ** 2 == pytest.approx(variance, rel=2e-3, abs=1e-12)
    assert weights @ growth @ more == pytest.approx(1, abs=1e-4)


def test_a_long_step_with_positive_correlation_keeps_the_mean_finite():
    """Andersen's correction does not exist here."""
    z, weights = normal_quadrature(4001)
    with np.errstate(all="ignore"):
        move = RootStep(Root(0.0, 0.02, 0.5, 2.0), 4.0, np.float64(0.04), [z, 0.0, 0.0], is_monotone=True)
        growth = move.growth(0.9)
    assert np.isfinite(growth).all() and 0 < weights @ np.exp(growth) <= 1


FACTOR = (1 + t) * sqrt(V)
SYSTEMS = {
    "price": ([S, V], [t * S, 1 + t - t * V], [[0.6 * sqrt(V) * S, (1 + t) * sqrt(V) * S], [FACTOR, 0]]),
    "local volatility": ([S, V], [t * S, 1 - V], [[sqrt(V) * S * cos(S + V), S * sin(t + V)], [FACTOR, 0]]),
    "general": ([S, V], [sin(S) + t * V**2, 1 - 2 * V], [[cos(S + t) + V, S * V + 1], [FACTOR, 0]]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_local_order_three_is_weak_order_two(name):
    """Means over Gauss's nodes, against the Taylor series of the generator by Sage's own derivatives."""
    states, drift, noise = SYSTEMS[name]
    start, D = {t: 0.3, S: 0.7, V: 0.8}, matrix(SR, noise) * matrix(SR, noise).T
    tests = [S, V, S**2, S * V, V**2, S**3, S * V**2, S**2 * V]

    def generator(phi):
        second = sum(D[i, j] * phi.diff(a).diff(b) for i, a in enumerate(states) for j, b in enumerate(states))
        return phi.diff(t) + sum(f * phi.diff(a) for f, a in zip(drift, states)) + second / 2

    series = np.array([[float(e.subs(start)) for e in (p, generator(p), generator(generator(p)) / 2)] for p in tests])
    _, walker = planned(SDE(states, drift, noise), [0.7, 0.8], make_grid((0, 1), 1, None), method="QE")
    counts = [4, 1, 3, 3] if name == "price" else [4, 1, 3, 4, 4, 2, 2, 4, 4, 2, 2, 1]
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    normals, weights = (np.array(list(itertools.product(*(rule[n] for rule in rules)))).T for n in (0, 1))

    def error(h):
        clock, increments = Clock(0.3, 0.3 + h, h, h**0.5), Increments(h, h**0.5 * normals)
        s, v = walker.method._step(BoundSystem(walker.system, []), clock, [0.7, 0.8], increments)
        means = [np.average(s ** int(p.degree(S)) * v ** int(p.degree(V)), weights=weights.prod(0)) for p in tests]
        return np.abs(means - series @ [1, h, h * h]).max()

    assert slope([2**9, 2**11], [error(2.0**-9), error(2.0**-11)]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("model", "expr"),
    [
        (models.heston(), S),
        (ANDERSEN, heaviside(V)),
        (ANDERSEN, heaviside(V - 1e-4)),
        (ANDERSEN, running_min(V)),
        (SDE([S, V], [0, PULL], [[0], [sqrt(V)]], domain=POSITIVE, events=[Event(V <= 0, {V: 0.04})]), S),
        (SDE([S, V], [0, PULL], diagonal([sqrt(S * V), sqrt(V)]), domain={S: (0, oo), V: (0, oo)}), S),
    ],
)
def test_the_default_is_another_method(model, expr):
    assert mean(model, expr, [100, 0.04], 1, 2, 2).method == "RI5"


@pytest.mark.parametrize(
    ("model", "expr", "reason"),
    [
        (SDE(V, -V, V), V, r"variance of V is V\^2"),
        (SDE(V, 1 - V**2, sqrt(V)), V, "not linear in V"),
        (SDE(V, -1 - V, sqrt(V), domain=POSITIVE), V, "points out of its range"),
        (SDE(V, PULL, sqrt(V), domain=POSITIVE, boundary="absorb"), V, "absorbed at 0"),
        (SDE(V, PULL, sqrt(V), domain={V: (0.01, oo)}), V, "wall at 0.01"),
        (SDE(V, PULL, sqrt(V), domain=POSITIVE), log(V), "exactly V = 0"),
        (SDE(V, PULL, sqrt(V), domain=POSITIVE), time_integral(1 / V), "exactly V = 0"),
    ],
)
def test_refusals_give_the_reason(model, expr, reason):
    with pytest.raises(ValueError, match=f"QE, for square-root processes, does not fit: .*{reason}"):
        mean(model, expr, 0.04, method="QE")


def test_paths_follow_no_brownian_path(tmp_path):
    options = {"steps": 8, "paths": 40, "method": "QE", "seed": 1, "check": False}
    sol, other = (ANDERSEN.solve([100, 0.04], (0, 1), backend=backend, **options) for backend in BACKENDS)
    np.testing.assert_allclose(sol.x, other.x, rtol=1e-9, atol=1e-14)
    sol.save(tmp_path / "qe.npz")
    for copy in (Solution.load(tmp_path / "qe.npz"), pickle.loads(pickle.dumps(sol))):
        assert copy.method == "QE" and np.array_equal(copy.x, sol.x)
    with pytest.raises(ValueError, match="follows no Brownian path"):
        _ = sol.W
    with pytest.raises(ValueError, match="follows no Brownian path"):
        ANDERSEN.solve([100, 0.04], (0, 1), method="QE", noise=BrownianPath(np.zeros((1, 4, 2)), (0, 1)))


def test_a_checkpoint_of_the_earlier_default_resumes(tmp_path):
    file = tmp_path / "old.npz"
    file.write_bytes((Path(__file__).parent.parent / "monte_carlo" / "checkpoint_of_heston.npz").read_bytes())
    old = ANDERSEN.expectation(call(S), [100, 0.04], (0, 10), steps=40, paths=1000, checkpoint=file, check=False)
    assert (old.method, old.seed) == ("RI5", 7) and old.mean == pytest.approx(13.865638274984965, rel=1e-12)
    fresh = [mean(ANDERSEN, call(S), [100, 0.04], paths=1000, checkpoint=tmp_path / "new.npz") for _ in range(2)]
    assert [each.method for each in fresh] == ["QE", "QE"]
