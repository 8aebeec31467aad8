"""Functions given by tables: their values against NumPy and SciPy, and models that hold them against closed forms."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, exp, frac, latex, oo, pi, plot, sin, sqrt
from scipy.interpolate import CubicSpline, RectBivariateSpline, RegularGridInterpolator
from support import BACKENDS, assert_estimate, compiled_values, run_python, variables

from sage_sde import SDE, BrownianPath, Jump, Solution, interpolant, time_integral
from sage_sde.codegen.spline_ranges import spline_range
from sage_sde.simulation.engines import llvm_engine

x, y, t, a = variables("x y t a")
KINDS = ["previous", "linear", "cubic"]
POINTS, VALUES = np.array([0, 0.13, 0.5, 0.51, 1.7]), np.array([1, 3, -2, 0.5, 2])
QUIET = {"seed": 1, "threads": 1, "check": False}


def reference(points, values, kind, at):
    inside = np.clip(at, points[0], points[-1])
    if kind == "previous":
        return values[np.searchsorted(points, inside, "right") - 1]
    return np.interp(at, points, values) if kind == "linear" else CubicSpline(points, values)(inside)


def end_of(model, x0=0, end=1, **options):
    return model.solve(x0, (0, end), save="end", **QUIET | options).x[0, -1, 0]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 300), st.floats(0, 4), st.floats(-9, 9), st.sampled_from([0, -3, 2e3]), st.sampled_from(KINDS))
def test_values_and_ranges_on_any_knots(count, unevenness, exponent, shift, kind):
    rng = np.random.default_rng(count)
    points = (shift + np.cumsum(10 ** (unevenness * rng.random(count)))) * 10**exponent
    values, span = rng.standard_normal(count), np.ptp(points)
    at = np.concatenate([points, np.nextafter(points, -np.inf), points[0] + span * rng.uniform(-0.2, 1.2, 500)])
    f, wanted = interpolant(points, values, kind), reference(points, values, kind, at)
    slack = 0 if kind == "previous" else 1e-9 * abs(wanted).max()
    np.testing.assert_allclose(f(at), wanted, rtol=0, atol=slack)
    low, high = np.sort(rng.choice(at, (2, 20)), axis=0)
    least, greatest = spline_range(f._table.spline, [(low, high)])
    for n in range(20):
        inside = wanted[(at >= low[n]) & (at <= high[n])]
        assert least[n] - slack <= inside.min() and inside.max() <= greatest[n] + slack


@pytest.mark.parametrize("points", [POINTS, np.arange(5) / 10])
@pytest.mark.parametrize("backend", BACKENDS)
def test_kernels_look_the_values_up(backend, points):
    at = np.concatenate([points, np.linspace(-1, 2, 41), [-np.inf, np.inf]])
    found = compiled_values([interpolant(points, VALUES, kind)(x) for kind in KINDS], [x], [*at, np.nan], backend)
    np.testing.assert_allclose(found[:, :-1], [reference(points, VALUES, kind, at) for kind in KINDS], atol=1e-12)
    assert np.isnan(found[:, -1]).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_arguments(backend):
    rng, axes = np.random.default_rng(1), (POINTS, np.linspace(-1, 1, 6))
    values, at = rng.standard_normal((5, 6)), rng.uniform(-1.5, 2, (50, 2))
    inside = np.clip(at, [0, -1], [1.7, 1])
    cubic, rows = RectBivariateSpline(*axes, values), POINTS.searchsorted(inside[:, 0], "right") - 1
    wanted = [
        RegularGridInterpolator(axes, values)(inside),
        cubic.ev(*inside.T),
        [np.interp(v, axes[1], values[row]) for row, v in zip(rows, at[:, 1])],
        cubic.ev(*inside.T, dy=1) * (abs(at[:, 1]) <= 1),
    ]
    exprs = [interpolant(axes, values, kind)(x, y) for kind in ("linear", "cubic", ("previous", "linear"))]
    np.testing.assert_allclose(compiled_values([*exprs, exprs[1].diff(y)], [x, y], at, backend), wanted, atol=1e-10)
    least, greatest = spline_range(interpolant(axes, values, "cubic")._table.spline, [(-9, 9), (-9, 9)])
    assert least <= wanted[1].min() and wanted[1].max() <= greatest


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_line_that_falls_to_zero_may_stand_under_a_root(backend):
    rng = np.random.default_rng(1)
    for points in (np.arange(99) * 0.3, np.cumsum(rng.random(99))):
        f = interpolant(points, rng.random(99) * (np.arange(99) % 2))
        at = np.concatenate([points, np.nextafter(points, -1), np.nextafter(points, 99)])
        assert np.isfinite(compiled_values([sqrt(f(x))], [x], at, backend)).all()


def test_it_is_a_function_to_sage():
    f = interpolant([0, QQ((1, 2)), pi], [0, 1, 1], name="sigma")
    assert (f(0.25), f(QQ((1, 4))), f(pi / 8)) == (0.5, 0.5, pytest.approx(np.pi / 4))
    assert float((2 * f(x)).subs({x: QQ((1, 4))})) == 1 == float(f(x * x).diff(x).subs({x: 0.25}))
    assert str(f(x).diff(x)) == "sigma'(x)" and latex(f(t)) == r"{\sigma}\left(t\right)"
    assert (f(x) - interpolant([0, 0.5, np.pi], [0, 1, 1], name="sigma")(x)).is_trivial_zero()
    for picture, scale in ((plot(f), 1), (plot(3 * f(x), (x, -1, 1)), 3)):
        np.testing.assert_allclose(picture[0].ydata, scale * np.clip(2 * np.array(picture[0].xdata), 0, 1), atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("argument", [t, a * t, (t - 1000) * a + 2000, 2 - 2 * t, 2 * frac(3 * t)])
def test_steps_end_on_the_knots(argument, backend):
    """Each argument but the first runs evenly over (0, 2), so a few steps give the exact mean of the table."""
    top = 1 if argument is t else 2
    for kind in ("previous", "linear"):
        edges = np.append(POINTS[top > POINTS], top)
        mean = np.diff(edges) @ reference(POINTS, VALUES, kind, (edges[1:] + edges[:-1]) / 2) / top
        model = SDE(x, interpolant(POINTS, VALUES, kind)(argument), 0)
        params = {a: 2} if a in argument.variables() else {}
        assert end_of(model, steps=3, params=params, backend=backend) == pytest.approx(mean, abs=1e-10)


def test_a_long_table_adds_steps_only_where_it_jumps():
    days = np.arange(20_000) / 20_000
    dose = 1e4 * (np.arange(20_000) == 777)
    for kind in ("previous", "linear"):
        sol = SDE(x, interpolant(days, dose, kind)(t), 0).solve(0, (0, 1), steps=10, **QUIET)
        assert sol.x[0, -1, 0] == pytest.approx(0.5) and sol._source.grid.steps <= 13
    assert end_of(SDE(x, interpolant(days, dose, "cubic")(t), 0), steps=10) == pytest.approx(0.5, rel=0.1)
    smooth = SDE(x, interpolant(days, np.sin(days))(t), 0).solve(0, (0, 1), steps=100, **QUIET)
    assert smooth._source.grid.steps == 100


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_ragged_table_is_not_left_to_a_sample(kind):
    rng, days = np.random.default_rng(0), np.linspace(0, 1, 365)
    rain = rng.exponential(1, 365) * (rng.random(365) < 0.3)
    total = CubicSpline(days, rain).integrate(0, 1) if kind == "cubic" else np.mean(rain[1:] + rain[:-1]) / 2
    model = SDE(x, interpolant(days, rain, kind)(t), 0.01)
    bias = 0.002 if kind == "cubic" else 0  # RI5 is exact on lines, but not on cubics; a sample is off by 0.03
    assert_estimate(model.expectation(x, 0, (0, 1), steps=100, paths=1000, **QUIET), total, bias)
    assert model.expectation(x, 0, (0, 1), tol=0.002, seed=1, threads=1).mean == pytest.approx(total, abs=0.004)


def test_a_term_structure_of_volatility():
    days, sigmas = np.arange(365) / 365, np.random.default_rng(1).uniform(0.1, 0.5, 365)
    model = SDE(x, 0, interpolant(days, sigmas, "previous")(t) * x)
    assert_estimate(model.expectation(x**2, 1, (0, 1), steps=4, paths=20_000, **QUIET), np.exp(np.mean(sigmas**2)))
    assert model.expectation(x**2, 1, (0, 1), tol=0.02, seed=1).mean == pytest.approx(
        np.exp(np.mean(sigmas**2)), abs=0.05
    )


@pytest.mark.parametrize("method", ["Milstein", "SRK1W1", "ImplicitMilstein", "Trapezoid"])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_a_cubic_table_of_a_cubic_is_that_cubic(calculus, method):
    knots = np.array([-9, -1, 0.3, 2, 9])
    drift, noise = (interpolant(knots, values, "cubic")(x) for values in (-40 * knots - knots**3, 1 + knots**2 / 9))
    options = {"noise": BrownianPath.sample(1, (0, 1), 50, paths=4, seed=1), "method": method, "check": False}
    tabled, typed = (SDE(x, *pair, calculus=calculus) for pair in ((drift, noise), (-40 * x - x**3, 1 + x**2 / 9)))
    np.testing.assert_allclose(tabled.solve(1, (0, 1), **options).x, typed.solve(1, (0, 1), **options).x, atol=1e-7)


def test_a_table_in_a_square_root_process_and_in_a_rate():
    level = interpolant([0, 1], [0.02, 0.06], "previous")(t)
    found = SDE(x, level - x, sqrt(x), domain={x: (0, oo)}).expectation(x, 0.04, (0, 2), steps=3, paths=10**5, **QUIET)
    assert found.method == "QE"
    assert_estimate(found, 0.06 - 0.04 * np.exp(-1) + 0.02 * np.exp(-2))
    births = SDE(x, 0, jumps=[Jump(100 * level, {x: x + 1})])
    assert_estimate(births.expectation(x, 0, (0, 2), steps=3, paths=10**4, **QUIET), 8)


def test_a_wall_that_a_tabulated_noise_never_reaches():
    model = SDE(x, 0, interpolant([0, 50], [0, 150])(x), domain={x: (0, oo)}, boundary="absorb")
    assert np.isinf(model.solve(1, (0, 1), steps=8, paths=500, **QUIET).exit_time).all()


def test_new_values_compile_nothing(monkeypatch):
    def run(values):
        f = interpolant(POINTS, values, "cubic")
        return SDE(x, f(t) + f(a), f(x)).solve(0, (0, 1), steps=4, params={a: 1}, backend="llvm", **QUIET)

    first = run(VALUES)
    monkeypatch.setattr(llvm_engine, "Kernel", None)
    assert not np.array_equal(run(VALUES[::-1]).x, first.x)


def test_itos_formula_and_lambdify():
    f = interpolant(POINTS, VALUES, "cubic")
    model, spline = SDE(x, f(t), 2, domain={x: (0, 1.7)}), CubicSpline(POINTS, VALUES)
    wanted = spline(0.2) * spline(0.9, 1) + 2 * spline(0.9, 2)
    assert float(model.generator(f(x)).subs({x: 0.9, t: 0.2})) == pytest.approx(wanted)
    assert str(f(t)) in str(model.fokker_planck())
    drift = pickle.loads(pickle.dumps(model.lambdify()[0]))
    np.testing.assert_allclose(drift(np.array([0.2, 9]), np.zeros((2, 1)))[:, 0], [spline(0.2), 2])
    for kind in KINDS:  # even a cubic one has kinks at its ends
        with pytest.raises(NotImplementedError, match="delta function"):
            SDE(x, 0, 1).ito(interpolant(POINTS, VALUES, kind)(x))
    with pytest.raises(ValueError, match="Milstein's method does not fit"):
        SDE(x, 0, interpolant(POINTS, VALUES, "previous")(x)).solve(0, (0, 1), steps=2, method="Milstein")


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.exact_solution(1),
        lambda model: model.moment(x, 1),
        lambda model: model.moment_equations(2),
        lambda model: model.stationary_density(),
        lambda model: model.boundary_types(),
        lambda model: model.transform({y: exp(x)}),
    ],
)
def test_derivations_refuse_it_by_name(call):
    with pytest.raises(NotImplementedError, match=r"f\(x\) is an interpolant"):
        call(SDE(x, interpolant(POINTS, VALUES, name="f")(x), 1))


def stored_model():
    surface = interpolant(([0, 1], POINTS), [VALUES, -VALUES], ("previous", "cubic"), name="sigma")
    return SDE(x, interpolant(POINTS, VALUES, name="f")(t), surface(t, sin(x)) / 9, calculus="stratonovich").to_ito()


def test_files_and_pickles_carry_the_data(tmp_path):
    model = stored_model()
    sol = model.solve(0.3, (0, 2), steps=8, paths=2, **QUIET)
    sol.save(tmp_path / "sol.npz")
    for file in (tmp_path / "sol.npz", Path(__file__).parent.parent / "storage" / "version_3_tables.npz"):
        again = Solution.load(file).model.solve(0.3, (0, 2), steps=8, paths=2, **QUIET)
        np.testing.assert_allclose(again.x, sol.x, rtol=1e-10)
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    script = (
        "import pickle, sys; model = pickle.load(open(sys.argv[1], 'rb'));"
        "print(model.solve(0.3, (0, 2), steps=8, paths=2, seed=1, check=False).x[1, -1, 0])"
    )
    assert float(run_python(script, tmp_path / "model")) == pytest.approx(sol.x[1, -1, 0], rel=1e-10)


def test_workers_and_checkpoints(tmp_path):
    def mean(values, **options):
        f = interpolant(POINTS, values, name="f")
        return (
            SDE(x, f(x), 1)
            .expectation(time_integral(f(t) * x), 0, (0, 1), steps=8, paths=99, seed=1, check=False, **options)
            .mean
        )

    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert mean(VALUES, executor=executor) == mean(VALUES, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="differs in model, expressions"):
        mean(VALUES + 1e-9, checkpoint=tmp_path / "run.npz")


def test_it_must_be_applied():
    with pytest.raises(TypeError, match="drift is an interpolant; apply it"):
        SDE(x, interpolant(POINTS, VALUES), 1)


def test_pandas():
    pd = pytest.importorskip("pandas")
    f = interpolant(pd.Series([1, 3], index=[0, 2], name="rate"), kind="previous")
    assert str(f(t)) == "rate(t)" and f(pd.Series([1, 2])).tolist() == [1, 3]
    assert interpolant(pd.DataFrame([[0, 1], [2, 3]], index=[0, 1], columns=[10, 20]))(1, 15) == 2.5
    with pytest.raises(ValueError, match=r"values\[1\], at 5, is nan"):
        interpolant(pd.Series([1, None], index=[0, 5], dtype="Int64"))
    with pytest.raises(TypeError, match=r"dates.*origin and a unit"):
        interpolant(pd.Series([1, 2], index=pd.date_range("2020-01-01", periods=2)))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), r"points\[2\] = 1 comes after 2"),
        (([0, 1, 1], [1, 2, 3]), r"points\[1\] and points\[2\] are both 1"),
        (([0, np.nan, 2], [1, 2, 3]), r"points\[1\] is nan"),
        (([0, 1, 2], [1, None, 3]), r"values\[1\], at 1, is nan"),
        (([0, 1, 2], np.ma.array([1, 2, 3], mask=[0, 0, 1])), r"values\[2\], at 2"),
        ((([0, 1], [5, 4]), np.eye(2)), r"points\[1\]\[1\] = 4"),
        ((([0, 1], [4, 5, 6]), np.ones((3, 2))), "2 rows of 3 values"),
        (([0], [1]), "2 or more"),
        (([], []), "2 or more"),
        (([0, 1], [1, 2], "quadratic"), "kind must be one of"),
        (([0, 1], ["1", "2"]), "not text"),
        (([0, 1], [1, a]), "no variable"),
        (([0, 1],), "give points and values"),
    ],
)
def test_faulty_data_are_named(args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        interpolant(*args)
