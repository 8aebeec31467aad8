"""Stiff equations by the implicit methods, against closed forms, spectral solutions and SciPy's Radau."""

from functools import partial

import numpy as np
import pytest
from sage.all import SR, erf, exp, identity_matrix, log, min_symbolic, oo, sign, sqrt, tanh
from support import assert_estimate, variables

from sage_sde import SDE, exit_time, running_max, time_integral

x, y, z = variables("x y z")
IMPLICIT = ["ISRA", "Trapezoid", "ImplicitEuler", "ImplicitMilstein"]
DAMPED = ["ISRA", "ImplicitEuler"]
POSITIVE = {x: (0, oo)}
WELL = SDE(x, x - x**3, 1)


def mean(model, expr, x0, end, steps, method, paths=100_000, **options):
    return model.expectation(
        expr, x0, (0, end), steps=steps, paths=paths, method=method, seed=1, threads=1, check=False, **options
    )


def last(model, x0, end, steps, method, paths=1, **options):
    solve = partial(model.solve, steps=steps, paths=paths, method=method, seed=1, threads=1, check=False)
    return solve(x0, (0, end), save="end", **options).x[:, 0]


@pytest.mark.parametrize("a", [1, 10, 100])
@pytest.mark.parametrize("name", IMPLICIT)
def test_the_stationary_variance_of_a_stiff_process(name, a):
    """Each share of the true variance comes from the recurrence of a step, at the rate a/h."""
    isra = 2 * (1 + a / 6 + 13 * a**2 / 144) / ((1 + a / 12) * (2 + a / 6 + a**2 / 12))
    share = {"ISRA": isra, "Trapezoid": 1}.get(name, 2 / (2 + a))
    k = SR.symbol("k")
    assert_estimate(mean(SDE(x, -k * x, sqrt(2 * k), params={k: 200 * a}), x**2, 0, 1, 200, name, 20_000), share)


def test_the_energy_of_a_stiff_process_at_a_step_that_euler_cannot_take():
    model = SDE(x, -1000 * x, sqrt(2000))
    # The variance takes some steps to build up, which costs a share of about one step.
    assert_estimate(mean(model, time_integral(x**2), 0, 1, 200, "Trapezoid", 10_000), 0.9995, 0.005)


@pytest.mark.parametrize(("name", "steps"), [("ISRA", 20), ("Trapezoid", 20), ("ImplicitEuler", 200)])
def test_a_double_well(name, steps):
    assert_estimate(mean(WELL, x**2, 0.5, 1, steps, name), 0.83289716)


def test_a_double_well_from_far_out():
    assert_estimate(mean(WELL, x**2, 100, 1, 500, "ISRA", 20_000), 1.0748)


@pytest.mark.parametrize("name", ["ISRA", "Trapezoid"])
def test_a_double_well_at_rest(name):
    assert_estimate(mean(WELL, x**2, 0.5, 8, 160, name, 50_000), 0.89346497)


@pytest.mark.parametrize(("name", "steps"), [("Trapezoid", 20), ("ImplicitMilstein", 100)])
def test_a_double_well_with_noise_that_grows(name, steps):
    assert_estimate(mean(SDE(x, x - x**3, sqrt(1 + x**2) / 2), x**2, 0.5, 1, steps, name), 0.65540438)


@pytest.mark.parametrize(("k", "steps", "truth"), [(3, 20, 0.23737399), (1000, 100, 0.17381025)])
def test_noises_that_do_not_commute(k, steps, truth):
    model = SDE([x, y], [-x + 2 * y, -x - k * y], [[0.5 * x, 0.6 * y], [-0.3 * y, 0.4 * x]])
    assert_estimate(mean(model, x**2, [1, 1], 1, steps, "Trapezoid", 50_000), truth)


@pytest.mark.parametrize(("name", "allowance"), [("Trapezoid", 0), ("ISRA", 0.001)])
def test_the_heat_equation(name, allowance):
    """Euler's method needs 10,000 steps. ISRA damps the fastest modes, which hold 1% of the energy."""
    u = [SR.symbol(f"u{n}") for n in range(99)]
    drift = [10**4 * (left - 2 * own + right) for left, own, right in zip([0, *u], u, [*u[1:], 0])]
    model = SDE(u, drift, 10 * identity_matrix(99))
    assert_estimate(mean(model, sum(v**2 for v in u) / 100, [0] * 99, 0.5, 100, name, 4000), 0.08332238, allowance)


@pytest.mark.parametrize("name", IMPLICIT[2:])
def test_robertsons_reactions(name):
    model = SDE.from_reactions(
        [x, y, z], [((-1, 1, 0), 0.04 * x), ((0, -1, 1), 0.3 * y**2), ((1, -1, 0), 1e-4 * y * z)]
    )
    ends = last(model, [1e8, 0, 0], 40, 200, name, paths=32)
    assert ends[:, 2].mean() == pytest.approx(2.8416e7, rel=0.005)
    assert ends.sum(axis=1) == pytest.approx(1e8, rel=1e-9)


@pytest.mark.parametrize("name", IMPLICIT[:3])
def test_units_and_offsets_change_nothing(name):
    """The same system with one state in units of 1e-9, and the other in units of 1e9 and far from zero."""
    a, b, c = variables("a b c")
    u, v = x / a, y / b - c
    model = SDE([x, y], [a * 100 * (v - u**3), b * (u - v - v**3)], [[a, 0], [0, b]])
    plain = last(model, [1, 1], 1, 20, name, 32, params={a: 1, b: 1, c: 0})
    scaled = last(model, [1e-9, 1e9 * (1 + 1e6)], 1, 20, name, 32, params={a: 1e-9, b: 1e9, c: 1e6})
    assert scaled / [1e-9, 1e9] - [0, 1e6] == pytest.approx(plain, abs=1e-6)


#: The model, its start, and the point at which it comes to rest.
RESTS = {
    "saturation": (SDE(x, -1e6 * tanh(x), 0), 20, 0),
    "enzyme": (SDE(x, 1e6 * (0.5 - x / (1 + x)), 0, domain=POSITIVE), 0.1, 1),
    "pole": (SDE(x, 1e6 * (1 / x - x), 0, domain=POSITIVE), 1.1, 1),
    "friction": (SDE(x, 0.3 - 5 * sign(x - 2), 0), 1, 2),
    "root": (SDE(x, -5 * sqrt(x), 0, domain=POSITIVE), 1, 0),
    "special function": (SDE(x, 1e6 * (0.5 - erf(x)), 0), 3, 0.4769362762),
    "upper clamp": (SDE(x, 1e6 * (2 - x**3), 0, domain={x: (-oo, 1)}), 0, 1),
}


@pytest.mark.parametrize("name", DAMPED)
@pytest.mark.parametrize("case", RESTS)
def test_a_stiff_state_comes_to_rest_where_it_should(case, name):
    model, x0, rest = RESTS[case]
    assert last(model, x0, 1, 20, name)[0, 0] == pytest.approx(rest, abs=1e-6)


def test_a_state_that_is_zero_because_others_cancel():
    model = SDE([x, y, z], [1 - x**3, (1 - y) * (1 + y + y**2), 1e6 * (x - y - z) - z**3], [[1], [1], [0]])
    assert abs(last(model, [1, 1, 0], 1, 50, "ISRA", 64)[:, 2]).max() < 1e-9


def test_a_stiff_process_at_a_mirror():
    model = SDE(x, -1e4 * (x - 3), sqrt(2e4), domain={x: (-oo, 3)}, boundary="reflect")
    assert_estimate(mean(model, x, 3, 1, 200, "Trapezoid", 10_000), 3 - (2 / np.pi) ** 0.5)


@pytest.mark.parametrize("name", IMPLICIT[:3])
def test_a_pole_draws_a_path_into_an_absorbing_wall(name):
    model = SDE(x, -1 / x**2, 0, domain=POSITIVE, boundary="absorb")
    assert mean(model, min_symbolic(exit_time, 1), 1, 1, 400, name, 2).mean == pytest.approx(1 / 3, abs=0.01)


def test_stratonovichs_correction_is_solved_for_too():
    """In Ito's form the drift is -1000 x + 450 x, so a step divides the mean by 1 + 550 h."""
    model = SDE(x, -1000 * x, 30 * x, calculus="stratonovich")
    assert_estimate(mean(model, x, 1, 0.01, 1, "ImplicitEuler"), 1 / 6.5)


@pytest.mark.parametrize("name", ["ISRA", "Trapezoid", "ImplicitMilstein"])
def test_a_mean_to_a_tolerance(name):
    estimate = WELL.expectation(x**2, 0.5, (0, 1), tol=0.003, method=name, seed=1, threads=1)
    assert estimate.converged and estimate.mean == pytest.approx(0.83289716, abs=0.009)


def test_a_path_does_not_depend_on_how_long_its_neighbours_iterate():
    model, starts = SDE(x, 100 * (1 - exp(x)) - sign(x) - log(1 + x**2), 1), np.linspace(-9, 9, 40)[:, None]
    together = last(model, starts, 1, 10, "ISRA", None)
    assert (last(model, starts[:3], 1, 10, "ISRA", None) == together[:3]).all()
    assert last(model, starts, 1, 10, "ISRA", None, backend="numpy") == pytest.approx(together, abs=1e-6)


@pytest.mark.parametrize("name", DAMPED)
def test_a_spurious_root_is_not_taken(name):
    """From near 0, Newton's method finds a negative root of the logistic step, and the path would stay near 0."""
    assert last(SDE(x, 1000 * x * (1 - x), 0), 1e-9, 1, 10, name)[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("name", DAMPED)
def test_a_solve_that_overflows_is_taken_in_halves(name):
    diode = SDE(x, 1e9 * (1e-3 - 1e-12 * (exp(40 * x) - 1)), 0)
    assert last(diode, 0, 1e-3, 50, name)[0, 0] == pytest.approx(np.log(1e9 + 1) / 40)


def test_halving_one_path_changes_no_bit_of_the_others():
    """The first run has a kernel without the halving, and the later ones need the whole."""
    model, starts = SDE(x, 80 * x * (1 - x**2), 0.01), np.linspace(1, 2, 40)[:, None]
    calm = last(model, starts, 1, 10, "ISRA", None)
    starts[-1] = 0.05
    for backend in ("llvm", "numpy"):
        ends = last(model, starts, 1, 10, "ISRA", None, backend=backend)
        assert ends[-1, 0] == pytest.approx(1, abs=0.01)
        assert ends[:-1] == pytest.approx(calm[:-1], abs=0 if backend == "llvm" else 1e-9, rel=0)


def test_an_explosion_is_reported():
    with pytest.raises(ValueError, match="implicit solve failed"):
        mean(SDE(x, x**2, 0.1), x, 1, 2, 10, "ImplicitEuler", 32)


def test_van_der_pol_at_its_stiffest():
    model = SDE([x, y], [y, 1e5 * ((1 - x**2) * y - x)], [[0], [0.1]])
    assert last(model, [2, 0], 6.3, 10, "ISRA", 32, adaptive=True)[:, 0] == pytest.approx(-1.432, abs=0.02)


@pytest.mark.parametrize("name", ["Milstein", "ImplicitMilstein"])
def test_milsteins_terms_where_one_reactant_is_absent(name):
    """The slope of sqrt(x y) along x is 0/0 at y = 0. With no y to react with, x is a pure birth process."""
    model = SDE.from_reactions([x, y], [((1, 0), 50), ((-1, -1), x * y)])
    assert_estimate(mean(model, x, [100, 0], 1, 10, name, 1000), 150)


def test_adaptive_steps_resolve_a_stiff_state_that_is_watched():
    """The state has the variance 1, but the bridge of a whole step would have 50. It never comes near 10."""
    walled = SDE(x, -1e4 * x, sqrt(2e4), domain={x: (-oo, 10)}, boundary="absorb")
    assert mean(walled, min_symbolic(exit_time, 1), 0, 0.1, 10, "Trapezoid", 64, adaptive=True).mean == 1
    free = SDE(x, -1e4 * x, sqrt(2e4))
    peak, truth = (
        mean(free, running_max(x), 0, 0.1, *way, 256, adaptive=way[0] == 10)
        for way in [(10, "Trapezoid"), (10**5, "SRA1")]
    )
    assert_estimate(peak, truth.mean, 4 * truth.stderr)
