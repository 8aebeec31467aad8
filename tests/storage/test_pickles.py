"""New pickles: they name nothing inside the package, hold no cache, and refuse a newer version."""

import copy
import io
import pickle
import pickletools

import numpy as np
import pytest
from sage.all import RR, cases, dumps, latex, loads, oo, point
from support import run_python, variables

import sage_sde
from sage_sde import SDE, BrownianPath, Tableau, interpolant, methods, running_max

x, y, a, t = variables("x y a t")
RUN = {"steps": 4, "paths": 3, "seed": 1, "check": False}
WALLED = SDE(
    [x, y],
    [cases([(t < 0.3, 1), (True, 0)]), -a * y],
    [[1, 0], [0, y / 9]],
    domain={x: (-oo, 1)},
    boundary="absorb",
    params={a: RR("0.05")},
)
OU = SDE(x, -a * x, 1, params={a: 2})


def solution():
    return WALLED.solve([0, 1e-3], (0, 1), backend="numpy", **RUN)


def drawn_picture():
    picture = solution().plot_fan() + solution().plot() + point((0, 0))
    picture.matplotlib()
    return picture


def study():
    return OU.convergence(1, (0, 1), method=["Euler", "sra1"], steps=[2, 4], paths=20, reference="fine", seed=1)


MAKERS = {
    "model": lambda: WALLED,
    "reactions": lambda: SDE.from_reactions(x, [(1, a), (-1, x)]),
    "jumps and events": lambda: SDE(x, 0, jumps=[sage_sde.Jump(a, {x: 0})], events=[sage_sde.Event(x > 1)]),
    "solution": solution,
    "continued": lambda: WALLED.solve(solution(), (1, 2), steps=2, backend="numpy", check=False),
    "on noise": lambda: OU.solve(1, (0, 1), noise=BrownianPath.sample(1, (0, 1), 4, seed=1).coarsen(2), check=False),
    "estimate": lambda: OU.expectation([x, running_max(x)], 1, (0, 1), **RUN),
    "multilevel": lambda: OU.expectation(x, 1, (0, 1), tol=0.05, seed=1),
    "statistics": lambda: OU.statistics(x, 1, (0, 1), quantiles=[0.5], **RUN),
    "random inputs": lambda: OU.solve(
        sage_sde.laws.normal(0, 1), (0, 1), params={a: sage_sde.laws.uniform(1, 2)}, **RUN
    ),
    "swept estimate": lambda: OU.expectation(x, 1, (0, 1), sweep={a: [1, 2]}, **RUN),
    "derivatives": lambda: OU.expectation(x > 0, 1, (0, 1), derivatives=[a, (x, x)], **RUN).derivatives,
    "swept statistics": lambda: OU.statistics(x, 1, (0, 1), sweep={a: [1, 2]}, **RUN),
    "interpolant": lambda: interpolant([0, 1], [2, 3]),
    "method": lambda: methods.Euler,
    "tableau": lambda: methods.SRA1.replace(name="mine"),
    "verdict": lambda: methods.SRA1.replace(B0=[[0, 0], [0.5, 0]]).verify(),
    "path": lambda: BrownianPath.sample(2, (0, 1), 4, seed=1),
    "comparison": study,
    "differential": lambda: OU.ito(x**2),
    "exact": lambda: OU.exact_solution(1),
    "exact with jumps": lambda: SDE(x, -x, jumps=[sage_sde.Jump(a, {x: x + 1})]).exact_solution(1),
    "equations": lambda: OU.moment_equations(2),
    "curves": lambda: OU.moment_equations(2).solve(1, (0, 1)),
    "formula": lambda: OU.moment(x**2, 1),
    "callable formula": lambda: OU.moment(x, 1).function(t),
    "conditional": lambda: SDE(x, a, x.sqrt(), domain={x: (0, oo)}).moment(x, 1),
    "linear noise": lambda: SDE(x, -a * x, 1).linear_noise(0),
    "linear noise in numbers": lambda: OU.linear_noise(0),
    "autocorrelation": lambda: OU.solve(0, (0, 20), dt=0.05, paths=8, seed=1).autocorrelation(),
    "spectrum": lambda: OU.solve(0, (0, 20), dt=0.05, paths=8, seed=1).spectrum(),
    "fit": lambda: OU.fit({"t": np.arange(9) / 4, "x": [1, 0.9, 0.2, 0.4, -0.1, -0.3, 0.1, 0.5, 0.2]}),
    "density": lambda: OU.density(1, (0, 1), tol=1e-2),
    "heat map": lambda: OU.density(1, (0, 1), tol=1e-2).plot(kind="heatmap"),
    "function": lambda: OU.lambdify()[0],
    "picture": drawn_picture,
}


def modules_named(data):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return found


@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_names_only_the_public_function(name):
    value = MAKERS[name]()
    for data in (dumps(value, compress=False), pickle.dumps(value)):
        assert {pair for pair in modules_named(data) if "sage_sde" in pair[0]} == {("sage_sde", "unpickle")}
        assert b"sage_sde." not in data and b"matplotlib" not in data
    for back in (loads(dumps(value)), copy.deepcopy(value)):
        assert type(back) is type(value) and repr(back) == repr(value)
        if hasattr(value, "_latex_") and name not in ("picture", "heat map"):
            assert latex(back) == latex(value)
        assert {key for key in vars(value) if key[0] != "_"} <= set(dir(back))
    assert value.__reduce_ex__(2)[2][1] == {}, "an attribute is neither a field nor derived"


def test_the_examples_cover_every_kind():
    functions = [sage_sde.laws.normal(0, 1).operator(), OU.moment(x.tanh(), 1).operator()]
    data = pickle.dumps([*functions, *(make() for make in MAKERS.values())])
    assert b"sage_sde." not in data and pickle.loads(data)[:2] == functions
    texts = {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}
    assert sage_sde._PICKLED.keys() - texts == {"ArrayFunction"}  # only the first release gave those out


def test_use_leaves_nothing_in_a_pickle():
    sol, path, tableau = MAKERS["on noise"](), MAKERS["path"](), MAKERS["tableau"]()
    before = [len(pickle.dumps(each)) for each in (sol, path, tableau)]
    used = sol.W, sol.noise.I10, path.I2, tableau.stages
    assert [len(pickle.dumps(each)) for each in (sol, path, tableau)] == pytest.approx(before, abs=16)
    sol, path = loads(dumps([sol, path]))
    for again, first in zip((sol.W, sol.noise.I10, path.I2), used):
        np.testing.assert_array_equal(again, first)


def test_solutions_go_on_as_they_would_have():
    for sol in (solution(), MAKERS["continued"]()):
        back, interval = loads(dumps(sol)), (sol.t[-1], 3)
        np.testing.assert_array_equal(back.W, sol.W)
        later = [
            each.model.solve(each, interval, steps=2, seed=1, backend="numpy", check=False) for each in (sol, back)
        ]
        np.testing.assert_array_equal(later[0].x, later[1].x)


def test_a_picture_keeps_its_panels():
    assert [ax.get_ylabel() for ax in loads(dumps(drawn_picture())).matplotlib().axes] == ["$x$", "$y$"]


class Mine(Tableau):
    pass


def test_what_a_user_adds_is_kept():
    sol, mine = solution(), Mine("mine", "SRA", **methods.SRA1.coefficients())
    sol.note = vars(mine)["_note"] = "first try"
    sol, back = loads(dumps([sol, mine]))
    assert sol.note == back._note == "first try" and type(back) is Mine and back == mine


def test_a_newer_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(BrownianPath, "_version", 2)
        data = dumps(MAKERS["path"]())
    with pytest.raises(ValueError, match=r"BrownianPath was saved by a newer sage_sde.*upgrade"):
        loads(data)
    with pytest.raises(ValueError, match="Jumps was saved by a newer"):
        sage_sde.unpickle("Jumps", 1)


def test_what_workers_get_loads_without_sage():
    script = (
        "import pickle, sys; method, path, f = pickle.loads(bytes.fromhex(sys.argv[1])); "
        "print(method.stages, path.steps, f(0, [3]), {'sage', 'sympy'} & set(sys.modules))"
    )
    data = pickle.dumps([MAKERS[name]() for name in ("tableau", "path", "function")])
    assert run_python(script, data.hex()) == "2 4 [-6.] set()"


def test_a_file_loads_where_only_solution_was_imported(tmp_path):
    solution().save(tmp_path / "sol.npz")
    script = "import sys; from sage_sde import Solution; print(Solution.load(sys.argv[1]).model.parameters())"
    assert run_python(script, tmp_path / "sol.npz") == "(a,)"
