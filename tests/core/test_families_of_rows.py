"""Rows that are lowered as families must have the values that Sage gives each by itself."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, exp, floor, gamma, log, max_symbolic, oo, pi, sin, sqrt

from sage_sde import SDE, interpolant
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.symbolic.lowering import families

SIZE = 24
x, k = ([SR.symbol(f"{name}{n}") for n in range(SIZE)] for name in "xk")
a, t = SR.symbol("a"), SR.symbol("t")
RAMPS = interpolant([0, 4], [0, 4]), interpolant([0, 4], [4, 0])

# Each takes two expressions, and the number of the row.
RULES = [
    lambda u, v, n: u - v,
    lambda u, v, n: u * v + 2 * u + 3 * v,
    lambda u, v, n: u / (1 + v**2) - 1 / (3 + sin(u)),
    lambda u, v, n: k[n] * u - k[n - 1] * a * v,
    lambda u, v, n: sqrt(1 + u**2) ** (3 if n % 2 else a) + pi * v,
    lambda u, v, n: exp(-t) * max_symbolic(u, v) + log(2 + a),
    lambda u, v, n: u * sum(x) / SIZE - x[0] * v,
    lambda u, v, n: gamma(2 + sin(u)) * abs(v),
    lambda u, v, n: SR(n % 2) if n % 3 == 0 else v,
]


@pytest.fixture(autouse=True)
def small_families(monkeypatch):
    for name, value in {"_MANY_ROWS": 2, "_MEMBERS": 1, "_REPEATED": 9}.items():
        monkeypatch.setattr(families, name, value)


def lowered(rows, point, **options):
    """Return the rows at a point, whether they went into families, and the point by variable."""
    model = SDE(x, rows, 0, **options)
    values = dict(zip([*x, *k, a, t], map(float, [*point, *np.linspace(0.5, 1, SIZE), 0.7, 0.3])))
    with patch.object(families, "_copied", wraps=families._copied) as spy:
        program = model._prepared.translation.written_drift
    p = np.array([values[SR.symbol(name)] for name in model._prepared.model.parameters])
    return evaluate(program, t=[np.float64(0.3)], x=point, p=p), spy.called, values


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(RULES), st.integers(-3, 3)), min_size=1, max_size=3), st.integers(0, 99))
def test_any_formula_of_neighbours(recipe, seed):
    def row(n):
        value = x[n]
        for rule, shift in recipe:
            value = rule(value, x[(n + shift) % SIZE], n)
        return value

    rows = list(map(row, range(SIZE)))
    found, is_copied, values = lowered(rows, np.random.default_rng(seed).normal(size=SIZE))
    assert is_copied
    np.testing.assert_allclose(found, [float(each.subs(values)) for each in rows], rtol=1e-11, atol=1e-12)


def test_each_row_reads_its_own_table_and_its_own_wall():
    point, domain = np.linspace(-1, 3, SIZE), {own: (n / 20, oo) for n, own in enumerate(x) if n % 5}
    found, is_copied, _ = lowered([RAMPS[n % 2](x[n]) - x[n - 1] for n in range(SIZE)], point, domain=domain)
    seen = np.array([max(value, n / 20) if n % 5 else value for n, value in enumerate(point)])
    assert is_copied
    np.testing.assert_allclose(found, np.where(np.arange(SIZE) % 2, 4 - seen.clip(0), seen.clip(0)) - np.roll(seen, 1))


def test_rows_with_a_switch_keep_their_ties():
    found, is_copied, _ = lowered([floor(own / 49) for own in x], np.full(SIZE, 49.0))
    assert not is_copied
    assert found == [1] * SIZE


@pytest.mark.parametrize(("flux", "is_copied"), [(lambda u, v: u, True), (lambda u, v: exp(u * v), False)])
def test_a_dear_flux_between_neighbours_is_not_worked_out_twice(monkeypatch, flux, is_copied):
    monkeypatch.setattr(families, "_REPEATED", 0.1)
    rows = [flux(x[n - 2], x[n - 1]) - flux(x[n - 1], x[n]) for n in range(SIZE)]
    assert lowered(rows, np.ones(SIZE))[1] == is_copied
