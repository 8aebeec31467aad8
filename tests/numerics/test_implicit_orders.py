"""The orders of the implicit methods on a nonlinear, time-dependent system, and users' implicit tableaux."""

import itertools
import pickle

import numpy as np
import pytest
from sage.all import SR, cos, matrix, sin
from support import slope, variables

from sage_sde import SDE, BrownianPath, Solution, Tableau, methods
from sage_sde.schemes.contract import Clock, Increments
from sage_sde.simulation.stepping.implicit import ImplicitSystem

x, y, t = variables("x y t")
IMPLICIT = [name for name, method in methods.items() if method._is_implicit]
DRIFT = [sin(y) - t * x - x**3, cos(t) - x * y / 2 - y]
GENERAL = matrix(SR, [[cos(y), t * sin(x) / 2], [sin(x + t) / 2, (1 + t) * cos(x + y) / 2]])
ADDITIVE = matrix(SR, [[1, t], [sin(2 * t), (1 - t) / 2]])
START = {t: 0.3, x: 0.7, y: -0.4}

ZERO = [[0, 0], [0, 0]]
MIDPOINT = Tableau(
    "midpoint", "SRA", c0=["1/2"], c1=["1/2"], A0=[["1/2"]], B0=[[0]], BW=[["1/2"]], a=[1], b1=[1], b2=[0]
)
THETA = Tableau(
    "theta", "SRIm", c0=[0, 1], c1=[0, 0], A0=[[0, 0], [0, 1]], A1=ZERO, B0=[[0, 0], [1, 0]], B1=ZERO,
    a=[0, 1], b1=[1, 0], b2=[0, 0],
)  # fmt: skip


def diffusion_for(name):
    return ADDITIVE if name == "ISRA" else GENERAL


@pytest.mark.parametrize("name", IMPLICIT)
def test_strong_order(name):
    model, path = SDE([x, y], DRIFT, diffusion_for(name)), BrownianPath.sample(2, (0, 1), 4096, paths=128, seed=1)

    def end(method, steps):
        noise = path.coarsen(path.steps // steps)
        return model.solve([1, 1], (0, 1), noise=noise, method=method, save="end", check=False, threads=1).x[:, 0]

    truth, steps = end("SRA1" if name == "ISRA" else "SRK2Wm", 4096), [32, 64, 128, 256]
    errors = [np.linalg.norm(end(name, n) - truth, axis=1).mean() for n in steps]
    assert slope(steps, errors) == pytest.approx(methods[name].strong_order, abs=0.15)


def quadrature(h):
    """Return increments and weights that have the moments of Brownian ones, as far as weak order 2 needs."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    first, second, *signs = np.array(list(itertools.product(range(5), range(5), *[(-1, 1)] * 3))).T
    dW = [nodes[first] * h**0.5, nodes[second] * h**0.5]
    I10 = [h / 2 * dW[k] + signs[k] * (h**3 / 12) ** 0.5 for k in range(2)]
    weight = weights[first] * weights[second]
    return Increments(h, dW, I10, {(0, 1): signs[2] * h / 2}), weight / weight.sum()


@pytest.mark.parametrize("name", IMPLICIT)
def test_weak_order(name):
    """One step against the series of the generator, by Sage's own derivatives. The local order is one higher."""
    G, powers = diffusion_for(name), [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (1, 2), (2, 2)]
    system, D = SDE([x, y], DRIFT, G)._prepared.system(methods[name]), G * G.T

    def generator(phi):
        second = sum(D[i, j] * phi.diff(u).diff(v) for i, u in enumerate((x, y)) for j, v in enumerate((x, y)))
        return phi.diff(t) + DRIFT[0] * phi.diff(x) + DRIFT[1] * phi.diff(y) + second / 2

    tests = [x**i * y**j for i, j in powers]
    series = np.array([[float(e.subs(START)) for e in (p, generator(p), generator(generator(p)) / 2)] for p in tests])

    def error(h):
        clock, (noise, weights) = Clock(START[t], START[t] + h, h, h**0.5), quadrature(h)
        u, v = methods[name]._step(ImplicitSystem(system, [], clock), clock, [START[x], START[y]], noise)
        return np.abs([weights @ (u**i * v**j) for i, j in powers] - series @ [1, h, h * h]).max()

    steps = [2**9, 2**11]
    assert slope(steps, [error(1 / n) for n in steps]) == pytest.approx(methods[name].weak_order + 1, abs=0.05)


@pytest.mark.parametrize("name", ["Euler", "Milstein", *IMPLICIT])
def test_verify_proves_the_claimed_orders_and_no_more(name):
    method = methods[name]
    assert method.verify()
    if not isinstance(method, Tableau):
        assert type(method)(name, method.family, None, None, None).verify().orders == method._orders


def test_a_misprint_in_an_implicit_tableau_is_found():
    verdict = methods.ISRA.replace(BW=[["1/2", 0], [0, 1]]).verify()
    assert not verdict and "BW" in verdict.failures[0].coefficients
    assert methods.ISRA.replace(A0=[["1/3", 0], ["2/3", "1/3"]]).verify().orders["deterministic"] == 1


def test_a_users_implicit_euler_is_ours():
    assert THETA.verify().orders == {"strong": 0.5, "weak": 1, "deterministic": 1}
    model = SDE(x, 1000 * (cos(t) - x**3), [sin(x), 1])
    mine, ours = (
        model.solve(2, (0, 1), steps=20, paths=8, method=m, seed=1, check=False) for m in (THETA, "ImplicitEuler")
    )
    assert mine.x == pytest.approx(ours.x, abs=1e-9)


def test_a_users_implicit_tableau_is_stored(tmp_path):
    assert MIDPOINT.verify().orders == {"strong": 1, "weak": 1, "deterministic": 2}
    assert pickle.loads(pickle.dumps(MIDPOINT)) == MIDPOINT
    sol = SDE(x, -100 * x, 1).solve(0, (0, 1), steps=10, method=MIDPOINT, seed=1, check=False)
    dW = np.diff(sol.W[0, :, 0])
    assert 6 * sol.x[0, 1:, 0] == pytest.approx(dW - 4 * sol.x[0, :-1, 0])
    sol.save(tmp_path / "sol.npz")
    assert Solution.load(tmp_path / "sol.npz")._method == MIDPOINT


@pytest.mark.parametrize("change", [{"A0": [[0, 1], [0, 1]]}, {"B0": [[0, 0], [1, 1]]}, {"B1": [[1, 0], [0, 0]]}])
def test_other_implicit_tableaux_are_refused(change):
    with pytest.raises(ValueError, match="implicit only in its own drift"):
        THETA.replace(**change)
