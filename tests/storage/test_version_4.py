"""Pickles of quasi-random results, and a checkpoint of paths that end. Never write the files again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sage.all import SR, dumps, load, loads, oo
from scipy import stats

from sage_sde import SDE, exit_time

FOLDER = Path(__file__).with_name("pickles_4")
x = SR.var("x")


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    def read(name):
        value = load(str(FOLDER / f"{name}.sobj"))
        return loads(dumps(value)) if request.param == "stored again" else value

    return read


def assert_quasi_random(result):
    assert result.scrambles == 32 and "4,096 quasi-random (Sobol) paths" in repr(result)
    np.testing.assert_allclose(result.confidence_interval()[1] - result.mean, stats.t.ppf(0.975, 31) * result.stderr)


def test_an_estimate(stored):
    estimate = stored("sobol_estimate")  # the square of Brownian motion from 1, at the time 1
    for result in (estimate, estimate.derivatives[x]):
        assert_quasi_random(result)
        assert abs(result.mean - 2) < 4 * result.stderr < 0.02


def test_statistics(stored):
    result = stored("sobol_statistics")  # Brownian motion from 1, and its square
    assert_quasi_random(result)
    np.testing.assert_allclose([result[x], result[x**2]], [[1, 1, 1], [1, 1.5, 2]], atol=0.02)
    np.testing.assert_allclose(result.quantiles[:, 0, 0], 1 + stats.norm.ppf(0.9) * np.sqrt(result.t), atol=0.03)


def test_an_unfinished_adaptive_run_on_an_interval_with_no_end(tmp_path):
    file = shutil.copy(FOLDER.with_name("checkpoint_open_adaptive.npz"), tmp_path)
    model = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")
    options = {"dt": 0.05, "adaptive": True, "paths": 4000, "checkpoint": file, "threads": 1}
    result = model.expectation(exit_time, 0, (0, oo), **options)
    assert result.seed == 1 and result.mean == pytest.approx(1, abs=4 * result.stderr)
    with pytest.raises(ValueError, match="another run: it differs in expressions"):
        model.expectation(x, 0, (0, oo), **options)
