"""
Files that a release wrote, which every later one must open. Never write them again: add new ones.

A failure here after a change to the random streams means that users' files would get a W that did not drive them.
"""

from pathlib import Path

import numpy as np
from sage.all import QQ, RR, SR, latex, sqrt

from sage_sde import Solution

HERE = Path(__file__).parent
x, k, t = (SR.symbol(name) for name in "xkt")


def test_version_1_with_a_seed():
    sol = Solution.load(HERE / "version_1_seeded.npz")
    with np.load(HERE / "version_1_seeded.npz", allow_pickle=False) as bare:
        np.testing.assert_array_equal(sol.x, bare["x"])
    assert repr(sol) == "3 paths of (x, y) at 3 times in [0, 1], by mine with seed 2024"
    assert sol.params == {"k": 1.5, "vol": 2} and sol.x0.tolist() == [[1, 2]] and sol.t.tolist() == [0, 0.5, 1]
    assert sol.exit_time.tolist() == [np.inf] * 3 and "x <= 100 (absorb)" in repr(sol.model)
    assert list(sol.model.drift()) == [k / 3, RR(0.1) * sqrt(2)] and sol.tableau.coefficients()["c0"][1] == QQ(3) / 4
    assert latex(sol.model.parameters()[1]) == r"{\sigma_0}"
    # The coefficients are constant, so the stored states spell out the noise that drove them.
    first = sol[x - 1 - k / 3 * t]
    second = ((sol["y"] - 2 - 0.1 * 2**0.5 * sol.t) / 2 - 0.6 * first) / 0.8
    assert np.abs(first[:, 1:]).min() > 1e-3
    np.testing.assert_allclose(sol.W, np.stack([first, second], axis=-1), atol=1e-13)
    again = sol.model.solve(
        sol.x0, sol.interval, dt=0.3, paths=3, save=sol.t, params=sol.params, method=sol.tableau, seed=sol.seed
    )
    np.testing.assert_allclose(again.x, sol.x, atol=1e-13)


def test_version_1_with_given_noise():
    sol = Solution.load(HERE / "version_1_given.npz")
    assert sol.method == "EulerMaruyama" and sol.tableau is None
    assert sol.W.ravel().tolist() == [0, 1 / 4, 11 / 8]
    assert sol.x.ravel().tolist() == [1, 13 / 8, 13 / 8 + 1 / 2 + 13 / 16 * 9 / 8]
    assert repr(sol.model) == "dx = cases(1 if x > 0, sin(t) otherwise) dt + 1/2*x dW"
    # What the release that wrote the file drew for this path.
    np.testing.assert_allclose(sol.noise.I10.ravel(), [0.16453113263034708, 0.16741521172505774], atol=1e-13)


def test_version_2_with_breaks_and_an_earlier_leg():
    sol = Solution.load(HERE / "version_2.npz")
    assert sol.seed == 11 and sol.t.tolist() == [1, 1.25, 1.5, 1.75, 2]
    np.testing.assert_allclose((sol.x - sol.x[:, :1] - sol.W)[..., 0], [[0, 0, 1, 1, 1]] * 3, atol=1e-12)


def test_version_3_with_a_parameter_for_each_path():
    sol = Solution.load(HERE / "version_3_random_inputs.npz")
    assert sol.params["a"].shape == (3,) and sol.params["b"] == 2
    np.testing.assert_allclose(sol.x[:, -1, 0], sol.x0[:, 0] + sol.params["a"] + 2 * sol.W[:, -1, 0], atol=1e-12)
    # The law is the model's default, so its identity has to survive the file for the paths to keep their values.
    later = sol.model.solve(sol, (1, 2), steps=1, params={"a": sol.model._model.defaults["a"]})
    assert later.params["a"].tolist() == sol.params["a"].tolist()
