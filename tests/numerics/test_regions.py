"""Periodic states, curved and moving regions, and intervals with no end."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import cases, cos, diagonal_matrix, exp, identity_matrix, latex, log, oo, pi, sin, sqrt
from scipy import integrate, special, stats
from support import BACKENDS, ROOT, assert_estimate, assert_mean, slope, variables

from sage_sde import SDE, Event, Jump, Solution, exit_time, laws, running_max, time_integral

x, y, t, a = variables("x y t a")
SEEDED = {"seed": 1, "threads": 1}
SQUARE = x**2 + y**2


def plane(domain, boundary="absorb", noise=None, **options):
    return SDE([x, y], [0, 0], noise or identity_matrix(2), domain=domain, boundary=boundary, **options)


DISC, BOWL = plane([SQUARE <= 1]), plane([SQUARE <= 1], "reflect")
WASHBOARD = SDE(x, 0.5 - sin(x), 1, domain={x: (-pi, pi)}, boundary="periodic")


def test_the_exit_from_a_disc_has_weak_order_one():
    """A test at grid points alone would be off by 0.6 sqrt(h)."""
    means = [DISC.expectation(exit_time, [0, 0], (0, oo), dt=1 / n, paths=50_000, **SEEDED) for n in (8, 16, 32)]
    assert 0.85 < slope([8, 16, 32], [mean.mean - 0.5 for mean in means]) < 1.3
    assert_estimate(means[-1], 0.5, allowance=0.6 / 32)


@pytest.mark.parametrize("inside", [sqrt(SQUARE) < 1, 1 / SQUARE > 1, log(SQUARE) < 0, sqrt(1 - SQUARE) > 0])
def test_it_hardly_matters_how_a_disc_is_written(inside):
    mean = plane([inside]).expectation([exit_time, SQUARE], [0.1, 0], (0, oo), dt=0.005, paths=10_000, **SEEDED)
    assert_estimate(mean, [0.495, 1], allowance=np.array([0.005, 1e-9]))


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_disc_of_any_size_to_a_tolerance(size):
    model = plane([a**2 >= SQUARE])
    mean = model.expectation(exit_time / a**2, [0, 0], (0, oo), tol=0.02, params={a: size}, **SEEDED)
    assert mean.converged and mean.mean == pytest.approx(0.5, abs=0.05)


def test_exits_lie_on_the_face_and_have_the_harmonic_measure():
    sol = DISC.solve([0.5, 0], (0, oo), dt=0.01, paths=10_000, save="end", **SEEDED)
    assert np.allclose(sol[SQUARE], 1, rtol=0, atol=1e-12) and sol.t[-1] - 0.01 <= sol.exit_time.max() <= sol.t[-1]
    assert_mean(sol[x], 0.5)
    assert_mean(sol[x**2 - y**2], 0.25)


def test_survival_in_a_disc():
    zeros, times = special.jn_zeros(0, 20), np.array([0.25, 0.5, 1])
    truth = (2 / (zeros * special.j1(zeros)) * np.exp(-(zeros**2) * times[:, None] / 2)).sum(axis=1)
    found = DISC.statistics(x, [0, 0], (0, 1), dt=0.005, paths=30_000, save=times, **SEEDED)
    assert np.allclose(found.survival, truth, rtol=0, atol=0.01)


def test_anisotropic_noise_in_an_ellipse():
    model = plane([x**2 / 4 + y**2 <= 1], noise=[[1, 0], [0.6, 0.3]])
    mean = model.expectation(exit_time, [0, 0], (0, oo), dt=0.01, paths=10_000, **SEEDED)
    assert_estimate(mean, 1 / (1 / 4 + 0.45), allowance=0.005)


def test_the_corners_of_a_triangle():
    """The mean time is the product of the distances to the sides, over the height."""
    sides = [y, (sqrt(3) * x - y + 1) / 2, (1 - sqrt(3) * x - y) / 2]
    sol = plane([side >= 0 for side in sides]).solve([0, 1 / 3], (0, oo), dt=0.001, paths=10_000, save="end", **SEEDED)
    assert_mean(sol.exit_time, 2 / 27, allowance=5e-4)
    assert np.allclose(np.min([sol[side] for side in sides], axis=0), 0, atol=1e-12)


def test_a_barrier_that_moves_in_a_line_is_exact_in_one_step():
    model = SDE(x, 0, 1, domain=[x <= 1 + t / 2], boundary="absorb")
    hit = stats.norm.sf(1.5) + np.exp(-1) * stats.norm.sf(0.5)
    assert_estimate(model.expectation(exit_time <= 1, 0, (0, 1), steps=1, paths=100_000, **SEEDED), hit)


def test_the_curved_barrier_of_daniels():
    barrier = 0.5 - t * log(0.25 + 0.25 * sqrt(1 + 8 * exp(-1 / (t + 1e-9))))
    model = SDE(x, 0, 1, domain=[x < barrier], boundary="absorb")
    end, cdf = float(barrier(t=1)), stats.norm.cdf
    truth = 1 - (cdf(end) - cdf(end - 1) / 2 - cdf(end - 2) / 2)
    assert_estimate(model.expectation(exit_time <= 1, 0, (0, 1), steps=32, paths=100_000, **SEEDED), truth)


def test_a_barrier_that_leaps_absorbs_or_pushes():
    barrier = cases([(t < 0.3, 2), (True, 0)])
    sol = SDE(x, 0, 0, domain=[x <= barrier], boundary="absorb").solve(1, (0, 1), steps=4)
    assert sol.exit_time[0] == pytest.approx(0.3)
    assert SDE(x, 0, 0, domain=[x <= barrier], boundary="reflect").solve(1, (0, 1), steps=4).x[0, -1, 0] == 0


def test_a_face_that_no_noise_crosses():
    model = SDE([x, y], [-y, x], 0, domain=[x + y >= 0], boundary="absorb")
    assert model.solve([1, 0], (0, oo), dt=0.01).exit_time[0] == pytest.approx(3 * np.pi / 4, abs=1e-3)


def test_reflection_spreads_paths_evenly():
    means = BOWL.expectation([x, SQUARE, x**4], [0.9, 0], (0, 5), dt=0.02, paths=10_000, **SEEDED)
    assert_estimate(means, [0, 0.5, 0.125], allowance=0.003)
    wedge = plane([y >= 0, y <= x, x + y <= 2], "reflect")
    assert_estimate(wedge.expectation([x, y], [0, 0], (0, 5), dt=0.02, paths=10_000, **SEEDED), [1, 1 / 3], 0.003)


def test_anisotropic_noise_is_reflected_along_the_normal():
    """The push is along (1, 1), so x - y never feels it, while x + y is the absolute value of a Brownian motion."""
    model = plane([x + y >= 0], "reflect", noise=diagonal_matrix([1, 2]))
    means = model.expectation([x - y, x + y], [0, 0], (0, 1), steps=8, paths=50_000, **SEEDED)
    assert_estimate(means, [0, (10 / np.pi) ** 0.5])


def test_a_moving_mirror():
    """The distance to it is a Brownian motion with the drift -1, whose law tends to an exponential one."""
    model = SDE(x, 0, 1, domain=[x >= t], boundary="reflect")
    assert_estimate(model.expectation(x - t, 0, (0, 8), dt=0.01, paths=10_000, **SEEDED), 0.5, allowance=0.005)


def test_an_annulus_that_reflects_outside_and_absorbs_inside():
    model = plane([SQUARE <= 1, SQUARE >= 0.25], ["reflect", "absorb"])
    mean = model.expectation(exit_time, [1, 0], (0, oo), dt=0.002, paths=10_000, **SEEDED)
    assert_estimate(mean, np.log(2) - 0.375, allowance=0.002)


@settings(max_examples=10, deadline=None)
@given(st.floats(-9, 9), st.integers(1, 30))
def test_reflected_paths_stay_inside_at_any_size_and_step(exponent, steps):
    size = 10.0**exponent
    model = plane([a**2 >= SQUARE, y >= 0, y <= x], "reflect")
    sol = model.solve([size / 2, 0], (0, size**2), steps=steps, paths=32, params={a: size}, check=False, **SEEDED)
    assert sol[SQUARE / a**2].max() <= 1 + 1e-12 and sol[y].min() >= 0 and sol[(x - y) / a].min() >= -1e-12


def test_a_running_extreme_stays_in_the_region():
    top = BOWL.statistics(running_max(SQUARE), [0, 0], (0, 4), steps=40, paths=2000, quantiles=[0.999], **SEEDED)
    assert top.quantiles.max() <= 1 + 1e-6 and top.mean[-1, 0] > 0.99


@pytest.mark.parametrize("model", [DISC, BOWL])
def test_back_ends_lanes_and_methods_agree(model):
    options = {"steps": 20, "check": False, **SEEDED}
    many = model.solve([0, 0], (0, 1), paths=40, **options)
    assert np.array_equal(model.solve([0, 0], (0, 1), paths=2, **options).x, many.x[:2])
    for other in ({"backend": "numpy"}, {"method": "ImplicitEuler"}):
        sol = model.solve([0, 0], (0, 1), paths=40, **options, **other)
        assert np.allclose(sol.x, many.x) and np.allclose(sol.exit_time, many.exit_time)


@pytest.mark.parametrize("options", [{"method": "Trapezoid"}, {"method": "ISRA", "adaptive": True}])
def test_implicit_methods_on_a_ring_and_in_a_bowl(options):
    options = options | {"dt": 0.02, "paths": 2000, **SEEDED}
    ring = SDE(x, -100 * sin(x), 10, domain={x: (0, 2 * pi)}, boundary="periodic")
    assert_estimate(ring.expectation(cos(x), 0, (0, 0.2), **options | {"dt": 0.002}), special.i1(2) / special.i0(2))
    bowl = SDE([x, y], [-x, -y], identity_matrix(2), domain=[SQUARE <= 1], boundary="reflect")
    assert_estimate(bowl.expectation(SQUARE, [0, 0], (0, 2), **options), (np.e - 2) / (np.e - 1), allowance=0.003)


def test_a_jump_out_of_a_region():
    jumps = [Jump(2, {x: x + 3})]
    stopped = SDE([x, y], [0, 0], 0, jumps=jumps, domain=[SQUARE <= 1], boundary="absorb")
    assert_estimate(stopped.expectation(exit_time, [0, 0], (0, oo), dt=0.25, paths=10_000, **SEEDED), 0.5)
    held = SDE([x, y], [0, 0], 0, jumps=jumps, domain=[SQUARE <= 1], boundary="reflect")
    assert held.solve([0, 0], (0, 2), steps=4, paths=32, **SEEDED)[x].max() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", [None, "Milstein"])
def test_noise_that_has_no_value_outside(method):
    """Three alleles drift until one is lost, in the mean time 2 sum((1 - p) log(1 - p) - p log p)."""
    covariance = [[x * (1 - x), -x * y], [-x * y, y * (1 - y)]]
    model = SDE([x, y], [0, 0], covariance=covariance, domain=[x >= 0, y >= 0, x + y <= 1], boundary="absorb")
    means = model.expectation([x, exit_time], [1 / 3, 1 / 3], (0, oo), dt=0.002, paths=3000, method=method, **SEEDED)
    assert_estimate(means, [1 / 3, 2 * (np.log(3) - 2 * np.log(1.5))], allowance=0.01)


def test_exact_reactions_run_until_they_die_out():
    model = SDE.from_reactions(x, [(1, x / 2), (-1, x)], exact=True, boundary="absorb")
    assert_estimate(model.expectation(exit_time, 1, (0, oo), paths=10_000, **SEEDED), 2 * np.log(2))


def test_a_start_outside_is_refused():
    for x0 in ([1, 1], [[0, 0], [1, 1]], [laws.normal(0, 1), 0]):
        with pytest.raises(ValueError, match=r"outside the domain: there x\^2 \+ y\^2 <= 1"):
            DISC.solve(x0, (0, 1), steps=4, paths=2)
    assert DISC.solve([cos(1), sin(1)], (0, 1), steps=4).exit_time[0] < 1e-9


def test_a_run_goes_on_after_a_moving_barrier_has_passed_the_absorbed():
    model = SDE(x, 0, 1, domain=[x <= 1 - t], boundary="absorb")
    first = model.solve(0, (0, 1), steps=10, paths=50, **SEEDED)
    second, was_absorbed = model.solve(first, (1, 2), steps=10, **SEEDED), first.exit_time < np.inf
    assert was_absorbed.any() and np.array_equal(second.exit_time[was_absorbed], first.exit_time[was_absorbed])


def test_plain_bounds_become_walls():
    assert repr(SDE(x, 0, 1, domain=[abs(x) <= a], boundary="absorb")) == "dx = dW\nwith -a <= x <= a (absorb)"
    model = SDE.from_reactions([x, y], [([1, 0], 5), ([0, 1], 5)], domain=[x + y <= 3], boundary="absorb")
    assert repr(model).endswith("x >= 0 (clamp), y >= 0 (clamp), x + y <= 3 (absorb)")


@pytest.mark.parametrize(
    ("domain", "boundary", "message"),
    [
        ([SQUARE <= 1], "clamp", "needs boundary='absorb'"),
        ([SQUARE == 1], "absorb", "list of inequalities"),
        ([a <= 1], "absorb", "holds no state"),
        ([SQUARE <= 1], ["absorb", "reflect"], "a list of 1"),
        ({x: (0, oo)}, "periodic", "two finite bounds"),
        ({x: (0, 1)}, {x: ("periodic", "absorb")}, "at both"),
    ],
)
def test_bad_domains_are_refused(domain, boundary, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plane(domain, boundary)


def test_the_drift_of_a_tilted_washboard():
    """Stratonovich's formula, for the diffusion constant 1/2."""
    inner = integrate.quad(lambda s: np.exp(-s) * special.i0(4 * np.sin(s / 2)), 0, 2 * np.pi)[0]
    speed = (1 - np.exp(-2 * np.pi)) / (2 * inner)
    warm = WASHBOARD.solve(0, (0, 10), dt=0.05, paths=4000, save="end", **SEEDED)
    assert -np.pi <= warm.x.min() < -3 and 3 < warm.x.max() < np.pi
    assert_estimate(WASHBOARD.expectation(time_integral(0.5 - sin(x)) / 40, warm, (10, 50), dt=0.05, **SEEDED), speed)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_periodic_state_is_the_free_one_wrapped(backend):
    model = SDE(x, 3, 1, domain={x: (2, 2 + a)}, boundary="periodic")
    sol = model.solve(7, (0, 2), steps=8, paths=12, params={a: 0.5}, backend=backend, **SEEDED)
    assert np.allclose(sol[x], 2 + (5 + 3 * sol.t + sol.W[:, :, 0]) % 0.5)


def test_coefficients_read_the_wrapped_state():
    """A sawtooth drift has the stationary density exp(-x^2) on its period."""
    model = SDE(x, -x, 1, domain={x: (-1, 1)}, boundary="periodic")
    truth = stats.truncnorm(-(2**0.5), 2**0.5, scale=0.5**0.5).var()
    assert_estimate(model.expectation(x**2, 0, (0, 3), dt=0.01, paths=10_000, **SEEDED), truth, allowance=0.002)


def test_a_periodic_state_to_a_tolerance():
    free = SDE(x, 0.5 - sin(x), 1)
    sol, plain = (model.solve(0, (0, 5), paths=200, save="end", **SEEDED) for model in (WASHBOARD, free))
    assert sol.converged and sol._source.grid.steps <= 4 * plain._source.grid.steps


def test_a_periodic_channel_with_a_wavy_wall():
    model = plane([{x: (0, 2 * pi)}, y <= 1 + cos(x) / 2, y >= 0], ["periodic", "reflect", "reflect"])
    assert_estimate(model.expectation(cos(x), [1, 0.5], (0, 16), dt=0.04, paths=10_000, **SEEDED), 0.25, 0.005)


@pytest.mark.parametrize("model", [plane([a + t >= SQUARE, x >= y], ["absorb", "reflect"], params={a: 2}), WASHBOARD])
def test_regions_print_pickle_and_save(model, tmp_path):
    words = ["periodic"] if model is WASHBOARD else ["absorb", "reflect"]
    assert all(word in repr(model) and word in latex(model) for word in words)
    sol = model.solve([0.1] * len(model.state()), (0, 1), steps=20, paths=3, **SEEDED)
    sol.save(tmp_path / "sol.npz")
    for copy in (Solution.load(tmp_path / "sol.npz").model, pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        assert np.array_equal(copy.solve(sol.x0[0], (0, 1), steps=20, paths=3, **SEEDED).x, sol.x)


def test_a_stored_file_with_a_region_opens():
    sol = Solution.load(ROOT / "tests" / "storage" / "version_3_region.npz")
    assert repr(sol.model).endswith("0 <= y < 1 (periodic), x <= y + sin(t) + 2 (absorb)")
    assert sol.steps_taken.tolist() == [4, 4, 4] and np.allclose(sol[y], (0.5 + sol.W[:, :, 1]) % 1)


def test_a_checkpoint_knows_its_region(tmp_path):
    options = {"steps": 20, "paths": 100, "checkpoint": tmp_path / "run.npz"}
    DISC.expectation(x, [0, 0], (0, 1), **options)
    for other in (BOWL, plane([SQUARE <= 2])):
        with pytest.raises(ValueError, match="differs in model"):
            other.expectation(x, [0, 0], (0, 1), **options)


@pytest.mark.parametrize(("model", "name"), [(BOWL, "region"), (WASHBOARD, "periodic")])
def test_symbolic_calls_do_not_ignore_a_region(model, name):
    x0 = [0] * len(model.state())
    calls = (
        model.stationary_density,
        lambda: model.exact_solution(x0),
        lambda: model.moment(x, x0),
        model.boundary_types,
    )
    for call in (*calls, model.fokker_planck):
        with pytest.raises(NotImplementedError, match=name):
            call()
    assert repr(model.to_stratonovich().to_ito()) == repr(model)


STRIP = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")


def test_time_stands_for_the_stop_on_an_interval_with_no_end():
    means = STRIP.expectation([exp(-t), time_integral(t), x], 0, (0, oo), dt=0.01, paths=10_000, **SEEDED)
    assert_estimate(means, [1 / np.cosh(2**0.5), 5 / 6, 0], allowance=0.003)


def test_an_event_ends_an_interval_with_no_end():
    model = SDE(x, 1, 1, events=[Event(x >= 2, stop=True)])
    assert_estimate(model.expectation(exit_time, 0, (5, oo), dt=0.1, paths=10_000, **SEEDED), 7)


def test_paths_and_statistics_with_no_end():
    sol = STRIP.solve(0, (0, oo), paths=500, **SEEDED)
    assert np.all(abs(sol.x[:, -1]) == 1)
    assert_mean(sol.exit_time, 1, allowance=0.01)
    found = STRIP.statistics(x**2, 0, (0, oo), dt=0.02, paths=2000, **SEEDED)
    assert found.survival[-1] == 0 and found.mean[-1, 0] == 1


def test_paths_that_never_stop_are_reported_within_the_budget():
    model, options = SDE(x, 1, 1, domain={x: (0, oo)}, boundary="absorb"), {"dt": 0.1, "budget": 10**6, **SEEDED}
    with pytest.raises(ValueError, match="may never stop"):
        model.expectation(x, 1, (0, oo), paths=1000, **options)
    with pytest.raises(ValueError, match="may never stop"):
        model.expectation(x, 1, (0, oo), tol=0.1, **SEEDED)
    with pytest.warns(RuntimeWarning, match="of 1,000 paths had not stopped"):
        sol = model.solve(1, (0, oo), paths=1000, save="end", **options)
    assert_mean(sol.exit_time < np.inf, np.exp(-2))


def test_an_interval_with_no_end_needs_a_stop_and_no_count_of_steps():
    with pytest.raises(ValueError, match="nothing stops a path"):
        BOWL.solve([0, 0], (0, oo), dt=0.1)
    with pytest.raises(ValueError, match="give dt"):
        STRIP.solve(0, (0, oo), steps=10)
