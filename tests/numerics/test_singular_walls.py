"""
Every method at roots and poles, against the laws of Bessel processes.

If dx = c x^(b - 1) dt + x^(b/2) dW, then u = x^(2 - b) has the constant drift (2 - b)(c + (1 - b)/2) until it hits 0,
and the time of that hit is u/((2 - b)^2 g/2), for g of the law Gamma((1 - 2c)/(2 - b)).
"""

from itertools import product

import numpy as np
import pytest
from sage.all import QQ, cos, cot, diagonal_matrix, exp, heaviside, log, max_symbolic, oo, pi, sin, sqrt, tan
from scipy import special, stats
from support import BACKENDS, GENERAL_METHODS, assert_estimate, assert_mean, planned, variables

from sage_sde import SDE, BrownianPath, Solution, exit_time, methods, models, running_min, time_integral
from sage_sde.simulation.grids.grid import make_grid

x, y, t, a = variables("x y t a")
POSITIVE = {x: (0, oo)}
HALF, QUARTER = QQ(1) / 2, QQ(1) / 4

#: The drift's factor c, the power b of the variance, and the start.
SINGULARITIES = {"square root": (QQ(1) / 25, 1, 0.04), "other power": (0, HALF, 0.1), "pole": (QUARTER, 0, 0.5)}


def hit_chance(c, b, x0, time=1.0):
    return special.gammaincc(float((1 - 2 * c) / (2 - b)), float(2 * x0 ** (2 - b) / ((2 - b) ** 2 * time)))


def bessel(c, b, kind, family=None):
    """With a ``family``, x keeps its law under two noises of the widest class that the family fits."""
    drift, size = c * x ** (b - 1), x ** (QQ(b) / 2)
    if family is None:
        return SDE(x, drift, size, domain=POSITIVE, boundary=kind)
    noise = {"SRA": [[0.6, 0.8], [1, 0]], "SRI": diagonal_matrix([size, 1])}
    turning = [[size * cos(y), size * sin(y)], [1, 0]]
    return SDE([x, y], [drift, 0], noise.get(family, turning), domain=POSITIVE, boundary=kind)


def wall_cases():
    """Each singularity meets each method and wall. The noises alternate, so both meet each method at each wall."""
    factors = map(enumerate, (SINGULARITIES, GENERAL_METHODS, ("clamp", "reflect", "absorb")))
    for (i, singularity), (j, name), (k, kind) in product(*factors):
        if methods[name].family != "SRA":
            yield singularity, name, kind, 1 + (i + j + k) % 2
        elif singularity == "pole":  # the only one with additive noise
            yield from ((singularity, name, kind, noises) for noises in (1, 2))


@pytest.mark.parametrize(("singularity", "name", "kind", "noises"), list(wall_cases()))
def test_every_method_converges(singularity, name, kind, noises):
    c, b, x0 = SINGULARITIES[singularity]
    model = bessel(c, b, kind, methods[name].family if noises == 2 else None)
    options = {"steps": 128, "paths": 8000, "seed": 1, "method": name, "threads": 1}
    # The check of an implicit method compiles a second kernel. One noise is enough to show that it raises no alarm.
    is_checked = noises == 1 or not methods[name]._is_implicit
    ends = model.solve([x0, 0][:noises], (0, 1), save="end", check=is_checked, **options)[x]
    if kind == "absorb":
        assert_mean(ends == 0, hit_chance(c, b, x0))
    elif kind == "clamp" and singularity == "other power":  # nothing pushes a path off the wall
        assert_mean(ends, x0)
    else:
        assert_mean(ends ** float(2 - b), float(x0 ** (2 - b) + (2 - b) * (c + (1 - b) / 2)))


def test_hestons_call_by_the_default_method():
    """Andersen's hardest case; the price is from the Fourier integral."""
    sol = models.heston(0, 0.5, 0.04, 1, -0.9).solve([100, 0.04], (0, 10), steps=1000, paths=20_000, seed=1, save="end")
    assert_mean(sol["S"], 100)
    assert_mean(sol["V"], 0.04)
    assert_mean(np.maximum(sol["S"] - 100, 0), 13.0847)


@pytest.mark.parametrize("name", ["SRK1Wm", "SRK2Wm"])
def test_a_root_or_a_jump_inside_gives_no_false_drift(name):
    for noise in (sqrt(abs(x)), 1 + 3 * heaviside(x)):
        assert_estimate(SDE(x, 0, noise).expectation(x, 0.02, (0, 1), steps=64, paths=10**5, seed=1, method=name), 0.02)


def test_the_step_for_roots_keeps_strong_order_one():
    """The root is far away, but not proved so. The noises do not commute."""
    model = SDE([x, y], [-x, cos(t)], [[sqrt(abs(y + 50)) / 7, sin(y)], [cos(x), 1]])
    study = model.convergence([1, 0], (0, 1), method="SRK2Wm", steps=[8, 16, 32], paths=300, seed=1, reference="fine")
    assert study.order > 0.9


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("side", [1, -1])
def test_an_outward_drift_leaves_no_debt(side, backend):
    domain = {x: (3, oo) if side > 0 else (-oo, 3)}
    model = SDE(x, side * (t - 1), sqrt(side * (x - 3)) / 100, domain=domain)
    for start in (0, 0.2):
        sol = model.solve(3 + side * start, (0, 2), steps=100, paths=500, seed=1, backend=backend)
        assert_mean(side * (sol.x[:, -1] - 3), 0.5)


@pytest.mark.parametrize(
    ("domain", "kind"),
    [({x: (1e-6, oo)}, "reflect"), ({x: (1e-6, oo)}, "clamp"), (POSITIVE, "absorb"), (None, "clamp")],
)
def test_bessels_process_of_dimension_three(domain, kind):
    sol = SDE(x, 1 / x, 1, domain=domain, boundary=kind).solve(1, (0, 1), dt=0.01, paths=10**5, seed=1, save="end")
    assert sol.x.min() > 0 and (sol.exit_time == np.inf).all()
    assert_mean(sol.x**2, 4)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_pole_that_attracts(scale):
    model = SDE(x, -0.02 * scale**2 / x, 0.2 * scale, domain=POSITIVE, boundary="absorb")
    assert_estimate(model.expectation((x / scale) ** 2, 2 * scale, (0, 100), dt=0.5, paths=40_000, seed=1), 4)


def test_poles_on_two_walls():
    """The colatitude of Brownian motion on a sphere."""
    model = SDE(x, cot(x) / 2, 1, domain={x: (0, pi)}, boundary="reflect")
    assert_estimate(model.expectation(cos(x), 0.3, (0, 1), steps=200, paths=40_000, seed=1), np.cos(0.3) / np.e)


def test_a_pole_between_two_states():
    """Dyson's two eigenvalues: their gap is sqrt(2) times a Bessel process of dimension 3."""
    model = SDE([x, y], [1 / (x - y), 1 / (y - x)], np.eye(2))
    assert_estimate(model.expectation((x - y) ** 2, [1, 0], (0, 1), steps=200, paths=40_000, seed=1), 7)


def test_a_coefficient_that_is_undefined_only_on_the_wall():
    """Gompertz's growth: the logarithm is an Ornstein-Uhlenbeck process."""
    model = SDE(x, -x * log(x), 2 * x, domain=POSITIVE)
    assert np.isfinite(model.solve(1, (0, 1), steps=10, paths=1000, seed=1, method="Euler", check=False).x).all()
    assert_estimate(model.expectation(log(x), 1, (0, 1), steps=200, paths=20_000, seed=1), -2 * (1 - np.exp(-1)))


def test_a_pole_in_the_noise():
    model = bessel(0, -1, "reflect")
    assert_estimate(model.expectation(x**3, 0.5, (0, 1), steps=128, paths=40_000, seed=1), 0.125 + 3)


def test_a_stable_step_is_not_tamed():
    """Saturated decay has a pole at -1/100, and a step carries far more than the state holds."""
    model = SDE(x, 9 - 10 * x / (x + 0.01), 0)
    np.testing.assert_allclose(model.solve(0.08, (0, 10), dt=0.05, method="Euler").x[0, -1], 0.09)


def test_reach_depends_on_the_parameters():
    model, options = SDE(x, a, sqrt(x), domain=POSITIVE, boundary="absorb"), {"steps": 32, "paths": 40_000, "seed": 1}
    assert model.expectation(heaviside(2 - exit_time), 0.2, (0, 1), params={a: 0.55}, **options).mean == 0
    for c in (0.45, 0.25):
        assert_estimate(
            model.expectation(heaviside(2 - exit_time), 0.2, (0, 1), params={a: c}, **options), hit_chance(c, 1, 0.2)
        )
    assert model.solve([[0], [1]], (0, 1), steps=32, params={a: 1}, seed=1).exit_time.tolist() == [0, np.inf]


def test_the_time_of_a_hit_in_the_layer():
    sol = bessel(QUARTER, 1, "absorb").solve(0.2, (0, 1), steps=4, paths=5000, seed=1)
    hits = sol.exit_time[sol.exit_time < np.inf]
    assert (
        stats.kstest(hits, lambda time: special.gammaincc(0.5, 0.4 / time) / special.gammaincc(0.5, 0.4)).pvalue > 1e-3
    )


def test_a_mirror_under_a_square_root_adds_nothing():
    model = SDE(x, 0.1 - x, sqrt(x), domain=POSITIVE, boundary="reflect")
    assert_estimate(model.expectation(x, 0.1, (0, 1), steps=128, paths=10**5, seed=1), 0.1)


def test_a_mirror_lets_go_of_a_path_that_starts_on_it():
    assert_estimate(bessel(0, HALF, "reflect").expectation(x**1.5, 0, (0, 1), steps=32, paths=40_000, seed=1), 3 / 8)


def test_a_hit_in_the_layer_keeps_linear_invariants():
    model = SDE([x, y], [QUARTER, -QUARTER], [[sqrt(x)], [-sqrt(x)]], domain=POSITIVE, boundary="absorb")
    np.testing.assert_allclose(model.solve([0.2, 0.8], (0, 1), steps=50, paths=200, seed=1).x.sum(axis=2), 1)


@pytest.mark.parametrize("kind", ["reflect", "absorb"])
def test_the_back_ends_agree_in_a_layer(kind):
    model = SDE(x, exp(-t) / (5 * x), 1, domain=POSITIVE, boundary=kind)
    noise = BrownianPath.sample(1, (0, 1), 32, paths=40, seed=1)
    runs = [model.solve(0.5, (0, 1), noise=noise, seed=2, backend=backend).x for backend in BACKENDS]
    np.testing.assert_allclose(*runs, rtol=1e-7)


@pytest.mark.parametrize(
    ("drift", "x0", "truth"),
    [(-x / (1 - x**2), 0, 1 / 5), (cot(x) / 2, 1, np.pi**2 / 2 - 2), (-tan(x), 0, np.pi**2 / 12 - 1 / 2)],
)
def test_no_step_jumps_a_pole_that_repels(drift, x0, truth):
    """The stationary densities are 1 - x^2, sin(x) and cos(x)^2."""
    assert_estimate(SDE(x, drift, 1).expectation(x**2, x0, (0, 8), steps=1600, paths=4000, seed=1), truth)


def test_a_curved_pole_holds_paths_in():
    square = x**2 + y**2
    model = SDE([x, y], [-x / (1 - square), -y / (1 - square)], np.eye(2))
    ends = model.solve([0, 0], (0, 3), steps=1200, paths=2000, seed=1, save="end")[square]
    assert ends.max() < 1
    assert_mean(ends, 1 / 3)


def test_each_path_keeps_to_its_own_side():
    starts = np.tile([0.1, -0.1], 500)
    assert np.all(SDE(x, 1 / x, 1).solve(starts, (0, 1), steps=100, seed=1)[x] * starts[:, None] > 0)


def test_paths_cross_a_pole_that_can_be_crossed():
    """As in the rates of Hodgkin and Huxley, the pole is only apparent: the drift is -x."""
    model = SDE(x, x / (exp(x) - 1) - x / (1 - exp(-x)), 1)
    assert_estimate(model.expectation(x, 1, (0, 1), steps=50, paths=20_000, seed=1), np.exp(-1))


def test_a_weak_pole_at_a_mirror():
    model = SDE(x, -1 / sqrt(x), 1, domain={x: (0, 1)}, boundary="reflect")
    mass, first = (special.gammainc(n, 4) * special.gamma(n) / 4**n for n in (2, 4))
    assert_estimate(model.expectation(x, 0.5, (0, 3), steps=1200, paths=4000, seed=1), first / mass)


@pytest.mark.parametrize(("kind", "c"), [("clamp", 0.6), ("absorb", 0.6), ("absorb", 0.3)])
def test_a_running_minimum_touches_a_wall_only_if_the_path_does(kind, c):
    model = SDE(x, c, sqrt(x), domain=POSITIVE, boundary=kind)
    estimate = model.expectation(running_min(x) <= 0, 0.2, (0, 1), steps=100, paths=5000, seed=1)
    assert estimate.mean == pytest.approx(1 - estimate.survival, abs=1e-12)
    assert_estimate(estimate, hit_chance(c, 1, 0.2) if c < 0.5 else 0)


@pytest.mark.parametrize("side", [1, -1])
def test_a_root_of_an_absolute_value_is_not_crossed(side):
    model = SDE(x, side * 0.05 - x, 2 * sqrt(abs(x)))
    assert_estimate(model.expectation(abs(x), side * 0.05, (0, 1), steps=400, paths=20_000, seed=1), 0.05)


def test_a_root_is_crossed_where_the_drift_points_across():
    assert_estimate(SDE(x, -1, sqrt(abs(x))).expectation(x, 0.5, (0, 1), steps=50, paths=5000, seed=1), -0.5)


def test_milstein_leaves_a_fixed_allele_alone():
    model = SDE(x, 0, sqrt(x * (1 - x)), domain={x: (0, 1)})
    assert_estimate(model.expectation(x, 0.1, (0, 2), steps=400, paths=20_000, seed=1, method="Milstein"), 0.1)


def test_a_clamp_creates_no_matter():
    model = SDE.from_reactions([x, y], [([-1, 1], x), ([1, -1], y)])
    np.testing.assert_allclose(model.solve([1, 0], (0, 3), steps=300, paths=50, seed=1).x.sum(axis=2), 1)
    totals = model.expectation([x + y, time_integral(x + y)], [1, 0], (0, 3), steps=300, paths=50, seed=1)
    np.testing.assert_allclose(totals.mean, [1, 3])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_a_mirror_lets_go_where_both_coefficients_vanish(calculus):
    """The solution is |1/2 + W|^3."""
    root = x ** (QQ(1) / 3)
    model = SDE(x, 3 * root * (calculus == "ito"), 3 * root**2, calculus=calculus, domain=POSITIVE, boundary="reflect")
    assert_estimate(model.expectation(root**2, 1 / 8, (0, 1), steps=200, paths=10_000, seed=1), 1.25)


@pytest.mark.parametrize(
    ("noise", "low"), [(sqrt(x), 1e-12), (sqrt(x), 1e-6), (sqrt(x + 1e-12), 0), (sqrt(max_symbolic(x, 1e-12)), -oo)]
)
def test_a_floor_under_a_root_brings_back_no_false_drift(noise, low):
    model = SDE(x, (0.04 - x) / 2, noise, domain={x: (low, oo)})
    assert_estimate(model.expectation(x, 0.04, (0, 10), steps=500, paths=50_000, seed=1, method="SRK2Wm"), 0.04)


@pytest.mark.parametrize(
    ("drift", "noise", "kind"),
    [(0.02 - x / 2, sqrt(x), "reflect"), (0.55, sqrt(x), "absorb"), (-0.25 / x, 1, "reflect")],
)
def test_a_wall_a_hair_from_a_singularity_is_owned_up_to(drift, noise, kind):
    model = SDE(x, drift, noise, domain={x: (1e-12, oo)}, boundary=kind)
    with pytest.warns(RuntimeWarning, match="Put the wall on the root or pole itself"):
        model.solve(0.1, (0, 1), steps=400, seed=1, check=False)


def test_the_root_of_a_positive_quadratic_is_smooth():
    for level, is_rough in ((x**2 + x + 1, False), (1 + x * y + x**2 + y**2, False), (abs(x**2 + x - 1), True)):
        model = SDE([x, y], [-x, -y], diagonal_matrix([sqrt(level), x]))
        assert planned(model, [1, 1], make_grid((0, 1), 100, None))[1].system.is_rough == is_rough


def test_a_run_goes_on_from_the_hidden_state(tmp_path):
    model, sol = SDE(x, 0.02 - x / 2, sqrt(x), domain=POSITIVE), 0.04
    for leg in range(20):
        model.solve(sol, (leg / 10, (leg + 1) / 10), steps=5, paths=20_000, save="end", seed=1, check=False).save(
            tmp_path / "a.npz"
        )
        sol = Solution.load(tmp_path / "a.npz")
    assert_mean(sol.x, 0.04)
