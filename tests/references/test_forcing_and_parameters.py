"""Derived references where the time enters abruptly, or the parameters are impossible."""

import numpy as np
import pytest
from sage.all import cases, exp
from support import variables

from sage_sde import SDE

x, y, t, a = variables("x y t a")


@pytest.mark.parametrize(
    ("forcing", "end", "truth"),
    [(exp(-((t - 50) ** 2)), 100, np.pi**0.5), (cases([(abs(t - 5) < 0.05, 10), (True, 0)]), 10, 1)],
)
def test_moment_equations_step_over_no_pulse(forcing, end, truth):
    assert SDE(x, forcing, 1).moment_equations(2).solve(0, (0, end))[x][-1] == pytest.approx(truth, rel=1e-6)


def test_a_switch_in_time_leaves_an_equation_linear():
    model = SDE(x, cases([(t < 0.25, -x), (True, x)]), x)
    sol = model.solve(1, (0, 1), steps=8, paths=5, seed=1, save="end")
    np.testing.assert_allclose(model.exact_solution(1).evaluate(sol), np.exp(sol.W), rtol=1e-10)


def test_impossible_matrices_are_refused():
    pair = SDE([x, y], [0, 0], np.eye(2), correlation=[[1, a], [a, 1]])
    for call in (
        lambda: SDE(x, 0, covariance=[[a]]).moment(x**2, 0, params={a: -2}),
        lambda: pair.moment(x * y, [0, 0], params={a: 2}),
        lambda: pair.moment_equations(2).solve([0, 0], (0, 1), params={a: 2}),
    ):
        with pytest.raises(ValueError, match="positive semidefinite"):
            call()
