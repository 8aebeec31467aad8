"""Models in SBML, written here with libsbml, against the same models typed by hand and against closed forms."""

import gzip
import io
import math
import pickle

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR
from support import assert_estimate

from sage_sde import SDE, Solution


def element(made, **attributes):
    for name, value in attributes.items():
        getattr(made, f"set{name[0].upper()}{name[1:]}")(libsbml.parseL3Formula(value) if name == "math" else value)
    return made


class File:
    """A model with the compartment ``cell``. Each method adds a part, and returns the file."""

    def __init__(self, level=(3, 1), size=1, **parameters):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        element(self.model.createCompartment(), id="cell", constant=True, **({"size": size} if size else {}))
        for name, value in parameters.items():
            element(self.model.createParameter(), id=name, value=value, constant=False)

    def species(self, name, amount=None, **more):
        usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False, "compartment": "cell"}
        element(
            self.model.createSpecies(), id=name, **usual | more, **({} if amount is None else {"initialAmount": amount})
        )
        return self

    def reaction(self, reactants, products, rate, local=(), **more):
        usual = {"id": f"r{self.model.getNumReactions()}", "reversible": False, "fast": False}
        reaction = element(self.model.createReaction(), **usual | more)
        for create, side in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for name in dict.fromkeys(side.split()):
                element(create(), species=name, stoichiometry=side.split().count(name), constant=True)
        law = element(reaction.createKineticLaw(), math=rate)
        for name, value in dict(local).items():
            element(law.createLocalParameter() if law.getLevel() == 3 else law.createParameter(), id=name, value=value)
        return self

    def add(self, kind, **attributes):
        element(getattr(self.model, f"create{kind}")(), **attributes)
        return self

    def event(self, trigger, *, initially=True, persistent=True, early=True, priority=None, delay=None, **new):
        event = element(self.model.createEvent(), id=f"e{self.model.getNumEvents()}", useValuesFromTriggerTime=early)
        element(event.createTrigger(), math=trigger, initialValue=initially, persistent=persistent)
        for create, formula in ((event.createPriority, priority), (event.createDelay, delay)):
            if formula:
                element(create(), math=formula)
        for name, formula in new.items():
            element(event.createEventAssignment(), variable=name, math=formula)
        return self

    @property
    def text(self):
        return libsbml.writeSBMLToString(self.document)

    def read(self, exact=True):
        return SDE.from_sbml(self.text, exact=exact)

    def course(self, *names, times=(2,), **options):
        """Return one path, with a row for each name."""
        model, x0 = self.read()
        sol = model.solve(x0, (0, times[-1]), save=times, seed=1, **options)
        return [sol[name][0].tolist() for name in names]


def decay(level=(3, 1)):
    return File(level, k=0.5).species("A", 100).reaction("A", "", "k*A")


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_amounts_concentrations_and_local_parameters(level):
    file = File(level, size=4, k=100).species("A", initialConcentration=25, hasOnlySubstanceUnits=False)
    file.species("B", 0).species("S", 3, boundaryCondition=True).species("y", 0)
    file.reaction("A S", "B B", "cell*k*A*S", local={"k": 0.1}).add("AssignmentRule", variable="y", math="2*A + k")
    model, x0 = file.read()
    assert {str(x): value for x, value in x0.items()} == {"A": 100, "B": 0}
    left = 100 * math.exp(-0.6)
    means = model.expectation(["A", "[A]", "B", "S", SR.var("y")], x0, (0, 2), paths=4000, seed=1)
    assert_estimate(means, [left, left / 4, 2 * (100 - left), 3, left / 2 + 100])
    assert model.solve(x0, (0, 2), params={"r0_k": 0})["A"].min() == 100


def test_the_langevin_equation_of_a_net_rate_has_the_noise_of_both_directions():
    file = File(a=2, b=1).species("A", 3000).species("B", 0).reaction("A", "B", "cell*(a*A - b*B)", reversible=True)
    model, x0 = file.read(exact=False)
    mean = model.expectation("A", x0, (0, 4), steps=64, paths=4000, seed=1)
    assert_estimate(mean, 1000)
    assert mean.variance == pytest.approx(3000 * 2 / 9, rel=0.1)


@pytest.mark.parametrize("exact", [True, ["r1"]])
def test_an_exact_net_rate_is_two_reactions(exact):
    file = File(k=1).species("A", 6).species("B", 0).species("C", 100).reaction("", "C", "100")
    model, x0 = file.reaction("A", "B", "k*A - 2*B", reversible=True).read(exact)
    mean = model.expectation("A", x0, (0, 4), steps=16, paths=4000, seed=1)
    assert_estimate(mean, 4)
    assert mean.variance == pytest.approx(6 * 2 / 9, rel=0.1)


@pytest.mark.parametrize(("amount", "scale"), [(1e-6, 0), (1e-21, 0), (2, -18)])
def test_moles_have_the_noise_of_their_molecules(amount, scale):
    file = File((2, 4), size=1e-3).species("A", amount, hasOnlySubstanceUnits=False).reaction("A", "", "cell*A")
    unit = element(file.model.createUnitDefinition(), id="substance").createUnit()
    element(unit, kind=libsbml.UNIT_KIND_MOLE, scale=scale)
    model, x0 = file.read(exact=False)
    mean = model.expectation("A", x0, (0, 1), steps=100, paths=2000, seed=1)
    assert_estimate(mean, amount / math.e, 1e-4 * amount)
    assert mean.variance * 6.022e23 * 10.0**scale / amount == pytest.approx((math.e - 1) / math.e**2, rel=0.12)
    assert list(model.solve(x0, (0, 1), steps=10).to_pandas(["[A]", "A"]).columns) == ["[A]", "A"]
    course = model.statistics(["[A]", "A"], x0, (0, 1), steps=10, paths=9)
    assert course["[A]"][0] == course.to_pandas()["[A]", "mean"][0] == pytest.approx(1000 * amount, rel=1e-9, abs=0)


@pytest.mark.parametrize("rate", ["P*(P - 1)/2", "(P^2 - P)/2", "P*(P - 1/cell)/2"])
def test_the_pairs_of_a_species_are_no_net_rate(rate):
    model, _ = File((2, 4)).species("P", 10).species("D", 0).reaction("P P", "D", rate, reversible=True).read()
    assert model.jumps()[0].rate.subs(P=10, cell=1) == 45


def test_functions_initial_assignments_and_conversion_factors():
    file = File(size=2, k=3, twice=0, factor=5).species("A", hasOnlySubstanceUnits=False, conversionFactor="factor")
    file.add("FunctionDefinition", id="f", math="lambda(k, x, k*x)").add(
        "FunctionDefinition", id="g", math="lambda(x, f(x, x))"
    )
    file.add("InitialAssignment", symbol="twice", math="f(2, k)").add("InitialAssignment", symbol="A", math="g(twice)")
    model, x0 = file.reaction("", "A", "twice").read()
    assert list(x0.values()) == [72]
    assert_estimate(model.expectation("A", x0, (0, 1), params={"k": 1}, paths=2000, seed=1), 72 + 5 * 2)


def test_stoichiometries_from_formulas():
    new = File(n=3).species("A", 0).reaction("", "A", "1").add("InitialAssignment", symbol="size", math="2*n")
    new.model.getReaction(0).getProduct(0).setId("size")
    old = File((2, 4), n=3).species("A", 0).reaction("", "A", "1")
    element(old.model.getReaction(0).getProduct(0).createStoichiometryMath(), math="2*n")
    for model, x0 in (new.read(), old.read()):
        assert_estimate(model.expectation("A", x0, (0, 1), paths=1000, seed=1), 6)


def test_rate_rules_and_a_growing_compartment():
    file = File(size=1).species("A", 6, hasOnlySubstanceUnits=False).species("C", 2, hasOnlySubstanceUnits=False)
    file.add("RateRule", variable="cell", math="1").add("RateRule", variable="C", math="-C")
    assert np.ravel(file.course("[A]", "[C]", steps=400)) == pytest.approx([2, 2 * math.exp(-2)], rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("1/2 + 3e-1 + A/2", 4.3),
        ("log(2, 8*A) - ln(A)/ln(2) + log10(100)", 5),
        ("root(3, -A - 1) + sqrt(A + 2) + A^2", 50),
        ("piecewise(1, A < 5, 2, A >= 5 && A != 8, 3)", 2),
        ("piecewise(1, xor(A > 1, A > 2) || !(A == 7), 4)", 4),
        ("(1 < A < 8) + factorial(A - 4) + ceil(A/2) + abs(-A)", 18),
        ("quotient(-A, 2) + rem(-A, 2) + max(1, A, 3) + min(A, 2)", 5),
        ("exponentiale + cos(pi*A) + arccoth(A) + sech(0*A) + time", math.e + math.atanh(1 / 7) + 2),
        ("avogadro/1e23", 6.02214179),
        (" + ".join(["A"] * 1500), 10500),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mathematics(formula, value):
    file = File((3, 2), y=0).species("A", 7).reaction("A", "", "0").add("AssignmentRule", variable="y", math=formula)
    assert file.course("y") == [[pytest.approx(value)]]


NAMES = ["I", "e", "pi", "gamma", "lambda", "t", "time", "exit_time", "NaN", "exp", "x", "_", "None", "W", "dt", "oo"]


@settings(max_examples=6)
@given(names=st.permutations(NAMES))
def test_ids_may_be_any_names(names, tmp_path_factory):
    file = File(Q0=2, Q1=0).species("Q2", 5).species("Q3", 3, constant=True).reaction("Q2", "", "0*Q2")
    file.add("AssignmentRule", variable="Q1", math="Q0*Q2 + Q3*time + pi").event("time >= 1", Q2="Q2 + Q0")
    text = file.text
    for n in range(4):
        text = text.replace(f"Q{n}", names[n])
    model, x0 = SDE.from_sbml(text, exact=True)
    model.solve(x0, (0, 2), save="end").save(path := tmp_path_factory.mktemp("ids") / "paths.npz")
    sol = pickle.loads(pickle.dumps(Solution.load(path)))
    assert [sol[name].item() for name in names[:4]] == pytest.approx([2, 20 + math.pi, 7, 3])
    assert repr(model) and model._latex_()


def still(**parameters):
    return File(**parameters).species("A", 1).species("B", 2)


@pytest.mark.parametrize(
    ("trigger", "values"),
    [
        ("time >= 1", [1, 9, 9]),
        ("1 <= time", [1, 9, 9]),
        ("time > 1", [1, 1, 9]),
        ("time == T", [1, 9, 9]),
        ("time > 0", [1, 9, 9]),
        ("time >= 0", [1, 1, 1]),
        ("time >= 1 && B > 1", [1, 9, 9]),
        ("time >= 1 && B > 2", [1, 1, 1]),
        ("time^2 > 2 || B < 0", [1, 1, 9]),
        ("true", [1, 1, 1]),
    ],
)
def test_the_value_at_the_time_of_an_event(trigger, values):
    assert still(T=1).event(trigger, A="9").course("A", times=(0, 1, 2), steps=2) == [values]


@pytest.mark.parametrize("trigger", ["B > 1", "time >= 0", "time >= T", "true"])
def test_a_trigger_that_is_false_before_the_start_fires_at_once(trigger):
    file = still(T=0).event(trigger, initially=False, A="A + 4").event("A > 3", B="10*A")
    assert file.course("A", "B", times=(0, 1)) == [[5, 5], [50, 50]]


@pytest.mark.parametrize(("first", "second"), [("time >= 1", "time >= 1"), ("C > 0", "C >= 1")])
@pytest.mark.parametrize(
    ("early", "priority", "values"), [(True, "1", [2, 1]), (False, "1", [2, 2]), (False, "3", [1, 1])]
)
def test_simultaneous_events(first, second, early, priority, values):
    file = still(C=0).event("time >= 1", C="1").event(first, early=early, priority="2", A="B")
    assert np.ravel(file.event(second, early=early, priority=priority, B="A").course("A", "B")).tolist() == values


@pytest.mark.parametrize(("persistent", "value"), [(True, 7), (False, 2)])
def test_an_event_that_is_not_persistent_can_be_called_off(persistent, value):
    file = still().event("time >= 1", A="5").event("A > 4", priority="2", A="0")
    assert file.event("A > 3", priority="1", persistent=persistent, B="7").course("B") == [[value]]


def test_an_event_sets_concentrations_all_at_once():
    file = File(size=2).species("A", 4, hasOnlySubstanceUnits=False).species("B", 6)
    assert file.event("time >= 1", A="B", B="A").course("A", "B") == [[12], [2]]


def with_package():
    return decay().text.replace(
        "<sbml ", '<sbml xmlns:q="http://www.sbml.org/sbml/level3/version1/qual/version1" q:required="true" '
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: decay().event("A < 5", delay="1", A="9").text, "delay of the event e1"),
        (lambda: decay().reaction("", "A", "delay(A, 1)").text, "delay, in the reaction r1"),
        (lambda: decay((3, 2)).reaction("", "A", "rateOf(A)").text, "rateOf"),
        (lambda: decay().add("AlgebraicRule", math="k - 1").text, "algebraic rule"),
        (lambda: decay().reaction("", "A", "1", fast=True).text, "fast reaction r1"),
        (
            lambda: decay().species("B", 0).reaction("A", "B", "A - k*A^2", reversible=True).text,
            "reversible reaction r1",
        ),
        (lambda: decay().event("A < 5", priority="A", k="1").event("A < 4", k="2").text, "priority of the event e1"),
        (lambda: decay().event("A < 5", priority="1", k="1").event("A < 4", priority="1", k="2").text, "random order"),
        (lambda: File((2, 4)).species("A", 1e-15).reaction("A", "", "A").text, "molecules"),
        (lambda: decay((1, 2)).text, "level 1"),
        (with_package, "package qual"),
    ],
)
def test_what_cannot_be_honoured_is_named(make, words):
    with pytest.raises(NotImplementedError, match=words):
        SDE.from_sbml(make(), exact=True)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: decay().text[:-40], "not valid SBML"),
        (lambda: "<html></html>", "not valid SBML"),
        (lambda: decay().reaction("", "A", "missing").text, "r1 uses missing"),
        (lambda: decay().reaction("", "Z", "1").text, "Z, which is no species"),
        (lambda: decay().reaction("", "A", "1/0").text, "r1 has no value"),
        (lambda: decay().reaction("", "A", "10^10^10").text, "r1 has no value"),
        (lambda: decay().species("B").text, "B has no initial value"),
        (lambda: decay().add("AssignmentRule", variable="k", math="2*k").text, "k is defined in terms of itself"),
        (lambda: decay().add("RateRule", variable="A", math="1").text, "both a rule and the reaction r0"),
        (lambda: decay().text.replace('id="k"', 'id="A"'), "defines A twice"),
        (lambda: decay().text.replace('id="k"', 'id="k+os.getcwd()"'), "not valid SBML"),
    ],
)
def test_a_faulty_file_is_explained(make, words):
    with pytest.raises(ValueError, match=words):
        SDE.from_sbml(make())


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").replace("<model", '<model name="µ"').encode("latin-1"),
        lambda text: gzip.compress(b"\n" + text.encode()),
    ],
)
def test_files_as_they_are_saved(encode, tmp_path):
    (path := tmp_path / "model.xml").write_bytes(encode(decay().text))
    for file in (path, str(path), io.BytesIO(path.read_bytes())):
        assert repr(SDE.from_sbml(file)) == repr(decay().read(exact=False))


def test_a_hybrid_by_the_ids_of_its_exact_reactions():
    file = File().species("G", 0).species("P", 1000).reaction("", "P", "1000*G").reaction("", "G", "1 - G", id="on")
    model, x0 = file.read(exact=["on"])
    assert len(model.jumps()) == 1
    assert_estimate(model.expectation("P", x0, (0, 1), steps=32, paths=4000, seed=1), 1000 + 1000 / math.e, 0.5)


def test_a_concentration_on_its_threshold_is_not_above_it():
    file = File(size=10).species("A", 0, hasOnlySubstanceUnits=False).reaction("", "A", "5").event("A > 0.3", A="0")
    model, x0 = file.read()
    assert model.solve(x0, (0, 20), steps=400, seed=1).x.max() == 3


def test_another_size_warns_of_a_concentration_that_it_changes():
    model, x0 = (
        File(size=2).species("A", initialConcentration=50, hasOnlySubstanceUnits=False).reaction("A", "", "A").read()
    )
    run = {"steps": 1, "params": {"cell": 4}, "seed": 1}
    with pytest.warns(RuntimeWarning, match="A keeps the amount 100"):
        model.solve(x0, (0, 1), **run)
    assert model.solve(dict(x0), (0, 1), **run).x[0, 0, 0] == 100
    x0[SR.var("A")] = 50 * SR.var("cell")
    assert model.solve(x0, (0, 1), **run).x[0, 0, 0] == 200
