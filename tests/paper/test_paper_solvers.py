"""The paper's solvers against closed forms and against its nested loops."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sage_sde import BrownianPath, methods, sde

#: Every kind of coefficient takes part, and the method still converges.
DENSE = methods.SRK2Wm.replace(
    A0=[[0, 0, 0], [0.3, 0, 0], [0.2, 0.5, 0]],
    A1=[[0, 0, 0], [0.7, 0, 0], [-0.2, 0.4, 0]],
    B0=[[0, 0, 0], [0.5, 0, 0], [0.1, -0.6, 0]],
    B1=[[0, 0, 0], [1, 0, 0], [-0.8, 0.3, 0]],
    a=[0.2, 0.3, 0.5],
    b1=[0.5, 0.25, 0.25],
)


def random_system(d, m, seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(d, d)), rng.normal(size=(d, m, d))
    return (lambda x: np.sin(A @ x)), (lambda x: np.cos(B @ x)), rng.normal(size=d)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 999), st.sampled_from(["SRK1Wm", "sri2", DENSE]))
def test_solvers_agree_with_plain_loops(d, m, seed, name):
    f, G, x = random_system(d, m, seed)
    h, _, dW, _ = sde.wiener_process(6, m, (0, 0.5), seed)
    new, old = (solve(f, G, h, x, dW, name, seed) for solve in (sde.strongSRKp1Wm, sde.oldstrongSRKp1Wm))
    assert new.shape == (6, d)
    np.testing.assert_allclose(new, old, atol=1e-12)
    for row, increment in zip(sde.EulerMaruyamaWm(f, G, h, x, dW), dW.reshape(6, m)):
        x = x + h * f(x) + G(x) @ increment
        np.testing.assert_allclose(row, x, atol=1e-12)


@pytest.mark.parametrize("solve", [sde.strongSRKp1Wm, sde.oldstrongSRKp1Wm])
def test_the_first_index_is_the_inner_one(solve):
    h, _, dW, _ = sde.wiener_process(1, 2, seed=1)
    path = solve(lambda x: [0, 0], lambda x: [[1, 0], [0, x[0]]], h, [0, 0], dW, seed=1)
    assert path[0, 1] == pytest.approx(sde.Ito2Wm(dW, h, seed=1)[0, 1, 2], rel=1e-12)


@pytest.mark.parametrize(("name", "order"), [("Euler", 0.5), ("KlPl", 1), ("SRK1W1", 1.5), ("SRK2W2", 1.5)])
def test_scalar_orders_against_a_closed_form(name, order):
    """x = sinh(t + W)."""
    f, g = (lambda x: x / 2 + np.hypot(1, x)), (lambda x: np.hypot(1, x))
    fine, errors = BrownianPath.sample(1, (0, 1), 256, paths=150, seed=1), []
    for path in (fine.coarsen(16), fine):
        problems = [(f, g, 1 / path.steps, 0, dW) for dW in path.dW]
        if name == "Euler":
            ends = [sde.EulerMaruyama(*problem)[-1] for problem in problems]
        else:
            ends = [sde.strongSRKW1(*problem, name, I10=I10)[-1] for problem, I10 in zip(problems, path.I10)]
        errors.append(abs(ends - np.sinh(1 + fine.W[:, -1, 0])).mean())
    assert np.log2(errors[0] / errors[1]) / 4 == pytest.approx(order, abs=0.2)


def test_a_given_time_integral_is_used():
    """dx = dW, dy = x dt: y is the time integral of W."""
    path = BrownianPath.sample(1, (0, 1), 8, seed=1)
    result = sde.strongSRKW1(lambda x: [0, x[0]], lambda x: [1, 0], 1 / 8, [0, 0], path.dW[0], I10=path.I10[0])
    assert result[-1, 1] == pytest.approx(path.coarsen(8).I10.item(), rel=1e-12)


def test_weak_names_and_second_moments():
    problem = (lambda x: -x, lambda x: [x / 2, 1], 0.25, 1, np.zeros((20_000, 2)))
    for paper, ours in [("SRK1Wm", "RI5"), ("SRK2Wm", methods.RI6)]:
        short = (*problem[:-1], np.zeros((9, 2)))
        assert (sde.weakSRKp2Wm(*short, paper, 1) == sde.weakSRKp2Wm(*short, ours, 1)).all()
    # The stationary E x^2 is 4/7; Euler's method gives 2/3 at this step.
    assert (sde.weakSRKp2Wm(*problem, seed=1) ** 2).mean() == pytest.approx(4 / 7, abs=0.045)


@pytest.mark.parametrize("shape", [(2,), (1, 2), (2, 1)])
def test_axes_of_length_one_are_free(shape):
    h, _, dW, _ = sde.wiener_process(5, 2, seed=1)
    problem = (lambda x: -x, lambda x: np.reshape([np.cos(x), x], shape), h)
    truth = sde.oldstrongSRKp1Wm(*problem, 1, dW, seed=1)
    assert truth.shape == (5,)
    np.testing.assert_allclose(sde.strongSRKp1Wm(*problem, 1, dW, seed=1), truth)
    np.testing.assert_allclose(sde.strongSRKp1Wm(*problem, [1], dW, seed=1), truth[:, None])


def test_coefficients_may_change_their_argument_and_reuse_their_result():
    buffer, start = np.empty(2), np.array([1.0, 2.0])

    def rude(x):
        np.negative(x, out=buffer)
        x[:] = 99
        return buffer

    h, _, dW, _ = sde.wiener_process(5, seed=1)
    polite = sde.strongSRKW1(np.negative, np.negative, h, [1, 2], dW, seed=1)
    assert (sde.strongSRKW1(rude, rude, h, start, dW, seed=1) == polite).all() and start.tolist() == [1, 2]


def test_warnings_point_at_the_caller():
    with pytest.warns(RuntimeWarning, match="in step 2 of 3") as blow_up:
        sde.EulerMaruyama(lambda x: 0, lambda x: x**0.5, 1, 1, [-2, 1, 1])
    h, _, dW, _ = sde.wiener_process(2000, 2, seed=1, covariance=[[1, 0.8], [0.8, 1]])
    with pytest.warns(UserWarning, match="independent Wiener") as correlated:
        sde.strongSRKp1Wm(lambda x: x, np.diag, h, [1, 1], dW)
    with pytest.warns(UserWarning, match="Check h") as wrong_step:
        sde.Ito3W1(dW[:, 0], 2 * h)
    assert {record[0].filename for record in (blow_up, correlated, wrong_step)} == {__file__}


GOOD = {"f": lambda x: -x, "G": np.diag, "h": 1, "x_0": [1, 2], "dW": np.ones((3, 2))}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"G": lambda x: x}, ValueError, "numpy.diag"),
        ({"G": lambda x: np.ones((3, 2)), "dW": np.ones((3, 3))}, ValueError, r"must return shape \(2, 3\)"),
        ({"f": lambda x: 1}, ValueError, "the drift returns shape"),
        ({"f": lambda x: 1j * x}, TypeError, "complex"),
        ({"f": lambda x: np.log(-x)}, ValueError, "at x_0 must be finite"),
        ({"f": lambda t, x: x}, TypeError, "state alone"),
        ({"f": "x"}, TypeError, "must be a function"),
        ({"h": -1}, ValueError, "h must be positive"),
        ({"x_0": np.ones((2, 2))}, ValueError, "flat list"),
        ({"dW": []}, ValueError, "a row for each step"),
        ({"name": "SRK1W1"}, ValueError, "SRK1Wm, SRK2Wm"),
        ({"name": 3}, TypeError, "name must be"),
        ({"name": methods.SRK1Wm.replace(b2=[0, 0.5, 0.5])}, ValueError, "does not converge"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        sde.strongSRKp1Wm(**GOOD | change)


def test_python_functions_need_no_sage():
    script = """
import sys
sys.modules["sage"] = sys.modules["passagemath_symbolics"] = None
from sage_sde import sde
h, t, dW, W = sde.wiener_process(10)
for solve in sde.EulerMaruyama, sde.EulerMaruyamaWm, sde.strongSRKW1, sde.strongSRKp1Wm, sde.weakSRKp2Wm:
    assert abs(solve(lambda x: 2, lambda x: 0, h, 1, dW)[-1] - 3) < 1e-12
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60, cwd=Path(__file__).parents[2])
