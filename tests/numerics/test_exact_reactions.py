"""Models that rest between their jumps and events, against master equations and closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, bessel_J, cases, exp, max_symbolic, oo, sin, sqrt, tan
from scipy import integrate, linalg, special, stats
from support import BACKENDS, assert_estimate

from sage_sde import SDE, Event, Jump, Solution, exit_time, interpolant, laws, running_max, running_min, time_integral
from sage_sde.interface.plans import stepless

x, y, z, t, b, g = SR.var("x y z t b g")

IMMIGRATION = SDE.from_reactions(x, [(1, b), (-1, g * x)], exact=True, params={b: 10, g: 1})
DIMERS = SDE.from_reactions([x, y], [((-2, 1), x * (x - 1) / 20), ((2, -1), y)], exact=True)


def in_tables():
    """Put even a small model into a network."""
    return patch.object(stepless, "MAX_WRITTEN_OUT", 0)


@pytest.fixture(params=["llvm", "numpy", "llvm, in tables", "numpy, in tables"])
def way(request):
    with patch.object(stepless, "MAX_WRITTEN_OUT", 0 if "tables" in request.param else 100):
        yield {"backend": request.param.split(",")[0], "seed": 1, "threads": 1}


def assert_near(estimate, truth):
    assert_estimate(estimate, truth, 1e-12)


def assert_law(samples, probabilities):
    """Pearson's test, for samples of 0, 1, 2, ..., with the rare values in one class."""
    seen = np.bincount(samples.astype(int), minlength=len(probabilities))
    is_common = np.pad(probabilities, (0, len(seen) - len(probabilities))) * len(samples) >= 5
    expected = np.asarray(probabilities)[is_common[: len(probabilities)]] * len(samples)
    rest, expected_rest = len(samples) - seen[is_common].sum(), len(samples) - expected.sum()
    assert rest <= stats.poisson.isf(1e-4, expected_rest + 1e-9)
    assert stats.chi2.sf(((seen[is_common] - expected) ** 2 / expected).sum(), len(expected)) > 1e-4


def master_equation(size, rates, start, time):
    """Return the law on range(size), for a dictionary from steps to functions of the state."""
    generator = np.zeros((size, size))
    for n in range(size):
        for step, rate in rates.items():
            if 0 <= n + step < size:
                generator[n, [n + step, n]] += rate(n), -rate(n)
    return linalg.expm(generator * time)[start]


def test_immigration_and_death_give_poissons_law(way):
    ends = IMMIGRATION.solve(0, (0, 2), paths=4000, save="end", **way)[x][:, 0]
    assert_law(ends, stats.poisson.pmf(range(40), 8.64664717))


def test_dimers_settle_in_detailed_balance(way):
    weights = np.cumprod([1, *((20 - 2 * n) * (19 - 2 * n) / 20 / (n + 1) for n in range(10))])
    sol = DIMERS.solve([20, 0], (0, 6), paths=3000, save="end", **way)
    assert np.all(sol[x + 2 * y] == 20)
    assert_law(sol[y][:, 0], weights / weights.sum())


def test_a_transient_follows_the_master_equation(way):
    model = SDE.from_reactions(x, [(3, 4 / (1 + x**2 / 16)), (-1, x), (-2, x * (x - 1) / 10)], exact=True)
    rates = {3: lambda n: 4 / (1 + n * n / 16), -1: lambda n: n, -2: lambda n: n * (n - 1) / 10}
    ends = model.solve(12, (0, 0.7), paths=4000, save="end", **way)[x][:, 0]
    assert_law(ends, master_equation(50, rates, 12, 0.7))


def test_a_reaction_without_reactants_does_not_happen(way):
    queues = SDE.from_reactions([x, y], [((1, 0), 1), ((-1, 1), 2)], exact=True)
    arrivals, served = (jump.count for jump in queues.jumps())
    left = queues.expectation([x, x + y - arrivals, y - served], [0, 0], (0, 3), paths=4000, **way)
    assert_near(left, [master_equation(40, {1: lambda n: 1, -1: lambda n: 2}, 0, 3) @ range(40), 0, 0])
    assert not left.variance[1:].any()


def test_concentrations_die_out_exactly(way):
    model = SDE.from_reactions(x, [(-0.1, 10 * x)], exact=True)
    assert not model.solve(0.7, (0, 100), paths=20, save="end", **way).x.any()


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=4)
@given(times=st.sets(st.integers(1, 19), max_size=5), paths=st.sampled_from([1, 3, 33]))
def test_a_path_depends_on_neither_the_saved_times_nor_its_neighbours(backend, times, paths):
    save = [*sorted(n / 10 for n in times), 2]
    for model in (IMMIGRATION, SEASONS):
        few = model.solve(3, (0, 2), paths=paths, save=save, seed=5, backend=backend)
        many = model.solve(3, (0, 2), paths=34, steps=20, seed=5, backend=backend)
        np.testing.assert_array_equal(few.x, many.x[:paths, np.rint(few.t * 10).astype(int)])


SEASONS = SDE.from_reactions(x, [(1, 10 * (1 + sin(7 * t))), (-1, x * t)], exact=True)


def test_seasons_give_poissons_law(way):
    mean = integrate.quad(lambda s: 10 * (1 + math.sin(7 * s)) * math.exp((s * s - 4) / 2), 0, 2)[0]
    assert_law(SEASONS.solve(0, (0, 2), paths=3000, save="end", **way)[x][:, 0], stats.poisson.pmf(range(40), mean))


@pytest.mark.parametrize(
    ("rate", "end", "total"),
    [
        (1 / sqrt(t), 4, 4),
        (1 / sqrt(abs(t - 1)), 2, 4),
        (1e6 * exp(-(((t - 700) * 1e6) ** 2)), 1000, math.sqrt(math.pi)),
        (cases([(abs(t - 3) < 1e-9, 2e9), (True, 0)]), 10, 4),
        (max_symbolic(sin(t), 0), 2 * math.pi, 2),
        (1 - t, 1, 0.5),
        (sqrt(abs(tan(t))), 2 * math.pi, 2 * math.pi * math.sqrt(2)),
        (bessel_J(0, t) ** 2, 20, integrate.quad(lambda s: special.j0(s) ** 2, 0, 20)[0]),
        (interpolant([0, 5, 5.001, 5.002, 10], [0, 0, 3000, 0, 0])(t), 10, 3),
        (interpolant([0, 5, 5.001, 9], [0, 2000, 0, 1], kind="previous")(t), 10, 3),
        (interpolant(([0, 1], [0, 5, 5.1, 5.2, 10]), [[0, 0, 30, 0, 0]] * 2)(x, t), 10, 3),
        (3e9 * (1e9 * t) ** 2, 2e-9, 8),
        (1e-9 * exp(-t / 1e9), 1e11, 1),
    ],
)
def test_the_count_is_the_integral_of_a_rate_in_time(rate, end, total):
    assert_near(SDE(x, 0, jumps=[Jump(rate, {x: x + 1})]).expectation(x, 0, (0, end), paths=4000, seed=1), total)


def test_a_hazard_may_grow_with_the_time_since_the_last_jump():
    renewal = Jump(exp(10 * (t - x)), {x: t})
    gap = integrate.quad(lambda s: math.exp(-math.expm1(10 * s) / 10), 0, 2)[0]
    rate = SDE(x, 0, jumps=[renewal]).expectation(renewal.count / t, 0, (0, 1000), paths=32, seed=1)
    assert abs(rate.mean - 1 / gap) < 4 * rate.stderr + 1e-3


def test_bursts_of_random_size(way):
    burst = Jump(2, {x: x + laws.geometric(1 / 4)})
    model = SDE.from_reactions(x, [(-1, x)], exact=True, jumps=[burst])
    ends = model.solve(0, (0, 9), paths=2000, save="end", **way)[x][:, 0]
    assert_law(ends, stats.nbinom.pmf(range(80), 2, 1 / 4))


def test_functionals_are_exact(way):
    decay = SDE.from_reactions(x, [(-1, x)], exact=True)
    exprs = [time_integral(x), time_integral(x * exp(-t)), time_integral(time_integral(x)), running_min(x) - x]
    truths = [5 * (1 - math.exp(-2)), 2.5 * (1 - math.exp(-4)), 5 * (1 + math.exp(-2)), 0]
    count = 1 if way["backend"] == "numpy" else 4  # the others take a thousand steps
    assert_near(decay.expectation(exprs[:count], 5, (0, 2), paths=4000, **way), truths[:count])


def test_the_ruin_of_a_gambler(way):
    game = SDE.from_reactions(x, [(1, 1), (-1, 1)], exact=True, domain={x: (0, 5)}, boundary="absorb")
    fate = game.expectation(
        [x, exit_time, running_max(x) >= 4, time_integral(1) - exit_time], 2, (0, 500), paths=3000, **way
    )
    assert_near(fate, [2, 3, 1 / 2, 0])
    assert game.solve([[0], [5]], (1, 2), **way).exit_time.tolist() == [1, 1]


def test_events_at_times_and_on_the_state(way):
    reset, dose = Event(x > 2, {x: 0, y: y + 1}), Event([0.9, 1.5], {x: x + 10})
    model = SDE.from_reactions([x, y], [((1, 0), 2)], exact=True, events=[reset, dose])
    sol = model.solve([0, 0], (0, 1.5), dt=0.3, paths=3000, **way)
    assert sol[x].max() == 2 and not sol[x][:, [3, 5]].any()
    assert_law(sol[3 * y + x][:, 2], stats.poisson.pmf(range(20), 1.2))
    assert_law(sol[3 * y + x][:, 4] - 3 * sol[y][:, 3], stats.poisson.pmf(range(20), 0.6))


def test_a_condition_on_the_time_since_a_jump(way):
    silence = Event(t - x >= 1, stop=True)
    model = SDE(x, 0, jumps=[Jump(1, {x: t})], events=[silence])
    ends = model.expectation(
        [exit_time, exit_time - x], 0, (0, 200), paths=100 if way["backend"] == "numpy" else 4000, **way
    )
    assert_near(ends, [math.e - 1, 1])


def test_a_hold_pauses_the_jumps(way):
    spike = Event(x >= 1, {x: 0}, hold=1)
    model = SDE.from_reactions(x, [(1, 1)], exact=True, events=[spike])
    truth = sum(stats.gamma.cdf(5 - (n - 1), n) for n in range(1, 6))
    assert_near(model.expectation(spike.count, 0, (0, 5), paths=3000, **way), truth)


def test_periodic_states_and_curved_regions(way):
    ring = SDE.from_reactions(x, [(1, 1)], exact=True, domain={x: (0, 3)}, boundary="periodic")
    ends = ring.solve(0, (0, 2), paths=1000, save="end", **way)[x][:, 0]
    assert_law(ends, stats.poisson.pmf(range(30), 2).reshape(-1, 3).sum(axis=0))
    both = SDE(
        [x, y], [0, 0], jumps=[Jump(1, {x: x + 1}), Jump(1, {y: y + 1})], domain=[x + y < 2.5], boundary="absorb"
    )
    assert_near(both.expectation([exit_time, x], [0, 0], (0, 50), paths=1000, **way), [1.5, 1.5])


def test_an_interval_with_no_end():
    dying = SDE.from_reactions(x, [(1, b), (-1, x)], exact=True, boundary="absorb")
    assert_near(dying.expectation(exit_time, 3, (0, oo), params={b: 0}, paths=4000, seed=1), 1 + 1 / 2 + 1 / 3)
    with pytest.raises(ValueError, match="never stop"):
        dying.expectation(exit_time, 100, (0, oo), params={b: 100}, paths=4000, budget=10**8, seed=1)


def ring(size):
    """Each molecule walks round a ring by itself; pairs of neighbours also meet, and are counted."""
    sites = [SR.symbol(f"site{n}") for n in range(size)]
    hops = [({sites[n]: -1, sites[(n + 1) % size]: 1}, b * (1 + n % 3) * sites[n]) for n in range(size)]
    meetings = [({z: 1}, sites[n] * sites[n - 1] / 10) for n in range(size)]
    return SDE.from_reactions([*sites, z], hops + meetings, exact=True, params={b: 1})


def test_a_large_network():
    size, molecules = 80, 12
    hops = np.diag(1.0 + np.arange(size) % 3)
    generator = np.roll(hops, 1, axis=1) - hops

    def shares(time):
        return linalg.expm(generator * time)[size - 3]

    pairs = integrate.quad(lambda s: (own := shares(s)) @ np.roll(own, 1), 0, 3)[0] * molecules * (molecules - 1) / 10
    sol = ring(size).solve(molecules * (np.arange(size + 1) == size - 3), (0, 3), paths=2000, save="end", seed=1)
    assert_law(np.repeat(np.arange(size), sol.x[:, 0, :-1].sum(axis=0).astype(int)), shares(3))
    assert abs(sol[z].mean() - pairs) < 4 * sol[z].std() / math.sqrt(2000)


def test_rates_far_apart_leave_no_rounding_in_a_network():
    model = SDE.from_reactions([x, y], [((-1, 0), 1e9 * math.pi * x), ((0, -1), 1e-9 * y)], exact=True)
    with in_tables():
        left = model.statistics([x, y], [50, 10], (0, 1e12), save=[1e9, 1e12], paths=2000, seed=1)
    assert_near(left, [[0, 10 / math.e], [0, 0]])


@pytest.mark.parametrize(
    ("rate", "words"),
    [(2.5 - x, "negative"), (sqrt(2.5 - x), "no value"), (3 - 2 * t, "negative"), (sqrt(1 - t), "no value")],
)
def test_an_unsound_rate_is_named(way, rate, words):
    model = SDE.from_reactions([x, y], [((0, 1), 1), ((1, 0), rate)], exact=True)
    with pytest.raises(ValueError, match=rf"jumps\[1\].*{words}"):
        model.expectation(x, [0, 0], (0, 20), paths=50, **way)


def test_a_condition_without_a_value_is_named():
    model = SDE.from_reactions(x, [(1, 1)], exact=True, events=[Event(sqrt(2.5 - x) > 9, {x: 0})])
    with pytest.raises(ValueError, match=r"condition of events\[0\]"):
        model.expectation(x, 0, (0, 20), paths=50, seed=1)


def test_a_rate_that_starts_negative_is_refused():
    with pytest.raises(ValueError, match="negative at the start"):
        IMMIGRATION.solve(1, (0, 1), params={g: -1})


@pytest.mark.parametrize("rate", [x**2, 50 * x])
def test_an_explosion_ends_the_run(rate):
    with patch.object(stepless, "_GRACE", 2**17), pytest.raises(ValueError, match="explodes"):
        SDE.from_reactions(x, [(1, rate)], exact=True).solve(1, (0, 1000), paths=10**5, save="end", threads=1)


def test_a_short_burst_is_no_explosion():
    decay = SDE.from_reactions(x, [(-1, 1e12 * x)], exact=True)
    assert decay.solve(10**5, (0, 1e6), save="end").x.item() == 0
    with pytest.raises(ValueError, match="budget"):
        decay.solve(10**5, (0, 1e6), budget=10**4)


def test_early_times_are_told_from_the_start():
    sol = SDE.from_reactions(x, [(-1, 1e9 * x)], exact=True).solve(1000, (0, 10), save=[1e-9, 10], seed=1)
    assert abs(sol.x[0, 0, 0] - 1000 / math.e) < 60


@pytest.mark.parametrize(
    ("expr", "truth", "tol"), [(x, 8.64664717, 0.02), (x >= 22, stats.poisson.sf(21, 8.64664717), 3e-5)]
)
def test_a_tolerance_chooses_only_the_paths(expr, truth, tol):
    mean = IMMIGRATION.expectation(expr, 0, (0, 2), tol=tol, seed=1)
    assert mean.converged and mean.bias == 0 and len(mean.levels) == 1 and mean.method == "Gillespie"
    assert tol / 3 < mean.stderr < tol and abs(mean.mean - truth) < 3 * tol


def test_a_tolerance_beyond_the_budget_warns():
    with pytest.warns(RuntimeWarning, match="too few paths"):
        mean = IMMIGRATION.expectation(x, 0, (0, 2), tol=1e-5, budget=10**6, seed=1)
    assert not mean.converged and mean.cost <= 10**6


def test_workers_and_checkpoints_change_nothing(tmp_path):
    def mean(**options):
        return IMMIGRATION.statistics(x, 0, (0, 2), save=[1, 2], paths=20000, seed=1, **options).mean.tolist()

    with ThreadPoolExecutor(2) as executor:
        assert mean(threads=1) == mean(executor=executor) == mean(checkpoint=tmp_path / "kept.npz")
    assert mean(checkpoint=tmp_path / "kept.npz") == mean()


def test_a_solution_is_saved_and_goes_on(tmp_path):
    sol = IMMIGRATION.solve(0, (0, 1), paths=2000, save=[0.5, 1], method="Gillespie", seed=1)
    sol.save(tmp_path / "paths.npz")
    for again in (Solution.load(tmp_path / "paths.npz"), pickle.loads(pickle.dumps(sol))):
        assert again.method == "Gillespie" and np.array_equal(again.x, sol.x)
    assert_law(IMMIGRATION.solve(sol, (1, 2), save="end", seed=1)[x][:, 0], stats.poisson.pmf(range(40), 8.64664717))


def test_millions_of_firings_do_not_swell_a_file(tmp_path):
    with pytest.warns(UserWarning, match="without the times of their firings"):
        IMMIGRATION.solve(0, (0, 1), params={b: 10**4}, paths=500, save="end", seed=1).save(
            path := tmp_path / "paths.npz"
        )
    assert path.stat().st_size < 10**5
    with pytest.raises(ValueError, match="same seed"):
        (sol := Solution.load(path)).times_of(sol.model.jumps()[0])


def test_the_times_of_firings_make_up_the_path(way):
    sol = IMMIGRATION.solve(3, (0, 2), paths=40, steps=8, **way)
    births, deaths = ([own.searchsorted(sol.t, "right") for own in sol.times_of(jump)] for jump in IMMIGRATION.jumps())
    np.testing.assert_array_equal(3 + np.array(births) - deaths, sol[x])
    rows = sol._history.with_states(40).rows
    np.testing.assert_array_equal(rows[:, 3] - rows[:, 2], 1 - 2 * rows[:, 1])


def test_random_starts_and_parameters_and_sweeps(way):
    start, rate = laws.poisson(4), laws.uniform(5, 15)
    means = IMMIGRATION.expectation(x, start, (0, 1), params={b: rate}, sweep={g: [1, 2]}, paths=2000, **way)
    assert_near(means, [4 * math.exp(-own) - 10 * math.expm1(-own) / own for own in (1, 2)])


def test_a_sweep_to_a_tolerance():
    means = IMMIGRATION.expectation(x, 0, (0, 2), sweep={b: [1, 10]}, tol=0.02, seed=1)
    np.testing.assert_allclose(means.mean, [0.864664717, 8.64664717], atol=0.06)


def test_a_hybrid_has_the_moments_of_its_linear_reactions():
    reactions = [((1, 0), 1 - x), ((-1, 0), x), ((0, 1), 200 + 400 * x), ((0, -1), y)]
    hybrid = SDE.from_reactions([x, y], reactions, exact=[0, 1])
    means = hybrid.expectation([x, y, (y - 400) ** 2], [0, 400], (0, 10), dt=0.05, paths=10**4, seed=1)
    assert_near(means, [0.5, 400, 400 + 400**2 / 4 / 3])


CALLS = {
    "solve": lambda model, x0: model.solve(x0, (0, 4), steps=200, paths=20, seed=1),
    "mean": lambda model, x0: model.expectation(x, x0, (0, 4), steps=200, paths=20, seed=1),
    "tol": lambda model, x0: model.expectation(x, x0, (0, 4), tol=5, seed=1),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_small_counts_in_a_langevin_equation_point_to_exact(call, recwarn):
    call(SDE.from_reactions(x, [(1, 1000), (-1, x)]), 0)
    call(SDE.from_reactions(x, [(1e-4, 1e4), (-1e-4, 1e4 * x)]), 0.5)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="count of x.*exact=True"):
        call(SDE.from_reactions(x, [(1, 3), (-1, x)]), 10)
