"""A step that is grossly too long gets a warning whose advice gives the right answer. Other runs get none."""

import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import Infinity, cases, column_matrix, cos, heaviside, max_symbolic, sgn, sqrt
from support import planned, variables

from sage_sde import SDE, BrownianPath, Tableau, methods, models, time_integral
from sage_sde.interface.checks import step_check
from sage_sde.simulation.checking.course import Course, Stretch
from sage_sde.simulation.checking.stability import amplification
from sage_sde.simulation.ensembles.driver import ready
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.stepping.walker import Walker

x, y, z, t, a, b, c = variables("x y z t a b c")
ou = SDE(x, a * (c - x), b, params={a: 1, b: 1, c: 0})
gbm = SDE(x, a * x, b * x)
spring = SDE([x, y], [y, -x], column_matrix([0, b]))
forced = SDE(x, cos(a * t), b, params={b: 0.001})
creep = SDE([x, y], [-y * x, a], column_matrix([1, 0]), domain={x: (-5, 5)}, boundary="reflect")
exchange = SDE.from_reactions([x, y], [((-1, 1), 15 * x), ((1, -1), 15 * y)])
robertson = SDE.from_reactions(
    [x, y, z], [((-1, 1, 0), 0.04 * x), ((0, -1, 1), 0.3 * y**2), ((1, -1, 0), 1e-4 * y * z)]
)
van_der_pol = SDE([x, y], [y, a * ((1 - x**2) * y - x)], column_matrix([0, 0.1]))


def advised_steps(message):
    return int(re.search(r"too long: .* Take \D*(\d+)", str(message))[1])


def advice(call, match="too long"):
    """Return the steps that a call is told to take. It must give that one warning, and at this file."""
    with pytest.warns(RuntimeWarning, match=match) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]
    return advised_steps(caught[0].message)


def mean_of(model, expr, x0, end, paths, method=None, **params):
    options = {"paths": paths, "method": method, "params": params, "seed": 1, "threads": 1}
    return lambda steps: model.expectation(expr, x0, (0, end), steps=steps, **options)


WRONG_MEANS = {
    "stiff": (mean_of(ou, x**2, 1, 1, 4000, a=50), 10, 0.01),
    "reactions": (mean_of(exchange, (x - 100) ** 2, [100, 100], 10, 2000), 100, 50),
    "hidden by a clamp": (mean_of(robertson, z, [1e8, 0, 0], 40, 32), 10**4, 2.8416e7),
    "at a false equilibrium, late": (mean_of(robertson, z, [1e8, 0, 0], 40, 32), 50000, 2.8416e7),
    "van der Pol": (mean_of(van_der_pol, x, [2, 0], 6.3, 100, a=1000), 9000, -1.676),
    "stable, wrong variance": (mean_of(ou, x**2, 0, 10, 10**4, "Euler"), 10, 0.5),
    "growth": (mean_of(gbm, x, 1, 5, 1000, "Euler", a=2, b=0.1), 20, math.exp(10)),
    "decay": (mean_of(gbm, x, 1, 1, 1000, "Euler", a=-5, b=0.1), 10, math.exp(-5)),
    "oscillation": (mean_of(spring, x, [1, 0], 60, 1000, "SRA1", b=0.01), 200, math.cos(60)),
    "forcing in time with the step": (mean_of(forced, x + 0.2, 0, 1, 100, "Euler", a=40 * math.pi), 10, 0.2),
    "integral": (mean_of(forced, time_integral(cos(60 * t)), 0, 1, 100, a=0), 10, math.sin(60) / 60),
    "late, between walls": (mean_of(creep, x**2, [0, 1], 10, 4000, a=25), 1000, 1 / 502),
    "root": (
        mean_of(SDE(x, (0.04 - x) / 2, sqrt(x), domain={x: (0, Infinity)}), x, 0.04, 10, 10**5, "Euler"),
        5,
        0.04,
    ),
}


@pytest.mark.parametrize("name", WRONG_MEANS)
def test_the_advised_step_gives_the_right_mean_and_no_warning(name):
    mean, steps, truth = WRONG_MEANS[name]
    estimate = mean(advice(lambda: mean(steps)))
    assert abs(estimate.mean - truth) <= 0.1 * abs(truth) + 3 * estimate.stderr


def test_the_error_of_a_run_that_blows_up_names_a_step():
    mean = mean_of(SDE(x, x - x**3, 0.1), x, 10, 5, 100)
    with pytest.raises(ValueError, match="blew up") as error:
        mean(100)
    assert mean(advised_steps(error.value)).mean == pytest.approx(1, abs=0.05)


def test_a_failure_and_the_advice_make_one_warning():
    run = ready(planned(ou, 1, make_grid((0, 1), 10, None), params={a: 50})[0], "auto")

    def fail():
        with step_check.checked_step(ou._model, run, True) as failures:
            failures.append("it went wrong")

    advice(fail, "^it went wrong. In this run, the step 0.1 is too long")


def test_an_equation_that_blows_up_itself_is_not_blamed_on_the_step():
    with pytest.raises(ValueError, match="blew up") as error:
        mean_of(SDE(x, x**2, 0.01), x, 1, 2, 32)(200)
    assert "too long" not in str(error.value)


@pytest.mark.parametrize("method", ["Euler", "Milstein", "SRK1W1", "RI5"])
def test_noise_alone_can_make_a_step_unstable(method):
    """The drift by itself is stable at this step, and the true mean square decays."""
    advice(lambda: gbm.solve(1, (0, 20), steps=40, paths=10, params={a: -3, b: 2.2}, method=method), "unstable")


def test_every_method_is_checked():
    stages = {"c0": [0, 1], "c1": [0, 1], "A0": [[0, 0], [1, 0]], "B0": [[0, 0], [2, 0]]}
    heun = Tableau("Heun", "SRA", a=[0.5, 0.5], b1=[0, 1], b2=[1, -1], **stages)
    for method in [heun, *(methods[name] for name in ("KlPl", "SRK2Wm", "DRI1", "SOSRA"))]:
        options = {"method": method, "params": {a: 200}, "paths": 1000, "save": "end", "seed": 1}
        steps = advice(lambda options=options: ou.solve(0, (0, 1), steps=10, **options), f"{method.name} is unstable")
        assert ou.solve(0, (0, 1), steps=steps, **options).x.std() == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("options", [{"backend": "numpy"}, {"antithetic": True}, {"save": [0.25, 1]}])
def test_statistics_are_checked(options):
    advice(lambda: ou.statistics(x, 0, (0, 1), steps=4, paths=100, params={a: 12}, **options), "unstable")


def test_given_noise_is_told_to_be_finer():
    def solve(steps):
        noise = BrownianPath.sample(1, (0, 1), steps, paths=1000, seed=1)
        return ou.solve(0, (0, 1), noise=noise, params={a: 50}, save="end")

    assert solve(advice(lambda: solve(10), "Take noise with")).x.std() == pytest.approx(0.1, rel=0.15)


def test_a_few_stiff_starts_are_found():
    starts = np.array([[0, 1]] * 195 + [[0, 250]] * 5)
    advice(lambda: creep.solve(starts, (0, 1), steps=100, params={a: 0}), "unstable")


def test_one_long_path_is_checked_to_its_end():
    advice(lambda: creep.solve([0, 1], (0, 10**4), steps=10**6, params={a: 0.025}, save="end"))


def test_slow_false_growth_over_a_long_run_is_found():
    """Euler's method multiplies the energy by exp(h T) = 20, though each step is right to 1e-5."""
    advice(lambda: spring.solve([1, 0], (0, 1000), dt=0.003, params={b: 0.1}, method="Euler", save="end"), "unstable")


def test_the_check_changes_no_bit_and_has_one_verdict_everywhere():
    options = {"steps": 10, "paths": 1000, "method": "Euler", "seed": 1}
    plain, messages = ou.solve(0, (0, 15), check=False, **options), set()
    with ThreadPoolExecutor(2) as pool:
        for where in ({"threads": 1}, {"threads": 3}, {"executor": pool}):
            step_check._findings.clear()
            with pytest.warns(RuntimeWarning, match="halving it moves x by") as caught:
                assert np.array_equal(ou.solve(0, (0, 15), **options, **where).x, plain.x)
            messages.add(str(caught[0].message))
    assert len(messages) == 1


@settings(max_examples=8)
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([0, 1000]))
def test_the_verdict_does_not_depend_on_units(length, time, offset):
    """Euler's stationary variance is 1/(1 - h/2) times the true one."""
    unit, period = 10.0**length, 10.0**time
    params = {a: 1 / period, b: unit / math.sqrt(period), c: offset * unit}

    def run(h):
        interval = (0, 12 * period)
        ou.expectation((x - c) ** 2, offset * unit, interval, dt=h * period, paths=100, params=params, method="Euler")

    run(0.1)
    advice(lambda: run(1.2))


friction = SDE(x, -sgn(x), b)
circle = SDE([x, y], [-y, x], column_matrix([-y, x]), calculus="stratonovich")
SOUND = {
    "growth": lambda: gbm.solve(1, (0, 20), dt=0.01, paths=10, params={a: 2, b: 1}),
    "growth in four steps": lambda: gbm.solve(1, (0, 1), dt=0.3, paths=10**4, params={a: 2, b: 1}),
    "heavy tails": lambda: mean_of(gbm, x**2, 1, 5, 10**4, a=0, b=2)(500),
    "decay to nothing": lambda: mean_of(gbm, x, 1, 50, 10**4, "Euler", a=-1, b=0.1)(500),
    "chaos": lambda: mean_of(models.lorenz(epsilon=0), x, [1, 1, 1], 40, 1000)(4000),
    "a long run": lambda: ou.solve(0, (0, 10**5), dt=0.1, method="Euler", save="end"),
    "a mean of zero": lambda: mean_of(ou, x, 0, 5, 10**5)(50),
    "a passage through zero": lambda: mean_of(forced, x, 0, math.pi, 100, "Euler", a=1, b=0)(100),
    "a rare event": lambda: mean_of(ou, heaviside(x - 2.5), 0, 3, 10**5)(60),
    "a call in one step": lambda: mean_of(gbm, max_symbolic(x - 100, 0), 100, 1, 10**5, a=0.05, b=0.2)(1),
    "a conserved radius": lambda: mean_of(circle, x**2 + y**2 - 1, [1, 0], 10, 5000)(500),
    "a conserved total": lambda: mean_of(exchange, x + y - 200, [100, 100], 1, 10**4)(200),
    "friction": lambda: mean_of(friction, x**2, 1, 10, 1000, b=1)(1000),
    "chatter": lambda: mean_of(friction, abs(x), 1, 3, 100, b=0.001)(301),
    "a pulse too brief to save": lambda: SDE(x, cases([(t < 1e-19, 0), (t < 2e-19, 1e19), (True, 0)]), 0).solve(
        0, (0, 1), steps=4
    ),
    "saved times that set the step": lambda: ou.solve(1, (0, 10), steps=1, save=np.linspace(0.01, 10, 777)),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_run_gets_no_warning(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SOUND[name]()
    assert not caught


@given(st.floats(-5, 1), st.floats(-3, 3), st.floats(0, 2))
def test_the_growth_in_mean_square_is_the_textbooks(real, imaginary, noise):
    def growth(name):
        walker = Walker(gbm._prepared.system(methods[name]), methods[name], gbm._prepared.sampler(methods[name]))
        return amplification(walker, np.array([complex(real, imaginary)]), np.array([noise]))[0]

    euler = abs(1 + complex(real, imaginary)) ** 2 + noise**2
    assert growth("Euler") == pytest.approx(euler, abs=1e-12)
    assert growth("Milstein") == pytest.approx(euler + noise**4 / 2, abs=1e-12)


@given(st.lists(st.integers(1, 99), unique=True, max_size=4), st.data())
def test_pilots_step_onto_the_breaks_and_the_saved_times(hundredths, data):
    breaks = tuple(sorted(n / 100 for n in hundredths))
    grid = replace(make_grid((0, 1), None, 0.15, [0.333, 1]), breaks=breaks, blurs=(0.0,) * len(breaks))
    first = data.draw(st.integers(0, grid.steps - 1))
    steps, parts = data.draw(st.integers(1, grid.steps - first)), data.draw(st.sampled_from([1, 2, 11]))
    times = Course(grid).grid_of(Stretch(first, steps), (), parts)[0].times()
    assert times[[0, -1]] == pytest.approx(grid.times()[[first, first + steps]])
    assert 0 < np.diff(times).min() <= np.diff(times).max() <= 0.15 / parts * (1 + 1e-9)
    assert all(abs(times - time).min() < 1e-12 for time in (*breaks, 0.333) if times[0] < time < times[-1])


def test_a_transient_that_rings_is_found_though_finer_steps_agree():
    with pytest.warns(RuntimeWarning, match="flips about its resting point.*tol="):
        SDE(x, -1e6 * (x - 1), 1).expectation(x, 1.1, (0, 1), steps=10, paths=100, method="Trapezoid", seed=1)


def test_an_implicit_mean_is_not_judged_by_its_spread():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fast = SDE(x, -1000 * x, 2000**0.5)
        estimate = fast.expectation(time_integral(x**2), 0, (0, 1), steps=100, paths=20000, method="Trapezoid", seed=1)
    assert estimate.mean == pytest.approx(0.9995, abs=0.02)


def test_equal_implicit_steps_that_scramble_a_jump_are_found():
    relaxing = SDE([x, y], [y, 1e5 * ((1 - x**2) * y - x)], column_matrix([0, 0.1]))
    with pytest.warns(RuntimeWarning, match="misses a sudden move.*adaptive=True"):
        relaxing.expectation(x, [2, 0], (0, 6.3), steps=10000, paths=100, method="ISRA", seed=1)
