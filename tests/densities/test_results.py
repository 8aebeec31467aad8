"""What a density refuses, warns of, prints, stores and draws."""

import pickle

import numpy as np
import pytest
from sage.all import latex, oo, sqrt, var
from scipy import stats

from sage_sde import SDE, Event, Jump, exit_time, laws

x, y, z, a, t = var("x y z a t")
WALK = SDE(x, 0, 1, domain={x: (0, oo)}, boundary="absorb")


@pytest.fixture(scope="module")
def p():
    return WALK.density(1, (0, 2))


@pytest.mark.parametrize(
    ("model", "x0", "options", "error", "words"),
    [
        (SDE([x, y, z], [0, 0, 0], [[1], [1], [1]]), [0, 0, 0], {}, NotImplementedError, "statistics"),
        (SDE(x, 0, 1, jumps=[Jump(1, {x: x + 1})]), 0, {}, NotImplementedError, "jumps"),
        (SDE(x, 0, 1, events=[Event(x >= 1, {x: 0})]), 0, {}, NotImplementedError, "events"),
        (SDE(x, 0, 1, domain=[x**2 <= 1], boundary="absorb"), 0, {}, NotImplementedError, "region"),
        (SDE(x, a, 1), 0, {"params": {a: laws.normal(0, 1)}}, NotImplementedError, "random parameters"),
        (SDE(x, a, 1), 0, {}, ValueError, "no value for the parameter a"),
        (SDE([x, y], [y, 0], [[1, 0], [0, 1]], domain={x: (0, oo)}), [1, 0], {}, NotImplementedError, "clamp"),
        (SDE(x, -x, 0), 1, {}, ValueError, "no noise"),
        (SDE(x, -x / (1 - t), 1), 0, {}, NotImplementedError, "at the time 1, .* shrink to a point"),
        (WALK, -1, {}, ValueError, "outside its domain"),
        (WALK, laws.normal(1, 1), {}, ValueError, "probability 0.16"),
        (WALK, 1, {"tol": 1e-14}, ValueError, "tol must be at least"),
        (WALK, 1, {"timeout": 1e-9}, NotImplementedError, "timeout"),
    ],
)
def test_refusals(model, x0, options, error, words):
    with pytest.raises(error, match=words):
        model.density(x0, (0, 1), **options)


def test_mass_that_runs_off_is_told():
    with pytest.warns(RuntimeWarning, match="lost a mass"):
        result = SDE(x, x**2, 1).density(0, (0, 2))
    assert result.error >= result.lost > 0.1


def test_mass_that_meets_an_imaginary_drift_is_told():
    with pytest.warns(RuntimeWarning, match="lost a mass"):
        SDE(x, sqrt(x), 1).density(1, (0, 2))


def test_mean_that_does_not_exist_is_told():
    result = SDE(x, 0, 1).density(stats.cauchy(), (0, 1), tol=1e-3)
    with pytest.warns(RuntimeWarning, match="may not exist"):
        result.mean(x**2, 1)


def test_bad_questions(p):
    with pytest.raises(ValueError, match="outside the interval"):
        p(3, 1)
    with pytest.raises(TypeError, match=r"p\(t, x\)"):
        p(1)
    with pytest.raises(ValueError, match="a is not a state"):
        p.mean(a * x)


def test_printing_and_pickling(p):
    assert repr(p).startswith("Density of x for 0 <= t <= 2")
    assert r"p\left(t, x\right)" in latex(p)
    copy = pickle.loads(pickle.dumps(p))
    assert (repr(copy), copy(1, 1)) == (repr(p), pytest.approx(p(1, 1)))
    assert np.array_equal(pickle.loads(pickle.dumps(p.survival)), p.survival)


def image_formula(t, points):
    return stats.norm(1, t**0.5).pdf(points) - stats.norm(-1, t**0.5).pdf(points)


def test_pictures(p, tmp_path):
    (curve,) = p.plot(2)
    assert curve.y == pytest.approx(image_formula(2, curve.x), abs=1e-5)
    (colours,) = picture = pickle.loads(pickle.dumps(p.plot(kind="heatmap")))
    assert colours.values == pytest.approx(image_formula(colours.x, colours.y), abs=1e-5)
    picture.save(str(tmp_path / "map.png"))
    assert len(p.plot([1, 2], kind="animation")) == 2


def test_curves_over_histograms(p):
    solution = WALK.solve(1, (0, 2), steps=20, paths=200, seed=1)
    curve = solution.plot_histogram(density=p, time=1)[1]
    assert curve.y == pytest.approx(image_formula(1, curve.x), abs=1e-5)
    curve = solution.plot_histogram(exit_time, density=p)[1]
    assert curve.y == pytest.approx(stats.levy.pdf(curve.x), abs=2e-3)
