"""Derivations stop on time, and leave the process as they found it."""

import signal

import pytest
from sage.all import SR, assume, assumptions, forget, log

from sage_sde import SDE, models
from sage_sde.references.time_limit import time_limit

x, y, rate = (SR.symbol(name) for name in ("x", "y", "assumed_rate"))


def test_a_loop_that_swallows_errors_is_stopped():
    with pytest.raises(NotImplementedError, match="raise timeout="), time_limit(0.01, "spinning"):
        while True:
            try:
                sum(range(1000))
            except Exception:
                continue


def test_work_goes_on_after_a_timeout():
    with pytest.raises(NotImplementedError, match="stopped after"):
        models.lorenz().moment(x, [1, 1, 1], timeout=0.01)
    assert str(SDE(x, 1, 1).moment(x, 0, timeout=None)) == "t"


def test_the_alarm_of_the_caller_survives():
    handler = signal.getsignal(signal.SIGALRM)
    outer = signal.setitimer(signal.ITIMER_REAL, 1000)
    try:
        SDE(x, 1, 1).moment(x, 0)
        assert signal.getitimer(signal.ITIMER_REAL)[0] > 0
        assert signal.getsignal(signal.SIGALRM) is handler
    finally:
        signal.setitimer(signal.ITIMER_REAL, *outer)


def test_assumptions_are_read_and_left_alone():
    assume(rate < 0)
    try:
        before, model = assumptions(), SDE(x, rate * x, 1)
        assert float(model.stationary_density().subs({rate: -1, x: 0})) == pytest.approx(0.5641895835)
        assert SDE(x, 1 + rate * x, 1).exact_solution(0).conditions == ()
        model.moment(x**2, 1), models.logarithmic_walk().transform({y: log(x)})
        assert list(map(str, assumptions())) == list(map(str, before))
        assert not x.is_positive() and not y.is_positive()
    finally:
        forget(rate < 0)
