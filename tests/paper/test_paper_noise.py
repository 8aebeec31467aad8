"""The paper's random numbers against their known laws."""

import multiprocessing

import numpy as np
import pytest

from sage_sde import BrownianPath, sde
from sage_sde._paper import draws


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) <= 4.5 * samples.std() / np.sqrt(len(samples)) + 1e-12


def test_wiener_process_has_the_papers_shapes_and_the_cores_numbers():
    dt, t, dW, W = sde.wiener_process(5, interval=(2, 3), seed=4)
    assert dt == 0.2 and t[-1] == 3 and dW.shape == (5,)
    np.testing.assert_allclose(t, [2.2, 2.4, 2.6, 2.8, 3])
    np.testing.assert_allclose(np.diff(W, prepend=0), dW)
    core = BrownianPath.sample(3, (0, 1), 50, seed=4)
    h, _, dW, _ = sde.wiener_process(50, 3, seed=4)
    np.testing.assert_allclose(dW, core.dW[0], atol=1e-14)
    np.testing.assert_allclose(sde.Ito2Wm(dW, h, seed=4)[:, 1:, 1:], core.I2[0], atol=1e-14)


@pytest.mark.parametrize(
    "covariance", [[[4, -1], [-1, 1]], [[1, 2], [2, 4]], [[1e-20, 5e-11], [5e-11, 1]], [[0, 0], [0, 1]]]
)
def test_covariance(covariance):
    h, _, dW, _ = sde.wiener_process(40_000, 2, seed=1, covariance=covariance)
    for l, k in np.ndindex(2, 2):
        assert (dW[:, l] * dW[:, k]).mean() / h == pytest.approx(covariance[l][k], rel=0.05, abs=0)


def test_scalar_integrals_when_one_seed_serves_twice():
    h, _, dW, _ = sde.wiener_process(100_000, interval=(0, 50_000), seed=2)
    I, triple = sde.Ito2W1(dW, h, seed=2), sde.Ito3W1(dW, h)
    assert (sde.Ito1W1(dW) == dW).all() and (I[:, 0, 0] == h * h / 2).all()
    np.testing.assert_allclose(I[:, 0, 1] + I[:, 1, 0], h * dW, atol=1e-14)
    np.testing.assert_allclose(dW * I[:, 1, 1], 3 * triple + h * dW, atol=1e-13)  # Ito's product rule
    assert_mean(I[:, 1, 0] ** 2, h**3 / 3)
    assert_mean(I[:, 1, 0] * dW, h**2 / 2)
    assert_mean(I[:, 1, 1] ** 2, h**2 / 2)
    assert_mean(triple**2, h**3 / 6)


@pytest.mark.parametrize("n", [None, 10])
def test_levy_areas(n):
    h, _, dW, _ = sde.wiener_process(60_000, 3, (0, 600), seed=3)
    I = sde.Ito2Wm(dW, h, n, seed=3)
    assert I.shape == (60_000, 4, 4) and (sde.Ito1Wm(dW, h) == np.c_[np.full(60_000, h), dW]).all()
    area = (I[:, 1, 3] - I[:, 3, 1]) / (2 * h)
    assert_mean(area**2, 1 / 4)
    assert_mean(np.cos(2 * area), 1 / np.cosh(1))  # Levy's formula
    assert_mean(I[:, 1, 2] * I[:, 1, 3], 0)
    assert_mean(I[:, 1, 2] * I[:, 1, 0] * dW[:, 1], h**3 / 3)  # with the indices swapped it is h^3/6


def test_numbers_do_not_depend_on_the_blocks(monkeypatch):
    h, _, dW, _ = sde.wiener_process(25, 3, seed=1)
    problem = (lambda x: -x, lambda x: np.outer(np.cos(x), [1, 2, 3]), h, [1, 2], dW)

    def results():
        return sde.strongSRKp1Wm(*problem, seed=1), sde.weakSRKp2Wm(*problem, seed=1), sde.Ito2Wm(dW, h, seed=1)

    whole = results()
    monkeypatch.setattr(draws, "_CHUNK", 7)
    for cut, uncut in zip(results(), whole):
        np.testing.assert_allclose(cut, uncut, atol=1e-13)


def test_weak_variables_have_the_moments_of_the_integrals():
    h = 0.25
    J, JJ = sde.weakIto(h, 3, 100_000, seed=5)
    for samples, truth in [
        (J[:, 0] ** 2, h),
        (J[:, 2] ** 4, 3 * h * h),
        (JJ[:, 0, 1] ** 2, h * h / 2),
        (JJ[:, 0, 1] * JJ[:, 1, 0], 0),
        (JJ[:, 0, 1] * JJ[:, 0, 2], 0),  # h^2/4 with the signs as printed
    ]:
        assert_mean(samples, truth)


def test_n_point_distribution():
    points = sde.n_point_distribution([7, 5, -1, 9], [0, 0.25, 0.75, 0], (200, 300), seed=1)
    assert points.shape == (200, 300) and set(points.flat) == {5, -1}
    assert_mean(points.ravel() == 5, 0.25)
    assert sde.n_point_distribution([1], [1], 3).tolist() == [1, 1, 1]


def unseeded(_):
    dW = np.full((4, 2), 0.5)
    problem = (lambda x: -x, lambda x: [1, x], 0.25, 1.0, dW)
    return [
        sde.wiener_process(4)[2].tobytes(),
        sde.Ito2Wm(dW, 0.25).tobytes(),
        sde.strongSRKp1Wm(*problem).tobytes(),
        sde.weakSRKp2Wm(*problem[:-1], np.zeros((50, 2))).tobytes(),
        sde.n_point_distribution([0, 1], [0.5, 0.5], 99).tobytes(),
    ]


def test_forked_workers_never_repeat_each_other():
    own = unseeded(0)
    with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
        results = pool.map_async(unseeded, range(4), chunksize=1).get(60)
    assert all(len(set(same_call)) == 5 for same_call in zip(own, *results))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sde.wiener_process(0), "N must be at least 1"),
        (lambda: sde.wiener_process(5, covariance=np.eye(2)), "dim is 1"),
        (lambda: sde.wiener_process(5, 2, covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: sde.wiener_process(5, 2, covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: sde.wiener_process(5, covariance=-1e-30), "semidefinite"),
        (lambda: sde.wiener_process(10**14), "GB"),
        (lambda: sde.Ito2W1(np.ones((3, 2)), 1), "one Wiener process"),
        (lambda: sde.Ito3W1([1], 0), "h must be positive"),
        (lambda: sde.Ito2Wm([[1, 1]], 1, 0), "n must be at least 1"),
        (lambda: sde.n_point_distribution([1, 2], [0.5, 0.6], 3), "sum to 1"),
        (lambda: sde.n_point_distribution([1, 2], [1], 3), "one length"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
