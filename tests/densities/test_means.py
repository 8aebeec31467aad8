"""Means under a density, of expressions with switches and poles, and beside singular walls."""

import math

import pytest
from sage.all import cos, exp, floor, log, oo, sin, sqrt, tan, var
from scipy import special, stats

from sage_sde import SDE

x, y, t = var("x y t")
POSITIVE, normal = {x: (0, oo)}, stats.norm
MEAN_LOG = (special.psi(0.5) + math.log(2)) / 2


@pytest.fixture(scope="module")
def walk():
    return SDE(x, 0, 1).density(0, (0, 1))


@pytest.fixture(scope="module")
def plane():
    return SDE([x, y], [0, 0], [[1, 0], [0.6, 0.8]]).density([0, 0], (0, 1))


def require_not_finite(p, expr, value):
    with pytest.warns(RuntimeWarning, match="does not exist" if math.isnan(value) else "is infinite"):
        assert p.mean(expr, p.t[-1]) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("expr", "mean"),
    [
        (abs(x - 0.3) < 1e-3, normal.cdf(0.301) - normal.cdf(0.299)),
        (abs(x - 0.3 * t) < 1e-9, 2e-9 * normal.pdf(0.3)),
        (sin(x) > math.cos(1e-3), 2e-3 * (normal.pdf(math.pi / 2) + normal.pdf(1.5 * math.pi))),
        (exp(-1e8 * (x - 0.3) ** 2), 1e-4 * math.pi**0.5 * normal.pdf(0.3)),
        (floor(x), -0.5),
        (log(abs(x)), MEAN_LOG),
        (abs(x) ** -0.9, 2**-0.45 * special.gamma(0.05) / math.pi**0.5),
        (sin(x) / x, (math.pi / 2) ** 0.5 * math.erf(0.5**0.5)),
        (1 / (20 - x), 2**0.5 * special.dawsn(20 / 2**0.5)),
    ],
    ids=str,
)
def test_switches_peaks_and_poles(walk, expr, mean):
    assert walk.mean(expr, 1) == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(
    ("expr", "mean"),
    [(1 / x, math.nan), (tan(x), math.nan), (sqrt(x), math.nan), (-1 / x**2, -math.inf), (1 / (1 - cos(x)), math.inf)],
    ids=str,
)
def test_poles_that_are_too_strong(walk, expr, mean):
    require_not_finite(walk, expr, mean)


def test_poles_on_a_mirror():
    p = SDE(x, 0, 1, domain=POSITIVE, boundary="reflect").density(0, (0, 1))
    assert [p.mean(log(x), 1), p.mean(x < 1e-9, 1)] == pytest.approx([MEAN_LOG, 2e-9 * normal.pdf(0)], rel=1e-5)
    require_not_finite(p, 1 / x, math.inf)


@pytest.mark.parametrize(("shape", "unit"), [(0.002, 1), (0.2, 1e-9), (0.08, -1e9)])
def test_gamma_law_beside_its_wall(shape, unit):
    model = SDE(x, shape * unit - x, sqrt(2 * unit * x), domain=POSITIVE if unit > 0 else {x: (-oo, 0)})
    p, z = model.density(unit, (0, 30)), x / unit
    means = [p.mean(expr, 30) for expr in (z < 1e-20, log(z), z ** (-shape / 2))]
    truth = [stats.gamma(shape).cdf(1e-20), special.psi(shape), special.gamma(shape / 2) / special.gamma(shape)]
    assert means == pytest.approx(truth, rel=3e-5)
    require_not_finite(p, z**-shape, math.inf)


def test_beta_law_beside_both_walls():
    p = SDE(x, 0.01 * (1 - 2 * x), sqrt(x * (1 - x)), domain={x: (0, 1)}).density(0.5, (0, 30))
    means = [p.mean(expr, 30) for expr in (x < 1e-9, x > 1 - 1e-9, log(1 - x))]
    assert means == pytest.approx(
        [*stats.beta(0.02, 0.02).cdf([1e-9] * 2), special.psi(0.02) - special.psi(0.04)], 1e-4
    )
    with pytest.warns(RuntimeWarning, match="may be off"):
        p.mean(x > 1 - 1e-15, 30)


def test_wall_that_paths_never_reach():
    p = SDE(x, 1 / x, 1).density(1, (0, 1), tol=1e-4)
    assert p.mean(1 / x, 1) == pytest.approx(math.erf(0.5**0.5), abs=1e-4)
    require_not_finite(p, x**-3, math.inf)
    require_not_finite(p, exp(1 / x), math.inf)


def test_wall_with_one_of_two_states():
    p = SDE([y, x], [-y, 0.1 - x], [[1, 0], [0, sqrt(2 * x)]], domain=POSITIVE).density([0, 0.1], (0, 12), tol=0.03)
    means = [p.mean(x < 1e-12, 12), p.mean(y**2 * log(x), 12)]
    assert means == pytest.approx([stats.gamma(0.1).cdf(1e-12), special.psi(0.1) / 2], rel=0.01)


def test_slanted_windows_and_poles(plane):
    square = x**2 + ((y - 0.6 * x) / 0.8) ** 2
    means = [plane.mean(expr, 1) for expr in (abs(x - y) < 1e-4, abs(y - 0.3) < 1e-4, square < 0.01, square**-0.5)]
    truth = [2e-4 * normal(0, 0.8**0.5).pdf(0), 2e-4 * normal.pdf(0.3), -math.expm1(-0.005), (math.pi / 2) ** 0.5]
    assert means == pytest.approx(truth, rel=0.01)
    require_not_finite(plane, 1 / square, math.inf)


@pytest.mark.parametrize("unit", [1, -1e9])
def test_heavy_tail_that_paths_leave_at_once(unit):
    # The state is 1 over a Bessel process of dimension 3.
    p = SDE(x, 0, x**2 / unit).density(unit, (0, 1))
    assert p.mean((x / unit) ** 2, 1) == pytest.approx(2**0.5 * special.dawsn(0.5**0.5), abs=1e-5)


@pytest.mark.parametrize(("drift", "noise", "power"), [(0, x**2, 3), (0, 1 + x**2, 4), (x * (1 - x), x**1.5, 5)])
def test_heavy_tail_without_a_mean(drift, noise, power):
    with pytest.warns(RuntimeWarning, match="may not exist"):
        SDE(x, drift, noise).density(1, (0, 1), tol=1e-3).mean(x**power, 1)
