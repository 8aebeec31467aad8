"""Random variables: their identity, their formulas, and their samplers against SciPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sage.all import SR, exp, latex, oo, var
from scipy import stats

from sage_sde import SDE, laws
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.program import Program
from sage_sde.noise import distributions
from sage_sde.storage.expressions import Writer, read_nodes
from sage_sde.symbolic.equations.fingerprint import expressions_fingerprint
from sage_sde.symbolic.lowering.to_graph import values_at
from sage_sde.symbolic.randomness.drawing import key_input, lower_with_laws
from sage_sde.symbolic.randomness.variables import as_random, check_arguments, random_variables

x, a = var("x a")
WORDS = np.random.default_rng(1).integers(0, 2**64, 40_000, dtype=np.uint64)

REFERENCES = [
    ("normal", (1, 0.5), stats.norm(1, 0.5)),
    ("lognormal", (0.1, 0.4), stats.lognorm(0.4, scale=np.exp(0.1))),
    ("uniform", (-1, 3), stats.uniform(-1, 4)),
    ("exponential", (3,), stats.expon(scale=1 / 3)),
    ("gamma", (2.5, 4), stats.gamma(2.5, scale=1 / 4)),
    ("poisson", (3.5,), stats.poisson(3.5)),
    ("binomial", (12, 0.3), stats.binom(12, 0.3)),
    ("geometric", (0.4,), stats.geom(0.4, loc=-1)),
    ("choice", ([-1, 2, 5], [0.2, 0.5, 0.3]), stats.rv_discrete(values=([-1, 2, 5], [0.2, 0.5, 0.3]))),
]
HARSH = [
    *(("gamma", (shape, 2), stats.gamma(shape, scale=0.5)) for shape in (1e-3, 0.3, 1, 1e4, 1e14)),
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (0.01, 9.99, 10, 37.3, 1e5)),
    *(("binomial", args, stats.binom(*args)) for args in ((1, 0.5), (19, 0.5), (20, 0.5), (200, 0.93), (10**6, 0.2))),
    *(("binomial", (1e12, mean / 1e12), stats.poisson(mean)) for mean in (2, 15)),
    ("choice", (range(100), stats.binom(99, 0.3).pmf(range(100))), stats.binom(99, 0.3)),
    ("choice", (range(32),), stats.randint(0, 32)),
    ("poisson", (1e12,), stats.norm(1e12, 1e6)),
    ("binomial", (1e12, 0.5), stats.norm(5e11, 5e5)),
    ("geometric", (1e-17,), stats.expon(scale=1e17)),
]


def program_of(*exprs):
    graph = Graph()
    return Program.of(lower_with_laws(exprs, {"x": graph.input("x", rank=2)}, key_input(graph)))


def drawn(*exprs, at=0.0):
    with np.errstate(all="ignore"):
        return evaluate(program_of(*exprs), key=[WORDS], x=[np.float64(at)])


def some_expressions():
    shared = laws.uniform(0, 1)
    return [x * exp(laws.normal(0, 1)) + shared - laws.uniform(0, 1), laws.poisson(laws.choice([2, 1, shared]))]


@pytest.mark.parametrize(("name", "args", "reference"), REFERENCES + HARSH)
def test_samples_follow_the_distribution_function(name, args, reference):
    (sample,) = drawn(getattr(laws, name)(*args))
    points = np.unique(np.quantile(sample, np.linspace(0.001, 0.999, 60), method="lower")).clip(1e-300)
    points = np.union1d(points, sample[sample < 0][:30])
    found = np.sort(sample).searchsorted(points, "right") / len(sample)
    assert abs(found - reference.cdf(points)).max() < 1.95 / np.sqrt(len(sample))  # Kolmogorov's 0.1% point


@given(st.floats(1, 12), st.floats(-6, 6))
def test_poisson_weights_keep_their_digits(size, deviations):
    mean = 10.0**size
    k = max(0.0, np.floor(mean + deviations * np.sqrt(mean)))
    exact = (SR(int(k)) * SR(mean).n(200).log() - SR(mean).n(200) - SR(int(k) + 1).n(200).log_gamma()).n(200)
    assert distributions._log_poisson(np.float64(k), np.float64(mean)) == pytest.approx(float(exact), abs=1e-9)


@pytest.mark.parametrize(("name", "args", "reference"), REFERENCES)
def test_formulas(name, args, reference):
    law = as_random(getattr(laws, name)(*args)).law
    assert [float(law.moment(n)) for n in range(5)] == pytest.approx([1, *map(reference.moment, range(1, 5))])
    assert float(law.variance()) == pytest.approx(reference.var())
    assert tuple(map(float, law.support())) == reference.support()
    density = reference.logpmf if law.is_discrete else reference.logpdf
    assert values_at([law.log_density(x)], {"x": 2})[0] == pytest.approx(density(2))
    if name != "lognormal":
        expected = reference.expect(lambda y: np.exp(np.minimum(y / 4, 500)))
        assert float(law.mgf(SR(1) / 4)) == pytest.approx(expected, rel=1e-6)
        assert float(law.mgf_margin(SR(1) / 4)) > 0


def test_a_count_of_zero_is_certain_at_a_mean_of_zero():
    law = as_random(laws.poisson(a)).law
    assert values_at([law.log_density(x)], {"x": [0, 1], "a": 0})[0].tolist() == [0, -np.inf]


def test_arguments_at_the_edge_of_their_range():
    edges = [
        laws.poisson(x),
        laws.binomial(x, 0.5),
        laws.binomial(7, x),
        laws.binomial(7, 1 - x),
        laws.geometric(1 - x),
    ]
    assert [set(values) for values in np.broadcast_arrays(*drawn(*edges, laws.normal(3, x)))] == [
        {value} for value in (0, 0, 0, 7, 0, 3)
    ]


def test_arguments_out_of_range_give_nan():
    wrong = [laws.normal(0, x), laws.poisson(x), laws.gamma(x, 1), laws.binomial(-x, 0.5), laws.choice([1, 2], [x, x])]
    assert all(np.isnan(values).all() for values in drawn(*wrong, laws.geometric(x), laws.uniform(0, x), at=-0.5))


def test_one_variable_is_one_draw_and_two_are_independent():
    U = laws.uniform(0, 1)
    first, again, other = drawn(U, 2 * U, laws.uniform(0, 1))
    assert np.array_equal(2 * first, again)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.02


def test_a_law_in_a_law_is_a_mixture():
    (sample,) = drawn(laws.poisson(laws.gamma(3, 0.25)))
    assert stats.nbinom(3, 0.2).pmf(range(30)) == pytest.approx(np.bincount(sample.astype(int))[:30] / 40_000, abs=4e-3)


def test_nothing_depends_on_the_laws_made_before():
    made = [some_expressions() for _ in range(8)]
    assert len(set(map(expressions_fingerprint, made))) == len({program_of(*exprs) for exprs in made}) == 1
    assert [v.law.name for v in random_variables(*made[0])] == ["uniform", "normal", "uniform", "choice", "poisson"]
    U = laws.uniform(0, 1)
    assert expressions_fingerprint([U, U]) != expressions_fingerprint([U, laws.uniform(0, 1)])


def test_pickles_and_files_keep_the_identity():
    exprs, writer = some_expressions(), Writer()
    positions = list(map(writer, exprs))
    nodes = read_nodes(writer.nodes)
    for copies in (pickle.loads(pickle.dumps(exprs)), [nodes[n] for n in positions]):
        assert all((copy - expr).is_trivial_zero() for copy, expr in zip(copies, exprs))
        assert len(random_variables(*copies, *some_expressions())) == 10


def test_printing():
    assert str(laws.choice(range(20))) == "choice([0, 1, 2, ..., 19], [1/20, 1/20, 1/20, ..., 1/20])"
    assert latex(laws.gamma(2, a)) == r"\operatorname{gamma}\left(2, a\right)"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: laws.normal(0, -1), "sd must be at least 0"),
        (lambda: laws.normal(oo, 1), "mean of laws.normal must be finite"),
        (lambda: laws.normal([0, 1], 1), "must be a single expression"),
        (lambda: laws.uniform(2, 1), "b - a must be at least 0"),
        (lambda: laws.gamma(0, 1), "shape must be positive"),
        (lambda: laws.binomial(2.5, 0.5), "n must be a whole number"),
        (lambda: laws.geometric(0), "p must be above 0"),
        (lambda: laws.choice([1, 2], [0.5, 0.6]), "sum of the probabilities must be 1"),
        (lambda: laws.choice([1, 2], [1]), "2 values but 1 probabilities"),
        (lambda: laws.choice([]), "at least one entry"),
        (lambda: check_arguments([laws.exponential(2 * a)], {"a": -1.0}), r"rate must be positive, but is 2\*a = -2"),
        (lambda: SDE(x, laws.normal(0, 1), 1), "write a parameter"),
        (lambda: SDE(x, 0, 1).expectation(x * laws.normal(0, 1), 0, (0, 1), steps=1, paths=2), "write a parameter"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
