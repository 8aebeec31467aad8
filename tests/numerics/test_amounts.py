"""Reactions that lack their reactants, and amounts that are no numbers of molecules."""

import numpy as np
import pytest
from support import assert_estimate, variables

from sage_sde import SDE, Event, laws

x, y, a = variables("x y a")
RUN = {"seed": 1, "threads": 1}


def test_a_hybrid_conserves_its_total():
    model = SDE.from_reactions([x, y], [([-1, 1], x), ([1, -1], y)], exact=[0])
    sol = model.solve([3, 0], (0, 3), dt=0.01, paths=500, check=False, **RUN)
    np.testing.assert_allclose(sol[x + y], 3, atol=1e-9)


@pytest.mark.parametrize("exact", [True, [0]])
@pytest.mark.parametrize("change", [-2, -a])
def test_a_reaction_without_its_reactants_does_not_happen(exact, change):
    model = SDE.from_reactions([x, y], [({x: change}, 50), ({y: 1}, 100)], exact=exact)
    options = {"params": {a: 2} if change != -2 else None, "check": False, **RUN}
    mean = model.expectation([x, model.jumps()[0].count], [5, 0], (0, 1), steps=4, paths=50, **options)
    assert mean.mean.tolist() == [1, 2]


@pytest.mark.parametrize("start", [1e-21, 1e-6, 0.5])
def test_less_than_one_molecule(start):
    with pytest.warns(UserWarning, match="less than the 1 by which one reaction"):
        SDE.from_reactions(x, [(-1, x)]).expectation(x, start, (0, 1), dt=0.01, paths=100, **RUN)


def test_the_advice_on_units_works():
    model = SDE.from_reactions(x, [(-1 / 1e12, 1e12 * x)])
    assert_estimate(model.expectation(x, 1e-6, (0, 1), dt=0.01, paths=100, **RUN), 1e-6 / np.e)


@pytest.mark.parametrize(
    ("start", "update", "words"),
    [(2.5, x, "x0 sets x to 2.5"), (laws.uniform(1, 9), x, "x0 sets"), (4, x / 2, "can set x to 2.5")],
)
def test_a_fraction_of_a_molecule(start, update, words):
    with pytest.warns(UserWarning, match=words):
        SDE.from_reactions(x, [(-1, x)], exact=True, events=Event(0.5, {x: update})).solve(start, (0, 1), **RUN)


def test_molecules_that_are_shared_out_stay_whole():
    model = SDE.from_reactions(x, [(-1, x)], exact=True, events=Event(0.5, {x: laws.binomial(x, 0.5)}))
    assert_estimate(model.expectation(x, laws.poisson(10), (0, 1), paths=2000, **RUN), 5 / np.e)


def test_a_short_interval_late_in_time():
    model = SDE.from_reactions(x, [(1, 2**15)], exact=True)
    assert_estimate(model.expectation(x, 0, (1e9, 1e9 + 2**-13), paths=2000, **RUN), 4)
    assert model.solve(0, (1e9, 1e9 + 1e-4), **RUN).t[-1] == 1e9 + 1e-4


def test_events_and_bursts_hide_no_reaction_from_the_record():
    model = SDE.from_reactions([x, y], [({x: 1}, 9), ({y: laws.poisson(2)}, 3)], exact=True, events=Event([0.3, 0.6]))
    sol = model.solve([0, 0], (0, 1), paths=9, **RUN)
    assert list(map(len, sol.times_of(model.jumps()[0]))) == sol[x][:, -1].tolist()
    np.testing.assert_allclose(sol.times_of(model.events()[0]), [[0.3, 0.6]] * 9)


def test_the_states_around_firings():
    model = SDE.from_reactions([x, y], [([-2, 1], x * (x - 1)), ([1, laws.poisson(2)], 3)], exact=True)
    sol = model.solve([laws.poisson(5), 0], (0, 2), paths=5, **RUN)
    for path, states in enumerate(sol.x):
        times = np.concatenate([sol.times_of(jump)[path] for jump in model.jumps()])
        before, after = np.hstack([sol._states_around(jump)[path] for jump in model.jumps()])[:, times.argsort()]
        np.testing.assert_array_equal([states[0], *after], [*before, states[-1]])
