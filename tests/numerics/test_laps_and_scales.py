"""Steps that span many periods, switches whose pole is a wall, extreme units, and rounding."""

import numpy as np
import pytest
from sage.all import SR, cases, frac, heaviside, matrix, oo, pi, sqrt

from sage_sde import SDE, Event, exit_time

x, y = SR.var("x y")


@pytest.mark.parametrize(
    ("condition", "speed", "count"),
    [(x >= 3, 1, 16), ((x - 3) ** 2 < 0.01, 1, 16), (frac(x) > 0.5, 1, 96), (frac(x / pi) >= 0.5, 1, 32)],
)
def test_every_lap_within_a_step_fires(condition, speed, count):
    events = [Event(condition, {y: y + 1})]
    model = SDE([x, y], [speed, 0], matrix([[0], [0]]), domain={x: (0, 2 * pi)}, boundary="periodic", events=events)
    assert [model.solve([0.1, 0], (0, 100), steps=n, seed=1)[y][0, -1] for n in (1, 5, 15)] == [count] * 3


def test_a_switch_may_have_its_pole_on_a_wall():
    def paths(switch):
        model = SDE(x, 1 - x + switch, x / 5, domain={x: (0, oo)})
        return model.solve(0.3, (0, 1), steps=12, paths=20, seed=1, threads=1, method="euler").x

    np.testing.assert_allclose(paths(heaviside(1 / x - 2)), paths(cases([(x < 0.5, 1), (True, 0)])), rtol=1e-9)


def share_absorbed(model, start):
    return model.expectation(exit_time <= 1, start, (0, 1), steps=10, paths=4000, seed=1, threads=1)


@pytest.mark.parametrize("c", [1e-170, 1e160])
def test_a_wall_in_extreme_units_is_refused(c):
    with pytest.raises(ValueError, match="change the units"):
        share_absorbed(SDE(x, 0, c, domain={x: (-oo, c)}, boundary="absorb"), 0)


@pytest.mark.parametrize(("noise", "bound", "c"), [(1e155, 1, 1e155), (1e-170, 1, 1e-170), (1, 1e-200, 1e200)])
def test_a_face_in_extreme_units_is_refused(noise, bound, c):
    model = SDE([x, y], [0, 0], matrix([[noise], [0]]), domain=[x / y <= bound], boundary="absorb")
    with pytest.raises(ValueError, match="change the units"):
        share_absorbed(model, [0, c])


@pytest.mark.filterwarnings("error")
def test_rounding_of_a_conserved_sum_is_no_bias():
    model = SDE([x, y], [-x, x], matrix([[sqrt(x)], [-sqrt(x)]]), domain={x: (0, oo)}, boundary="absorb")
    options = {"steps": 8, "paths": 2**14, "sampling": "sobol", "seed": 1, "threads": 1}
    assert model.expectation([x + y, (x + y - 1) ** 2], [0.5, 0.5], (0, 1), **options).mean[1] < 1e-28
