"""Densities of two states against closed forms."""

import math

import numpy as np
import pytest
from sage.all import exp, oo, sqrt, var
from scipy import linalg, stats

from sage_sde import SDE

x, y = var("x y")


def gaussian_law(A, G, start, spread, t):
    flow = linalg.expm(np.block([[-A, G @ G.T], [0 * A, A.T]]) * t)
    F = flow[2:, 2:].T
    return stats.multivariate_normal(F @ start, F @ flow[:2, 2:] + spread * F @ F.T)


@pytest.mark.parametrize(
    ("A", "G", "spread"),
    [
        pytest.param([[-1, -2], [2, -1]], [[1, 0], [0, 1]], 0, id="rotating"),
        pytest.param([[-1, 0], [0, -2]], [[1, 0], [0.95, 0.3]], 0, id="correlated"),
        pytest.param([[0, 1], [-1, -1]], [[0], [1]], 0.2, id="Kramers"),
    ],
)
def test_linear_systems(A, G, spread):
    model, start = SDE([x, y], [a * x + b * y for a, b in A], G), np.array([1.0, 0.0])
    p = model.density(stats.multivariate_normal(start, spread) if spread else start, (0, 1), tol=0.02)
    for t in p.t[[1, -1]]:
        law = gaussian_law(np.array(A, float), np.array(G, float), start, spread, t)
        points = law.rvs(2000, random_state=1)
        assert abs(p(t, *points.T) / law.pdf(points) - 1).mean() <= p.error <= 0.02


def test_heston_where_fellers_condition_fails():
    noise = [[sqrt(y), 0], [-0.35 * sqrt(y), 0.357 * sqrt(y)]]
    p = SDE([x, y], [-y / 2, 2 * (0.04 - y)], noise, domain={y: (0, oo)}).density([0, 0.04], (0, 1))
    assert [p.mean(exp(x), 1), p.mean(y, 1)] == pytest.approx([1, 0.04], rel=1e-3)


def test_walls_reflect_along_their_normals_and_absorb():
    domain, walls = {x: (0, oo), y: (0, oo)}, {x: "absorb", y: "reflect"}
    p = SDE([x, y], [0, 0], [[1, 0], [0.6, 0.8]], domain=domain, boundary=walls).density([1, 0], (0, 1), tol=0.02)
    assert [p.survival[-1], p.mean(x, 1)] == pytest.approx([math.erf(0.5**0.5), 1], abs=1e-3)


@pytest.mark.parametrize("walls", [(0, oo), (-oo, 0.5)])
def test_mirror_does_not_push_a_correlated_state(walls):
    model = SDE([x, y], [0, -y], [[1, 0], [0.7, 0.51**0.5]], domain={x: walls}, boundary="reflect")
    p = model.density([0.2, 0], (0, 1), tol=0.03)
    truth = [0, -math.expm1(-2) / 2, 0.5]
    assert [p.mean(y, 1), p.mean(y**2, 1), p.mean(y > 0, 1)] == pytest.approx(truth, abs=2e-3)
