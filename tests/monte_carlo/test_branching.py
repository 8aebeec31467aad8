"""The step beside a wall where a population dies out: its law, the runs that take it, and what it spares ``tol``."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sage.all import SR, oo, sin, sqrt
from scipy import integrate, special, stats

from sage_sde import SDE, Event, Jump, exit_time, laws, models
from sage_sde.archive import read_archive, write_archive
from sage_sde.simulation.stepping.parts.branching import size_after

x, y, t, s = SR.var("x y t s")
WALL = {"domain": {x: (0, oo)}, "boundary": "absorb"}
RUN = {"steps": 8, "paths": 40_000, "seed": 1, "threads": 1, "check": False}

#: Four standard errors of a chance on so many paths. Ordinary steps are off by 0.1.
SLACK = 0.01


@given(st.floats(-9, 2))
def test_a_step_has_the_chance_of_death_and_the_moments_of_the_exact_law(exponent):
    size = 10**exponent
    threshold = special.ndtri(math.exp(-size)) if size > 1 else -special.ndtri(-math.expm1(-size))
    z = threshold + np.r_[-1e-6, 1e-6, np.linspace(0, 9 + abs(threshold), 4001)]
    after = size_after(np.full(len(z), size), z)
    assert after[0] == 0 < after[1] and np.all(np.diff(after[2:]) > 0)
    moments = [integrate.simpson(after[2:] ** n * stats.norm.pdf(z[2:]), x=z[2:]) for n in (1, 2, 3)]
    assert moments[:2] == pytest.approx([size, size**2 + 2 * size], rel=1e-4)
    assert moments[2] == pytest.approx(size**3 + 6 * size**2 + 6 * size, rel=0.004)


def test_random_paths_on_a_coarse_grid_die_out_as_often_as_they_should():
    colony = SDE(x, 0, sqrt(x), **WALL)
    assert colony.expectation(exit_time < 2, 0.5, (0, 1), **RUN).mean == pytest.approx(1 / math.e, abs=SLACK)
    exits = colony.solve(0.5, (0, 1), save="end", **RUN).exit_time
    for time in (0.3, 0.55, 1):
        assert np.mean(exits <= time) == pytest.approx(math.exp(-1 / time), abs=SLACK)


def test_paths_that_stay_away_from_the_wall_are_those_of_the_named_method():
    colony, options = SDE(x, 0, sqrt(x), **WALL), RUN | {"paths": 200, "steps": 16}
    default = colony.solve(1, (0, 1), **options)
    named = colony.solve(1, (0, 1), method=default.method, **options)
    is_far = named.x.min(axis=(1, 2)) > 0.2
    assert 50 < is_far.sum() < 150
    assert default.x[is_far] == pytest.approx(named.x[is_far], rel=1e-12) and np.any(default.x != named.x)


def test_a_total_is_conserved_when_either_part_can_die_out():
    rivals = SDE.from_reactions([x, y], [([-1, 1], x * y / 2), ([1, -1], x * y / 2)], boundary="absorb")
    assert rivals.expectation(abs(x + y - 10), [3, 7], (0, 1), **RUN | {"steps": 4}).mean < 1e-12


def beside(**firings):
    return SDE([x, y], [0, 0], [[sqrt(x)], [0]], **firings, **WALL)


@pytest.mark.parametrize(
    ("model", "x0", "params", "chance"),
    [
        (
            SDE(x, 0, sqrt(s * x), **WALL),
            laws.uniform(0, 1),
            {s: laws.choice([1, 2])},
            (3 - 2 / math.e - math.e**-2) / 4,
        ),
        (beside(jumps=[Jump(10 * x, {y: y + 1})]), [0.5, 0], {}, 1 / math.e),
        (beside(events=[Event(x >= 2, {y: 1})]), [0.5, 0], {}, 1 / math.e),
    ],
    ids=["random inputs", "jumps", "event"],
)
def test_so_do_paths_with_random_inputs_and_firings(model, x0, params, chance):
    found = model.expectation(exit_time < 2, x0, (0, 1), params=params, **RUN)
    assert found.mean == pytest.approx(chance, abs=SLACK)


def test_the_rate_of_growth_may_follow_the_seasons():
    clock = integrate.quad(lambda u: math.exp(2 / 3 * (math.cos(3 * u) - 1)), 0, 3)[0]
    found = SDE(x, 2 * x * sin(3 * t), sqrt(2 * x), **WALL).expectation(exit_time < 4, 1, (0, 3), **RUN | {"steps": 16})
    assert found.mean == pytest.approx(math.exp(-1 / clock), abs=0.03)  # rates from the start of each step give 0.1


def test_the_shifted_runs_of_a_derivative_take_the_same_step():
    found = SDE(x, 0, sqrt(x), **WALL).expectation(exit_time < 2, 0.1, (0, 1), derivatives=[x], **RUN).derivatives[x]
    assert found.mean == pytest.approx(-2 * math.exp(-0.2), abs=0.15)


def test_a_checkpoint_of_ordinary_steps_is_used_with_a_warning(tmp_path):
    def run():
        return SDE(x, 0, sqrt(x), **WALL).expectation(exit_time < 2, 0.5, (0, 1), checkpoint=path, **RUN).mean

    path = tmp_path / "colony.npz"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = run()
        assert run() == first
    version, header, arrays = read_archive(path, "checkpoint", 2)
    del header["exact deaths"]
    write_archive(path, "checkpoint", version, header, arrays)
    with pytest.warns(RuntimeWarning, match="earlier version"):
        assert run() == first


def test_levels_share_their_deaths_so_that_few_are_needed():
    model = models.predator_prey()
    found = model.expectation(list(model.state()), (50, 30), (0, 5), tol=0.3, seed=1, threads=1)
    assert found.mean == pytest.approx([51.153, 29.225], abs=0.9)  # from the backward equation
    assert found.converged and found.levels[-1].steps <= 128 and found.cost < 5e6
