"""Regions of mean-square stability, against the literature's formulas and against simulation."""

import pytest
import sympy
from support import assert_estimate, variables

from sage_sde import SDE, methods

p, q, s = sympy.symbols("p q s", real=True)
(x,) = variables("x")


@pytest.mark.parametrize(
    ("name", "growth"),
    [
        ("Euler", (1 + p) ** 2 + q),
        ("Milstein", (1 + p) ** 2 + q + q**2 / 2),
        ("ImplicitEuler", (1 + q) / (1 - p) ** 2),
        ("ImplicitMilstein", (1 + q + q**2 / 2) / (1 - p) ** 2),
    ],
)
def test_the_classical_regions(name, growth):
    assert sympy.cancel(methods[name].stability_region().lhs - growth) == 0


@pytest.mark.parametrize("name", ["SRK2W1", "SRK2Wm", "RI5", "Trapezoid"])
def test_the_factor_is_that_of_a_simulated_step(name):
    estimate = SDE(x, -1.5 * x, 0.5 * x).expectation(
        x**2, 1, (0, 1), steps=1, paths=10**5, method=name, seed=1, check=False
    )
    assert_estimate(estimate, float(methods[name].stability_region().lhs.subs({p: -1.5, q: 0.25})))


@pytest.mark.parametrize("name", ["ISRA", "SOSRA", "RI5"])
def test_the_complex_plane_is_that_of_a_spiral(name):
    (y,) = variables("y")
    end = SDE([x, y], [-x - 2 * y, 2 * x - y], 0).solve([1, 0], (0, 1), steps=1, method=name, check=False).x[0, -1]
    assert end @ end == pytest.approx(float(methods[name].stability_region("complex").lhs.subs({p: -1, s: 2})))


@pytest.mark.parametrize("rate", [0.1, 1, 30, 1e6])
def test_the_trapezoid_is_stable_wherever_the_equation_is(rate):
    assert methods.Trapezoid.stability_region().subs({p: -rate, q: 2 * rate})


def test_the_plot_shades_the_region():
    band, _ = methods.Euler.plot_stability()
    top = 1 - (1 + band.x[0]) ** 2
    assert band.y[1][top > 0] == pytest.approx(top[top > 0], abs=0.011)
    assert all(band.y[1][top < 0] != band.y[1][top < 0])
    with pytest.raises(ValueError, match="additive"):
        methods.ISRA.plot_stability("noise")
