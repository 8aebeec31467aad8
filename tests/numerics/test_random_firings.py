"""Laws in the times and holds of events, and laws in a run that goes on from another."""

import math

import numpy as np
import pytest
from support import BACKENDS, assert_estimate, variables

from sage_sde import SDE, Event, Jump, Solution, exit_time, laws

x, y, a, b, c = variables("x y a b c")
RUN = {"seed": 1, "threads": 1}


@pytest.mark.parametrize(
    ("time", "params", "truth"),
    [
        (laws.exponential(1), None, 1 - math.exp(-1)),
        (laws.exponential(a), {a: 2}, 1 - math.exp(-2)),
        ([laws.uniform(0, a), 0.5 + laws.uniform(0, 1), 0.2], {a: 4}, 1.75),
        (laws.exponential(laws.gamma(2, 1)), None, 0.75),
    ],
)
def test_random_times(time, params, truth):
    event = Event(time, {x: x + 1})
    mean = SDE(x, 0, 0, events=[event], params=params).expectation([x, event.count], 0, (0, 1), paths=4000, **RUN)
    assert_estimate(mean, truth)


def test_one_random_time_for_two_events(tmp_path):
    onset = laws.uniform(0, 1)
    model = SDE(x, 1, 0, events=[Event(onset, {x: 0}), Event(onset + 0.25, stop=True)])
    assert_estimate(model.expectation([x, exit_time], 0, (0, 2), steps=3, paths=500, **RUN), [0.25, 0.75], 1e-12)
    model.solve(0, (0, 2), steps=3, paths=3, **RUN).save(tmp_path / "sol.npz")
    sol = Solution.load(tmp_path / "sol.npz")
    np.testing.assert_allclose(sol.exit_time, sol.params["draw1"] + 0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"jumps": Jump(laws.gamma(1, 1), {})},
        {"events": Event(x > laws.gamma(1, 1))},
        {"events": Event(laws.poisson(a))},
    ],
)
def test_a_law_that_cannot_stand_there_is_named(options):
    with pytest.raises(ValueError, match="params="):
        SDE(x, 1, 0, **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_random_hold_is_drawn_at_each_firing_and_outlasts_its_run(backend, tmp_path):
    rest = laws.exponential(a)
    spike = Event(x >= 1, {x: 0, y: rest}, hold=rest)
    model = SDE([x, y], [1, 0], 0, events=[spike], params={a: 2})
    sol = model.solve([0, 0], (0, 4), steps=4, paths=300, backend=backend, **RUN)
    first = np.array([times[1] - times[0] - 1 for times in sol.times_of(spike) if len(times) > 1])
    assert abs(first.mean() - (0.5 - 2 / math.expm1(4))) < 4 * 0.5 / math.sqrt(300)
    sol.save(tmp_path / "sol.npz")
    later = model.solve(Solution.load(tmp_path / "sol.npz"), (4, 12), steps=8, backend=backend, **RUN)
    gaps = [after[0] - before[-1] for before, after in zip(sol.times_of(spike), later.times_of(spike))]
    np.testing.assert_allclose(gaps, 1 + sol[y][:, -1], atol=1e-7)


def test_a_stopped_path_fires_no_more_in_the_next_run():
    tick = Event([0.5, 1.5])
    model = SDE(x, 1, 0, events=[tick, Event(0.75, stop=True)])
    assert not len(model.solve(model.solve(0, (0, 1), steps=2), (1, 2), steps=2).times_of(tick)[0])


def test_a_random_hold_among_exact_reactions():
    pause = Event(x >= 1, {x: 0}, hold=laws.exponential(1))
    model = SDE.from_reactions([x, y], [([1, 1], 1)], exact=True, events=[pause])
    mean = model.expectation(y, [0, 0], (0, 20), paths=4000, **RUN)
    assert_estimate(mean, 10.25)
    assert mean.variance == pytest.approx(5, rel=0.15)


@pytest.mark.parametrize("paths", [1, 20])
def test_a_variable_stays_one_draw_from_run_to_run(paths, tmp_path):
    model, rate, start = SDE(x, b + c, 0, params={c: 0}), laws.normal(a, 1), laws.gamma(2, 1)

    def after(sol, **params):
        return model.solve(sol, (0, 1), steps=1, params=params, **RUN)

    first = model.solve(start, (0, 1), steps=1, paths=paths, params={b: 2 * rate, a: 1}, **RUN)
    first.save(tmp_path / "sol.npz")
    old = first.params["b"]
    np.testing.assert_allclose(after(first, b=2 * rate, a=5).params["b"], old + 8)
    np.testing.assert_allclose(after(Solution.load(tmp_path / "sol.npz"), b=6 * rate, a=1).params["b"], 3 * old)
    np.testing.assert_allclose(after(after(first, b=0), b=rate, a=1).params["b"], old / 2)
    mixed = after(first, b=start + (fresh := laws.uniform(0, 1)), c=fresh)
    np.testing.assert_allclose(mixed.params["b"] - mixed.params["c"], first.x0[:, 0])
    np.testing.assert_allclose(after(mixed, c=2 * fresh).params["c"], 2 * mixed.params["c"])
