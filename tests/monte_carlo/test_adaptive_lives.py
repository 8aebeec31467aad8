"""Steps suit the lives of absorbed paths, however long the interval is."""

from functools import partial

import pytest
from sage.all import SR, oo

from sage_sde import SDE, exit_time

x = SR.var("x")
BOX = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")


def test_adaptive_steps_do_not_shrink_as_the_interval_grows():
    run = partial(BOX.expectation, exit_time, 0, dt=0.02, paths=2000, adaptive=True, check=False, seed=1, threads=1)
    for result in (run((0, 20)), run((0, 400)), run((0, oo))):
        assert result.mean == pytest.approx(1, abs=4 * result.stderr)
        assert result.cost < 4 * result.paths / 0.02


def test_levels_do_not_agree_on_steps_that_outlast_the_paths():
    result = BOX.expectation(x > 0, -0.4, (0, oo), tol=3e-3, seed=2, threads=1)
    assert result.mean == pytest.approx(0.3, abs=6e-3) and result.levels[0].steps >= 16
