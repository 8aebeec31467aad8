"""Sweeps, against closed forms and against calls with one value each."""

import pickle

import numpy as np
import pytest
from sage.all import heaviside, latex, max_symbolic, var
from scipy import stats

from sage_sde import SDE, laws
from sage_sde.simulation.sampling import monte_carlo

x, t, a, s, K, m = var("x t a s K m")
GBM = SDE(x, a * x, s * x, params={a: 0, s: 0.2})
RUN = {"steps": 8, "paths": 500, "seed": 1}


def test_each_entry_is_the_call_for_its_values():
    sweep = {s: [0.1, 0.3], x: [1, 2, 3], "K": [1, 2]}
    swept = GBM.expectation([x, x > K], 9, (0, 1), params={s: 5}, sweep=sweep, **RUN)
    single = GBM.expectation([x, x > K], 2, (0, 1), params={s: 0.3, K: 1}, **RUN)
    assert swept.mean.shape == swept.stderr.shape == (2, 3, 2, 2)
    assert swept.mean[1, 1, 0].tolist() == swept.at({s: 0.3, x: 2, K: 1}).mean.tolist() == single.mean.tolist()
    assert swept.to_pandas().loc[(0.3, 2, 1), ("x", "stderr")] == single.stderr[0]
    assert swept.cost == 12 * single.cost


@pytest.mark.parametrize("how", [{"steps": 8, "paths": 500}, {"tol": 0.004}])
def test_the_noise_is_the_same_without_a_seed(how):
    swept = GBM.expectation(x, 1, (0, 1), params={a: laws.normal(0, 0.2)}, sweep={x: [1, 2, 5]}, **how)
    assert swept.mean == pytest.approx(swept.mean[0] * np.array([1, 2, 5]), rel=1e-9)


def test_a_tolerance_holds_for_each_value():
    sigma = np.array([0.1, 0.4, 0.8])
    swept = GBM.expectation(max_symbolic(x - 1, 0), 1, (0, 1), sweep={s: sigma}, tol=0.002, seed=1)
    assert swept.converged
    assert swept.mean == pytest.approx(2 * stats.norm.cdf(sigma / 2) - 1, abs=0.005)
    assert list(swept.to_pandas().columns.get_level_values(1)) == ["mean", "stderr", "bias"]


def test_a_switch_time_and_the_argument_of_a_law():
    model, sweep = SDE(x, a * heaviside(t - K), 0), {K: [0.21, 0.77], m: [1, 3]}
    swept = model.expectation(x, 0, (0, 1), params={a: laws.uniform(m, m)}, sweep=sweep, **RUN)
    assert swept.mean == pytest.approx(np.outer([0.79, 0.23], [1, 3]))


def test_statistics():
    swept = GBM.statistics([x, x**2], 1, (0, 1), sweep={a: [0, 1, 0.5]}, quantiles=[0.5], **RUN)
    single = GBM.statistics([x, x**2], 1, (0, 1), params={a: 1}, quantiles=[0.5], **RUN)
    assert swept.quantiles.shape == (3, 9, 2, 1)
    assert np.array_equal(swept.quantiles[1], single.quantiles)
    assert np.array_equal(swept[x**2][1], single[x**2])
    assert swept.to_pandas().loc[1.0].equals(single.to_pandas())
    curve, bars = swept.plot(time=0.5)[:2]
    assert (curve.x.tolist(), curve.y.tolist()) == ([0, 0.5, 1], swept.mean[[0, 2, 1], 4, 0].tolist())
    assert np.ptp(bars.y, axis=1) == pytest.approx(4 * swept.stderr[[0, 2, 1], 4, 0])
    copy = pickle.loads(pickle.dumps(swept))
    assert (repr(copy), copy.mean.tolist()) == (repr(swept), swept.mean.tolist())


def test_printing():
    swept = SDE(x, a, 0).expectation([x, x > 2], 0, (0, 1), steps=1, paths=2, sweep={a: [1, 30]}, seed=1)
    assert repr(swept).splitlines() == [
        "a   E[x]     P[x > 2]",
        "1   1 +- 0   0 +- 0",
        "30  30 +- 0  1 +- 0",
        "2 paths for each value by RI5, seed 1",
    ]
    assert r"30 & 30 \pm 0 & 1 \pm 0" in latex(swept)


@pytest.mark.parametrize("how", [{"steps": 8, "paths": 500}, {"tol": 0.01}])
def test_one_checkpoint_holds_the_whole_sweep(how, tmp_path, monkeypatch):
    def swept(values):
        return GBM.expectation(x, 1, (0, 1), sweep={s: values}, checkpoint=tmp_path / "c.npz", **how)

    first = swept([0.1, 0.3])
    monkeypatch.setattr(monte_carlo, "summarise", None)
    assert swept([0.1, 0.3]).mean.tolist() == first.mean.tolist()
    with pytest.raises(ValueError, match="differs in sweep"):
        swept([0.1, 0.4])


def test_one_warning_names_the_values():
    with pytest.warns(RuntimeWarning, match="at a = -40 of the sweep: the step.*Likewise at a = -50") as caught:
        GBM.expectation(x, 1, (0, 1), sweep={a: [-1, -40, -50]}, **RUN)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ([1, 2], "must be a dictionary"),
        ({}, "at least one key"),
        ({a: 1}, "flat list"),
        ({a: []}, "flat list"),
        ({a: [1, np.inf]}, "finite"),
        ({m: [1]}, "neither a parameter nor a state"),
        ({a: [1], "a": [2]}, "twice"),
    ],
)
def test_refusals(sweep, words):
    with pytest.raises((ValueError, TypeError), match=words):
        GBM.expectation(x, 1, (0, 1), sweep=sweep, **RUN)
