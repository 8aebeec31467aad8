"""Windows in angles that long steps pass, a noisy path at a seam, and curved levels in odd units."""

import numpy as np
import pytest
from sage.all import SR, arccot, arctan, arctan2, cos, diagonal_matrix, pi, sin, tan
from scipy.stats import norm

from sage_sde import SDE, Event

x, y, c = SR.var("x y c")
RUN = {"seed": 1, "threads": 1, "check": False}
DISC = SDE([x, y], [0, 0], diagonal_matrix([c, c]), domain=[x**2 + y**2 <= 4 * c**2], boundary="absorb")
CUBIC = SDE([x, y], [0, 0], diagonal_matrix([c, c]), events=[Event(x**3 + c**2 * x >= 2 * c**3, stop=True)])


@pytest.mark.parametrize(
    ("condition", "speed", "count"),
    [
        (arctan2(sin(x), cos(x)) > 3, 1, 16),
        (tan(x) > 5, -1.7, 54),
        (arccot(cos(x)) > 1.5, 1, 32),
        (arctan(tan(x)) > 1.5, 1, 32),
    ],
)
def test_a_window_beside_a_leap_fires_on_every_turn(condition, speed, count):
    model = SDE([x, y], [speed, 0], 0, events=[Event(condition, {y: y + 1})])
    assert [model.solve([0.1, 0], (0, 100), steps=n, **RUN)[y][0, -1] for n in (1, 7, 300)] == [count] * 3


def test_a_window_just_past_a_seam_that_a_phase_crosses_downward():
    torus = {"domain": {x: (0, 2 * pi), y: (0, 2 * pi)}, "boundary": "periodic"}
    model = SDE([x, y, c], [1, -1.618, 0], 0, events=[Event(abs(x - y) < 0.02, {c: c + 1})], **torus)
    assert model.solve([[1, 2, 0], [1, 3.3, 0]], (0, 100), steps=1, **RUN)[c][:, -1].tolist() == [42, 42]


def share_stopped(model, start, steps, **options):
    return np.isfinite(
        model.solve(start, (0, 1), steps=steps, paths=4000, save="end", **RUN, **options).exit_time
    ).mean()


@pytest.mark.filterwarnings("error")
def test_noise_meets_the_top_of_a_circle_from_below_0_too():
    model = SDE(x, 0, 1, domain={x: (0, 2 * pi)}, boundary="periodic", events=[Event(x >= 2 * pi, stop=True)])
    assert share_stopped(model, 1, 1) == pytest.approx(2 * norm.sf(1), abs=0.025)


@pytest.mark.parametrize("model", [DISC, CUBIC])
def test_a_curved_level_works_in_si_units_and_is_refused_far_beyond(model):
    shares = [share_stopped(model, [0, 0], 10, params={c: unit}) for unit in (1, 1e-30, 1e30)]
    assert shares[0] > 0.2 and np.ptp(shares) < 0.002
    for unit in (1e-170, 1e-100, 1e100):
        with pytest.raises(ValueError, match="change the units"):
            share_stopped(model, [0, 0], 10, params={c: unit})
