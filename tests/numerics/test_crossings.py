"""Conditions with corners, barriers in each other's way, and what else a long step could pass over."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sage.all import (
    cases,
    column_matrix,
    cos,
    exp,
    floor,
    heaviside,
    identity_matrix,
    max_symbolic,
    min_symbolic,
    oo,
    pi,
    sqrt,
    tanh,
)
from scipy import optimize
from support import assert_estimate, variables

from sage_sde import SDE, Event, Jump, exit_time, interpolant, running_max, running_min, time_integral

x, y, v, t, a = variables("x y v t a")
QUICK = {"seed": 1, "threads": 1}
COARSE = {"dt": 0.1, "paths": 20_000, "check": False, **QUICK}
STOPS = exit_time < oo


def reaches(level, time=1):
    return math.erfc(level / math.sqrt(2 * time))


def walk(*events, **options):
    return SDE(x, 0, 1, events=list(events), **options)


@pytest.mark.parametrize(
    ("when", "truth"),
    [
        (min_symbolic(x - 1, y) > 0, 0),
        (max_symbolic(x - 1, y) > 0, reaches(1)),
        (abs(x - 1) < 0.01, reaches(0.99)),
        ((x + 1) ** 2 <= a, reaches(0.99)),
        (abs(x - 1) <= 0, reaches(1)),
        (floor(x) >= 1, reaches(1)),
        (a * floor(x) > 0, reaches(1)),
        (heaviside(x - 1) > 0.7, reaches(1)),
        (exp(20 * x) >= exp(20), reaches(1)),
        (tanh(50 * (x - 1)) > 0, reaches(1)),
        ((x - 1) * (x - 1.01) < 0, reaches(1)),
    ],
    ids=str,
)
def test_it_does_not_matter_how_a_condition_is_written(when, truth):
    model = SDE([x, y], [0, 0], column_matrix([1, 0]), events=[Event(when, stop=True)])
    params = {a: 1e-4} if a in when.variables() else {}
    assert_estimate(model.expectation(STOPS, [0, -0.001], (0, 1), params=params, **COARSE), truth)


def test_a_gate_that_opens_in_time():
    model = walk(Event(min_symbolic(x - 1, t - 0.45) > 0, stop=True))
    estimate = model.expectation([exit_time < 0.449999, exit_time < 0.450001], 0, (0, 1), **COARSE)
    assert_estimate(estimate, [0, reaches(1, 0.45) / 2])


def test_a_crossing_gives_another_threshold_no_second_chance():
    events = [Event(x >= 0.5, {x: -100}), Event(y >= 0.5, {y: -100})]
    model, options = SDE([x, y], [0, 0], identity_matrix(2), events=events), COARSE | {"dt": 1}
    assert_estimate(model.expectation([x < -50, y < -50], [0, 0], (0, 1), **options), [reaches(0.5)] * 2)


@pytest.mark.parametrize("backend", ["llvm", "numpy"])
def test_windows_fire_once_each_with_no_noise(backend):
    when = min_symbolic(max_symbolic(1e-4 - abs(x - 0.55), 1e-8 - (x - 0.6) ** 2), 5 - y) > 0
    event = Event(when, {y: y + 1})
    sol = SDE([x, y], [1, 0], 0, events=[event]).solve([0, 0], (0, 1), steps=2, backend=backend, check=False)
    assert sol.times_of(event)[0] == pytest.approx([0.5499, 0.5999])


@pytest.mark.parametrize(
    ("model", "stopped", "reset"),
    [
        (walk(Event(x >= 1.05, stop=True), domain={x: (-oo, 1)}, boundary="reflect"), 0, 0),
        (walk(Event(x >= 1.05, stop=True), domain={x: (-oo, 1)}), 0, 0),
        (walk(Event(x >= 1, stop=True), domain={x: (-oo, 1)}, boundary="reflect"), reaches(1), 0),
        (walk(domain=[x <= 1 + t / 1e6, x <= 1.05], boundary=["reflect", "absorb"]), 0, 0),
        (walk(Event(x >= 1, {x: -100}), domain={x: (-oo, 1.05)}, boundary="absorb"), 0, reaches(1)),
        (walk(Event(x >= 1.05, {x: -100}), domain={x: (-oo, 1)}, boundary="absorb"), reaches(1), 0),
        (walk(Event(x >= 1.05, stop=True), Event(x >= 1, {x: -100})), 0, reaches(1)),
        (walk(domain=[x <= 1.05, x <= 1 + t / 1e6], boundary="absorb"), reaches(1), 0),
    ],
)
def test_the_nearer_of_two_barriers_comes_first(model, stopped, reset):
    assert_estimate(model.expectation([STOPS, x < -50, x > 1.001], 0, (0, 1), **COARSE), [stopped, reset, 0])


def test_resets_on_both_sides_within_the_noise_of_a_step():
    """A round takes the mean time 0.1*0.3, and ends above in three cases of four."""
    up, down = Event(x >= 0.1, {x: 0}), Event(x <= -0.3, {x: 0})
    estimate = walk(up, down).expectation([up.count, down.count], 0, (0, 10), **COARSE | {"paths": 300})
    assert_estimate(estimate, [250, 250 / 3], allowance=0.5)


@pytest.mark.parametrize("method", [None, "SRA1"])
def test_an_elastic_floor_holds_a_particle_with_inertia(method):
    model = SDE([x, v], [v, -1 - v], column_matrix([0, sqrt(2)]), events=[Event(x <= 0, {v: -v})])
    options = COARSE | {"dt": 0.05, "paths": 5000, "method": method}
    assert_estimate(model.expectation([x, x < -1e-9], [1, 0], (0, 30), **options), [1, 0])


@pytest.mark.parametrize("side", [1, -1])
def test_slow_bounces_neither_cool_a_particle_nor_count_too_often(side):
    """The law settles to exp(-|x| - v^2/2), whose flux at the wall is 1/sqrt(2 pi). Steps alone cool by 1%."""
    bounce = Event(side * x <= 0, {v: -v})
    model = SDE([x, v], [v, -side - v], column_matrix([0, sqrt(2)]), events=[bounce])
    means = [time_integral(v**2) / 200, bounce.count / 200]
    estimate = model.expectation(means, [side, side], (0, 200), **COARSE | {"dt": 0.2, "paths": 1000})
    assert_estimate(estimate, [1, (2 * math.pi) ** -0.5], allowance=0.01)


def test_an_oscillator_crosses_zero_at_rices_rate():
    """The cubic of a step often dips out of the condition where the path does not, which must fire nothing."""
    crossing = Event(x <= 0, {})
    model = SDE([x, v], [v, -x - v], column_matrix([0, sqrt(2)]), events=[crossing])
    options = COARSE | {"dt": 0.2, "paths": 1000, "method": "SRA3"}
    assert_estimate(model.expectation(crossing.count / 200, [1, 1], (0, 200), **options), 1 / (2 * math.pi))


def test_elastic_walls_on_both_sides():
    model = SDE([x, v], [v, -v], column_matrix([0, sqrt(2)]), events=[Event(abs(x) >= 1, {v: -v})])
    estimate = model.expectation([x**2, abs(x) > 1 + 1e-9], [0, 0], (0, 20), **COARSE | {"dt": 0.05, "paths": 5000})
    assert_estimate(estimate, [1 / 3, 0])


def test_a_clamp_does_not_spoil_a_bounce():
    model = SDE([x, v], [v, -10], 0, events=[Event(x <= 0, {v: -v})], domain={x: (0, oo)})
    assert model.solve([5, 0], (0, 10), dt=0.07, check=False).x[0, -1] == pytest.approx([5, 0], abs=1e-8)


@pytest.mark.parametrize("domain", [{x: (-oo, 4.99)}, [x <= 4.99 + t / 1e9]])
def test_a_throw_touches_the_ceiling_between_two_points(domain):
    model = SDE([x, v], [v, -10], 0, domain=domain, boundary="absorb")
    assert model.solve([0, 10], (0, 2), steps=7, check=False).exit_time[0] == pytest.approx(1 - 0.002**0.5)


def test_obstacles_are_not_passed_over():
    slab = SDE(x, 1, 0.01, domain=[(x - 0.55) ** 2 >= 1e-4], boundary="absorb")
    assert_estimate(slab.expectation(exit_time, 0, (0, 1), **COARSE), 0.54)
    ring = SDE([x, y], [0, 0], identity_matrix(2), domain=[x**2 + y**2 >= 1e-4, x**2 + y**2 <= 1], boundary="absorb")
    estimate = ring.expectation(x**2 + y**2 < 0.5, [0.1, 0], (0, oo), **COARSE | {"dt": 0.02, "paths": 5000})
    assert_estimate(estimate, 0.5)


def test_a_spike_in_a_table_of_the_state():
    spike = interpolant([0, 0.5, 0.5001, 0.5002, 1], [0, 0, 1e4, 0, 0])(x)
    sol = SDE([x, y], [1, spike], 0).solve([0, 0], (0, 1.037), steps=10, check=False)
    assert sol.x[0, -1, 1] == pytest.approx(1, abs=1e-3)


def test_a_condition_turns_true_at_the_seam_too():
    model = walk(Event(x >= 0.8, stop=True), domain={x: (0, 1)}, boundary="periodic")
    assert_estimate(model.expectation(exit_time, 0.4, (0, oo), **COARSE), 0.16)
    saw = walk(Event(x - floor(x) >= 0.8, stop=True))
    assert_estimate(saw.expectation(exit_time, 0.4, (0, oo), **COARSE | {"paths": 4000}), 0.16)


def test_functionals_of_a_periodic_state():
    model = SDE(x, 1, 0, domain={x: (0, 2 * pi)}, boundary="periodic")
    estimate = model.expectation([time_integral(x), running_max(x)], 0, (0, 20 * pi), steps=100, paths=2, check=False)
    assert estimate.mean == pytest.approx([20 * math.pi**2, 2 * math.pi])
    ring, exprs = walk(domain={x: (-1, 5)}, boundary="periodic"), [running_max(x) > 4.999, running_min(x) < -0.999]
    assert_estimate(ring.expectation(exprs, 0, (0, 1), **COARSE), [reaches(1)] * 2)


def test_spikes_of_a_theta_neuron_are_counted_with_no_warning():
    spike = Event(x >= pi, {})
    model = SDE(x, 2, (1 + cos(x)) / 3, domain={x: (-pi, pi)}, boundary="periodic", events=[spike])
    assert_estimate(model.expectation(spike.count, 0, (0, 10 * pi), dt=0.05, paths=2000, **QUICK), 10, allowance=0.01)


def test_a_reset_onto_a_steep_slope_fires_no_false_spike():
    spike = Event(v >= 1e4, {v: -1e4})
    sol = SDE(v, v**2 + 1, 0, events=[spike]).solve(0, (0, 10), dt=0.01, check=False)
    assert sol.times_of(spike)[0] == pytest.approx(np.pi * np.array([0.5, 1.5, 2.5]), rel=0.01)


def test_a_rate_that_reads_a_square_root_does_not_bias_it():
    count = Jump(10 * x, {})
    model = SDE(x, 0.04 - x, sqrt(x), domain={x: (0, oo)}, jumps=[count])
    assert_estimate(model.expectation([count.count, 10 * time_integral(x)], 0.04, (0, 5), **COARSE | {"dt": 1}), [2, 2])


def thrown(domain, point):
    model = SDE([x, y], [0, 0], 0, domain=domain, boundary="reflect", events=[Event(0.5, dict(zip((x, y), point)))])
    return model.solve([1, 0], (0, 1), steps=1, check=False).x[0, -1]


def test_a_jump_lands_at_the_nearest_point_of_a_region():
    angle = optimize.brentq(lambda u: 60 * math.sin(u) - 40 * math.cos(u) - 1.5 * math.sin(2 * u), 0, 1.5)
    assert thrown([x**2 / 4 + y**2 <= 1], (30, 40)) == pytest.approx([2 * math.cos(angle), math.sin(angle)], abs=1e-5)
    assert np.hypot(*thrown([x**2 + y**2 >= 1], (0, 0))) == pytest.approx(1)
    assert thrown([y <= x / 2, y >= -x / 2], (-3, 1)) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("wall", "path"), [(t, [0, 0.25, 0.5, 0.75, 1]), (cases([(t < 0.5, 0), (True, 10)]), [0, 0, 10, 10, 10])]
)
def test_a_piston_only_pushes(wall, path):
    sol = SDE(x, 0, 0, domain=[x >= wall], boundary="reflect").solve(0, (0, 1), steps=4, check=False)
    assert sol.x.ravel() == pytest.approx(path)


#: With the drift 1 and steps back of 1/4 at the rate 1, the mean time to reach 1 is 4/3, by Wald's identity.
SETBACK = Jump(a, {x: x - 0.25})
CLIMB = SDE(x, 1, 0.5, jumps=[SETBACK], events=[Event(x >= 1, stop=True)], params={a: 1})


def with_executor(options, _):
    with ThreadPoolExecutor(2) as pool:
        return CLIMB.expectation(exit_time, 0, (0, 30), executor=pool, **options | {"threads": None})


def resumed(options, folder):
    first, second = (CLIMB.expectation(exit_time, 0, (0, 30), checkpoint=folder / "a.npz", **options) for _ in "12")
    assert first.mean == second.mean
    return second


WAYS = {
    "executor": with_executor,
    "checkpoint": resumed,
    "statistics": lambda options, _: CLIMB.statistics(time_integral(1), 0, (0, 30), save="end", **options),
    "adaptive": lambda options, _: CLIMB.expectation(exit_time, 0, (0, 30), adaptive=True, **options),
    "implicit": lambda options, _: CLIMB.expectation(exit_time, 0, (0, 30), method="Trapezoid", **options),
    "sweep": lambda options, _: CLIMB.expectation(exit_time * (4 - a) / 3, 0, (0, 30), sweep={a: [0.5, 2]}, **options),
    "no end": lambda options, _: CLIMB.expectation(exit_time, 0, (0, oo), **options),
    "tol": lambda *_: CLIMB.expectation(exit_time, 0, (0, 30), tol=0.02, **QUICK),
}


@pytest.mark.parametrize("way", WAYS)
def test_jumps_and_events_compose_with_the_rest(way, tmp_path):
    found = WAYS[way](COARSE | {"dt": 0.25, "paths": 4096}, tmp_path)
    assert np.all(abs(np.ravel(found.mean) - 4 / 3) < 4 * np.ravel(found.stderr)) and np.max(found.stderr) < 0.03
