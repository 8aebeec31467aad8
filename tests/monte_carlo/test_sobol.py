"""Quasi-random sampling: its points, its bridge, its error bars, and its use with the other options."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, cases, cos, exp, heaviside, max_symbolic, oo, tanh
from scipy import stats

from sage_sde import SDE, Jump, exit_time, laws, time_integral
from sage_sde.noise import directions, sobol
from sage_sde.noise.skeleton import Skeleton, turned
from sage_sde.simulation.sampling.scrambles import Scrambles

x, y, a = SR.var("x y a")
BROWNIAN, STOCK = SDE(x, 0, 1), SDE(x, 0.05 * x, a * x)
CALL, PRICE = exp(-0.05) * max_symbolic(x - 100, 0), 10.45058357
OPTIONS = {"sampling": "sobol", "threads": 1, "seed": 1}

brownian = partial(BROWNIAN.expectation, x0=0, interval=(0, 1), check=False, **OPTIONS)
stock = partial(STOCK.expectation, x0=100, interval=(0, 1), params={a: 0.2}, **OPTIONS)


def assert_right(estimate, truth, gain=0):
    """The estimate covers the truth, with a variance that is smaller by ``gain`` than that of random paths."""
    assert np.all(abs(estimate.mean - np.array(truth)) < 4 * estimate.stderr)
    assert np.all(gain * estimate.stderr**2 <= estimate.variance / estimate.paths)


def test_the_direction_numbers_give_scipys_points():
    numbers = sobol.directions(range(300), range(512 * sobol.SCRAMBLES))
    gray = np.arange(512) ^ (np.arange(512) >> 1)
    digits = np.bitwise_xor.reduce(numbers.astype(int)[:, None] * (gray[:, None] >> np.arange(9) & 1), axis=2)
    points = sum((digits >> k & 1) / 2 ** (k + 1) for k in range(9))
    assert np.array_equal(points.T, stats.qmc.Sobol(300, scramble=False).random(512))


@pytest.mark.parametrize("content", ["none", "damaged", "other numbers"])
def test_the_direction_numbers_do_not_depend_on_scipys_file(content, tmp_path, monkeypatch):
    usual, file = directions.direction_numbers(512, 14), tmp_path / "numbers.npz"
    if content == "damaged":
        file.write_bytes(b"no archive")
    if content == "other numbers":
        np.savez(file, poly=np.full(1024, 3), vinit=np.ones((1024, 18), int))
    monkeypatch.setattr(directions, "_FILE", file)
    assert np.array_equal(directions.direction_numbers(512, 14), usual)


@settings(max_examples=10)
@given(st.integers(0, 2**64), st.integers(0, 6), st.integers(0, 3))
def test_each_scramble_has_one_point_in_each_box(seed, digits, period):
    paths = range(period * sobol.PERIOD, period * sobol.PERIOD + 64 * sobol.SCRAMBLES)
    first, second = (sobol.words(seed, range(2), paths) >> np.uint64(58)).astype(int)
    boxes = (first >> digits << digits) + (second >> (6 - digits))
    scrambles = sobol.scramble_of(np.array(paths, np.uint64)).astype(int)
    assert len(set(64 * scrambles + boxes)) == len(paths)


@settings(max_examples=15)
@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=40), st.integers(1, 50), st.booleans())
def test_a_skeleton_is_orthogonal_and_its_first_normal_is_the_end(lengths, knots, is_halved):
    times = [0.0, *np.cumsum(lengths)]
    skeleton = Skeleton.on(range(len(times)), times, knots)
    skeleton = skeleton.halved(with_knots=True) if is_halved else skeleton
    matrix = np.eye(len(skeleton.slots))
    for first, second, *weights in skeleton.turns:
        matrix[first], matrix[second] = turned(matrix[first], matrix[second], *weights)
    end = np.sqrt(np.diff(skeleton.ends, prepend=0) / times[-1]) @ matrix[list(skeleton.slots)]
    assert np.allclose(matrix @ matrix.T, np.eye(len(matrix)))
    assert np.allclose(abs(end), np.eye(len(matrix))[0], atol=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 100), st.integers(1, 100), st.integers(1, 100))
def test_blocks_of_any_size_sum_to_their_scrambles(first, size, more):
    paths = range(first, first + size + more)
    values, scrambles = np.sin(paths), sobol.scramble_of(np.array(paths, np.uint64)).astype(int)
    both = Scrambles.of(values[:size], None, paths[:size]).merged(Scrambles.of(values[size:], None, paths[size:]))
    assert np.allclose(both.weight * both.mean, np.bincount(scrambles, values, sobol.SCRAMBLES))


@pytest.mark.parametrize("steps", [1, 37, 700])
def test_the_noise_is_brownian_on_uneven_grids_and_on_both_back_ends(steps):
    model, times = SDE([x, y], [0, 0], [[1, 0], [0, 1]]), np.array([0.013, 0.3, 0.3001, 1])
    run = partial(model.statistics, [x**2, x * y, y**4], [0, 0], (0, 1), steps=steps, save=times, **OPTIONS)
    result = run(paths=2**12, check=False)
    assert_right(result, np.transpose([times, 0 * times, 3 * times**2]))
    assert result.stderr[-1, 0] ** 2 < 2 / 2**12 / 30
    few = [run(paths=45, check=False, backend=backend).mean for backend in ("llvm", "numpy")]
    assert np.allclose(*few, rtol=1e-10)


def test_the_gaps_between_knots_have_the_full_variance():
    # On steps of 1/1000 this mode forgets the knots, which are four steps apart.
    result = SDE(x, -500 * x, 1).expectation(
        x**2, 0, (0, 1), steps=1000, paths=2**12, method="Euler", check=False, **OPTIONS
    )
    assert_right(result, 1e-3 / (1 - 0.5**2))


def test_noises_beyond_the_coordinates_are_random():
    model = SDE([x], [0], [[1] * 260])
    assert_right(
        model.expectation(
            x**2, 0, (0, 1), steps=2, paths=2**10, method="Euler", backend="numpy", check=False, **OPTIONS
        ),
        260,
    )


def test_intervals_cover():
    # The second threshold cuts a hundredth off a cell, so most runs have the same count in all scrambles.
    growth, cuts = 100 * exp(0.03 + 0.2 * x), np.array([0.3, 20.01 / 32])
    exprs = [cos(x), CALL.subs({x: growth}), *(x < cut for cut in stats.norm.ppf(cuts).tolist())]
    ends = np.array([brownian(exprs, steps=1, paths=2**10, seed=seed).confidence_interval() for seed in range(200)])
    truth = [math.exp(-0.5), PRICE, *cuts]
    covered = np.mean((ends[:, 0] < truth) & (truth < ends[:, 1]), axis=0)
    assert np.all(covered > 0.9) and np.all(covered[:2] < 0.99)


def assert_covered(run, truth, seeds=20):
    results = [run(seed=seed) for seed in range(seeds)]
    errors = np.array([abs(result.mean - np.array(truth)) / result.stderr for result in results])
    assert np.all(np.mean(errors < 2.04, axis=0) >= 0.85) and errors.max() < 4.5


@pytest.mark.parametrize("cells", [16.02, 1.02, 64.02])
def test_a_sliver_is_covered_at_any_share_of_a_smooth_part(cells):
    cut = float(stats.norm.isf(chance := cells / 128))
    jump, steep = heaviside(x - cut), (1 + tanh(10**6 * (x - cut))) / 2
    exprs = [*(jump + share * x for share in (1e-9, 1e-3, 0.1, -0.3, 10)), steep + x / 100]
    assert_covered(partial(brownian, exprs, steps=1, paths=2**12), chance)


def test_slivers_at_the_money_in_laws_and_in_the_model_are_covered():
    def run(model, expr, x0, **options):
        return partial(model.expectation, expr, x0, (0, 1), check=False, **{"paths": 2**10, **OPTIONS, **options})

    asset = cases([(x > 1, x), (True, 0)])
    assert_covered(run(SDE(x, 0, 0.01 * x), asset, 1, steps=4, paths=256), stats.norm.cdf(0.005))
    coin = {a: laws.choice([0, 1], [0.4995, 0.5005])}
    for antithetic in (False, True):
        assert_covered(run(SDE(x, a, 0.01), x, 0, steps=1, params=coin, antithetic=antithetic), 0.5005, seeds=10)
    assert_covered(run(SDE(x, 20 * (x - x**3), 1e-5), x, laws.uniform(-0.4995, 0.5005), steps=200), 0.001, seeds=10)


def test_smooth_values_and_kinks_keep_the_error_of_their_scrambles():
    exprs, start = [cos(x), CALL.subs({x: 100 * exp(0.03 + 0.2 * x)})], laws.normal(0, 1)
    for model, x0 in ((BROWNIAN, 0), (SDE(x, 0, 0), start)):
        run = partial(model.expectation, exprs, x0, (0, 1), steps=1, paths=2**12, check=False, **OPTIONS)
        means, errors = np.swapaxes([(own.mean, own.stderr) for own in (run(seed=seed) for seed in range(40))], 0, 1)
        assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < 1.35 * means.std(axis=0))


def test_any_number_of_paths_is_unbiased():
    results = [brownian(x**2, steps=3, paths=45, seed=seed) for seed in range(150)]
    means, errors = np.transpose([(result.mean, result.stderr) for result in results])
    assert abs(means.mean() - 1) < 4 * means.std() / math.sqrt(150) and results[0].paths == 45
    assert 0.6 < np.mean(errors**2) / means.var() < 1.6


def test_an_asian_call_gains_a_factor_of_hundreds():
    payoff = exp(-0.05) * max_symbolic(time_integral(x) + (x - 100) / 128 - 100, 0)
    assert_right(stock(payoff, steps=64, paths=2**15), 5.83687, gain=500)


def test_the_time_integrals_of_order_three_halves_are_right():
    model = SDE([x, y], [0, x], [[1], [0]])
    result = model.expectation(
        [y**2, x * y], [0, 0], (0, 1), steps=1, paths=2**12, method="SRA1", check=False, **OPTIONS
    )
    assert_right(result, [1 / 3, 1 / 2], gain=10)


def test_a_bias_beyond_the_standard_error_is_told():
    with pytest.warns(RuntimeWarning, match="bias of the steps outweighs"):
        result = stock(CALL, steps=2, paths=2**16, method="Euler")
    assert abs(result.mean - PRICE) > 10 * result.stderr


def test_noise_at_many_saved_times_does_not_pass_for_a_bias():
    result = SDE(x, -x, 1).statistics([x, x**2], 1, (0, 5), dt=0.01, paths=2**14, antithetic=True, **OPTIONS)
    assert np.allclose(result[x], np.exp(-result.t), atol=1e-4)


def test_a_tolerance_is_met_at_a_small_cost():
    result = stock(CALL, tol=1e-3)
    assert result.converged and abs(result.mean - PRICE) < 3e-3 and result.cost < 10**7


def test_a_hard_tolerance_stays_on_the_grid_that_is_exact():
    coin = {a: laws.choice([0, 1], [0.4999, 0.5001])}
    result = SDE(x, a, 0.01).expectation(x, 0, (0, 1), params=coin, tol=2e-5, **OPTIONS | {"seed": 0})
    assert result.converged and abs(result.mean - 0.5001) < 6e-5 and result.levels[0].steps == 1


def test_more_budget_gives_less_error_in_whole_patterns():
    with pytest.warns(RuntimeWarning, match="Raise budget"):
        less, more = (stock(CALL, tol=1e-6, budget=budget) for budget in (10**6, 5 * 10**6))
    assert more.stderr < less.stderr / 2 and abs(more.mean - PRICE) < 4 * more.stderr + more.bias
    assert all(level.paths & (level.paths - 1) == 0 for level in (*less.levels, *more.levels))


def test_a_tolerance_on_an_interval_with_no_end():
    model = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")
    result = model.expectation([x > 0, exit_time], -0.4, (0, oo), tol=0.02, **OPTIONS)
    assert result.converged and np.allclose(result.mean, [0.3, 0.84], atol=0.05, rtol=0)


def test_derivatives_sweeps_and_twins():
    run = partial(stock, CALL, steps=32, paths=2**13, check=False)
    result = run(derivatives=[x, (x, x)])
    assert_right(result.derivatives[x], 0.636831, gain=30)
    assert abs(result.derivatives[x, x].mean - 0.018762) < 4e-4
    swept = run(sweep={a: [0.1, 0.2]})
    assert swept.mean[1] == pytest.approx(result.mean) and "quasi-random" in repr(swept)
    assert_right(run(antithetic=True), PRICE, gain=30)


def test_random_and_given_inputs():
    decay = partial(SDE(x, -a * x, 0).expectation, x, interval=(0, 1), steps=64, paths=2**12, **OPTIONS)
    assert_right(decay(laws.normal(1, 1), params={a: stats.uniform()}), 1 - math.exp(-1), gain=30)
    # A period in the inputs must not pass for a difference between the scrambles, which would give a gain of 1/128.
    assert_right(brownian(x, x0=np.tile([[0.0], [10.0]], (2**11, 1)), steps=1), 5, gain=1 / 4)


def test_walls_and_survivors():
    model = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")
    run = partial(model.expectation, x0=0, paths=2**12, check=False, **OPTIONS)
    assert_right(run(exit_time, interval=(0, oo), dt=0.004), 1)
    assert_right(run(x**2, interval=(0, 1.5), steps=50, survivors_only=True), 1 - 8 / math.pi**2)


def test_the_result_is_the_same_however_the_work_is_split(tmp_path):
    run, file = partial(brownian, cos(x), steps=300, paths=20_000), tmp_path / "run.npz"
    whole = run()
    with ThreadPoolExecutor(2) as pool:
        for other in (run(threads=2), run(executor=pool, threads=None)):
            assert (other.mean, other.stderr) == (whole.mean, whole.stderr)
    run(paths=1001, checkpoint=file)
    extended = run(checkpoint=file, seed=None)
    assert (extended.mean, extended.stderr) == pytest.approx((whole.mean, whole.stderr), rel=1e-9)
    with pytest.raises(ValueError, match="differs in sampling"):
        run(checkpoint=file, sampling="random")


def test_results_tell_their_kind_and_pickle():
    result = pickle.loads(
        pickle.dumps(BROWNIAN.statistics(x, 0, (0, 1), steps=2, paths=2**12, quantiles=0.9, **OPTIONS))
    )
    assert "4,096 quasi-random (Sobol) paths" in repr(result) and result.scrambles == 32
    assert result.quantiles[-1, 0, 0] == pytest.approx(stats.norm.ppf(0.9), abs=0.01)
    plain = brownian(x, steps=1, paths=100, sampling="random")
    assert plain.confidence_interval()[1] == pytest.approx(plain.mean + 1.959964 * plain.stderr)


def test_refusals():
    with pytest.raises(ValueError, match="'random', 'sobol'"):
        brownian(x, steps=1, paths=64, sampling="halton")
    with pytest.raises(ValueError, match=r"sampling='sobol' .* has none"):
        SDE(x, 0, 0, jumps=[Jump(1, {x: x + 1})]).expectation(x, 0, (0, 1), paths=64, **OPTIONS)
    with pytest.raises(ValueError, match="between 0 and 1"):
        brownian(x, steps=1, paths=64).confidence_interval(95)
