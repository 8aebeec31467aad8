"""What large models take on their way to a program: shared walks, shared sums, estimates and refusals."""

import gc
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, SR, I, diagonal_matrix, identity_matrix, matrix, oo, sin, sqrt
from support import planned

from sage_sde import SDE, methods
from sage_sde.codegen import graph, numpy_source
from sage_sde.codegen.arithmetic import fma, from_bits, to_bits, where
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.hasty import hasty
from sage_sde.codegen.program import Program, hoist
from sage_sde.schemes import sums
from sage_sde.schemes.elimination import operations_to_solve
from sage_sde.simulation.choosing import contest
from sage_sde.simulation.engines.trace import trace
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.symbolic import tree
from sage_sde.symbolic.calculus import noise_structure
from sage_sde.symbolic.tree import Inventory

D = 8
u = [SR.symbol(f"u{n}") for n in range(20)]
x = u[:D]
decay = [-a for a in x]

MODELS = {
    "lattice": lambda: SDE(x, [(x[n - 3] - x[n - 2]) * x[n - 1] - x[n] for n in range(D)], diagonal_matrix(x)),
    "coupled": lambda: SDE(x, [sum(sin(b - a) for b in x) for a in x], identity_matrix(D)),
    "dense": lambda: SDE(x, decay, matrix(D, D, lambda i, k: sin(x[i] + (k + 1) * x[k]) / D)),
    "basket": lambda: SDE(x, decay, diagonal_matrix(x), correlation=0.3 + 0.7 * np.eye(D)),
    "roots": lambda: SDE(
        x, [1 - a for a in x], diagonal_matrix([*map(sqrt, x)]), correlation=0.3 + 0.7 * np.eye(D),
        domain=dict.fromkeys(x, (0, oo)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", ["lattice", "coupled", "dense", "basket"])
def test_the_estimate_of_a_step_is_near_its_length(kind):
    model = MODELS[kind]()
    for name in ("EulerMaruyama", "Milstein", "SRK2Wm", "RI5", "ImplicitEuler"):
        run, _ = planned(model, [1] * D, make_grid((0, 1), 1, None, "end"), method=name)
        with hasty(True):
            traced = trace(run.process, len(run.first_registers()))
        length = len([*traced.step.every_line(), *traced.prepare.work])
        assert 0.5 < model._prepared.operations(methods[name]) / length < 2.5, name


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.solve([1] * D, (0, 1), steps=1),
        lambda model: model.solve([1] * D, (0, 1)),
        lambda model: model.solve([1] * D, (0, 1), steps=1, method="ImplicitMilstein"),
        lambda model: model.expectation(x[0], [1] * D, (0, 1), steps=1, paths=10),
        lambda model: model.expectation(x[0], [1] * D, (0, 1), tol=0.1),
    ],
)
def test_a_model_that_is_too_large_is_refused_before_it_is_translated(monkeypatch, call):
    monkeypatch.setattr(graph, "MAX_OPERATIONS", 600)
    model = MODELS["dense"]()
    with pytest.raises(ValueError, match=r"too large.*(EulerMaruyama|Give steps)"):
        call(model)
    assert "system" not in vars(model._prepared.translation)


@pytest.mark.parametrize(
    "row", [lambda n, mean: mean - u[n], lambda n, mean: (n + 1) * (mean - u[n]), lambda n, mean: sin(mean) - u[n]]
)
def test_an_implicit_step_of_a_mean_field_is_not_taken_for_a_full_elimination(monkeypatch, row):
    model = SDE(u, [row(n, sum(u) / 20) for n in range(20)], identity_matrix(20))
    monkeypatch.setattr(graph, "MAX_OPERATIONS", model._prepared.operations(methods["ImplicitEuler"]) - 20**3 / 4)
    assert np.isfinite(model.solve([1] * 20, (0, 0.01), steps=1, method="ImplicitEuler", check=False).x).all()


def test_an_implicit_step_whose_jacobian_does_not_repeat_is_refused(monkeypatch):
    model = SDE(u, [sum(sin(a + 2 * b) for b in u) for a in u], identity_matrix(20))
    monkeypatch.setattr(graph, "MAX_OPERATIONS", model._prepared.operations(methods["ImplicitEuler"]) - 20**3 / 8)
    with pytest.raises(ValueError, match="too large"):
        model.solve([1] * 20, (0, 0.01), steps=1, method="ImplicitEuler")
    assert "system" not in vars(model._prepared.translation)


def test_too_many_derivatives_are_refused(monkeypatch):
    rates = u[10:16]
    model = SDE(x[:6], [-rates[n] * x[n - 1] * x[n] if n else -rates[0] * x[5] for n in range(6)], identity_matrix(6))
    monkeypatch.setattr(graph, "MAX_OPERATIONS", 2 * model._prepared.operations(methods["RI5"]))
    with pytest.raises(ValueError, match="too large for so many derivatives"):
        model.expectation(x[0], [1] * 6, (0, 1), steps=2, paths=10, params=dict.fromkeys(rates, 1), derivatives=rates)


def test_a_dear_rival_is_not_tried_where_the_law_is_right_and_no_tolerance_was_given(monkeypatch):
    """Here no way reaches the default tolerance, as the areas are too dear."""
    monkeypatch.setattr(contest, "_LONG_COMPILING", 1.0)
    monkeypatch.setattr(contest, "_SHORT_SEARCH", 0.0)
    ways, search = [], contest.Search
    monkeypatch.setattr(search, "try_out", lambda *args, f=search.try_out: ways.append(args[0].way) or f(*args))
    SDE(x[:2], decay[:2], [[sin(3 * x[1]), 0], [0, sin(3 * x[0])]]).solve([1, 1], (0, 1), seed=1)
    assert len(set(ways)) == 1


def test_a_graph_gives_up_if_the_estimate_was_far_too_low(monkeypatch):
    monkeypatch.setattr(graph, "MAX_OPERATIONS", 20)
    value = Graph().input("x")
    with pytest.raises(ValueError, match="too large"):
        for _ in range(50):
            value = value * value


def test_without_a_step_a_model_too_large_for_order_one_is_stepped_by_euler(monkeypatch):
    model = SDE(x[:3], decay[:3], matrix(3, 3, lambda i, k: x[i] * x[k]))
    monkeypatch.setattr(graph, "MAX_OPERATIONS", 2 * model._prepared.operations(methods["SRK2Wm"]))
    assert model.solve([1] * 3, (0, 1e-4), paths=12, seed=1, tol=0.1, save="end").method == "EulerMaruyama"


def test_the_products_of_an_elimination_are_counted_with_their_fill():
    size = 30
    full = [(r, j) for r in range(size) for j in range(size)]
    triangle, band = [(r, j) for r, j in full if j <= r], [(r, j) for r, j in full if abs(r - j) <= 1]
    assert size**3 / 3 < operations_to_solve(full, size, 10**9) < size**3 / 2
    assert operations_to_solve(band, size, 10**9) <= 6 * size
    assert operations_to_solve(triangle, size, 10**9) <= 2 * size


@pytest.mark.parametrize("kind", ["dense", "basket", "roots"])
@pytest.mark.parametrize("name", ["SRK2Wm", "RI5", "DRI1"])
def test_stages_that_share_their_sums_keep_their_values(monkeypatch, kind, name):
    model = MODELS[kind]()

    def solve():
        options = {"steps": 2, "paths": 3, "seed": 1, "method": name, "backend": "numpy", "check": False}
        return model.solve(np.linspace(0.5, 1, D), (0, 0.1), **options).x

    shared = solve()
    monkeypatch.setattr(sums, "_FEW_NOISES", D)
    np.testing.assert_allclose(shared, solve(), rtol=1e-12)


@pytest.mark.parametrize("link", [0.3, QQ(3) / 10, 1, -1 / 19, QQ(-1) / 19])
def test_a_large_correlation_is_factored(link):
    correlation = matrix(20, 20, lambda i, k: 1 if i == k else link)
    model = SDE(u, [0] * 20, diagonal_matrix(u), correlation=correlation)
    G = np.zeros((20, 20))
    for (i, k), entry in model._model.diffusion.entries.items():
        G[i, k] = entry / u[i]
    np.testing.assert_allclose(G @ G.T, np.array(correlation.rows(), dtype=float), atol=1e-7)
    assert model._prepared.structure.commutative


@pytest.mark.parametrize(("link", "commutes"), [(0.5, True), (sin(x[0]) / 2, False)])
def test_own_noises_with_a_fixed_correlation_need_no_long_proof(monkeypatch, link, commutes):
    monkeypatch.setattr(noise_structure, "_MAX_TERMS", 0)
    model = SDE(x[:2], [0, 0], diagonal_matrix([*map(sin, x[:2])]), correlation=[[1, link], [link, 1]])
    assert model._prepared.structure.commutative == commutes


def test_an_inventory_knows_each_expression_and_is_stored_as_a_tuple():
    mean = sin(sum(x))
    exprs = Inventory([mean * u[10], SR(2), u[11] + mean])
    names = set(map(str, x))
    assert [exprs.symbols_in(n) for n in range(3)] == [names | {"u10"}, set(), names | {"u11"}]
    assert len(exprs.named("sin")) == 1
    assert type(pickle.loads(pickle.dumps(exprs))) is tuple


def test_terms_that_sage_hashes_alike_are_told_apart_without_comparing_all_pairs(monkeypatch):
    terms = [sin(v / (1 + v)) for v in (SR.symbol(f"u{n}") for n in range(300))]
    same, compared = tree.same, []
    monkeypatch.setattr(tree, "same", lambda a, b: compared.append(a) or same(a, b))
    assert list(map(tree.Fold(lambda node, _: str(node)), terms * 2)) == list(map(str, terms * 2))
    assert len(compared) < 30 * len(terms)


def test_one_entry_that_needs_care_is_still_named():
    with pytest.raises(ValueError, match=r"drift\[7\]"):
        SDE(x, [*decay[:7], I * x[0]], identity_matrix(D))


@settings(max_examples=40, deadline=None)
@given(st.lists(st.tuples(*[st.integers(0, 99)] * 4), min_size=1, max_size=30))
def test_a_program_has_the_same_values_printed_interpreted_and_hoisted(choices):
    operations = [
        lambda a, b, c: a * b,
        lambda a, b, c: 0.5 - a,
        lambda a, b, c: -a + c,
        fma,
        lambda a, b, c: where(a < b, c, 2.0),
        lambda a, b, c: from_bits(to_bits(a) & (to_bits(b) | 2**63 - 1)),
    ]
    recorder = Graph()
    values = [*recorder.inputs("p", 2), *recorder.inputs("x", 2, rank=2)]
    for n, *args in choices:
        values.append(operations[n % len(operations)](*(values[arg % len(values)] for arg in args)))
    program, banks = Program.of(values), {"p": np.array([0.3, -0.7]), "x": np.array([[0.2, -0.9], [0.6, 0.1]])}
    arguments = [banks[bank][index] for bank, index in program.inputs]
    prepare, [rest] = hoist([program], ["p"], "hoisted")
    assert not rest.reads("p")
    with np.errstate(all="ignore"):
        printed = numpy_source._function(program)(*arguments)
        hoisted = numpy_source.evaluate(rest, x=banks["x"], hoisted=numpy_source.evaluate(prepare, **banks))
        for found in (numpy_source._interpreted(program, arguments), hoisted):
            for own, truth in zip(found, printed, strict=True):
                np.testing.assert_array_equal(own, truth)


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(was_enabled):
    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(ValueError, match="entries"):
            SDE(x, [0], identity_matrix(D))
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
