"""Models that are large enough to be compiled as loops over tables, by the public calls."""

from unittest.mock import patch

import numpy as np
import pytest
from sage.all import SR, diagonal_matrix, identity_matrix, oo, sin
from scipy.linalg import expm

from sage_sde import SDE, Jump, laws
from sage_sde.codegen import tiles


def states(size):
    return [SR.symbol(f"u{n}") for n in range(size)]


@pytest.fixture(autouse=True)
def must_be_rolled():
    with patch.object(tiles, "write_rolled", wraps=tiles.write_rolled) as spy:
        yield
    assert spy.called


def test_a_linear_lattice_has_its_normal_law():
    size, paths = 150, 2000
    u, x0 = states(size), np.cos(np.arange(size))
    model = SDE(u, [u[n - 1] + u[(n + 1) % size] - 3 * u[n] for n in range(size)], identity_matrix(size))
    ends = model.solve(x0, (0, 1), steps=50, paths=paths, save="end", seed=1, threads=1).x[:, -1]
    A = np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0) - 3 * np.eye(size)
    covariance = np.linalg.solve(2 * A, expm(2 * A) - np.eye(size))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (ends - expm(A) @ x0).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / paths**0.5
    assert abs(np.cov(white) - np.eye(size)).max() < 6 / paths**0.5
    assert white.var() == pytest.approx(1, abs=4 * (2 / white.size) ** 0.5)


def test_an_irregular_network_with_walls_is_the_same_alone_in_a_tile_and_in_numpy(monkeypatch):
    monkeypatch.setattr(tiles, "_MAX_STRAIGHT", 0)
    size, generator = 60, np.random.default_rng(1)
    u, rates = states(size), [SR.symbol(f"k{n}") for n in range(size)]

    def row(n):
        near = [u[k] for k in generator.choice(size, generator.integers(1, 5))]
        pull = sum(generator.uniform() * (sin(other - u[n]) if n % 3 else other - u[n]) for other in near)
        return pull - rates[n] * u[n]

    model = SDE(
        u,
        list(map(row, range(size))),
        diagonal_matrix(generator.uniform(0.5, 1, size)),
        domain=dict.fromkeys(u, (0, oo)),
        boundary="reflect",
        params=dict(zip(rates, generator.uniform(1, 2, size))),
    )

    def solve(**options):
        return model.solve(np.linspace(0.1, 1, size), (0, 0.2), steps=4, seed=1, threads=1, check=False, **options).x

    tile = solve(paths=17)
    np.testing.assert_array_equal(solve(paths=2), tile[:2])
    np.testing.assert_allclose(solve(paths=17, backend="numpy"), tile, atol=1e-12)


def test_a_jump_with_a_mark_for_each_state_agrees_with_numpy():
    u = states(32)
    shower = Jump(3, {x: x + laws.gamma(2 + n / 8, 1) for n, x in enumerate(u)})
    model = SDE(u, [-x for x in u], identity_matrix(len(u)), jumps=[shower])
    options = {"steps": 2, "paths": 10, "method": "EulerMaruyama", "seed": 1, "threads": 1, "check": False}
    compiled, plain = (model.solve([0] * len(u), (0, 0.5), backend=name, **options).x for name in ("llvm", "numpy"))
    assert compiled.max() > 8
    np.testing.assert_allclose(compiled, plain, atol=1e-11)
