"""``solve`` with no step, and with ``tol``: its true error, what it says of it, and what it chooses for means."""

import pickle
import runpy
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import column_matrix, latex, oo, sqrt
from support import ROOT, assert_mean, variables

from sage_sde import SDE, BrownianPath, Event, Jump, Solution, laws, methods, models

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

x, y, z, rate = variables("x y z rate")
POSITIVE, CASES = {x: (0, oo)}, runpy.run_path(str(ROOT / "benchmarks" / "automatic_cases.py"))["cases"]()

walk, relaxing = models.logarithmic_walk(), SDE(x, -rate * x, sqrt(2 * rate))
exchange = SDE.from_reactions([x, y], [((-1, 1), 15 * x), ((1, -1), 15 * y)])
robertson = SDE.from_reactions(
    [x, y, z], [((-1, 1, 0), 0.04 * x), ((0, -1, 1), 0.3 * y**2), ((1, -1, 0), 1e-4 * y * z)]
)
van_der_pol = SDE([x, y], [y, rate * ((1 - x**2) * y - x)], column_matrix([0, 0.1]))


def solve(model, x0, end, **options):
    return model.solve(x0, (0, end), **{"seed": 1, "threads": 1} | options)


def walk_error(sol, sigma=1.0):
    exact = sol.x0 * np.exp((2 - sigma**2 / 2) * sol.t + sigma * sol.W[..., 0])
    return np.linalg.norm(sol[x] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("name", ["two stocks", "non-commuting noise", "stiff follower, rate 1e6", "eccentric orbit"])
def test_the_true_error_is_within_twice_the_tolerance(name):
    case = CASES[name]
    sol = solve(case.model, case.x0, case.end, tol=case.tol, paths=100, save=np.linspace(0, case.end, 5)[1:])
    assert sol.converged and case.error(sol) <= 2 * case.tol


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-6, -2), st.floats(0.1, 1), st.floats(-9, 9), st.sampled_from(["all", "end", [0.123, 0.9]]))
def test_the_estimate_is_right_at_any_scale(digits, sigma, scale, save):
    sol = solve(walk, 10**scale, 1, tol=10**digits, paths=300, params={"sigma": sigma}, save=save)
    assert sol.error <= sol.tol and sol.error / 4 <= walk_error(sol, sigma) <= 2 * sol.error


def test_a_large_run_takes_few_steps_and_a_given_method_is_kept():
    sol = solve(walk, 1, 1, tol=0.02, paths=50_000, save="end", method="Milstein")
    assert sol.method == "Milstein" and 0.005 < walk_error(sol) <= 0.04


def test_no_step_means_a_thousandth_at_even_times():
    default, asked = solve(walk, 1, 2, paths=5), solve(walk, 1, 2, paths=5, tol=1e-3)
    assert default.tol == 1e-3 and np.array_equal(default.x, asked.x)
    assert np.allclose(solve(walk, 1, 2, tol=1e-6).t, np.linspace(0, 2, 1001))
    assert solve(walk, 1, 1, steps=10).error is None


def test_a_step_beside_tol_sets_the_saved_times():
    sol = solve(walk, 1, 1, dt=0.3, tol=1e-5, paths=100)
    assert np.allclose(sol.t, [0, 0.3, 0.6, 0.9, 1]) and walk_error(sol) <= 2e-5


def test_the_exact_solution_follows_the_chosen_steps():
    logistic = SDE(x, x * (1 - x), x / 2)
    sol = solve(logistic, 0.1, 10, tol=1e-5, paths=20)
    assert np.linalg.norm(logistic.exact_solution(0.1).evaluate(sol) - sol.x) <= 2e-5 * np.linalg.norm(sol.x)


def test_the_choice_depends_on_no_seed_thread_or_worker():
    first = solve(walk, 1, 1, tol=1e-5, paths=40)
    with ThreadPoolExecutor(2) as pool:
        others = (
            solve(walk, 1, 1, tol=1e-5, paths=40, threads=None, executor=pool),
            solve(walk, 1, 1, tol=1e-5, paths=3),
        )
    assert all(np.array_equal(first.x[: len(other.x)], other.x) for other in others)
    assert solve(walk, 1, 1, tol=1e-5, seed=2).error == first.error


@pytest.mark.parametrize(
    ("model", "x0", "end"),
    [
        (models.predator_prey(), [60, 50], 3),
        (models.cox_ingersoll_ross(0.5, 0.04, 1), 0.04, 10),
        (models.heston(), [100, 0.04], 1),
        (models.sir(), [990, 10, 0], 200),
        (walk, np.linspace(1, 2, 50), 1),
    ],
)
def test_ordinary_inputs_get_no_warning_and_can_go_on(model, x0, end):
    first = solve(model, x0, end)
    second = model.solve(first, (end, 2 * end), seed=1, threads=1)
    assert np.array_equal(second.x[:, 0], first.x[:, -1]) and np.isfinite(second.x).all()


def test_jumps_and_random_starts_need_no_step():
    kicked = SDE(x, -x, 1, jumps=[Jump(3, {x: x + 1})])
    sol = solve(kicked, laws.normal(2, 1), 1, paths=2000, save="end")
    assert sol.converged
    assert_mean(sol[x], 3 - np.exp(-1))


def test_resets_are_right_in_law():
    spike = Event(x >= 1, {x: 0})
    sol = solve(SDE(x, 0.8 - x, 0.5, events=[spike]), 0, 100, paths=100, save="end")
    assert_mean([len(times) / 100 for times in sol.times_of(spike)], 0.40843, allowance=0.003)  # Siegert's rate


def test_one_hard_path_among_many_is_served():
    sol = solve(SDE(x, -(x**3), 0), np.r_[np.ones(5000), 500], 1, save="end")
    assert sol[x][[0, -1], 0] == pytest.approx([3**-0.5, 2**-0.5], rel=0.02)


def test_adaptive_is_honoured_either_way():
    sol = solve(walk, 1, 1, tol=1e-5, paths=100, adaptive=True)
    assert sol.steps_taken is not None and "adaptive steps" in repr(sol) and walk_error(sol) <= 2e-5
    orbit = CASES["eccentric orbit"]
    assert solve(orbit.model, orbit.x0, orbit.end, tol=1e-5, paths=300, save="end", adaptive=False).steps_taken is None


def test_slow_paths_at_a_wall_are_right_in_law_and_say_so():
    mirrored = SDE(x, -x, sqrt(2), domain=POSITIVE, boundary="reflect")
    sol = solve(mirrored, 0, 5, paths=2000, save="end")
    assert not sol.converged and "above tol 0.001 in single paths" in repr(sol)
    assert_mean(sol[x], np.sqrt(2 / np.pi))


def test_an_early_exit_is_resolved_on_a_long_interval():
    sol = solve(SDE(x, -x, 1, domain=POSITIVE, boundary="absorb"), 1, 1000, paths=4000, save="end")
    assert_mean(sol.exit_time, 1.14724)  # sqrt(pi) times the integral of erfcx from 0 to 1


def test_a_stiff_state_is_not_lost_at_a_wall_that_it_never_nears():
    held = SDE(x, -1e5 * (x - 0.02), 1, domain=POSITIVE, boundary="absorb")
    assert np.isinf(solve(held, 0.02, 1, paths=20, save="end").exit_time).all()  # 9 standard deviations


def test_chaos_is_held_over_windows():
    sol = solve(models.lorenz(), [1, 1, 1], 40)
    assert sol.converged and "chaotic" in repr(sol)
    assert sol.window == pytest.approx(np.log(10) / 0.906, rel=0.35)  # Lorenz's largest Lyapunov exponent


def test_a_tolerance_beyond_the_budget_is_told_with_its_true_error():
    with pytest.warns(RuntimeWarning, match="1e-08 was not reached within the budget of 400,000 path-steps"):
        sol = solve(walk, 1, 1, tol=1e-8, paths=200, budget=400_000, save="end")
    assert not sol.converged and sol.error / 3 < walk_error(sol) < 3 * sol.error
    assert 200 * sol._source.grid.steps <= 400_000


def test_an_explosion_is_told_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sol = solve(SDE(x, x**2, 0), 1, 2, method="SRA1", adaptive=False, budget=10**5)
    assert len(caught) == 1 and "explode" in str(caught[0].message) and not sol.converged


def test_the_estimate_survives_files_and_pickles(tmp_path):
    sol = solve(walk, 1, 1, tol=1e-5, paths=3)
    sol.save(tmp_path / "paths.npz")
    for copy in (Solution.load(tmp_path / "paths.npz"), pickle.loads(pickle.dumps(sol))):
        assert (repr(copy), copy.error, copy.tol) == (repr(sol), sol.error, 1e-5) and np.array_equal(copy.W, sol.W)
    assert "estimated error" in latex(sol)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "positive"),
        ({"tol": 5}, "below 1"),
        ({"steps": 10, "budget": 100}, "give tol too"),
        ({"budget": 100}, "fewest steps take 1,000"),
        ({"tol": 0.1, "noise": BrownianPath.sample(1, (0, 1), 8, seed=1)}, "noise sets them"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(walk, 1, 1, **options)


# Models on which a guessed step goes wrong. The values of the last three are those of the equations without noise.
HARD = {
    "relaxation": (SDE(x, -50 * x, 1), 1, 1, {}, x**2, 0.01, 5e-4),
    "exchange": (exchange, [100, 100], 10, {}, (x - 100) ** 2, 50, 2),
    "stiff variance": (relaxing, 30, 1, {rate: 1e8}, x**2, 1, 0.04),
    "Robertson": (robertson, [1e8, 0, 0], 40, {}, z, 2.8416e7, 3e4),
    "van der Pol": (van_der_pol, [2, 0], 6.3, {rate: 1000}, x, -1.676, 0.01),
    "stiffer van der Pol": (van_der_pol, [2, 0], 6.3, {rate: 1e5}, x, -1.432, 0.01),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_models_are_right_with_no_step(name):
    model, x0, end, params, expr, truth, tol = HARD[name]
    paths = 32 if "Pol" in name or name == "Robertson" else 500
    assert_mean(solve(model, x0, end, params=params, paths=paths)[expr][:, -1], truth, tol)


@pytest.mark.parametrize("name", ["stiff variance", "Robertson", "stiffer van der Pol"])
def test_stiff_means_are_taken_by_an_implicit_method(name):
    model, x0, end, params, expr, truth, tol = HARD[name]
    estimate = model.expectation(expr, x0, (0, end), tol=tol, params=params, seed=1, threads=1)
    assert estimate.converged and estimate.mean == pytest.approx(truth, abs=3 * tol)
    assert methods[estimate.method]._is_implicit
