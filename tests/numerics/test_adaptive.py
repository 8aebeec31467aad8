"""Adaptive steps, and the halving of a step whose implicit solve fails."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from sage.all import column_matrix, cos, diagonal_matrix, exp, oo, sgn, sin, sqrt
from scipy import integrate, stats
from support import BACKENDS, assert_estimate, assert_mean, planned, slope, variables

from sage_sde import SDE, BrownianPath, Event, Jump, Solution, laws, running_max, time_integral
from sage_sde.simulation.engines import llvm_engine
from sage_sde.simulation.ensembles.adaptation import adaptive, piloted, tuned, tuning_of
from sage_sde.simulation.ensembles.driver import ready, simulate
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.stepping.tally import steps_taken

x, y, z, u, v, t = variables("x y z u v t")
ADAPTIVE = {"adaptive": True, "seed": 1, "threads": 1}
WELL = SDE(x, x - x**3, 1)
RADIAL = SDE(x, 1 / x - x, 1, domain={x: (0, oo)})
ROBERTSON = SDE([x, y, z], [1e4 * y * z - 0.04 * x, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2], 0)


def steered(noises, rate=1):
    """Return W1, its integral against the last noise, and a state whose rate shortens the steps where W1 is large."""
    rows = [[1], [x], [0]] if noises == 1 else [[1, 0], [0, x], [0, 0]]
    return SDE([x, y, z], [0, 0, -rate * exp(x / 2) * z], rows)


def with_tuning(model, x0, steps, paths, backend="llvm", method=None, **changes):
    run = adaptive(replace(planned(model, x0, make_grid((0, 1), steps, None, "all"), paths, method)[0], seed=1))
    return simulate(ready(tuned(run, tuning_of(run)._replace(**changes)), backend), "", "")


def test_the_energy_of_an_eccentric_orbit_rises_as_ito_says():
    pull = (x**2 + y**2) ** -1.5
    orbit = SDE([x, y, u, v], [u, v, -x * pull, -y * pull], column_matrix([0, 0, 0.01, 0]))
    energy, x0 = (u**2 + v**2) / 2 - 1 / sqrt(x**2 + y**2), [1.9, 0, 0, 19**-0.5]
    mean = orbit.expectation(energy, x0, (0, 6), steps=800, paths=12_000, antithetic=True, **ADAPTIVE)
    assert_estimate(mean, -0.4997)
    assert mean.stderr < 6e-5 and 800 < mean.cost / mean.paths < 2400


def test_a_pole_is_resolved_on_a_coarse_grid():
    assert_estimate(RADIAL.expectation(x, 1, (0, 1), steps=2, paths=50_000, **ADAPTIVE), 1.10315386)


@pytest.mark.parametrize("method", [None, "ISRA"])
def test_a_start_far_up_a_steep_wall(method):
    mean = WELL.expectation(x**2, 100, (0, 1), steps=32, paths=20_000, method=method, **ADAPTIVE)
    assert_estimate(mean, 1.0748)


@pytest.mark.parametrize("noises", [1, 2])
@pytest.mark.parametrize("method", ["Euler", "Milstein"])
def test_ito_integrals_have_no_bias(noises, method):
    """Steps chosen after seeing the noise give these a mean of 0.12."""
    sol = steered(noises, 8).solve([0, 0, 1], (0, 1), steps=2, paths=10_000, method=method, save="end", **ADAPTIVE)
    assert np.corrcoef(sol.steps_taken, sol.x[:, 0, 0])[0, 1] > 0.5
    assert_mean(sol.x[:, 0, 1], 0)
    assert_mean(sol.x[:, 0, 1] ** 2, 0.5, allowance=0.03 * (method == "Euler"))


def test_areas_of_substeps_have_their_variance():
    """Without areas, the variance in four steps would be 7/16."""
    ends = with_tuning(steered(2), [0, 0, 1], 1, 100_000, method="Milstein", threshold=1e9, least_depth=2).values[:, -1]
    assert_mean(ends[:, 1] ** 2, 0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_w_at_grid_points_is_the_seeds(backend):
    options = {"steps": 3, "paths": 4, "seed": 1, "backend": backend}
    sol = steered(2).solve([0, 0, 1], (0, 1), adaptive=True, **options)
    assert sol.steps_taken.min() > 3
    assert np.allclose(sol[x], SDE([x, y], [0, 0], diagonal_matrix([1, 1])).solve([0, 0], (0, 1), **options)[x])
    assert np.allclose(sol[x], sol.W[:, :, 0])


def test_every_tuning_walks_the_same_path():
    ends = [with_tuning(WELL, 2, 1, 200, threshold=2.0**-n).values[:, -1, 0] for n in (3, 5, 7, 10)]
    assert slope([8, 32, 128], [np.sqrt(np.mean((own - ends[-1]) ** 2)) for own in ends[:-1]]) > 1.3
    even = with_tuning(WELL, 2, 1, 200, threshold=1e9, least_depth=11)
    assert np.all(even.steps == 2**11) and np.allclose(even.values[:, -1, 0], ends[-1], atol=3e-4)


@pytest.mark.parametrize("method", [None, "Trapezoid"])
def test_a_step_that_is_not_halved_is_the_fixed_one(method):
    model = SDE([x, y], [-x, -y], diagonal_matrix([1, x]), domain={x: (-1, oo)}, boundary="absorb")
    fixed = model.solve([0, 1], (0, 1), steps=8, paths=40, seed=1, method=method, check=False)
    lax = with_tuning(model, [0, 1], 8, 40, method=method, threshold=1e9)
    assert np.allclose(lax.values, fixed.x, rtol=0, atol=1e-13) and np.allclose(lax.exit_time, fixed.exit_time)


@pytest.mark.parametrize("method", [None, "ISRA"])
def test_a_path_depends_on_no_lane_worker_or_back_end(method):
    options = {"steps": 4, "method": method, "adaptive": True, "seed": 1}
    many = WELL.solve(3, (0, 1), paths=70, **options)
    assert np.array_equal(WELL.solve(3, (0, 1), paths=3, **options).x, many.x[:3])
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(WELL.solve(3, (0, 1), paths=33, executor=pool, **options).x, many.x[:33])
    plain = WELL.solve(3, (0, 1), paths=12, backend="numpy", **options)
    assert np.allclose(plain.x, many.x[:12]) and np.array_equal(plain.steps_taken, many.steps_taken[:12])


def test_runs_of_steps_are_the_same_in_any_lane_and_back_end():
    many, few = (with_tuning(WELL, 1, 2, paths, threshold=1 / 64) for paths in (40, 3))
    plain = with_tuning(WELL, 1, 2, 3, "numpy", threshold=1 / 64)
    assert np.array_equal(few.values, many.values[:3]) and np.allclose(plain.values, few.values)


def test_given_noise_is_followed():
    noise = BrownianPath.sample(1, (0, 1), 4, paths=20, seed=3)
    sol = SDE([x, z], [2 * x, -20 * z], column_matrix([2 * x, 0])).solve([1, 1], (0, 1), noise=noise, **ADAPTIVE)
    assert np.allclose(sol[x], np.exp(2 * sol.W[:, :, 0]), rtol=0.02) and sol.steps_taken.min() > 64
    assert np.allclose(sol.W[:, -1], noise.dW.sum(axis=1))


@pytest.mark.parametrize("method", [None, "ISRA"])
def test_units_change_no_step(method):
    length, time = variables("length time")
    model = SDE(x, (x - x**3 / length**2) / time, length / sqrt(time))
    counts = [
        model.solve(
            8 * a, (0, b), steps=4, paths=16, params={length: a, time: b}, method=method, **ADAPTIVE
        ).steps_taken
        for a, b in [(1, 1), (2.0**-30, 2.0**-40), (2.0**30, 2.0**30)]
    ]
    assert np.array_equal(counts[0], counts[1]) and np.array_equal(counts[0], counts[2])


def test_a_forcing_is_resolved():
    sol = SDE(x, sin(40 * t), 0).solve(0, (0, 1), steps=2, **ADAPTIVE)
    assert sol.x[0, -1, 0] == pytest.approx((1 - np.cos(40)) / 40, rel=0.01)


def test_a_root_that_is_reached_takes_bounded_work():
    cir = SDE(x, 0.02 - x / 2, sqrt(x), domain={x: (0, oo)})
    mean = cir.expectation(x, 0.04, (0, 1), steps=16, paths=2000, **ADAPTIVE)
    assert_estimate(mean, 0.04)
    assert mean.cost < 3000 * mean.paths


def test_a_cautious_pilot_does_not_stall_at_a_root(monkeypatch):
    """With sizes far too small, the noise seems so steep that every step is cut without end."""
    model = SDE([x, y], [0.04, 0], [[sqrt(x) * cos(y), sqrt(x) * sin(y)], [1, 0]], domain={x: (0, oo)})
    run, _ = planned(model, [0.04, 0], make_grid((0, 1), 16, None), method="Trapezoid")
    steps, engine = [], llvm_engine.simulate

    def counted(*arguments):
        last = engine(*arguments)
        steps.append(steps_taken(last).max())
        return last

    monkeypatch.setattr(llvm_engine, "simulate", counted)
    piloted(adaptive(run), "llvm", patience=10**5)
    assert sum(steps) < 10**4


def test_walls_and_functionals_see_every_substep():
    model = SDE([x, z], [0, -8 * z], column_matrix([1, 0]), domain={x: (-1, oo)}, boundary="absorb")
    means = model.expectation([x <= -1, time_integral(z)], [0, 1], (0, 1), steps=1, paths=20_000, **ADAPTIVE)
    stopped = integrate.quad(lambda s: np.exp(-8 * s) * (1 - 2 * stats.norm.cdf(-(s**-0.5))), 0, 1)[0]
    assert_estimate(means, [2 * stats.norm.cdf(-1), stopped], allowance=2e-4)
    top = steered(1).expectation(running_max(x), [0, 0, 1], (0, 1), steps=1, paths=20_000, **ADAPTIVE)
    assert_estimate(top, (2 / np.pi) ** 0.5)


def test_random_inputs_and_jumps():
    model = SDE(x, -u * x, 1, jumps=[Jump(3, {x: x + 1})], params={u: 4})
    mean = model.expectation(x, laws.normal(2, 1), (0, 1), steps=2, paths=2000, **ADAPTIVE)
    assert_estimate(mean, 2 * np.exp(-4) + 3 * (1 - np.exp(-4)) / 4)
    sol = SDE(x, -u * x, 0).solve(1, (0, 1), steps=2, params={u: np.array([1.0, 8.0])}, **ADAPTIVE)
    assert np.allclose(sol.x[:, -1, 0], np.exp([-1, -8]), rtol=0.01, atol=0)


def test_a_switch_in_the_drift_is_resolved():
    mean = SDE(x, -sgn(x), 1).expectation(abs(x), 0, (0, 10), steps=10, paths=1000, **ADAPTIVE)
    assert_estimate(mean, 0.5)


def test_the_steps_after_a_dose_follow_the_new_state():
    sol = SDE(x, -(x**3), 0, events=[Event(0.4, {x: x + 100})]).solve(0, (0, 1), steps=3, **ADAPTIVE)
    assert sol.x[0, -1, 0] == pytest.approx((1e-4 + 1.2) ** -0.5, rel=1e-3)


def test_levels_to_a_tolerance():
    mean = RADIAL.expectation(x, 1, (0, 1), tol=0.004, **ADAPTIVE)
    assert mean.converged and abs(mean.mean - 1.10315386) < 0.01
    assert mean.levels[-1].variance < mean.levels[1].variance / 3


@pytest.mark.parametrize("method", ["ISRA", "Trapezoid"])
def test_van_der_pol_far_into_stiffness(method):
    model = SDE([x, y], [y, 10**5 * (1 - x**2) * y - x], column_matrix([0, 1e-3]))
    sol = model.solve([2, 0], (0, 2e5), steps=100, paths=10, method=method, **ADAPTIVE)
    # After one period of (3 - 2 log 2) mu, the slow branch is log x - x^2/2 = log 2 - 2 + t/mu.
    end = sol.x[:, -1, 0]
    assert np.allclose(np.log(end) - end**2 / 2, np.log(2) - 2 + 2 - (3 - 2 * np.log(2)), atol=0.005)
    assert sol.steps_taken.max() < 10**4  # fixed explicit steps would be some 10^10


def test_robertson_costs_its_accuracy_and_not_its_stiffness():
    sol = ROBERTSON.solve([1, 0, 0], (0, 40), steps=1, method="ISRA", **ADAPTIVE)
    assert np.allclose(sol.x[0, -1], [0.7158271, 9.185535e-6, 0.2841637], rtol=0.005, atol=0)
    assert sol.steps_taken[0] < 200


def test_robertson_keeps_its_sign_for_eleven_decades():
    sol = ROBERTSON.solve([1, 0, 0], (0, 1e11), steps=1, method="ISRA", **ADAPTIVE)
    assert np.allclose(sol.x[0, -1], [2.083340e-8, 8.333361e-14, 1], rtol=0.05, atol=0)


def test_stiff_noise_at_rest_is_not_followed():
    sol = SDE(x, -1000 * x, 2000**0.5).solve(0, (0, 1), steps=50, paths=32, method="ISRA", **ADAPTIVE)
    assert sol.steps_taken.mean() < 55


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_solve_halves_its_step_on_the_same_path(backend):
    """The stage of a whole step has a matrix that is not regular."""
    model = SDE([x, y], [4 * (x - x**3), 0], column_matrix([0.01, 1]))
    sol = model.solve([0.1, 0], (0, 4), steps=4, paths=12, method="ImplicitEuler", seed=1, check=False, backend=backend)
    assert np.allclose(sol.x[:, -1, 0], 1, atol=0.02) and np.allclose(sol[y], sol.W[:, :, 0])


def test_a_solve_that_cannot_succeed_is_reported():
    model, options = SDE(x, x**2, 0.01), {"steps": 20, "paths": 12, "method": "ImplicitEuler", "check": False}
    with pytest.warns(RuntimeWarning, match=r"12 of 12 paths were lost.*an implicit solve failed"):
        assert np.isnan(model.solve(1, (0, 2), **options).x[:, -1]).all()
    with pytest.raises(ValueError, match="implicit solve failed"):
        model.expectation(x, 1, (0, 2), **options)


def test_exhaustion_is_reported():
    paths = with_tuning(WELL, 100, 2, 12, most_steps=50)
    assert np.isnan(paths.values[:, -1]).all() and paths.steps.max() == 51
    assert "the adaptive steps ran out" in paths.blow_ups.describe(12)


def test_a_weak_method_and_a_wrong_flag_are_refused():
    with pytest.raises(ValueError, match="weak method RI5"):
        WELL.expectation(x, 0, (0, 1), steps=4, paths=100, method="RI5", adaptive=True)
    with pytest.raises((TypeError, ValueError), match="adaptive"):
        WELL.solve(0, (0, 1), steps=4, adaptive="yes")


def test_the_count_of_steps_is_printed_and_kept(tmp_path):
    sol = WELL.solve(3, (0, 1), steps=4, paths=12, **ADAPTIVE)
    assert f"{sol.steps_taken.mean():.0f} adaptive steps" in repr(sol)
    sol.save(tmp_path / "sol.npz")
    for copy in (Solution.load(tmp_path / "sol.npz"), pickle.loads(pickle.dumps(sol))):
        assert np.array_equal(copy.steps_taken, sol.steps_taken)
    options = {"steps": 4, "paths": 12, "checkpoint": tmp_path / "run.npz", "seed": 1}
    for _ in range(2):
        assert WELL.statistics(x, 3, (0, 1), adaptive=True, **options).cost == sol.steps_taken.sum()
    with pytest.raises(ValueError, match=r"differs in.*adaptive"):
        WELL.statistics(x, 3, (0, 1), method=sol.method, **options)
