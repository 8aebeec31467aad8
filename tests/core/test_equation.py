"""Building equations: the forms of the diffusion, printing, and bad input."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sage.all import column_matrix, diagonal_matrix, latex, log, matrix, oo, sqrt, vector
from support import BACKENDS, compiled_values, run_python, variables

from sage_sde import SDE, BrownianPath, models

x, y, z, t, s, a, rho = variables("x y z t s a rho")
gbm = models.logarithmic_walk()


def G_at(model, point, **params):
    return model.lambdify(params)[1](0, np.array(point, dtype=float))


def roots_of(covariance):
    """Return the root of a 2 x 2 matrix as each back end computes it."""
    entries = SDE([x, y], [0, 0], covariance=[[x, z], [z, y]])._model.diffusion.guarded.values()
    point = covariance[0, 0], covariance[1, 1], covariance[0, 1]
    return [compiled_values(list(entries), [x, y, z], point, backend).reshape(2, 2) for backend in BACKENDS]


def test_the_papers_matrix_root():
    model = models.predator_prey()
    np.testing.assert_allclose(G_at(model, [50, 30]), [[11.830127, -3.169873], [-3.169873, 11.830127]], atol=1e-6)
    assert G_at(model, [0, 0]).tolist() == [[0, 0], [0, 0]]
    np.testing.assert_allclose(G_at(model, [-1, 10]), [[0, 0], [0, 5]])


@settings(max_examples=60)
@given(st.floats(0, 3.2), st.floats(1e-3, 1), st.integers(-60, 60))
def test_the_root_of_a_pair_has_the_roots_of_its_eigenvalues(angle, ratio, exponent):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    root = turn @ np.diag([1, ratio]) @ turn.T * 10.0**exponent
    for G in roots_of(root @ root):
        np.testing.assert_allclose(G, root, rtol=0, atol=2e-12 * 10.0**exponent)


@settings(max_examples=60)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, -1e-3))
def test_a_singular_pair_leaks_no_noise(u, v):
    for G in roots_of(np.outer([u, v], [u, v])):
        np.testing.assert_allclose(G @ [v, -u], 0, atol=1e-15 * (u * u + v * v))


@pytest.mark.parametrize("covariance", [[[1, 1.00001], [1.00001, 1]], [[-2, 1], [1, -2]], [[1, 0], [0, -1]]])
def test_a_pair_that_is_no_covariance_has_no_root(covariance):
    with np.errstate(all="ignore"):
        assert np.isnan(roots_of(np.array(covariance))).all()


@settings(max_examples=60)
@given(st.tuples(st.integers(1, 4), st.integers(1, 4)).flatmap(lambda s: arrays(int, s, elements=st.integers(-3, 3))))
def test_any_covariance_is_factored_even_if_singular(root):
    states, wanted = variables("x y z w")[: len(root)], root @ root.T / 10
    for covariance, params in ((wanted, {}), (matrix(wanted.tolist()) * a, {"a": 1})):
        model = SDE(states, [a] * len(states), covariance=covariance, params={a: 0})
        G = G_at(model, np.zeros(len(states)), **params)
        np.testing.assert_allclose(G @ G.T, wanted, atol=1e-12)


@pytest.mark.parametrize("value", [-1, 0.3, 1])
def test_correlation_may_reach_one(value):
    correlation = [[1, rho, rho / 2], [rho, 1, rho**2 / 2], [rho / 2, rho**2 / 2, 1]]
    G = G_at(SDE([x, y, z], [0, 0, 0], diagonal_matrix([1, 2, 3]), correlation=correlation), [0, 0, 0], rho=value)
    wanted = np.array(matrix(correlation).subs({rho: value}).list(), float).reshape(3, 3) * np.outer(
        [1, 2, 3], [1, 2, 3]
    )
    np.testing.assert_allclose(G @ G.T, wanted, atol=1e-14)


def test_an_estimated_correlation_matrix():
    states, wanted = (
        variables(" ".join(f"u{n}" for n in range(9))),
        np.corrcoef(np.random.default_rng(1).random((9, 6))),
    )
    assert (wanted != wanted.T).any()
    G = G_at(SDE(states, [0] * 9, np.eye(9), correlation=wanted), np.zeros(9))
    np.testing.assert_allclose(G @ G.T, wanted, atol=1e-12)


def test_a_zero_pivot_hides_no_indefinite_matrix():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        SDE([x, y, z], [0, 0, 0], covariance=[[1, 1, t], [1, 1, 0], [t, 0, 1]]).solve([0, 0, 0], (0, 1), steps=2)
    model = SDE([x, y, z], [0, 0, 0], covariance=[[1, a, t], [a, 1, 0], [t, 0, 1]], params={a: 1})
    with pytest.warns(RuntimeWarning, match="blew up"):
        model.solve([0, 0, 0], (0, 1), steps=2, method="Euler")


def test_a_covariance_that_turns_indefinite_is_reported():
    model = SDE([x, y], [1, 0], covariance=[[1, t], [t, 1]])
    with pytest.warns(RuntimeWarning, match=r"2 of 2 paths blew up.*t = 1\.5"):
        model.solve([0, 0], (0, 2), steps=8, paths=2, method="Euler")


def test_forms_of_arguments():
    for drift in ([y, -x], vector([y, -x]), column_matrix([y, -x]), vector([y, -x]).function(x, y)):
        assert list(SDE((x, y), drift, np.eye(2)).drift()) == [y, -x]
    assert SDE(x, 0, [x, 1]).diffusion().dimensions() == (1, 2)
    assert SDE(x, s * t, 1, time=s).parameters() == (t,)
    still = BrownianPath([[[0]]], (0, 1))
    assert SDE(t, -t, 1).solve(1, (0, 1), steps=1, method="Euler", noise=still, check=False).x[0, 1, 0] == 0


def test_printing():
    model = SDE([x, y], [-y, a], [[1, 0], [-x, x + 1]], calculus="stratonovich", domain={y: (0, oo)})
    assert repr(model) == "dx = -y dt + 1 o dW1\ndy = a dt - x o dW1 + (x + 1) o dW2\nwith y >= 0 (clamp)"
    assert r"dy &= a\,dt - x\,\circ dW_{1} + \left(x + 1\right)\,\circ dW_{2}" in latex(model)
    assert model._repr_latex_().startswith("$")


@pytest.mark.parametrize("name", models.__all__)
def test_models_are_immutable_and_survive_pickling(name):
    model = getattr(models, name)()
    arguments = {
        "x0": [1.0 - (name == "integrate_and_fire")] * len(model.state()),
        "interval": (0, 0.1),
        "steps": 5,
        "seed": 1,
        "backend": "numpy",
    }
    before = model.solve(**arguments).x
    model.drift()[0], model.diffusion()[0, 0] = 7, 7
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).solve(**arguments).x, before)
    with pytest.raises(AttributeError, match="immutable"):
        model.drift = 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SDE([x, y], [0, 0], [1, 0.5]), "diagonal_matrix.*column_matrix"),
        (lambda: SDE([x, y], [0], np.eye(2)), "drift has 1 entries"),
        (lambda: SDE([x, y], [0, 0], np.eye(3)), "3 rows"),
        (lambda: SDE([x, y], [0, 0], [[1, 0], [1]]), "differ in length"),
        (lambda: SDE([x, x], [0, 0], np.eye(2)), "twice"),
        (lambda: SDE(x + 1, 0, 1), "must be a variable"),
        (lambda: SDE(x, "x", 1), "is the text"),
        (lambda: SDE(x, lambda u: u, 1), "Python functions"),
        (lambda: SDE(x, x > 0, 1), "relation"),
        (lambda: SDE(x, 0), "exactly one of"),
        (lambda: SDE(x, 0, 1, covariance=1), "exactly one of"),
        (lambda: SDE(x, 0, 1, calculus="Levy"), "calculus must be one of"),
        (lambda: SDE(x, 0, 1, time=x), "also a state"),
        (lambda: SDE(x, a, 1, params={"b": 1}), "unknown parameter b"),
        (lambda: SDE(x, a, 1, params={a: 1j}), "complex"),
        (lambda: SDE([x, y], [0, 0], covariance=[[1, x], [y, 1]]), "symmetric"),
        (lambda: SDE([x, y], [0, 0], covariance=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: SDE([x, y], [0, 0], covariance=[[1e12, 2], [2, 1e-12]]), "semidefinite"),
        (lambda: SDE([x, y], [0, 0], np.eye(2), correlation=[[2, 0], [0, 1]]), "diagonal"),
        (lambda: SDE([x, y], [0, 0], np.eye(2), correlation=np.eye(3)), "2 x 2"),
        (lambda: SDE(x, 0, 1, domain={y: (0, 1)}), "not a state"),
        (lambda: SDE(x, 0, 1, domain={x: (1, 0)}), "empty"),
        (lambda: SDE(x, 0, 1, domain={x: (t, oo)}), "moving wall"),
        (lambda: SDE(x, 0, 1, boundary="absorb"), "needs a wall"),
        (lambda: SDE(x, 0, 1, domain={x: (0, 1)}, boundary="stick"), "must be one of"),
        (lambda: SDE.from_reactions([x, y], [([1], x)]), "reaction 0 has 1 entries"),
        (lambda: models.heston().lambdify({"rho": 1.5}), "correlation must be positive semidefinite"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (SDE(x, a, 1), {}, r"no value for the parameter a: pass params"),
        (gbm, {"params": {"sigmaa": 1}}, "did you mean sigma"),
        (gbm, {"params": {"mu": np.nan}}, "mu must be finite"),
        (gbm, {"params": {"mu": x}}, "real number"),
        (gbm, {"x0": [[1, 2]]}, "1 state"),
        (gbm, {"x0": np.inf}, "finite"),
        (gbm, {"x0": 1j}, "complex"),
        (gbm, {"x0": {y: 1}}, "not a state"),
        (gbm, {"x0": np.ones((3, 1)), "paths": 2}, "3 rows"),
        (gbm, {"dt": 0.1}, "exactly one of steps and dt"),
        (gbm, {"steps": 2.5}, "whole number"),
        (gbm, {"steps": 10**30}, "too short"),
        (gbm, {"paths": 0}, "at least 1"),
        (gbm, {"seed": -1}, "at least 0"),
        (gbm, {"interval": (1, 0)}, "forward"),
        (gbm, {"interval": 1}, "pair"),
        (gbm, {"save": [2]}, "outside the interval"),
        (gbm, {"save": [0.5, 0.2]}, "increasing"),
        (gbm, {"save": "last"}, "'all', 'end'"),
        (gbm, {"method": "RK4"}, "no method 'RK4'"),
        (gbm, {"method": "SRA1"}, "needs additive noise.*these fit: EulerMaruyama"),
        (gbm, {"backend": "cuda"}, "backend must be"),
        (gbm, {"threads": 0}, "threads"),
        (gbm, {"executor": 4}, "executor must be"),
        (gbm, {"noise": np.zeros((1, 4, 1))}, "must be a BrownianPath"),
        (gbm, {"noise": BrownianPath(np.ones((1, 4, 2)), (0, 1))}, "2 Wiener processes"),
        (gbm, {"noise": BrownianPath(np.ones((1, 5, 1)), (0, 1))}, "disagrees"),
        (gbm, {"noise": BrownianPath(np.ones((1, 4, 1)), (0, 2))}, "must agree"),
        (gbm, {"noise": BrownianPath(np.ones((1, 4, 1)), (0, 1)), "save": [0.3]}, "between the steps"),
        (gbm, {"noise": BrownianPath(np.ones((1, 4, 1)), (0, 1)), "method": "RI5"}, "weak method"),
        (gbm, {"paths": 10**9, "steps": 10**6}, r"8,000,008\.0 GB.*save='end'.*expectation"),
        (models.cox_ingersoll_ross(), {"x0": -1}, "outside the domain"),
        (SDE(x, log(x), 1), {"x0": -1}, "drift of x is complex or not finite"),
        (SDE(x, 0, sqrt(a)), {"params": {a: -1}}, "diffusion of x is complex"),
        (SDE(x, 0, covariance=x), {"x0": -1}, "semidefinite"),
        (SDE.from_reactions(x, [(1, a)]), {"params": {a: -1}}, "negative at the start"),
        (models.heston(), {"x0": [1, 1], "method": "SRK1W1"}, "scalar or diagonal"),
    ],
)
def test_bad_calls(model, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.solve(**{"x0": 1, "interval": (0, 1), "steps": 4, **changes})


def test_without_sage_the_error_gives_the_install_command():
    script = """
import sys
sys.modules.update(dict.fromkeys(['sage', 'passagemath_symbolics']))
import sage_sde
print(sage_sde.BrownianPath.sample(1, (0, 1), 2).steps)
for name in ('SDE', 'models', 'exit_time', 'Solution'):
    try:
        getattr(sage_sde, name)
    except ImportError as error:
        print('pip install passagemath-standard' in str(error))
"""
    assert run_python(script).split() == ["2", "True", "True", "True", "True"]
