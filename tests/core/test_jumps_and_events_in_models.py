"""Jumps and events as parts of a model: reading, printing, identity and the gate."""

import json
import pickle

import pytest
from sage.all import SR, latex, oo

from sage_sde import SDE, Event, Jump, time_integral
from sage_sde.storage.models import least_version, read_model, write_model
from sage_sde.symbolic.equations.features import JUMPS, refuse_unhandled
from sage_sde.symbolic.equations.fingerprint import model_fingerprint, observed_fingerprint

x, y, k, c, t, T = SR.var("x y k c t T")


def test_parameters_of_jumps_and_events_are_the_models():
    model = SDE(x, -x, jumps=[Jump(k * t, {x: x + c})], events=[Event(T, {"x": 0}, hold=y)], params={k: 1})
    assert list(map(str, model.parameters())) == ["T", "c", "k", "y"]


def test_printing():
    events = [Event(x >= 1, {x: 0}, hold=0.1), Event([3, 1], stop=True), Event(range(1, 100))]
    model = SDE(x, -x, 1, jumps=Jump(k, {x: 2 * x}), events=events)
    assert repr(model).splitlines() == [
        "dx = -x dt + dW",
        "at rate k: x -> 2*x",
        "when x >= 1: x -> 0, hold for 0.1",
        "at times 1, 3: stop",
        "at times 1, 2, 3, ..., 99: no change",
    ]
    assert r"&\text{at rate }k\colon\ x \to 2 \, x" in latex(model)
    assert model.noise_type() == "additive with jumps and events"


def test_exact_reactions_leave_the_drift_and_the_noise():
    reactions = [([1, 0], k), ([-1, 1], c * x), ({y: -1}, y)]
    hybrid = SDE.from_reactions([x, y], reactions, exact=[1], jumps=[Jump(1, {x: 0})])
    assert list(hybrid.drift()) == [k, -y] and hybrid.diffusion().ncols() == 2
    assert list(map(repr, hybrid.jumps())) == ["at rate c*x: x -> x - 1, y -> y + 1", "at rate 1: x -> 0"]
    exact = SDE.from_reactions([x, y], reactions, exact=True)
    assert exact.drift().is_zero() and exact.diffusion().is_zero() and len(exact.jumps()) == 3


def test_a_count_survives_pickling_and_tells_twins_apart():
    twins = [Jump(1, {x: x + 1}), Jump(1, {x: x + 1})]
    model, count = pickle.loads(pickle.dumps((SDE(x, 0, jumps=twins), twins[1].count)))
    assert list(model.jumps()) == twins and twins[0] != twins[1]
    assert list(model._model.counted_in(count).values()) == [1]
    with pytest.raises(ValueError, match="not in the model"):
        model._model.counted_in(Jump(1, {x: x + 1}).count)


def test_fingerprints_see_every_part_but_not_the_identity():
    def fingerprint(rate=1, step=1, when=x > 1, **options):
        model = SDE(x, 0, jumps=[Jump(rate, {x: x + step})], events=[Event(when, **options)])._model
        return model_fingerprint(model), observed_fingerprint(model, [model.jumps[0].count])

    assert fingerprint() == fingerprint()
    changes = [{}, {"rate": 2}, {"step": 2}, {"when": x >= 1}, {"when": 1}, {"stop": True}, {"hold": 1}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)


def test_the_record_of_a_model_keeps_its_jumps_and_events():
    events = [Event(x > c, {y: 0}, hold=T), Event([1, T], stop=True)]
    options = {"exact": [1], "events": events, "drift": {y: 2}, "readings": {"a b": x + y}}
    model = SDE.from_reactions([x, y], [([1, 0], k), ([-1, 1], x)], **options)._model
    assert list(model.drift) == [k, 2]
    record = json.loads(json.dumps(write_model(model)))
    back = read_model(record)
    assert (back.firings, back.exact_reactions) == (model.firings, (1,))
    assert dict(back.readings) == {"a b": x + y}
    assert model_fingerprint(back) == model_fingerprint(model)
    assert (least_version(model), least_version(SDE(x, 0, 1)._model)) == (3, 1)
    record["jumps"][0]["count"] = "x + 1"
    with pytest.raises(ValueError, match="count is not named"):
        read_model(record)


def test_the_gate_names_what_is_not_handled():
    model = SDE(x, 0, jumps=[Jump(1, {x: 0})], events=[Event(1)])
    with pytest.raises(NotImplementedError, match=r"f\(\) does not handle a model with events$"):
        refuse_unhandled(model._model, "f()", [JUMPS])
    with pytest.raises(NotImplementedError, match="with jumps and events"):
        model.lambdify()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Jump(-1, {x: 0}), "cannot be negative"),
        (lambda: Jump(oo, {x: 0}), "finite"),
        (lambda: Jump(1, x + 1), "dictionary"),
        (lambda: Jump(1, {x + 1: 0}), "variable"),
        (lambda: Jump(1, {x: 0, "x": 1}), "twice"),
        (lambda: Jump(time_integral(x), {}), "add a state"),
        (lambda: Jump(Event(1).count, {}), "add a state"),
        (lambda: Event(x == 1), "inequality"),
        (lambda: Event(True), "decided"),
        (lambda: Event([]), "empty"),
        (lambda: Event([1, 2, 1.0]), "twice"),
        (lambda: Event([x > 1, y > 1]), "one inequality"),
        (lambda: Event(1, stop=True, hold=1), "stop or hold"),
        (lambda: SDE(x, 0, jumps=[Jump(1, {y: 0})]), "not a state"),
        (lambda: SDE(x, 0, jumps=[Event(1)]), "belongs in events"),
        (lambda: SDE(x, 0, jumps=[(1, {x: 0})]), "list such as"),
        (lambda: SDE(x, 0, jumps=[Jump(1, {})] * 2), "twice"),
        (lambda: SDE(x, 0, 1, events=[Event(x - 1)]), "give an inequality"),
        (lambda: SDE(x, 0, 1, events=[Event(y > 1)]), "never turns true"),
        (lambda: SDE(x, 0, 1, events=[Event(1, hold=x)]), "only numbers and parameters"),
        (lambda: SDE(x, Event(1).count, 1), "cannot read a count"),
        (lambda: SDE.from_reactions(x, [(1, 1)], exact=[1]), "numbered 0 to 0"),
        (lambda: SDE.from_reactions(x, [(1, 1)], exact=[True]), "positions"),
        (lambda: SDE.from_reactions(x, [(1, 1)], exact="yes"), "True, False or a list"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
