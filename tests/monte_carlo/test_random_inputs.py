"""Starts and parameters that differ by path, against closed forms and against runs with one value each."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sage.all import QQ, GeneralDiscreteDistribution, RealDistribution, exp, heaviside, latex, oo, sin, sqrt, var
from scipy import integrate, special, stats

from sage_sde import SDE, Event, Jump, Solution, exit_time, laws, running_min

x, y, t, a, b, m, s = var("x y t a b m s")
GBM = SDE(x, a * x, s * x)
OU = SDE(x, -a * x, s)
STILL = SDE([x, y], [0 * a, 0], 0)
CIR = SDE(x, a - x, sqrt(x), domain={x: (0, oo)}, boundary="absorb")


def assert_near(estimate, truth):
    assert np.all(abs(estimate.mean - np.array(truth)) < 4 * estimate.stderr)


def ends(model, x0, paths=4000, **options):
    return model.solve(x0, (0, 1), steps=1, paths=paths, seed=1, save="end", check=False, **options)


@pytest.mark.parametrize("backend", ["llvm", "numpy"])
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (GBM, [0.1, 0.5, -1.0]),
        (SDE(x, 0 * s, 1, domain={x: (-a, 1 + a)}, boundary="reflect"), [0.1, 0.5, 2.0]),
        (SDE(x, sin(a * t), s, domain={x: (-oo, a)}, boundary="absorb"), [1.1, 1.5, 9.0]),
        (SDE(x, a * heaviside(t - 0.33) - x, s * sqrt(x), domain={x: (0, oo)}), [0.01, 0.5, 0.1]),
    ],
)
def test_each_path_is_that_of_its_own_value(model, values, backend):
    options = {"steps": 20, "paths": 3, "seed": 2, "backend": backend, "check": False, "method": "SRK1W1"}
    fixed = {"s": 0.7} if s in model.parameters() else {}
    together = model.solve(1, (0, 1), params={a: values, **fixed}, **options)
    for n, value in enumerate(values):
        alone = model.solve(1, (0, 1), params={a: value, **fixed}, **options)
        assert together.x[n] == pytest.approx(alone.x[n], rel=1e-10)
        assert together[a * x][n] == pytest.approx(value * alone[x][n], rel=1e-10)


@pytest.mark.parametrize("how", [{"steps": 16, "paths": 40_000}, {"steps": 16, "paths": 40_000, "antithetic": True}])
def test_means_over_a_random_drift_and_start(how):
    params = {a: laws.normal(m, 0.3), m: 0.1, s: 0.2}
    estimate = GBM.expectation([x, a * x], laws.uniform(1, 3), (0, 1), params=params, seed=1, **how)
    assert_near(estimate, np.array([1, 0.19]) * 2 * np.exp(0.145))


def test_a_tolerance():
    params = {a: stats.norm(0.1, 0.3), s: laws.uniform(0.1, 0.3)}
    estimate = GBM.expectation(x, laws.gamma(4, 2), (0, 1), params=params, tol=0.01, seed=1)
    assert estimate.converged
    assert estimate.mean == pytest.approx(2 * np.exp(0.145), abs=0.03)


def test_a_tolerance_looks_for_a_rare_start_of_a_model_without_noise():
    estimate = SDE(x, 0, 0).expectation(100 * heaviside(x - 3.7), laws.normal(0, 1), (0, 1), tol=0.004, seed=1)
    assert estimate.mean == pytest.approx(100 * stats.norm.sf(3.7), abs=0.008)


def test_a_stationary_start_stays_stationary_for_each_parameter():
    params = {a: laws.choice([1, 2]), s: 1}
    result = OU.statistics(
        2 * a * x**2,
        laws.normal(0, s / sqrt(2 * a)),
        (0, 1),
        steps=40,
        save=[0, 1],
        paths=40_000,
        params=params,
        seed=1,
    )
    assert_near(result, 1)


def test_one_variable_is_one_draw_and_one_distribution_is_not():
    U, law = laws.uniform(0, 1), stats.uniform()
    sol = ends(SDE([x, y], [a, 0], 0), [U, U**2], params={a: 2 * U})
    assert sol.x0[:, 1] == pytest.approx(sol.x0[:, 0] ** 2)
    assert sol.params["a"] == pytest.approx(2 * sol.x0[:, 0])
    assert sol.x[:, 0, 0] == pytest.approx(3 * sol.x0[:, 0])
    assert abs(np.corrcoef(ends(STILL, [law, law]).x0.T)[0, 1]) < 0.06


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (stats.beta(2, 5), stats.beta(2, 5)),
        (RealDistribution("gaussian", 2), stats.norm(0, 2)),
        (RealDistribution("beta", [2, 3]), stats.beta(2, 3)),
        (RealDistribution("exppow", [2, 3]), stats.gennorm(3, scale=2)),
        (RealDistribution("t", 1), stats.cauchy()),
        (stats.multivariate_normal([1], [[4]]), stats.norm(1, 2)),
    ],
)
def test_distributions_of_scipy_and_sage(given, reference):
    sol = ends(SDE(x, a, 0), given, params={a: given})
    for sample in (sol.x0[:, 0], sol.params["a"]):
        assert stats.kstest(sample, reference.cdf).pvalue > 1e-3


def test_a_multivariate_normal():
    covariance = np.array([[4e-12, -1.2], [-1.2, 1e12]])
    law = stats.multivariate_normal([0, 5], covariance, allow_singular=True)
    sol = ends(SDE([x, y], [a, b], 0), law, params={(a, b): law})
    for sample in (sol.x0.T, [sol.params["a"], sol.params["b"]]):
        assert np.cov(sample) == pytest.approx(covariance, rel=0.1, abs=0)
    assert abs(np.corrcoef(sol.x0[:, 0], sol.params["a"])[0, 1]) < 0.06


def test_a_path_depends_on_the_seed_and_its_index_alone():
    def solve(paths, **options):
        params = {a: laws.gamma(0.5, 1), s: stats.uniform(0.1, 0.2)}
        return GBM.solve(laws.poisson(30), (0, 1), steps=4, paths=paths, params=params, seed=3, check=False, **options)

    many = solve(40_000, threads=2)
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(solve(3).x, many.x[:3])
        assert np.array_equal(solve(20_000, executor=executor).x, many.x[:20_000])
    assert solve(50, backend="numpy").x == pytest.approx(many.x[:50], rel=1e-11)
    params = {a: laws.gamma(0.5, 1), s: stats.uniform(0.1, 0.2)}
    options = {"steps": 4, "paths": 40_000, "params": params, "seed": 3, "check": False, "method": many.method}
    assert GBM.expectation(x, laws.poisson(30), (0, 1), **options).mean == pytest.approx(many.x[:, -1].mean())


def test_labelled_arrays_are_matched_by_their_labels():
    x0 = pd.DataFrame({"x": [1.0, 2.0]}, index=["p", "q"])
    sol = ends(SDE(x, a, 0), x0, None, params=pd.DataFrame({"a": [20.0, 10.0]}, index=["q", "p"]))
    assert sol.x.ravel() == pytest.approx([11, 22])
    assert sol.to_pandas()["a"].tolist() == [10, 20]


def test_a_law_as_a_default():
    model = SDE(x, a * x, 0.2 * x, params={a: laws.normal(0, 0.5)})
    assert_near(model.expectation(x, 1, (0, 1), steps=8, paths=20_000, seed=1), np.exp(0.125))
    assert a in model.exact_solution(1, params={}).expression[0].variables()
    with pytest.raises(TypeError, match="only solve"):
        model.lambdify()


@pytest.mark.parametrize("paths", [1, 5])
def test_a_path_that_goes_on_keeps_its_parameters(paths, tmp_path):
    params = {a: laws.uniform(0, 1), s: stats.uniform(0.1, 0.2)}
    first = GBM.solve(laws.lognormal(0, 1), (0, 1), steps=20, paths=paths, params=params, seed=1)
    first.save(tmp_path / "first.npz")
    for earlier in (first, Solution.load(tmp_path / "first.npz"), pickle.loads(pickle.dumps(first))):
        assert np.array_equal(earlier[a * x], first[a * x])
        for again in (params, None):
            second = GBM.solve(earlier, (1, 2), steps=20, params=again, seed=1)
            third = GBM.solve(second, (2, 3), steps=20, params=params, seed=1)
            assert all(np.all(third.params[name] == first.params[name]) for name in "as")
    anew = GBM.solve(first, (1, 2), steps=20, params={a: laws.uniform(0, 1), s: 0.1}, seed=1)
    assert np.all(anew.params["a"] != first.params["a"])
    assert anew.params["s"] == 0.1


def test_exact_solutions_and_pictures_read_each_paths_values():
    params = {a: laws.uniform(0.5, 2), s: laws.uniform(0.1, 0.3)}
    for model in (GBM, OU):
        sol = model.solve(laws.lognormal(0, 0.2), (0, 1), steps=200, paths=12, params=params, seed=1)
        assert model.exact_solution(y).evaluate(sol) == pytest.approx(sol.x, rel=2e-4, abs=1e-5)
    assert r"\le a \le" in latex(sol)
    assert sol.plot(a * x, paths=3)[0].y[:, -1] == pytest.approx(sol[a * x][:3, -1])


def test_a_checkpoint_knows_the_laws_but_not_when_they_were_made(tmp_path):
    def mean(high, **options):
        params = {a: laws.uniform(0, high), s: stats.uniform(0, 0.1)}
        return GBM.expectation(
            x, laws.uniform(1, 2), (0, 1), steps=8, paths=99, params=params, checkpoint=tmp_path / "c.npz", **options
        )

    assert mean(1, seed=4).mean == mean(1).mean
    with pytest.raises(ValueError, match="differs in the laws and arrays"):
        mean(2)


def test_a_wall_that_only_some_paths_can_reach():
    def absorbed(push):
        """A Bessel process under a change of time, which has hit 0 by a gamma law's tail."""
        return special.gammaincc(1 - 2 * push, 2 * 0.3 / np.expm1(1)) if push < 0.5 else 0.0

    sol = CIR.solve(0.3, (0, 1), steps=50, paths=30_000, params={a: laws.uniform(0.1, 1)}, seed=1, save="end")
    has_left, truth = sol.exit_time < np.inf, integrate.quad(absorbed, 0.1, 0.5)[0] / 0.9
    assert has_left.mean() == pytest.approx(truth, abs=0.008)
    assert not has_left[sol.params["a"] > 0.5].any()


def test_a_mirror_that_only_some_paths_can_reach():
    bessel = SDE(x, a / x, 1, domain={x: (0, oo)}, boundary="reflect")
    estimate = bessel.expectation(
        x**2, 0.2, (0, 1), steps=40, paths=20_000, params={a: laws.uniform(-0.3, 1.5)}, seed=1
    )
    assert_near(estimate, 0.04 + 1 + 2 * 0.6)


@pytest.mark.parametrize("boundary", ["clamp", "reflect", "absorb"])
def test_parameters_that_are_zero_on_some_paths(boundary):
    model = SDE(x, a - x, s * sqrt(x), domain={x: (0, oo)}, boundary=boundary)
    params = {a: np.repeat([0, 0, 0.6, 0.6], 3000), s: np.repeat([0, 1, 0, 1], 3000)}
    means = model.solve(0.3, (0, 1), steps=50, params=params, seed=1, save="end").x.reshape(4, -1).mean(axis=1)
    assert means == pytest.approx(np.repeat([0.3 / np.e, 0.6 - 0.3 / np.e], 2), abs=0.02)
    assert means[[0, 2]] == pytest.approx([0.3 / np.e, 0.6 - 0.3 / np.e], rel=1e-3)


def test_a_pole_that_lies_in_the_domain_of_a_few_paths_only():
    model = SDE(x, 1 / (x - a), 1, domain={x: (0, 1)}, boundary="reflect")
    places = np.r_[np.linspace(-50, -5, 420), [0.4] * 20, np.linspace(5, 50, 560)]
    sol = model.solve(0.5, (0, 1), steps=50, params={a: places}, seed=1, check=False)
    assert sol.x[420:440].min() > 0.4


def test_a_wall_at_a_random_place():
    model = SDE(x, 0, 1, domain={x: (-oo, a)}, boundary="absorb")
    estimate = model.expectation(exit_time < 1, 0, (0, 1), params={a: laws.exponential(1)}, tol=0.005, seed=1)
    assert estimate.mean == pytest.approx(1 - 2 * np.exp(0.5) * stats.norm.sf(1), abs=0.015)


def test_square_root_processes_on_both_sides_of_fellers_condition():
    model = SDE(x, a - x, sqrt(x), domain={x: (0, oo)})
    estimate = model.expectation(x, 0.1, (0, 1), steps=8, paths=40_000, params={a: laws.uniform(0.02, 1)}, seed=1)
    assert estimate.method == "QE"
    assert_near(estimate, 0.51 - 0.41 * np.exp(-1))


def test_jumps_and_events_read_each_paths_values():
    model = SDE([x, y], [0, 0], jumps=[Jump(a, {x: x + laws.normal(a, 1)})], events=[Event(b, {y: x})])
    params = {a: laws.gamma(2, 1), b: laws.uniform(0, 1)}
    for how in ({"steps": 2, "paths": 20_000}, {"tol": 0.1}):
        assert_near(model.expectation([x, y], [0, 0], (0, 1), params=params, seed=1, **how), [6, 3])


def test_exact_reactions_with_a_random_rate_and_start():
    model = SDE.from_reactions(x, [(1, a), (-1, x)], exact=True)
    estimate = model.expectation([x, x**2], laws.poisson(a), (0, 2), paths=8000, params={a: laws.gamma(3, 0.5)}, seed=1)
    assert_near(estimate, [6, 6 + 48])


def test_paths_to_a_tolerance():
    sol = GBM.solve(
        laws.lognormal(0, 1),
        (0, 1),
        paths=50,
        params={a: laws.normal(0, 2), s: stats.uniform()},
        tol=1e-4,
        save="end",
        seed=1,
    )
    drift, noise = sol.params["a"], sol.params["s"]
    truth = sol.x0[:, 0] * np.exp(drift - noise**2 / 2 + noise * sol.W[:, -1, 0])
    assert np.linalg.norm(sol.x.ravel() - truth) < 2e-4 * np.linalg.norm(truth)
    rates = np.r_[np.ones(500), 1e4]
    stiff = SDE(x, -a * (x - 1), 0.001).solve(0, (0, 1), params={a: rates}, save="end", seed=1)
    assert stiff.x.ravel() == pytest.approx(-np.expm1(-rates), abs=0.005)


def test_adaptive_steps():
    model, rates = SDE(x, -a * x**3, 0.001), np.array([1, 30, 1000])
    sol = model.solve(2, (0, 1), steps=10, adaptive=True, params={a: rates}, seed=1, save="end")
    assert sol.x.ravel() == pytest.approx(1 / np.sqrt(2 * rates + 1 / 4), abs=0.003)
    swept = GBM.expectation(
        x,
        laws.uniform(0, 2),
        (0, 1),
        steps=8,
        paths=4000,
        adaptive=True,
        params={s: laws.uniform(0, 0.5)},
        sweep={a: [0, 1]},
        seed=1,
    )
    assert_near(swept, [1, np.e])


def test_a_worker_needs_no_sage():
    model, params = SDE(x, a, 0, domain={x: (0, oo)}), {a: RealDistribution("uniform", [0, 1])}

    class Recording(ThreadPoolExecutor):
        def submit(self, *task):
            sent.append(pickle.dumps(task))
            return super().submit(*task)

    sent = []
    with Recording(1) as pool:
        model.expectation(x, stats.gamma(QQ(2), scale=QQ(0.5)), (0, 1), steps=1, paths=99, params=params, executor=pool)
    assert b"Drawing" in b"".join(sent)
    assert not re.search(rb"sage\.[a-z]", b"".join(sent))


def test_implicit_steps():
    sol = OU.solve(1, (0, 1), steps=10, params={a: [1, 1e6], s: 0}, method="ImplicitEuler", check=False)
    assert sol.x[:, -1, 0] == pytest.approx([1.1**-10, 0], abs=1e-9)


def test_the_step_check_sees_the_stiffest_path():
    rates = np.r_[np.ones(99), 300]
    with pytest.warns(RuntimeWarning, match="too long"):
        OU.solve(1, (0, 1), steps=50, params={a: rates, s: 1}, seed=1)
    with pytest.warns(RuntimeWarning, match="too long"):
        OU.expectation(
            x**2, 1, (0, 1), steps=50, paths=2000, params={a: laws.choice([1, 140], [0.99, 0.01]), s: 1}, seed=1
        )


@pytest.mark.parametrize(
    ("model", "x0", "params", "words"),
    [
        (SDE(x, heaviside(t - a), 1), 0, {a: laws.uniform(0, 1)}, "switch.*differs by path"),
        (SDE(x, heaviside(t - a), 1), 0, {a: laws.uniform(0.9, 9)}, "switch.*differs by path"),
        (SDE(x, heaviside(t - a), 1), 0, {a: laws.uniform(-300, 200)}, "switch.*differs by path"),
        (SDE(x, 1e3 * exp(-1e6 * (t - a) ** 2), 1), 0, {a: [0.33, 0.77]}, "pulse.*differs by path"),
        (SDE(x, 0, x**a, domain={x: (0, oo)}, boundary="absorb"), 1, {a: [0.5, 1]}, "the wall at x = 0"),
        (SDE(x, a, sqrt(abs(x))), 1, {a: [-1, 1]}, "same side of a zero"),
        (CIR, laws.normal(1, 1), {a: 1}, "start outside the domain"),
        (SDE(x, 0, 1, domain={x: (a, oo)}), 1, {a: [0, 2]}, "start outside the domain"),
        (SDE(x, sqrt(a), 1), 0, {a: [1, -1]}, "on a path with a = -1, the drift"),
        (OU, 0, {a: laws.normal(0, s), s: -1}, "sd must be at least 0, but is s = -1"),
        (OU, 0, {a: laws.poisson(laws.normal(0, 1)), s: 1}, "parameter a, poisson.*no finite value"),
        (OU, 0, {a: laws.normal(s, 1), s: laws.normal(a, 1)}, "in terms of themselves"),
        (OU, laws.normal(x, 1), {a: 1, s: 1}, "may hold no state"),
        (OU, laws.normal(m, 1), {a: 1, s: 1}, "give m a value"),
        (OU, 0, {a: [1, 2, 3], s: [1, 2]}, "a has 3, s has 2"),
        (OU, 0, {a: [1, 2, 3], s: 1}, "3 values, but there are 2 paths"),
        (OU, 0, {a: [[1, 2]], s: 1}, "flat array"),
        (OU, 0, {a: [1, np.nan], s: 1}, "must be finite"),
        (OU, stats.gamma, {a: 1, s: 1}, "give its arguments"),
        (OU, stats.norm(0, -1), {a: 1, s: 1}, "out of range"),
        (OU, GeneralDiscreteDistribution([0.5, 0.5]), {a: 1, s: 1}, "laws.choice"),
        (STILL, laws.normal(0, 1), None, "for each of the states"),
        (STILL, stats.multivariate_normal([0, 0, 0]), None, "needs 2 values"),
    ],
)
def test_refusals(model, x0, params, words):
    with pytest.raises((ValueError, TypeError), match=words):
        model.solve(x0, (0, 1), steps=10, paths=2, params=params)


def test_refusals_of_means():
    with pytest.raises(ValueError, match="the wall at x = 0"):
        SDE(x, a - x, sqrt(x), domain={x: (0, oo)}).expectation(
            running_min(x), 1, (0, 1), steps=9, params={a: [0.1, 1]}
        )
    with pytest.raises(ValueError, match=r"laws\.choice"):
        OU.expectation(x, 0, (0, 1), tol=0.1, params={a: [1, 2], s: 1})
    with pytest.raises(ValueError, match="start outside the domain"):  # too rare for the paths that plan the run
        CIR.expectation(x, laws.normal(4.2, 1), (0, 0.01), steps=1, paths=10**6, params={a: 1}, seed=1)
    with pytest.raises(ValueError, match="put a variable in its place"):
        OU.moment(x, laws.normal(0, 1))
