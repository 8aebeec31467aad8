"""A quick slice of the random models on which all routes to an answer must agree; ``make cross-check`` draws more."""

import pytest
import routes
from random_models import draw_case

from sage_sde import SDE

#: Between them they have each kind of wall and of noise, and they are quick.
SEEDS = 8, 1, 4, 7, 9, 10, 12, 16, 20


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """What is compared must not depend on the speed of the machine."""
    monkeypatch.setattr(routes, "TIMEOUT", 120)


@pytest.mark.parametrize("seed", SEEDS)
def test_routes_agree(seed):
    report = routes.compare(seed)
    assert report.faults == [] and report.pairs, draw_case(seed).text


def test_a_route_that_is_one_per_cent_off_is_caught(monkeypatch):
    moment = SDE.moment
    monkeypatch.setattr(SDE, "moment", lambda *args, **options: moment(*args, **options) * 1.01)
    assert any("moment" in fault and "density" in fault for fault in routes.compare(SEEDS[0]).faults)
