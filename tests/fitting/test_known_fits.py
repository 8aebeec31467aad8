"""Fits whose maxima are known from closed forms, dense Gaussians, eigenfunctions and the master equation."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fit_support import CIR, LEVEL, RATE, VASICEK, VOLUME, a, b, k, q, r, sigma, table, theta, v, x, y
from sage.all import SR, diagonal_matrix, exp

from sage_sde import SDE, laws

NILE = table("nile")
GAPPY = NILE.assign(volume=NILE.volume.mask(NILE.year.between(1891, 1910) | NILE.year.between(1931, 1950)))

CASES = {
    "Vasicek": (VASICEK, table("tbill"), RATE, "gaussian", -256.520464,
                {k: (0.172737, 0.0911), theta: (5.021225, 1.443), sigma: (1.760413, 0.0898)}),
    "CIR": (CIR, table("tbill"), RATE, "grid", -214.489173,
            {k: (0.039718, 0.0597), theta: (3.98466, 4.337), sigma: (0.666596, 0.0336)}),
    "Nile": (LEVEL, NILE, VOLUME, "gaussian", -632.545625, {r: (15098.5, 3146), q: (1469.18, 1280)}),
    "Nile with gaps": (LEVEL, GAPPY, VOLUME, "gaussian", -380.007729, {r: (17899.8, 3675), q: (685.82, 565)}),
    "double well": (SDE(x, k * x - b * x**3, sigma), table("double_well"), {}, "grid", -789.683492,
                    {k: (0.898072, 0.1372), b: (0.920104, 0.0963), sigma: (0.988787, 0.0277)}),
}  # fmt: skip


def require_near(fit, truth, distance, share):
    for key, (value, error) in truth.items():
        assert fit.params[key] == pytest.approx(value, abs=distance * error)
        assert fit.stderr[key] == pytest.approx(error, rel=share)


@pytest.mark.parametrize("name", CASES)
def test_starts_ten_times_off_find_the_known_maximum(name):
    model, data, options, method, height, truth = CASES[name]
    tolerance, best = 0.02 if method == "grid" else 1e-4, {key: value for key, (value, _) in truth.items()}
    assert model.log_likelihood(data, best, **options) == pytest.approx(height, abs=tolerance)
    for factors in itertools.product([0.1, 10], repeat=len(truth)):
        fit = model.fit(data, {key: best[key] * factor for key, factor in zip(best, factors)}, **options)
        assert (fit.method, fit.is_exact, fit.converged, fit.flaws) == (method, True, True, {})
        assert fit.log_likelihood == pytest.approx(height, abs=tolerance)
        require_near(fit, truth, 0.1, 0.02)


def test_lynx_and_hare_by_normal_closure():
    c, d, data = SR.symbol("c"), SR.symbol("d"), table("lynx_hare")
    model = SDE([x, v], [a - b * exp(v), d * exp(x) - c], diagonal_matrix([q, r]))
    start = {a: 1, b: 0.05, c: 1, d: 0.05, q: 0.5, r: 0.5}
    fit = model.fit(data, start, time="year", observed={"hare": exp(x), "lynx": exp(v)})
    truth = {a: (0.533, 0.067), b: (0.0260, 0.0027), c: (0.771, 0.093), d: (0.0235, 0.0024)}
    require_near(fit, truth | {q: (0.178, 0.029), r: (0.209, 0.034)}, 0.1, 0.1)
    assert not fit.is_exact and "approximate" in repr(fit)
    in_logarithms = fit.log_likelihood + np.log(data[["hare", "lynx"]].to_numpy()[1:]).sum()
    assert in_logarithms == pytest.approx(8.847, abs=0.2)


def test_influenza_by_particles():
    model = SDE.from_reactions([x, y], [((-1, 1), b * x * y / 763), ((0, -1), k * y)], exact=True)
    data = pd.concat([pd.DataFrame({"day": [0]}), table("boarding_school_flu")])
    options = {"time": "day", "observed": {"in_bed": laws.poisson(y)}, "x0": [762, 1], "seed": 1}
    fit = model.fit(data, {b: 1, k: 0.3}, **options)
    require_near(fit, {b: (1.866, 0.12), k: (0.486, 0.022)}, 0.2, 0.15)
    assert fit.method == "particle" and fit.error < 0.1
    assert fit.log_likelihood == pytest.approx(-60.938, abs=3 * fit.error)
    assert fit.interval(b) == pytest.approx((1.866 - 0.235, 1.866 + 0.235), abs=0.06)
    assert model.log_likelihood(data, {b: 1.8, k: 0.48}, **options) == pytest.approx(-61.1066, abs=0.2)


@pytest.mark.parametrize("name", ["Ornstein-Uhlenbeck", "CIR", "double well"])
def test_a_slice_of_the_coverage_study(name):
    """Of 9 honest intervals, more than 3 miss about once in a thousand trials."""
    study = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "fit_coverage.py")
    assert np.all(np.mean(list(study["coverage"](name, 3).values()), axis=0) > 5.5 / 9)
