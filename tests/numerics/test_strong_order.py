"""Measured strong orders, against closed forms and against schemes written out here."""

from functools import cache

import numpy as np
import pytest
from sage.all import arcsinh, cos, diagonal_matrix, sin, sqrt
from support import GENERAL_METHODS, slope, variables

from sage_sde import SDE, BrownianPath, methods

x, y, t = variables("x y t")
STRONG = [name for name in GENERAL_METHODS if methods[name].strong_order]


def of_family(*families):
    return [name for name in STRONG if methods[name].family in families]


@cache
def coarsened(path, steps):
    return path.coarsen(path.steps // steps)


def measured_order(model, x0, name, path, truth, steps):
    ends = (model.solve(x0, (0, 1), noise=coarsened(path, n), method=name, save="end").x[:, 0] for n in steps)
    return slope(steps, [np.linalg.norm(end - truth, axis=1).mean() for end in ends])


def sinh_problem(u, calculus):
    """The equation of u = sinh(1/2 + sin 2t + (1 + t) W/2)."""
    drift = sqrt(1 + u**2) * (2 * cos(2 * t) + (arcsinh(u) - 0.5 - sin(2 * t)) / (1 + t))
    return drift + (u * (1 + t) ** 2 / 8 if calculus == "ito" else 0), (1 + t) * sqrt(1 + u**2) / 2


@cache
def sampled(m, steps, paths):
    return BrownianPath.sample(m, (0, 1), steps, paths=paths, seed=1)


def sinh_end(path):
    return np.sinh(0.5 + np.sin(2) + path.W[:, -1])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", of_family("Euler", "Milstein", "SRI", "SRIm"))
def test_nonlinear_time_dependent_scalar_noise(name, calculus):
    model, path = SDE(x, *sinh_problem(x, calculus), calculus=calculus), sampled(1, 2048, 1000)
    order = measured_order(model, np.sinh(0.5), name, path, sinh_end(path), [128, 512, 2048])
    assert order == pytest.approx(methods[name].strong_order, abs=0.15)


@pytest.mark.parametrize("name", of_family("SRI"))
def test_systems_with_one_noise_or_diagonal_noise(name):
    (f, g), (other_f, other_g), start = sinh_problem(x, "ito"), sinh_problem(y, "ito"), np.sinh(0.5)
    path = sampled(2, 1024, 500)
    diagonal = SDE([x, y], [f, other_f], diagonal_matrix([g, other_g]))
    order = measured_order(diagonal, [start, start], name, path, sinh_end(path), [64, 256, 1024])
    assert order == pytest.approx(methods[name].strong_order, abs=0.15)
    # A point on a circle, at the angle t^2 + W.
    circle, path = SDE([x, y], [-2 * t * y, 2 * t * x], [[-y], [x]], calculus="stratonovich"), sampled(1, 2048, 1000)
    angle = 1 + path.W[:, -1]
    order = measured_order(circle, [1, 0], name, path, np.c_[np.cos(angle), np.sin(angle)], [128, 512, 2048])
    assert order == pytest.approx(methods[name].strong_order, abs=0.15)


@cache
def additive_truth():
    """The Ito-Taylor scheme of order 1.5 for dx = (cos 2t - 2 sin x) dt + (1 + t) dW1 + dW2/2."""
    path = sampled(2, 4096, 400)
    h, u = 1 / path.steps, np.ones(path.paths)
    for s, dW, I10 in zip(path.t, path.dW.swapaxes(0, 1), path.I10.swapaxes(0, 1)):
        g, f, df = np.array([1 + s, 0.5]), np.cos(2 * s) - 2 * np.sin(u), -2 * np.cos(u)
        generator_of_f = -2 * np.sin(2 * s) + f * df + g @ g * np.sin(u)
        u = u + h * f + dW @ g + df * (I10 @ g) + (h * dW[:, 0] - I10[:, 0]) + h * h / 2 * generator_of_f
    return u[:, None]


@pytest.mark.parametrize("name", of_family("SRA"))
def test_additive_noise(name):
    model = SDE(x, cos(2 * t) - 2 * sin(x), [1 + t, 0.5])
    order = measured_order(model, 1, name, sampled(2, 4096, 400), additive_truth(), [64, 128, 256, 512])
    assert order == pytest.approx(1.5, abs=0.15)


@cache
def non_commuting_truth():
    """Milstein's scheme, by hand, for dx = (sin t - x) dt + cos y dW1, dy = -sin x dt + (1 + t) sin x dW2 / 2."""
    path = sampled(2, 4096, 400)
    h, u, v = 1 / path.steps, np.ones(path.paths), np.ones(path.paths)
    for s, dW, I2 in zip(path.t, path.dW.swapaxes(0, 1), path.I2.swapaxes(0, 1)):
        g1, g2 = np.cos(v), (1 + s) * np.sin(u) / 2
        u, v = (
            u + h * (np.sin(s) - u) + g1 * dW[:, 0] - np.sin(v) * g2 * I2[:, 1, 0],
            v - h * np.sin(u) + g2 * dW[:, 1] + (1 + s) * np.cos(u) / 2 * g1 * I2[:, 0, 1],
        )
    return np.c_[u, v]


@pytest.mark.parametrize("name", of_family("Euler", "Milstein", "SRIm"))
def test_non_commuting_noise(name):
    model = SDE([x, y], [sin(t) - x, -sin(x)], diagonal_matrix([cos(y), (1 + t) * sin(x) / 2]))
    order = measured_order(model, [1, 1], name, sampled(2, 4096, 400), non_commuting_truth(), [32, 64, 128, 256])
    assert order == pytest.approx(methods[name].strong_order, abs=0.15)


@pytest.mark.parametrize("name", of_family("Milstein", "SRIm"))
def test_areas_against_a_fine_ito_sum(name):
    path = sampled(2, 4096, 400)
    ito_sum = (path.W[:, :-1, 0] * path.dW[:, :, 1]).sum(axis=1)
    end = SDE([x, y], [0, 0], diagonal_matrix([1, x])).solve([0, 0], (0, 1), noise=coarsened(path, 8), method=name)[y]
    # The method is exact here, so all that is left is the Ito sum's own error, of variance 1/(2 steps).
    assert np.std(end[:, -1] - ito_sum) == pytest.approx(8192**-0.5, rel=0.15)


@pytest.mark.parametrize("name", of_family("Milstein", "SRIm"))
def test_commuting_noise_has_order_one_without_areas(name):
    model, path = SDE(x, -0.02 * x, [x, 2 * x]), sampled(2, 4096, 400)
    assert not model._prepared.sampler(methods[name]).pairs
    truth = -2.52 + path.W[:, -1] @ [1, 2]
    steps = [256, 1024, 4096]
    ends = (model.solve(1, (0, 1), noise=path.coarsen(4096 // n), method=name, save="end").x[:, 0, 0] for n in steps)
    assert slope(steps, [np.abs(np.log(end) - truth).mean() for end in ends]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", GENERAL_METHODS)
def test_deterministic_order(name):
    model, steps = SDE(x, -2 * t * x**2, 0), [64, 128, 256]
    errors = [abs(model.solve(1, (0, 2), steps=n, method=name, backend="numpy").x[0, -1, 0] - 0.2) for n in steps]
    assert slope(steps, errors) == pytest.approx(methods[name].deterministic_order, abs=0.15)
