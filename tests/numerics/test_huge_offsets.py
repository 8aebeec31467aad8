"""Far from 0, doubles are too coarse for the noise of a short step."""

import numpy as np
import pytest
from sage.all import SR, floor, frac, oo
from scipy.stats import norm

from sage_sde import SDE, Event

x, c = SR.var("x c")
LEAPING = {"events": [Event(floor(x - c) ** 3 + floor(x - c) >= 1.5, stop=True)]}


def share_stopped(options, offset, steps, paths=3000):
    model = SDE(x, 0, 1, params={c: offset}, **options)
    sol = model.solve(offset + 0.5, (0, 1), steps=steps, paths=paths, save="end", seed=1, threads=1, check=False)
    return np.isfinite(sol.exit_time).mean()


@pytest.mark.parametrize(
    "options",
    [
        {"events": [Event(floor(x) > c, stop=True)]},
        {"events": [Event(frac((x - c) / 4) >= 0.25, stop=True)]},
        {"domain": {x: (-oo, c + 1)}, "boundary": "absorb"},
        LEAPING,
    ],
)
def test_a_state_too_coarse_for_its_noise_is_refused(options):
    with pytest.raises(ValueError, match="difference between x and its start"):
        share_stopped(options, 4e14, 400)


def test_a_path_gets_past_a_leap_where_the_shortest_legs_would_not_move_it():
    assert share_stopped(LEAPING, 2e12, 100) == pytest.approx(2 * norm.sf(0.5), abs=0.03)


def test_a_faint_noise_is_no_reason_to_refuse():
    model = SDE(x, 1, 1e-20, events=[Event(x >= 1.5, stop=True)])
    assert model.solve(1, (0, 1), steps=3, seed=1, backend="numpy").exit_time[0] == pytest.approx(0.5)
