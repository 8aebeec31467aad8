"""Derivatives of means, against closed forms."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from sage.all import Infinity, erf, exp, heaviside, latex, max_symbolic, pi, sin, sqrt
from scipy import integrate, special, stats
from support import BACKENDS, assert_estimate, variables

from sage_sde import SDE, Event, Jump, exit_time, laws, models, running_max, time_integral

pytestmark = pytest.mark.filterwarnings("error")

S, V, K, a, b, r, sigma, t, x, y = variables("S V K a b r sigma t x y")
MARKET = {r: 0.05, sigma: 0.2}
STOCK, WALK = SDE(S, r * S, sigma * S, params=MARKET), SDE(x, a, b, params={a: 0, b: 1})
KNOCKED = SDE(S, r * S, sigma * S, params=MARKET, domain={S: (90, Infinity)}, boundary="absorb")
BIRTHS = SDE.from_reactions([x], [({x: 1}, 10), ({x: -1}, a * x)], exact=True, params={a: 1})
CALL, DIGITAL = exp(-r) * max_symbolic(S - 100, 0), exp(-r) * heaviside(S - 100)
DELTA, GAMMA, VEGA, VANNA = 0.63683065, 0.01876202, 37.52403469, -0.28143026
PATHWISE, DIFFERENCES, BOTH = "pathwise", "differences", "differences of pathwise"
phi, Phi = stats.norm.pdf, stats.norm.cdf


def found(model, expr, x0, wanted, end=1, **options):
    grid = {} if "tol" in options else {"paths": 20_000} if "dt" in options else {"steps": 16, "paths": 20_000}
    return model.expectation(expr, x0, (0, end), derivatives=list(wanted), **grid | {"seed": 1, "threads": 1} | options)


def assert_derivatives(model, expr, x0, truth, estimator=None, share=0.1, step_bias=1e-3, **options):
    """Each is within four standard errors, which are at most ``share`` of it: a wide error bar proves nothing."""
    estimate = found(model, expr, x0, truth, **options)
    for key, value in truth.items():
        own = estimate.derivatives[key]
        assert_estimate(own, float(value), step_bias * abs(float(value)))
        assert own.stderr <= share * abs(float(value)), own
        assert estimator in (None, own.estimator), own
    return estimate


def exact(formula, point, *keys):
    return {key: formula.diff(*(key if isinstance(key, tuple) else [key])).subs(point) for key in keys}


def test_greeks_of_black_and_scholes():
    truth = {S: DELTA, sigma: VEGA, r: 53.23248155, K: -0.53232482, (S, S): GAMMA, (S, sigma): VANNA}
    estimate = assert_derivatives(STOCK, exp(-r) * max_symbolic(S - K, 0), 100, truth, params={K: 100}, paths=10**5)
    assert [each.estimator for each in estimate.derivatives.values()] == [PATHWISE] * 4 + [BOTH] * 2


@pytest.mark.parametrize("options", [{"paths": 10**5}, {"tol": 0.1}])
def test_where_the_plain_tangent_is_silently_wrong(options):
    lam, merton = variables("lam")[0], models.merton()
    close = {"tol": 0.003} if "tol" in options else options
    digital = assert_derivatives(STOCK, DIGITAL, 100, {S: 0.01876202}, DIFFERENCES, 0.04, **close)
    barrier = assert_derivatives(KNOCKED, CALL, 100, {S: 0.83016945}, DIFFERENCES, 0.04, 0.005, **options)
    jumping = assert_derivatives(merton, CALL, 100, {lam: 2.09835670}, DIFFERENCES, 0.04, **options)
    options = {"tol": 0.02} if "tol" in options else options
    births = assert_derivatives(BIRTHS, x, 0, {a: -5.93994150}, DIFFERENCES, 0.02, end=2, **options)
    for estimate, price in ((barrier, 8.66547166), (jumping, 12.76128859), (births, 8.64664717)):
        assert_estimate(estimate, price, 0.03)
    assert digital.derivatives[S].reason == "a jump in the expression"
    assert barrier.derivatives[S].reason == "an absorbing wall"
    assert jumping.derivatives[lam].reason == births.derivatives[a].reason == "the rate of a jump"


def heston_call(spot, variance, kappa, xi, rho, years):
    """Lewis's integral for the strike 100, with no interest and the long-run variance 0.04."""

    def integrand(u):
        z = u - 0.5j
        beta = kappa - 1j * rho * xi * z
        d = np.sqrt(beta**2 + xi**2 * (z * z + 1j * z))
        g, decay = (beta - d) / (beta + d), np.exp(-d * years)
        drift = kappa * 0.04 * ((beta - d) * years - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (drift + variance * (beta - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return np.exp(1j * u * np.log(spot / 100) + exponent).real / (u * u + 0.25)

    return spot - np.sqrt(100 * spot) / np.pi * integrate.quad(integrand, 0, np.inf, limit=500)[0]


@pytest.mark.parametrize(
    ("kappa", "xi", "rho", "years", "method"), [(2, 0.3, -0.7, 1, "RI5"), (0.5, 1, -0.9, 10, "QE")]
)
def test_hestons_vega(kappa, xi, rho, years, method):
    rest, model = (kappa, xi, rho, years), models.heston(r=0, kappa=kappa, theta=0.04, xi=xi, rho=rho)
    vega = (heston_call(100, 0.0401, *rest) - heston_call(100, 0.0399, *rest)) / 2e-4
    delta = (heston_call(100.1, 0.04, *rest) - heston_call(99.9, 0.04, *rest)) / 0.2
    options = {"share": 0.04, "end": years, "steps": 40}
    estimate = assert_derivatives(model, max_symbolic(S - 100, 0), [100, 0.04], {V: vega, S: delta}, **options)
    assert (estimate.method, estimate.derivatives[S].estimator) == (method, PATHWISE)


@pytest.mark.parametrize("start", [0.04, 0])
@pytest.mark.parametrize("method", [None, "EulerMaruyama"])
def test_a_square_root_process_by_its_start(start, method):
    model = models.cox_ingersoll_ross(kappa=0.5, theta=0.04, sigma=1)
    assert_derivatives(model, x, start, {x: np.exp(-0.5)}, DIFFERENCES, 0.06, steps=64, paths=40_000, method=method)


@pytest.mark.parametrize(
    ("model", "expr", "x0", "key", "truth"),
    [
        (STOCK, CALL, 100, sigma, VEGA),
        (SDE(x, 0, 1, domain={x: (0, Infinity)}, boundary="absorb"), x > 0, 1, x, 2 * phi(1)),
    ],
)
def test_intervals_cover_95_percent(model, expr, x0, key, truth):
    options = {"steps": 4, "paths": 4000, "check": False}
    runs = [found(model, expr, x0, [key], seed=seed, **options).derivatives[key] for seed in range(200)]
    assert 0.91 <= np.mean([abs(run.mean - truth) <= 1.96 * run.stderr for run in runs]) <= 0.99


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("SRA1", "RI5", "ISRA", "Trapezoid")] + [{"adaptive": True}, {"antithetic": True}],
    ids=str,
)
def test_each_method_has_the_derivatives_of_its_own_mean(options):
    """On given noise the mean is a smooth function, so plain differences are right to many digits."""
    well, options = SDE(x, a * x - x**3, 1), {"paths": 64, "check": False} | options
    estimate = found(well, x**2, 0.5, [a, x, (a, x)], params={a: 1}, **options)
    step = 1e-6 if "adaptive" in options else 1e-3  # so that the same steps are taken
    means = found(well, x**2, 0.5, [], sweep={a: [1 - step, 1 + step], x: [0.5 - step, 0.5 + step]}, **options).mean
    signs = np.array([-1, 1]) / (2 * step)
    truth = [signs @ means.mean(axis=1), signs @ means.mean(axis=0), signs @ means @ signs]
    assert [each.mean for each in estimate.derivatives.values()] == pytest.approx(truth, rel=1e-3, abs=1e-4)
    assert {each.estimator for each in estimate.derivatives.values()} == {PATHWISE}
    assert estimate.mean == pytest.approx(found(well, x**2, 0.5, [], params={a: 1}, **options).mean, rel=1e-12)


def test_baoab_and_the_law_of_gibbs():
    model, values = SDE([x, y], [y, -a * x - r * y], [[0], [b]]), {a: 1, r: 1, b: 1}
    truth = exact(b**2 / (2 * r * a), values, a, r, b)
    assert_derivatives(model, x**2, [0, 0], truth, PATHWISE, end=20, steps=100, params=values, method="BAOAB")


def test_the_sizes_of_jumps_are_differentiated_along_paths():
    model = SDE(x, 0, 1, jumps=[Jump(2, {x: x + laws.normal(a, b)})], params={a: 1, b: 0.5})
    assert_derivatives(model, x**2, 0, exact(1 + 2 * b**2 + 6 * a**2, {a: 1, b: 0.5}, a, b, (a, a)), PATHWISE)


MIRROR = SDE(x, 0, b, domain={x: (a, Infinity)}, boundary="reflect", params={a: 0, b: 1})
STRIP = SDE(x, 0, b, domain={x: (0, 1)}, boundary="absorb", params={b: 1})
STOPPED = SDE(x, 0, 1, events=[Event(x >= a, stop=True)], params={a: 1})
ROUGH = {
    "mirror": (MIRROR, x, 0.5, {x: 2 * Phi(0.5) - 1, a: 2 * Phi(-0.5), b: 2 * phi(0.5)}, {}),
    "record": (WALK, running_max(x) > K, 0, {K: -2 * phi(1)}, {"params": {K: 1}}),
    "occupation": (WALK, time_integral(heaviside(x)), 0, {a: 2 / 3 * phi(0)}, {"step_bias": 0.01}),
    "digital, twice": (WALK, x > 1, 0, {(x, x): phi(1)}, {"paths": 10**6, "steps": 1}),
    "digital, mixed": (WALK, x > 0, 0, {(x, b): -phi(0)}, {"paths": 10**6, "steps": 1}),
    "stop": (STOPPED, exit_time < 2, 0, {a: -2 * phi(1)}, {}),
    "switch": (SDE(x, heaviside(t - a), 1, params={a: 0.5}), x**2, 0, {a: -1}, {}),
    "event": (SDE(x, -x, 1, events=[Event(a, {x: x + 1})], params={a: 0.5}), x, 0, {a: exp(-0.5)}, {}),
    "rate 0": (SDE(x, 0, jumps=[Jump(a, {x: x + 1})], params={a: 0}), x**2, 0, {a: 1}, {}),
    "count": (BIRTHS, x, 0, {x: exp(-1)}, {}),
    "discrete start": (WALK, x**2, laws.poisson(K), {K: 7}, {"params": {K: 3}}),
    "discrete mark": (SDE(x, 0, jumps=[Jump(2, {x: x + laws.geometric(a)})]), x, 0, {a: -8}, {"params": {a: 0.5}}),
    "formula": (WALK, x**2, K**2, {K: 2 * 10 * 7}, {"params": {K: 2, a: 3 * K}}),
    "scipy": (WALK, x > 0, stats.norm(), dict.fromkeys([a, x], phi(0) / 3**0.5), {"params": {a: stats.norm()}}),
    "array": (WALK, x > 0, 0, {a: Phi(1) - 0.5}, {"params": {a: np.linspace(0, 1, 20_000)}}),
    "no end": (STRIP, exit_time, 0.25, {x: 0.5, b: -0.375}, {"end": Infinity, "dt": 0.004}),
    "tiny start": (WALK, x + heaviside(x), 1e-9, {x: 1 + phi(0)}, {}),
    "far start": (WALK, abs(x - 10**6 - 1) < 1, 10**6, {x: phi(0) - phi(2)}, {}),
    "small scale": (WALK, x > 0, 0, {x: 1e9 * phi(0)}, {"params": {b: 1e-9}}),
    "large scale": (WALK, x > 0, 0, {x: 1e-9 * phi(0)}, {"params": {b: 1e9}}),
    "correlation 1": (
        SDE([x, y], [0, 0], [[1, 0], [0, 1]], correlation=[[1, a], [a, 1]]),
        x * y,
        [0, 0],
        {a: 1},
        {"params": {a: 1}},
    ),
    "rare": (WALK, x > 3.5, 0, {x: phi(3.5)}, {"paths": 10**6, "steps": 1}),
}


@pytest.mark.parametrize("name", ROUGH)
def test_what_needs_differences(name):
    *problem, options = ROUGH[name]
    assert_derivatives(*problem, DIFFERENCES, **options)


@pytest.mark.parametrize("centre", [0, 1000])
def test_a_weak_effect_is_not_lost_in_a_wide_difference(centre):
    """Far starts all end alike, so a wide difference would be 0 with a small error. E x^2 rises by 0.24 a unit."""
    well, square = SDE(x, (x - centre) - (x - centre) ** 3, 1), (x - centre) ** 2
    truth = found(well, square, centre + 0.5, [x]).derivatives[x].mean
    rough = square + heaviside(x - centre - 100)
    own = found(well, rough, centre + 0.5, [x], paths=64, adaptive=True).derivatives[x]
    assert own.estimator == DIFFERENCES
    assert_estimate(own, truth)


@pytest.mark.parametrize("start", [0, 1000])
def test_a_difference_does_not_reach_over_a_ripple(start):
    """In a periodic potential E x - x0 has the period 1, so the slope over many periods is 1. In a well it is less."""
    model, options = SDE(x, -sin(2 * pi * x) / 2, 0.5), {"end": 200, "steps": 4000, "check": False}
    # The ripple is the corrector of homogenisation, and 1 + its slope is the density e^(2U/s^2) over its mean.
    height = 2 / 0.25 / (4 * np.pi)
    own = found(model, x, start, [x], paths=4000, **options).derivatives[x]
    assert_estimate(own, np.exp(-height) / special.i0(height), 0.02)
    assert own.stderr < 0.1


def test_a_running_maximum_is_differentiated_along_paths():
    assert_derivatives(WALK, running_max(x), 0, {b: sqrt(2 / pi), x: 1}, PATHWISE)


def test_a_mean_over_survivors():
    model = SDE(x, 0, 1, domain={x: (0, Infinity)}, boundary="absorb")
    estimate = assert_derivatives(model, x, 1, exact(x / erf(x / sqrt(2)), {x: 1}, x), survivors_only=True)
    assert estimate.mean == found(model, x, 1, [], survivors_only=True).mean


def test_chaos_is_found_by_the_pilot():
    """In Lorenz's system the mean height rises with rho at about the rate 1. Derivatives along paths reach 1e8."""
    (rho,) = variables("rho")
    model = models.lorenz(epsilon=0.01)
    height = time_integral(model.state()[2]) / 20
    estimate = found(model, height, [1, 1, 25], [rho], end=20, steps=2000, paths=500).derivatives[rho]
    assert "chaos" in estimate.reason
    assert estimate.mean == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("level", [0.5, 0.5003])
def test_a_switch_without_noise_is_not_taken_for_one_of_its_stairs(level):
    model = SDE(x, 1 + heaviside(x - a), 0, params={a: level})
    estimate = found(model, x, 0, [a, x], steps=1000, paths=2)
    for own, truth in zip(estimate.derivatives.values(), (-1, 2)):
        assert abs(own.mean - truth) <= own.bias <= 0.1


@pytest.mark.parametrize(
    ("model", "expr", "slope"),
    [(SDE(x, abs(a - 1), 1), x, 1), (SDE(x, 0, jumps=[Jump(1, {x: x + 1})]), max_symbolic(x - a, 0), 2 / exp(1) - 1)],
)
def test_a_kink_of_the_mean_is_named(model, expr, slope):
    with pytest.warns(RuntimeWarning, match="d/da has no single value here: the mean has a kink.* that on the right"):
        assert_derivatives(model, expr, 0, {a: slope}, params={a: 1}, paths=2000)


def test_a_run_that_goes_on():
    first = WALK.solve(0, (-1, 0), steps=2, paths=20_000, seed=1)
    assert_derivatives(WALK, x > 0, first, dict.fromkeys([a, x], phi(0) / 2**0.5))


def test_a_tolerance_with_second_derivatives_and_with_no_noise():
    estimate = assert_derivatives(STOCK, CALL, 100, {sigma: VEGA, (S, S): GAMMA}, share=0.03, tol=0.05)
    assert estimate.converged and np.shape(estimate.levels[0].mean) == (1,)
    assert_derivatives(SDE(x, -a * x, 0), x, 1, {a: -exp(-1), (a, a): exp(-1)}, PATHWISE, tol=1e-4, params={a: 1})


def test_a_sweep_of_a_list():
    starts = np.array([-1.0, 0.5, 1.0])
    swept = found(WALK, [x**2, x > 0], 0, [a], sweep={x: starts}, steps=1)
    assert_estimate(swept.derivatives[a], np.c_[2 * starts, phi(starts)])
    assert "d/da P[x > 0]" in repr(swept) and r"\partial" in latex(swept)
    assert repr(pickle.loads(pickle.dumps(swept)).derivatives[a]) == repr(swept.derivatives[a])


def numbers(**options):
    estimate = found(STOCK, CALL, 100, [sigma, (S, S)], **options)
    return [(each.mean, each.stderr) for each in (estimate, *estimate.derivatives.values())]


@pytest.mark.parametrize("options", [{"paths": 200_000, "antithetic": True}, {"tol": 0.1}], ids=str)
def test_the_same_bits_anywhere(options, tmp_path):
    wanted, path = numbers(**options), tmp_path / "run.npz"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert numbers(executor=executor, threads=None, **options) == wanted
    assert numbers(threads=3, checkpoint=path, **options) == wanted
    assert numbers(checkpoint=path, seed=None, **options) == wanted
    with pytest.raises(ValueError, match="differs in derivatives"):
        found(STOCK, CALL, 100, [r], checkpoint=path, **options)


@pytest.mark.parametrize("options", [{}, {"method": "ISRA", "adaptive": True}], ids=str)
def test_both_back_ends(options):
    model = SDE(x, -a * x**3, 1, jumps=[] if options else [Jump(1, {x: x / 2})], params={a: 1})
    first, second = (found(model, x**2, 1, [a], steps=4, paths=32, check=False, backend=b, **options) for b in BACKENDS)
    assert first.derivatives[a].mean == pytest.approx(second.derivatives[a].mean, rel=1e-9)


def test_the_result():
    estimate = found(STOCK, CALL, 100, ["S", (sigma, S), [S, sigma], S], paths=1000)
    assert list(estimate.derivatives) == ["S", ("sigma", "S")]
    assert estimate.derivatives[S, sigma] is estimate.derivatives["sigma", "S"]
    assert "d/dS E[" in repr(estimate) and f"({BOTH}, for a kink in the expression; bias about" in repr(estimate)
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)
    with pytest.raises(KeyError, match="no derivative by r: this estimate has d/dS"):
        estimate.derivatives[r]


@pytest.mark.parametrize(
    ("wanted", "error", "message"),
    [
        ([K], ValueError, "neither a parameter nor a state; they are r, sigma, S"),
        ([t], ValueError, "names the time"),
        ([(S, S, S)], ValueError, "order 3"),
        ([0.2], TypeError, "no variable"),
        ([S + r], TypeError, "no variable"),
    ],
)
def test_bad_input(wanted, error, message):
    with pytest.raises(error, match=message):
        found(STOCK, CALL, 100, wanted)


def test_a_parameter_that_must_be_whole():
    with pytest.raises(ValueError, match="no small shift of it can be run"):
        found(WALK, x, laws.binomial(K, 0.5), [K], params={K: 3}, paths=100)
