"""A file and pickles that hold jumps, laws, tables, sweeps and numerical parts. Never write the files again."""

from pathlib import Path

import numpy as np
import pytest
from sage.all import dumps, load, loads
from scipy import integrate, stats
from support import assert_estimate, run_python, variables

from sage_sde import SDE, Solution, exit_time

FOLDER = Path(__file__).with_name("pickles_3")
x, a = variables("x a")
RUN = {"seed": 1, "threads": 1}


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    def read(name):
        value = load(str(FOLDER / f"{name}.sobj"))
        return loads(dumps(value)) if request.param == "stored again" else value

    return read


@pytest.mark.parametrize("is_pickle", [False, True])
def test_reactions_with_random_events(is_pickle):
    sol = (
        load(str(FOLDER / "reactions.sobj"))
        if is_pickle
        else Solution.load(FOLDER.with_name("version_3_reactions.npz"))
    )
    assert "x -> binomial(x, 1/2)" in repr(sol.model) and "hold for exponential(4)" in repr(sol.model)
    np.testing.assert_array_equal(sol["[x]"], sol[x] / 2)
    np.testing.assert_array_equal(np.ravel(sol.times_of(sol.model.events()[0])), sol.params["draw1"])
    again = sol.model.solve(sol.x0, sol.interval, save=sol.t, params=sol.params, **RUN)
    np.testing.assert_array_equal(again.x, sol.x)
    for jump in sol.model.jumps():
        np.testing.assert_allclose(*(np.concatenate(each.times_of(jump)) for each in (sol, again)))
    np.testing.assert_array_equal(sol.model.solve(sol, (2, 3), **RUN).x[:, 0], sol.x[:, -1])


def test_parts_of_models(stored):
    shots = SDE(x, -x, jumps=[stored("jump")])
    assert float(shots.moment(x, 0).subs(t=1)) == pytest.approx((1 - np.exp(-1)) / 2)
    assert repr(stored("event")) == "when x >= 1: x -> 0, hold for uniform(0, 1)"
    assert_estimate(shots.expectation(x, stored("law"), (0, 1e-9), steps=1, paths=999, params={a: 3}, **RUN), 5)
    assert str(stored("law_function")) == "sage_sde_law_gamma"
    assert stored("interpolant")(2) == 2.5 and stored("tabulated").subs(x=2) == 0.5
    assert stored("sbml").solve(4, (0, 1), **RUN)["[A]"][0, 0] == 2
    assert_estimate(stored("region").expectation(exit_time, [0, 0], (0, 8), dt=0.01, paths=500, **RUN), 0.5)


def test_results(stored):
    assert stored("swept_estimate").mean.tolist() == [2, 6]
    assert stored("swept_statistics")[x].tolist() == [[0, 1, 2], [0, 3, 6]]
    assert str(stored("stability_region")) == "p**2 + 2*p + q + 1 < 1"
    sol = stored("solution_to_tol")
    assert sol.converged and sol.error < sol.tol == 1e-3 and sol.W.shape == (2, 1, 1)
    sol = SDE(x, -x, jumps=[stored("jump")]).solve(1, (0, 1), steps=50, paths=3, **RUN)
    np.testing.assert_allclose(stored("jump_solution").evaluate(sol), sol.x, rtol=1e-3)


@pytest.mark.parametrize("stored", ["stored again"], indirect=True)
def test_formulas_with_numerical_parts(stored):
    normal = stats.norm(0, np.sqrt((1 - np.exp(-4)) / 4))
    assert float(stored("normal_mean").subs(t=1)) == pytest.approx(normal.expect(lambda z: np.tanh(z) ** 2))
    scale = (1 - np.exp(-1)) / 4
    call = stats.ncx2(4, np.exp(-1) / scale, scale=scale).expect(lambda z: z - 1, lb=1)
    assert float(stored("fourier_tail").subs(t=1)) == pytest.approx(call, rel=1e-5)
    ends = integrate.solve_ivp(lambda s, u: [1 - u[0] - (2 - s) * u[0] ** 2 / 2, u[0]], (0, 1), [1, 0], rtol=1e-9)
    assert float(stored("riccati_mean").subs(t=1)) == pytest.approx(np.exp(-ends.y[:, -1].sum()), rel=1e-5)


def test_a_fit_and_derivatives(stored):
    fit = stored("fit")  # Brownian motion with the increments 1, -2, 2 and -1
    assert fit.params["a"] == pytest.approx(np.sqrt(2.5), rel=1e-4) and fit.model.parameters() == (a,)
    assert fit.interval("a")[0] < fit.params["a"] < fit.interval("a")[1]
    assert stored("derivatives").derivatives[x].mean == pytest.approx(np.exp(-2), rel=1e-4)


def test_laws_and_spectra_of_an_ornstein_uhlenbeck_process(stored):
    assert stored("density").mean(x, 1) == pytest.approx(np.exp(-2), abs=0.01)
    assert float(stored("linear_noise").spectrum(0)[0, 0]) == pytest.approx(1 / (8 * np.pi))
    assert stored("autocorrelation").value[0] == pytest.approx(0.25, abs=0.04)
    assert stored("spectrum").value[3] == pytest.approx(
        1 / (2 * np.pi * (4 + stored("spectrum").omega[3] ** 2)), rel=0.4
    )


def test_a_fresh_process():
    """The bare law comes first, before anything has loaded the package."""
    script = (
        "import sys; from sage.all import load, x; law, *others = map(load, sys.argv[1:]); list(map(repr, others)); "
        "from sage_sde import SDE; sol = SDE(x, 0, 0).solve(law, (0, 1), steps=1, paths=999, params={'a': 3}, seed=1); "
        "print(round(sol.x0.mean()))"
    )
    assert run_python(script, FOLDER / "law.sobj", *sorted(FOLDER.iterdir())) == "5"
