"""Means where the noise of a step spans the room between walls or many periods, and where QE watches a barrier."""

import math

import pytest
from sage.all import cos, exp, identity_matrix, oo, sin, sqrt
from scipy import special
from support import variables

from sage_sde import SDE, Event, time_integral

x, y, S, V = variables("x y S V")
QUIET = {"seed": 1, "threads": 1}

#: The mean height under the barometric law.
HEIGHT = 1 - 1 / (math.e - 1)

box = SDE(x, -1, sqrt(2), domain={x: (0, 1)}, boundary="reflect")
disc = SDE([x, y], [0, 0], identity_matrix(2), domain=[x**2 + y**2 <= 1e-2], boundary="reflect")
ring = SDE(x, -sin(x), sqrt(2))


def pipe(radius):
    return SDE([x, y], [1 - (y / radius) ** 2, 0], [[0], [1]], domain={y: (-radius, radius)}, boundary="reflect")


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "truth"),
    [
        (box, x, 0.5, 1e4, HEIGHT),
        (disc, 100 * (x**2 + y**2), [0, 0], 10, 1 / 2),
        (SDE(x, -1e9 * sin(x), sqrt(2e9)), cos(x), 0, 1e-3, special.i1(1) / special.i0(1)),
        (SDE(x, -1e6, 1e3, domain={x: (0, oo)}, boundary="reflect"), exp(-x), 0, 1, 2 / 3),
        (pipe(0.05), x, [0, 0], 1, 2 / 3),
        (ring, x**2 / 2e3, 0, 1e3, special.i0(1) ** -2),  # Lifson and Jackson's diffusivity
        (SDE(x, 0, 1e3, domain={x: (0, 1)}, boundary="reflect"), time_integral(x**2), 0.5, 1, 1 / 3),
    ],
)
def test_a_tolerance_is_met_across_a_fold(model, expr, x0, end, truth):
    result = model.expectation(expr, x0, (0, end), tol=0.02, **QUIET)
    assert result.converged and result.mean == pytest.approx(truth, abs=0.045)


def test_what_is_gathered_from_a_fold_is_reported_if_out_of_reach():
    with pytest.warns(RuntimeWarning, match="room between walls"):
        result = box.expectation(time_integral(x) / 1e6, 0.5, (0, 1e6), tol=0.02, budget=3 * 10**8, **QUIET)
    assert not result.converged and result.bias == pytest.approx(abs(result.mean - HEIGHT), rel=0.4)


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end"),
    [(box, x, 0.5, 1e3), (disc, x**2 + y**2, [0, 0], 30), (pipe(1e-3), x, [0, 0], 1)],
)
def test_the_step_check_sees_a_fold(model, expr, x0, end):
    with pytest.warns(RuntimeWarning, match="room between the walls"):
        model.expectation(expr, x0, (0, end), steps=100, paths=100, **QUIET)


def test_a_fold_that_keeps_the_law_gets_no_warning():
    free = SDE(x, 0, 1, domain={x: (0, 1)}, boundary="reflect")
    assert free.solve(0, (0, 1e4), steps=100, paths=100, **QUIET).x[:, 1:].var() == pytest.approx(1 / 12, rel=0.05)


def test_qe_at_a_barrier_warns_until_the_price_is_a_martingale():
    noise = [[sqrt(V) * S, 0], [-0.9 * sqrt(V), sqrt(0.19 * V)]]
    model = SDE([S, V], [0, (0.04 - V) / 2], noise, domain={V: (0, oo)}, events=[Event(S <= 85, stop=True)])
    with pytest.warns(RuntimeWarning, match="QE misjudges barriers"):
        model.expectation(S, [100, 0.04], (0, 2), steps=8, paths=10**4, **QUIET)
    result = model.expectation(S, [100, 0.04], (0, 2), steps=256, paths=10**4, **QUIET)
    assert result.mean == pytest.approx(100, abs=3 * result.stderr)
