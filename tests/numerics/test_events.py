"""Events, against closed forms; and the record of firings."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from sage.all import column_matrix, diagonal_matrix, exp, floor, sin
from support import assert_estimate, variables

from sage_sde import SDE, Event, Jump, Solution, exit_time, running_max, time_integral

x, y, v, t, a, b = variables("x y v t a b")
QUICK = {"seed": 1, "threads": 1}

#: The rate is Siegert's integral.
SPIKE, RATE = Event(v >= 1, {v: 0}), 0.40843294
NEURON = SDE(v, 0.8 - v, 0.5, events=[SPIKE])

BOUNCE = Event(x <= b, {v: -a * v})
BALL = SDE([x, v], [v, -10], 0, events=[BOUNCE], params={a: 0.5, b: 0})

RESTING = Event(v >= 1, {v: 0}, hold=0.75)
CLOCK = SDE(v, 1, 0, events=[RESTING])


@pytest.mark.parametrize("method", [None, "SRA1"])
def test_neuron_is_within_half_a_percent_at_a_tenth_of_its_time_constant(method):
    estimate = NEURON.expectation(SPIKE.count / t, 0.4, (0, 1000), dt=0.1, paths=2000, method=method, **QUICK)
    assert abs(estimate.mean - RATE) + 2 * estimate.stderr < 0.005 * RATE


def test_refractory_neuron_ignores_jumps_while_it_rests():
    spike, input_ = Event(-v <= -1, {v: 0}, hold=0.3), Jump(2, {})
    model = SDE(v, 0.8 - v, 0.5, events=[spike], jumps=[input_])
    estimate, rate = (
        model.expectation([spike.count / t, input_.count / t], 0.4, (0, 500), dt=0.1, paths=200, **QUICK),
        1 / (0.3 + 1 / RATE),
    )
    assert_estimate(estimate, [rate, 2 * (1 - 0.3 * rate)])


def test_time_of_a_crossing_has_its_exact_law_within_one_step():
    model = SDE([x, y], [0, 0], column_matrix([1, 2]), events=[Event(x >= 1, stop=True)])
    exprs = [exit_time <= 1, exit_time <= 0.37, running_max(x) >= 0.5, running_max(x) > 1 + 1e-9, abs(y - 2 * x)]
    estimate = model.expectation(exprs, [0, 0], (0, 1), steps=1, paths=50_000, **QUICK)
    assert_estimate(estimate, [*(math.erfc(u / math.sqrt(2)) for u in (1, 0.37**-0.5, 0.5)), 0, 0], 1e-12)


def test_moving_threshold_leaves_other_noises_their_variance():
    """The chance that W passes 1 + t by the time 1 is Levy's; and y^2 - t is a martingale."""
    model = SDE([x, y], [0, 0], diagonal_matrix([1, 1]), events=[Event(x > 1 + t, stop=True)])
    estimate = model.expectation(
        [y**2 - time_integral(1), exit_time <= 1], [0, 0], (0, 1), steps=2, paths=50_000, **QUICK
    )
    assert_estimate(estimate, [0, math.erfc(math.sqrt(2)) / 2 + math.exp(-2) / 2])


@pytest.mark.parametrize("backend", ["llvm", "numpy"])
def test_ball_bounces_several_times_in_a_step(backend):
    sol = BALL.solve([5, 0], (0, 2.9), steps=2, backend=backend, **QUICK)
    assert sol.times_of(BOUNCE)[0] == pytest.approx([1, 2, 2.5, 2.75, 2.875], rel=1e-10)


@pytest.mark.parametrize(("restitution", "floor_", "end"), [(0.5, 0, 3), (0.9, 1, 19), (0.01, -1e3, 101 / 99)])
def test_ball_that_comes_to_rest_is_reported(restitution, floor_, end):
    with pytest.warns(RuntimeWarning, match=rf"first at t = {end:.5g}\d*: events\[0\] fires without end"):
        sol = BALL.solve([floor_ + 5, 0], (0, 20), dt=0.01, params={a: restitution, b: floor_}, **QUICK)
    assert np.nanmin(sol.x[0, :, 0]) >= floor_ - 1e-9 and np.isnan(sol.x[0, -1, 0])


def test_crossing_with_no_noise_has_the_order_of_the_method():
    dose = Event(x <= 1, {x: x + 1})
    times = [SDE(x, -x, 0, events=[dose]).solve(2, (0, 3), steps=n, **QUICK).times_of(dose)[0][3] for n in (50, 200)]
    coarse, fine = (abs(time - 4 * math.log(2)) for time in times)
    assert fine < 2e-4 and coarse > 13 * fine


@pytest.mark.parametrize(
    ("when", "times"),
    [
        (x * (2 - x) >= 0.99, [0.9]),  # true for only a part of one step
        (x * (2 - x) > 1.001, []),
        (sin(t) > 0.5, [math.pi / 6]),
        (floor(x) >= 1, [1]),
        (t >= 1.5, [1.5]),
        (2 * t > a, [0.35]),
        ([0, a, 0.7, 3, 4, -1], [0, 0.7, 0.7, 3]),
        ([n / 100 for n in range(400)], [n / 100 for n in range(301)]),
    ],
)
def test_times_at_which_an_event_fires(when, times):
    event = Event(when, {y: y + 1})
    sol = SDE([x, y], [1, a], 0, events=[event]).solve([0, 0], (0, 3), steps=2, params={a: 0.7}, **QUICK)
    assert sol.times_of(event)[0] == pytest.approx(times, abs=1e-8)
    assert sol.x[0, -1, 1] == pytest.approx(2.1 + len(times))


def test_condition_that_swings_many_times_in_a_step():
    event = Event(x + sin(50 * t) > 0.5, {y: y + 1})
    assert SDE([x, y], [0.001, 0], 0, events=[event]).solve([0, 0], (0, 10), steps=10, **QUICK).x[0, -1, 1] == 80


def test_spike_that_overflows_beyond_its_threshold():
    """From 0, dv = exp(v) dt gets to any height just before the time 1. The steps fall behind by a few of their own."""
    spike = Event(v >= 30, {v: 0})
    sol = SDE(v, exp(v), 1e-3, events=[spike]).solve(0, (0, 10.5), dt=0.002, paths=12, **QUICK)
    assert np.diff(sol.times_of(spike)) == pytest.approx(np.ones((12, 9)), abs=0.01)


@pytest.mark.parametrize(("when", "first"), [(x >= 0.95, 0.95), (x >= 1, 1), (x > 0.02, 0.02), (x < 0.1, 1)])
def test_condition_on_a_periodic_state(when, first):
    event = Event(when)
    sol = SDE(x, 1, 0, events=[event], domain={x: (0, 1)}, boundary="periodic").solve(0, (0, 3.01), steps=7, **QUICK)
    assert sol.times_of(event)[0] == pytest.approx(first + np.arange(3), abs=1e-3)


def test_saved_state_holds_the_dose_of_its_time():
    model = SDE(x, 0, 0, events=[Event([0.3, 0.7], {x: x + 1})])
    assert model.solve(0, (0, 1), dt=0.1, **QUICK).x[0, :, 0].tolist() == [0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]


def test_simultaneous_events_fire_in_the_order_given():
    events = [Event(v >= 1, {v: 0, y: y + 1}), Event(2 * v >= 2, {y: 2 * y}), Event(y >= 6, stop=True)]
    sol = SDE([v, y], [1, 0], column_matrix([1, 0]), events=events).solve([0, 0], (0, 50), steps=100, paths=30, **QUICK)
    assert np.all(sol.x[:, -1] == [0, 6]) and [times[1] for times in sol.times_of(events[0])] == sol.exit_time.tolist()


def test_jump_sets_off_an_event():
    jump, full = Jump(7, {x: x + 1}), Event(x > 2, {x: 0})
    sol = SDE([x, y], [0, 1], jumps=[jump], events=[full]).solve([0, 0], (0, 2), steps=1, paths=12, **QUICK)
    assert all(np.array_equal(jumps[2::3], own) for jumps, own in zip(sol.times_of(jump), sol.times_of(full)))


@pytest.mark.parametrize(
    ("noise", "events"), [(0, [Event(x >= 1, {x: -1}), Event(x <= -0.5, {x: 2})]), (1, [Event(x >= 1, {x: 2 - x})])]
)
def test_events_without_end_are_reported(noise, events):
    with pytest.raises(ValueError, match="fires without end"):
        SDE(x, 1, noise, events=events).expectation(x, 0, (0, 9), steps=9, paths=2, **QUICK)


def test_count_of_crossings_by_noise_is_warned_of_but_a_flag_is_not():
    flag = Event(x >= 1, {y: 1})
    model, options = SDE([x, y], [0, 0], column_matrix([1, 0]), events=[flag]), {"steps": 3, "paths": 20_000, **QUICK}
    assert_estimate(model.expectation(y, [0, 0], (0, 1), **options), math.erfc(math.sqrt(0.5)))
    with pytest.warns(RuntimeWarning, match="grows as the step shrinks"):
        model.expectation(flag.count, [0, 0], (0, 1), check=False, **options)


def test_condition_that_holds_at_the_start_is_warned_of():
    with pytest.warns(RuntimeWarning, match="holds at the start"):
        assert CLOCK.solve(2, (0, 1), steps=1, **QUICK).x[0, -1, 0] == 3


def test_continued_run_keeps_its_rest_and_gives_no_dose_twice():
    first = CLOCK.solve(0, (0, 1.25), steps=1, **QUICK)
    second = CLOCK.solve(first, (1.25, 1.5), steps=1, **QUICK)
    assert CLOCK.solve(second, (0, 0.75), steps=1, **QUICK).x[0, -1, 0] == pytest.approx(0.5)
    doses = SDE(x, 0, 0, events=[Event([0, 1, 2], {x: x + 1})])
    assert doses.solve(doses.solve(0, (0, 1), steps=1), (1, 2), steps=1).x[0, :, 0].tolist() == [2, 3]


def test_firings_are_kept_in_files_and_pickles(tmp_path):
    sol = NEURON.solve(0, (0, 2000), dt=0.1, paths=3, save="end", **QUICK)
    sol.save(tmp_path / "spikes.npz")
    assert min(map(len, sol.times_of(SPIKE))) > 600
    for copy in (Solution.load(tmp_path / "spikes.npz"), pickle.loads(pickle.dumps(sol))):
        assert all(map(np.array_equal, copy.times_of(SPIKE), sol.times_of(SPIKE)))
    NEURON.solve(0, (0, 0.01), steps=1, **QUICK).save(tmp_path / "none.npz")
    assert Solution.load(tmp_path / "none.npz").times_of(SPIKE)[0].size == 0


def test_stored_firings_still_open():
    sol = Solution.load(Path(__file__).parent.parent / "storage" / "version_3_firings.npz")
    assert sol.times_of(sol.model.events()[0])[0] == pytest.approx([1, 2.75])


def test_stranger_has_no_times():
    with pytest.raises(ValueError, match="not in the model"):
        CLOCK.solve(0, (0, 1), steps=1).times_of(SPIKE)


def test_plot_draws_a_reset_upright():
    (curve,) = CLOCK.solve(0, (0, 1.5), steps=1, **QUICK).plot()
    assert np.ravel(curve.x) == pytest.approx([0, 1, 1, 1.5]) and np.ravel(curve.y) == pytest.approx([0, 1, 0, 0])
