"""Means of populations that die out, by quasi-random paths and to a tolerance, against closed forms."""

import math

import numpy as np
import pytest
from sage.all import SR, oo, sgn, sqrt

from sage_sde import SDE, exit_time, models, running_max
from sage_sde.interface.averages.ladders import _family

x, y, a, s, level = SR.var("x y a s level")
OPTIONS = {"steps": 16, "paths": 2**16, "sampling": "sobol", "seed": 1, "threads": 1, "check": False}


def feller_chance(rate, start):
    """The chance that dx = rate x dt + sqrt(x) dW has died out by the time 1."""
    return math.exp(-2 * start * (rate / -math.expm1(-rate) if rate else 1))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("rate", "scale", "wall"), [(0, 1, 0), (1, 1e-9, 0), (-1, 1e9, 0), (0.5, 1, 7)])
def test_feller_diffusion_dies_out_as_often_as_it_should(side, rate, scale, wall):
    distance, bounds = side * (x - level), (level, oo) if side > 0 else (-oo, level)
    model = SDE(x, side * a * distance, sqrt(s * distance), domain={x: bounds}, boundary="absorb")
    params = {a: rate, s: scale, level: wall}
    found = model.expectation([exit_time < 2, distance / s], wall + side * scale / 2, (0, 1), params=params, **OPTIONS)
    assert found.mean == pytest.approx([feller_chance(rate, 0.5), math.exp(rate) / 2], abs=0.004, rel=0.005)


def test_genetic_drift_is_fixed_at_both_walls_and_keeps_its_sum():
    noise = sqrt(x * y)
    model = SDE([x, y], [0, 0], [[noise], [-noise]], domain={x: (0, oo), y: (0, oo)}, boundary="absorb")
    found = model.expectation([x, x * y, (x + y - 1) ** 2], [0.3, 0.7], (0, 1), **OPTIONS)
    assert found.mean[:2] == pytest.approx([0.3, 0.21 / math.e], abs=0.0015)
    assert found.mean[2] < 1e-20


def colony(drift=x / 2, factor=1):
    return SDE(x, drift, factor * sqrt(x), domain={x: (0, oo)}, boundary="absorb")


@pytest.mark.parametrize(("sampling", "seeds"), [("random", 8), ("sobol", 3)])
def test_a_tolerance_is_kept(sampling, seeds):
    model, options = colony(), {"tol": 0.005, "sampling": sampling, "threads": 1}
    runs = [model.expectation([exit_time < 2, x], 0.5, (0, 1), seed=seed, **options) for seed in range(seeds)]
    errors = np.array([run.mean for run in runs]) - [feller_chance(0.5, 0.5), math.exp(0.5) / 2]
    assert all(run.converged and run.method == "RI5" for run in runs)
    assert np.sqrt((errors**2).mean(axis=0)).max() < 1.2 * 0.005


def test_a_run_on_a_single_grid_goes_on_from_its_checkpoint(tmp_path):
    """Over many cycles the paths of a level drift apart, so no sum pays."""
    model, options = models.predator_prey(), {"tol": 1.2, "threads": 1, "checkpoint": tmp_path / "cycles.npz"}
    first, again = (model.expectation([x, y], (50, 30), (0, 15), **options, **seed) for seed in ({"seed": 1}, {}))
    assert len(first.levels) == 1 and again.mean.tolist() == first.mean.tolist()


@pytest.mark.parametrize("rough", [{"drift": x * sgn(1 - x)}, {"factor": 1 + abs(x - 1)}])
def test_other_rough_places_keep_the_wary_levels(rough):
    assert colony(**rough).expectation(x, 0.5, (0, 1), tol=0.3, budget=10**7, seed=1, threads=1).method == "SRK2Wm"


def test_an_extreme_is_right_though_coarse_layers_would_reach_it():
    found = colony(-x).expectation(running_max(x) > 1, 0.5, (0, 12), tol=0.005, seed=1, threads=1)
    assert found.mean == pytest.approx(1 / (1 + math.e), abs=0.011)


def test_samples_with_the_exact_step_never_mix_with_stored_ones():
    names = [name + sampling for name in ("SRK2Wm", "SRK2Wm adaptive", "RI5") for sampling in ("", " sobol")]
    names += ["RI5 extinction", "RI5 sobol extinction"]
    assert not {_family("RI5 branching"), _family("RI5 sobol branching")} & set(map(_family, names))
