"""A count that equals a sum or a product of parameters is on neither side of it."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from sage.all import SR, cases, floor, heaviside, sgn, sqrt

from sage_sde import SDE, Event, Jump
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.program import Program
from sage_sde.symbolic.lowering.to_graph import Lowering

x, y, p, q, N = SR.var("x y p q N")
RUN = {"seed": 1, "threads": 1, "backend": "numpy"}
SHARES = [Fraction(*pair) for pair in [(1, 10), (7, 100), (3, 10), (1, 3), (29, 100), (55, 100), (7, 10)]]


def at(exprs, count, *params):
    graph = Graph()
    lower = Lowering({"x": graph.input("x", rank=2)} | dict(zip("pqN", graph.inputs("p", 3))))
    with np.errstate(all="ignore"):
        return np.array(evaluate(Program.of(map(lower, exprs)), x=[np.array(count, float)], p=np.array(params, float)))


@pytest.mark.parametrize(
    "sides",
    [
        lambda x, p, q, N: (x, p * N),
        lambda x, p, q, N: (x, (1 - p) * N),
        lambda x, p, q, N: (x, N - p * N),
        lambda x, p, q, N: (x, N * p / q),
        lambda x, p, q, N: (x / 17, p * N / 17),
        lambda x, p, q, N: (x / N, p * q),
        lambda x, p, q, N: (x / N - p, q),
        lambda x, p, q, N: (x / (p * N), 2),
        lambda x, p, q, N: (p * x, q * N),
        lambda x, p, q, N: (x, p * (x + N)),
    ],
)
def test_parameters_compare_as_fractions_do(sides):
    left, right = sides(x, p, q, N)
    counts, rows = [], []
    for params in itertools.product(SHARES, SHARES[:4], map(Fraction, (30, 100, 900, 10**7))):
        first, second = (Fraction(a) - b for a, b in (sides(Fraction(n), *params) for n in (0, 1)))
        if (tie := first / (first - second)).denominator == 1:
            counts.append(int(tie)), rows.append(params)
    exprs = [cases([(left > right, 1), (left >= right, 0), (True, -1)]), sgn(left - right)]
    found = at(exprs, np.add.outer([-1, 0, 1], counts), *np.array(rows, float).T)
    assert len(counts) > 20 and (found == np.array([[-1], [0], [1]])).all()


def test_steps_and_guarded_branches():
    exprs = [floor(p * x), x + floor(q * N)]
    assert at(exprs, 100, 0.07, 0.29, 100).tolist() == [7, 129]
    roots = [sqrt(x - p * N), sqrt(x / N - p), sqrt(x / (p * N) - 1), sqrt(x * x - p * N * x)]
    assert not at([cases([(x >= p * N, root), (True, 1)]) for root in roots], 7, 0.07, 0, 100).any()


@pytest.mark.parametrize(("share", "count"), [(0.07, 7), (0.29, 29)])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_coefficient_vanishes_on_the_wall_that_it_names(share, count, side):
    domain = {x: (0, p * N) if side > 0 else (p * N, 99)}
    model = SDE(x, side * 9, sqrt(side * (p * N - x)), domain=domain, boundary="absorb", params={p: share, N: 100})
    paths = model.solve(count - side / 10, (0, 1), steps=8, paths=20, check=False, **RUN)
    assert (paths.x[:, -1] == count).all() and (paths[sqrt(side * (p * N - x))][:, -1] == 0).all()


def test_what_is_no_tie_stays_none():
    assert at([sgn(x - p * N)], np.nextafter(7, [0, 9]), 0.07, 0, 100).tolist() == [[-1, 1]]
    assert at([sgn(x - p * N)], 7, 0.07 + 1e-16, 0, 100) == -1
    assert at([sgn(x - p * N)], 0, 1e-30, 0, 1e-30) == -1
    assert at([cases([(x - N >= p, 1), (True, 0)])], 4e14, 0.01, 0, 4e14) == 0


@pytest.mark.parametrize(("share", "count"), [(0.07, 7), (0.29, 29)])
def test_events_rates_walls_and_starts(share, count):
    options, step = {"params": {p: share, N: 100}, "steps": 1, **RUN}, Jump(10, {x: x + 1})
    models = [
        SDE(x, 0, jumps=[step], events=[Event(x >= p * N, stop=True)]),
        SDE(x, 0, jumps=[step], events=[Event(x - 1 > p * N - 2, stop=True)]),
        SDE(x, 0, jumps=[step], domain={x: (-1, p * N)}, boundary="absorb"),
        SDE.from_reactions(x, [(1, cases([(x < p * N, 10), (True, 0)]))], exact=True),
    ]
    assert [model.solve(0, (0, 9), **options).x[0, -1, 0] for model in models] == [count] * 4
    assert models[3].solve(p * N, (0, 9), **options).x[0, -1, 0] == count
    assert models[3].expectation(heaviside(x - p * N), 0, (0, 9), paths=2, **options).mean == 0.5


def test_a_settled_bound_keeps_its_derivative():
    model = SDE(x, -1, 0, domain={x: (p * N, 99)}, boundary="clamp")
    options = {"params": {p: 0.07, N: 100}, "steps": 2, "paths": 2, "check": False, **RUN}
    assert model.expectation(x, 8, (0, 2), derivatives=p, **options).derivatives[p].mean == pytest.approx(100)
