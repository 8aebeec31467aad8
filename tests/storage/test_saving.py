"""A solution comes back from its file whole, and a faulty file is refused."""

import copy
import json
from functools import cache

import numpy as np
import pytest
import sage.all
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import AA, QQ, RR, SR, RealField, cases, e, hypergeometric, latex, oo, pi, piecewise, sin, sqrt
from sage.symbolic.expression import symbol_table

from sage_sde import SDE, BrownianPath, Solution, methods, models
from sage_sde.archive import read_archive, write_archive
from sage_sde.storage.expressions import Writer, read_nodes
from sage_sde.symbolic.lowering.functions import RULES
from sage_sde.symbolic.lowering.to_graph import values_at
from sage_sde.symbolic.tree import same

x, y, s, k = (SR.symbol(name) for name in "xysk")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "run.npz"


def reloaded(sol, file):
    sol.save(file)
    return Solution.load(file)


def through_json(expr):
    write = Writer()
    place = write(expr)
    return read_nodes(json.loads(json.dumps(write.nodes, allow_nan=False)))[place]


MODELS = {
    "covariance": (models.predator_prey, [2, 1]),
    "correlation": (models.heston, [100, 0.04]),
    "reactions": (models.sir, [990, 1, 0]),
    "stratonovich": (
        lambda: SDE(
            x,
            piecewise([((-oo, 0), s), ((0, oo), -x / 3)], var=x),
            [sin(x), k],
            time=s,
            calculus="stratonovich",
            params={k: sqrt(2)},
            domain={x: (-k, pi)},
            boundary={x: ("reflect", "absorb")},
        ),
        [1],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_solves_to_the_same_paths(name, file):
    build, x0 = MODELS[name]
    run = {"steps": 20, "paths": 5, "method": "Euler", "backend": "numpy"}
    sol = build().solve(x0, (0, 2), seed=2**80, **run)
    back = reloaded(sol, file)
    assert (repr(back), repr(back.model), latex(back)) == (repr(sol), repr(sol.model), latex(sol))
    assert type(back.model) is SDE and back.params == sol.params and back.noise is None
    for attribute in ("t", "x", "x0", "exit_time", "W"):
        np.testing.assert_array_equal(getattr(back, attribute), getattr(sol, attribute))
    np.testing.assert_array_equal(back.model.solve(back.x0, back.interval, seed=back.seed, **run).x, sol.x)
    expr = sol.model.state()[0] * sol.model.time() + sol.model.parameters()[0]
    np.testing.assert_array_equal(back[expr], sol[expr])
    assert back.plot().get_minmax_data() == sol.plot().get_minmax_data()


@pytest.mark.filterwarnings("ignore:dt is .* longer than the interval")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    start=st.floats(-100, 100),
    size=st.one_of(st.builds(dict, steps=st.integers(1, 9)), st.builds(dict, dt=st.floats(0.1, 2))),
    save=st.one_of(st.sampled_from(["all", "end"]), st.sets(st.integers(0, 100), min_size=1, max_size=4)),
)
def test_every_grid_keeps_its_times_and_noise(file, start, size, save):
    times = save if isinstance(save, str) else [start + n / 100 for n in sorted(save)]
    sol = SDE(x, 0, 1).solve(0, (start, start + 1), save=times, method="Euler", seed=1, backend="numpy", **size)
    back = reloaded(sol, file)
    np.testing.assert_array_equal(back.t, sol.t)
    np.testing.assert_allclose(back.W, sol.x, atol=1e-14)


def test_values_that_are_not_finite_are_kept(file):
    with pytest.warns(RuntimeWarning, match="blew up"):
        sol = SDE(x, -(x**3), 1).solve([[10], [0]], (0, 2), dt=0.1, method="Euler", seed=1, backend="numpy")
    assert reloaded(sol, file).x.tobytes() == sol.x.tobytes()


@pytest.mark.parametrize("name", ["mine", "SRA1"])
def test_a_tableau_of_ones_own_is_kept_even_under_a_built_in_name(name, file):
    mine = methods.SRA1.replace(name=name, c0=[0, "sqrt(2)/2"], c1=[1, 0.1], literature_name="Me 2")
    sol = SDE(x, -x, 1).solve(1, (0, 1), steps=3, method=mine, backend="numpy")
    assert reloaded(sol, file).tableau == mine != methods.SRA1


def test_a_weak_solution_still_has_no_wiener_path(file):
    back = reloaded(SDE(x, -x, 1).solve(1, (0, 1), steps=3, method="RI5", backend="numpy"), file)
    with pytest.raises(ValueError, match="weak method"):
        _ = back.W


@pytest.mark.parametrize("kind", ["sampled", "bare", "whole", "coarsened"])
def test_given_noise_is_kept_with_its_integrals(kind, file):
    path = BrownianPath.sample(2, (0, 1), 12, paths=3, seed=5)
    path = {
        "sampled": lambda: path,
        "bare": lambda: BrownianPath(path.dW, (0, 1)),
        "whole": lambda: BrownianPath(path.dW, (0, 1), I10=-path.I10, I2=path.I2.swapaxes(2, 3)),
        "coarsened": lambda: path.coarsen(2).coarsen(3),
    }[kind]()
    back = reloaded(SDE(x, 0, [1, 0]).solve(0, (0, 1), noise=path, method="Euler", backend="numpy"), file)
    for attribute in ("dW", "I10", "I2"):
        np.testing.assert_array_equal(getattr(back.noise, attribute), getattr(path, attribute))
    np.testing.assert_allclose(back.W, path.W, atol=1e-15)


@pytest.mark.parametrize("name", [name for name in RULES if name != "pow" and not name.startswith("sage_sde")])
def test_every_function_of_a_model_can_be_stored(name):
    function = symbol_table["functions"][name]
    counts = {"max": 2, "min": 2, "gamma": 2, "psi": 2, "log": 1, "airy_ai": 1, "airy_bi": 1}
    if name in ("gamma", "psi", "log", "airy_ai", "airy_bi"):
        function = getattr(sage.all, name)
        assert same(through_json(function(x)), function(x))
    expr = function(*[y, x][-(counts.get(name) or function.number_of_arguments()) :])
    assert same(through_json(expr), expr) and expr.variables()


LEAVES = st.one_of(
    st.sampled_from([x, y, pi, e]),
    st.fractions().map(lambda q: SR(QQ((q.numerator, q.denominator)))),
    st.floats(-1e3, 1e3).map(SR),
)


def _branches(inner):
    pairs = st.tuples(inner, inner)
    return st.one_of(
        pairs.map(lambda p: p[0] + p[1]),
        pairs.map(lambda p: (p[0] + x) * (p[1] - y)),
        inner.map(lambda a: sin(a + k) / sqrt(a + s)),
        pairs.map(lambda p: cases([(k <= p[0], p[1]), (s != k, x), (True, 0)])),
    )


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.recursive(LEAVES, _branches, max_leaves=6))
def test_expressions_come_back_the_same(expr):
    back = through_json(expr)
    assert same(back, expr) and str(back) == str(expr)


@pytest.mark.parametrize("number", [QQ(1) / 3, QQ(10) ** 5000 / 7, 0.1 + 0.2, 5e-324, RR(-0.1), RealField(300)(1) / 3])
def test_numbers_are_exact_and_keep_their_type(number):
    back = through_json(number).pyobject()
    assert back == number and type(back) is type(number)
    assert not hasattr(number, "precision") or back.precision() == number.precision()


def test_exact_and_rounded_twins_stay_apart():
    expr = sin(x + 2) * y**2 + sin(y) / (x + RR(2)) + RR(2) * k
    assert str(through_json(expr)) == str(expr)


def test_a_heavily_shared_expression_stays_small():
    expr = x
    for _ in range(17):
        expr = sin(expr) + y * expr.cos()
    write = Writer()
    place = write(expr)
    assert len(write.nodes) < 100
    assert values_at([read_nodes(write.nodes)[place]], {"x": 1, "y": 2}) == values_at([expr], {"x": 1, "y": 2})


def test_other_constants_become_the_double_that_the_solver_uses():
    expr = AA(2).sqrt() * x + hypergeometric([1, 1], [2], QQ(1) / 2)
    assert values_at([through_json(expr)], {"x": 1})[0] == pytest.approx(2**0.5 + 2 * np.log(2), rel=1e-15)


@cache
def _original(file):
    path = BrownianPath.sample(2, (0, 1), 4, paths=2, seed=1)
    options = {"noise": path, "method": methods.SRK1Wm.replace(), "backend": "numpy", "check": False}
    models.heston().solve([1, 1], (0, 1), **options).save(file)
    return read_archive(file, "solution", 1)[1:]


def edited(file, edit):
    header, arrays = copy.deepcopy(_original(file))
    edit(header, arrays)
    write_archive(file, "solution", 1, header, arrays)
    return file


def _with_nodes(*nodes):
    return lambda header, _: header["model"].update(nodes=list(nodes))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h, a: a.pop("x"), "array x is missing"),
        (lambda h, a: a.update(x=a["x"][:, 1:]), "array x has shape"),
        (lambda h, a: a.update(x=a["x"].astype("f4")), "not doubles"),
        (lambda h, a: a.update(t=a["t"] * 2), "saved times"),
        (lambda h, a: a.update(exit_time=np.array([np.nan, 0.5])), "exit_time"),
        (lambda h, a: a.update(x0=np.ones((3, 2))), "x0 must"),
        (lambda h, a: a.update(dW=a["dW"][:, :2]), "steps of the noise"),
        (lambda h, a: h.update(noise=None), "no record of noise"),
        (lambda h, a: h.update(seed=-1), "seed"),
        (lambda h, a: h.update(method="RK4"), "no method"),
        (lambda h, a: h["method"]["coefficients"].update(a=["print(1)", 0, 0]), "finite real number"),
        (lambda h, a: h["params"].pop("r"), "params must give"),
        (lambda h, a: h["grid"].update(steps=5), "do not make up"),
        (lambda h, a: h["model"].update(time=-1), "out of range"),
        (lambda h, a: h["model"]["diffusion"]["correlation"].pop(1), "symmetric"),
        (_with_nodes(["symbol", "x"], ["eval", 0]), "'eval' is unknown"),
        (_with_nodes(["symbol", "x + 1"]), "not named as var"),
        (_with_nodes(["sin", 0]), "out of range"),
        (_with_nodes(["rational", "0x1", "0x0"]), "not a number"),
        (_with_nodes(["rational", "0xffffffffff", "0x1"], ["pow", 0, 0]), "too large"),
        (_with_nodes(["symbol", "x"], *(["beta", n, n] for n in range(60))), "too large"),
    ],
)
def test_an_inconsistent_file_is_refused(edit, message, file):
    with pytest.raises(ValueError, match=f"not a valid solution.*{message}"):
        Solution.load(edited(file, edit))


def _places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    return [place for key in keys for place in [(value, key), *_places(value[key])]]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([None, True, -1, 0, 3, 0.5, 10**400, "", "x", [], [0], [[]], {}]))
def test_any_changed_field_gives_a_usable_solution_or_a_value_error(file, choice, value):
    def edit(header, _):
        places = _places(header)
        holder, key = places[choice % len(places)]
        holder[key] = value

    try:
        back = Solution.load(edited(file, edit))
    except ValueError as error:
        assert "not a valid solution" in str(error)
    else:
        assert back[back.model.state()[0]].shape == (2, 5) and latex(back)


def test_truncated_foreign_and_newer_files(file):
    whole = edited(file, lambda *_: None).read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cut short"):
        Solution.load(file)
    np.savez(file, x=np.zeros(3))
    with pytest.raises(ValueError, match="not a sage_sde solution"):
        Solution.load(file)
    write_archive(file, "solution", 4, *_original(file))
    with pytest.raises(ValueError, match="upgrade"):
        Solution.load(file)


def test_a_file_that_would_not_load_replaces_nothing(file):
    before = edited(file, lambda *_: None).read_bytes()
    sol = SDE(x, 0, 1).solve(0, (0, 1), steps=4, backend="numpy")
    sol.x = sol.x[:, ::2]
    with pytest.raises(ValueError, match="Nothing was written"):
        sol.save(file)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "in_session", "in_file", "expected"),
    [
        ("stored1", None, r"\hat{\sigma}_{1}", r"\hat{\sigma}_{1}"),
        ("stored2", r"\alpha", r"\beta", r"\alpha"),
        ("stored3", None, r"\input{other}", r"\mathit{stored}_{3}"),
        ("stored4", None, "^^5cinput{other}", r"\mathit{stored}_{4}"),
    ],
)
def test_latex_names_are_lettering_and_yield_to_the_session(name, in_session, in_file, expected, file):
    def edit(header, _):
        header["model"]["nodes"][header["model"]["state"][0]] = ["symbol", name]
        header["model"]["latex_names"] = {name: in_file}

    SR.symbol(name, latex_name=in_session)
    assert latex(Solution.load(edited(file, edit)).model.state()[0]) == expected


def test_only_chosen_latex_names_are_written(file):
    chosen, plain = SR.symbol("stored5", latex_name=r"\tilde{\mu}"), SR.symbol("stored6")
    SDE([chosen, plain], [0, 0], 0).solve([0, 0], (0, 1), steps=1, backend="numpy").save(file)
    assert read_archive(file, "solution", 1)[1]["model"]["latex_names"] == {"stored5": r"\tilde{\mu}"}
