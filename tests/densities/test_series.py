"""Densities that are found as one polynomial, and those that must be left to the meshes."""

import math

import numpy as np
import pytest
from sage.all import exp, log, var
from scipy import stats
from scipy.integrate import trapezoid

from sage_sde import SDE, laws
from sage_sde.simulation.forward.series import Series

x = var("x")
WAVES = np.pi * np.arange(1, 200)


def solved(model, x0, end, **options):
    p = model.density(x0, (0, end), **options)
    assert isinstance(p._evolution, Series)
    return p


def ou_law(t, unit=1):
    return stats.norm(unit * math.exp(-t), unit * math.sqrt(-math.expm1(-2 * t) / 2))


@pytest.mark.parametrize(("unit", "pace", "tol"), [(1, 1, 1e-5), (1e-9, 1e9, 1e-2), (1e9, 1e-9, 1e-8)])
def test_error_is_honest_at_any_scale_and_time(unit, pace, tol):
    p = solved(SDE(x, -pace * x, unit * pace**0.5), unit, 5 / pace, tol=tol)
    for t, allowed in [(0.1, p.error), (5, p.error), (0.123, tol), (0.09, tol)]:
        points = ou_law(t, unit).ppf((np.arange(500) + 0.5) / 500)
        assert abs(p(t / pace, points) / ou_law(t, unit).pdf(points) - 1).mean() <= allowed <= tol


def test_time_too_early_for_the_polynomial():
    assert solved(SDE(x, -x, 1), 1, 5)(1e-4, 1) == pytest.approx(ou_law(1e-4).pdf(1), rel=1e-5)


@pytest.mark.parametrize("t", [0.1, 5])
def test_rare_tails(t):
    p, law = solved(SDE(x, -x, 1), 1, 5), ou_law(t)
    far = law.isf(1e-7)
    assert [p(t, far) / law.pdf(far), p.mean(x > far, t) / 1e-7] == pytest.approx([1, 1], rel=1e-3)
    assert p.mean(exp(8 * x), t) == pytest.approx(math.exp(8 * law.mean() + 32 * law.var()), rel=1e-4)


@pytest.mark.parametrize(
    ("walls", "waves", "shape"),
    [
        (("absorb", "absorb"), WAVES, np.sin),
        (("absorb", "reflect"), WAVES - np.pi / 2, np.sin),
        (("reflect", "absorb"), WAVES - np.pi / 2, np.cos),
        (("reflect", "reflect"), WAVES, np.cos),
    ],
)
def test_walls(walls, waves, shape):
    p = solved(SDE(x, 0, 1, domain={x: (0, 1)}, boundary={x: walls}), laws.choice([0.01, 0.6], [0.5, 0.5]), 1)
    points = np.linspace(0, 1, 4001)
    for t in (0.02, 1):
        weights = (shape(0.01 * waves) + shape(0.6 * waves)) * np.exp(-(waves**2) * t / 2)
        truth = shape(np.outer(points, waves)) @ weights + ("absorb" not in walls)
        assert p(t, points) == pytest.approx(truth, abs=1e-7)
        means = [p.survival(t), p.mean(x * (1 - x), t)]
        assert means == pytest.approx(trapezoid([truth, truth * points * (1 - points)], points), abs=1e-6)
        if "reflect" not in walls:
            assert p.mean(x, t) == pytest.approx(0.305, abs=1e-7)


def test_logarithm_of_a_positive_state():
    p, law = solved(SDE(x, x * (0.5 - log(x)), x), math.e, 5), ou_law(2)
    assert [p(2, 3), p.mean(log(x), 2)] == pytest.approx([law.pdf(math.log(3)) / 3, law.mean()], abs=1e-6)


def test_narrow_bump_in_the_drift_is_seen():
    bump = 100 * exp(-((1000 * (x - 0.3)) ** 2))
    p = SDE(x, bump, 1, domain={x: (0, 1)}, boundary="reflect").density(0.5, (0, 5), tol=1e-4)
    assert p(5, 0.9) / p(5, 0.1) == pytest.approx(math.exp(0.2 * math.pi**0.5), rel=1e-3)
