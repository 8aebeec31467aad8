"""
Orders read off one tiny step of a concrete equation in 250 digits.

The truth is the Ito-Taylor series from SymPy's derivatives, so nothing here knows of trees or order conditions.
"""

from contextlib import contextmanager
from functools import cache
from itertools import product
from math import factorial
from types import SimpleNamespace

import gmpy2
import sympy
from sympy import Rational as Q

from sage_sde.noise.samplers import weak_increments
from sage_sde.schemes.contract import Clock, Increments
from sage_sde.schemes.families import FAMILIES

DIGITS, OCTAVES = 250, 200
t, x, y = sympy.symbols("t x y")
START = {t: Q(1, 5), x: Q(2, 3), y: Q(3, 7)}
DRIFT = [x * y**2 - t * x**3 + t**3 * y + 1, x**2 * y - y**3 + t**2 * x + t]
GENERAL = [
    [1 + x**2 * y + t * y**4 + t**2, x * y - t * x**3 + y**2],
    [y - x**4 + t * x * y**2, 2 + t**2 * y + x**2 * y**3 - x],
]
DIFFUSIONS = {
    "SRA": [[1 + t + t**2, t**3 - 2], [3 * t**2 + 1, 1 - t - t**3]],
    "SRI": [[1 + x**4 + t * x**2 + t**2, 0], [0, 2 - y**3 + t**2 * y + y**4]],
    "SRIm": GENERAL,
    "RI": GENERAL,
}
OBSERVABLE = (1 + x + 2 * y) ** 5 + (x - 3 * y) ** 4


class Equation:
    """A polynomial equation in two states and two noises, with its Ito-Taylor coefficients at ``START``."""

    m, rows = 2, ((0, 1), (0, 1))

    def __init__(self, G):
        self.G = sympy.Matrix(G)
        self.drift = self._function(DRIFT)
        self._columns = [self._function(list(self.G[:, k])) for k in range(2)]
        self.observable = self._function(OBSERVABLE)

    @staticmethod
    def _function(expr):
        return sympy.lambdify([t, (x, y)], expr, "math")  # sums and products with whole coefficients, for any numbers

    def column(self, k, time, state):
        return {(r, k): entry for r, entry in enumerate(self._columns[k](time, (state[0], state[1])))}

    def diffusion(self, time, state):
        return self.column(0, time, state) | self.column(1, time, state)

    def solved(self, time, weight, base, guess):
        """Each round of the iteration gains a power of the tiny step."""
        stage = base
        for _ in range(6):
            f = self.drift(time, stage)
            stage = [start + weight * slope for start, slope in zip(base, f)]
        return stage, f

    def operator(self, k, u):
        """Apply L^k, or the generator for ``k = "t"``."""
        if k != "t":
            return self.G[0, k] * u.diff(x) + self.G[1, k] * u.diff(y)
        second = (self.G * self.G.T * sympy.hessian(u, (x, y))).trace() / 2
        return u.diff(t) + DRIFT[0] * u.diff(x) + DRIFT[1] * u.diff(y) + second


@cache
def equation_for(family, noisy=True):
    equation = Equation(DIFFUSIONS[family] if noisy else [[0, 0], [0, 0]])
    unpacked = equation.drift
    equation.drift = lambda time, state: unpacked(time, (state[0], state[1]))
    return equation


@cache
def coefficient(equation, word, u):
    for k in reversed(word):
        u = equation.operator(k, u)
    return precise(u.subs(START))


def precise(value):
    return [precise(entry) for entry in value] if isinstance(value, list) else gmpy2.mpfr(str(sympy.N(value, DIGITS)))


def outcomes(family, h):
    """Yield probabilities and increments: the weak law itself, or a quadrature of the Brownian one."""
    root, one = gmpy2.sqrt(h), gmpy2.mpfr(1)
    if family == "RI":
        points = [(-gmpy2.sqrt(3), one / 6), (0, 2 * one / 3), (gmpy2.sqrt(3), one / 6)]
    else:
        nodes = [0 * one, *(s * gmpy2.sqrt(5 + r * gmpy2.sqrt(10)) for s in (-1, 1) for r in (-1, 1))]
        points = [(w, 24 / (5 * (w**4 - 6 * w**2 + 3) ** 2)) for w in nodes]
    for (v, p), (w, q), a, b in product(points, points, (-1, 1), (-1, 1)):
        dW = [root * v, root * w]
        if family == "RI":
            yield p * q / 4, weak_increments(h, dW, [a, b])
        else:
            I10 = [h / 2 * (dW[k] + sign * root / gmpy2.sqrt(3)) for k, sign in enumerate((a, b))]
            yield p * q / 4, Increments(h, dW, I10, {(0, 1): a * b * h / 2})


def ito_taylor(equation, noise, u):
    """The series to h^1.5. Threefold integrals of mixed indices are left out: only the family SRIm meets them."""
    integrals = {(): 1, ("t",): noise.h}
    for k in range(2):
        integrals |= {(k,): noise.dW[k], (k, "t"): noise.I10[k], ("t", k): noise.h * noise.dW[k] - noise.I10[k]}
        integrals |= {(k, k, k): noise.triple(k), (0, k): noise.double(0, k), (1, k): noise.double(1, k)}
    return sum(coefficient(equation, word, u) * integral for word, integral in integrals.items())


def true_mean(equation, u, h, terms=2):
    return sum(coefficient(equation, ("t",) * n, u) * h**n / factorial(n) for n in range(terms + 1))


def power_of_h(error):
    return round(float(-2 * gmpy2.log2(abs(error))) / OCTAVES) / 2 if error else float("inf")


@contextmanager
def many_digits():
    usual = gmpy2.get_context()
    gmpy2.set_context(gmpy2.context(precision=DIGITS * 10 // 3))
    try:
        yield
    finally:
        gmpy2.set_context(usual)


def measured_orders(tableau):
    """Return the orders of a tableau with exact entries, up to strong 1.5, weak 2 and deterministic 3."""
    with many_digits():
        family, h = tableau.family, gmpy2.mpfr(2) ** -OCTAVES
        table = SimpleNamespace(**{key: precise(value) for key, value in tableau.coefficients().items()})
        t0, *x0 = precise(list(START.values()))

        def step(equation, noise):
            return FAMILIES[family].step(table, equation, Clock(t0, t0 + h, h, gmpy2.sqrt(h)), x0, noise)

        noisy, quiet = equation_for(family), equation_for(family, noisy=False)
        steps = [(p, noise, step(noisy, noise)) for p, noise in outcomes(family, h)]
        weak = sum(p * noisy.observable(t0, end) for p, _, end in steps) - true_mean(noisy, OBSERVABLE, h)
        drift = step(quiet, steps[0][1])[0] - true_mean(quiet, x, h, terms=3)
        orders = {"weak": min(power_of_h(weak) - 1, 2), "deterministic": min(power_of_h(drift) - 1, 3)}
        if family != "RI":
            path = max(abs(end[0] - ito_taylor(noisy, noise, x)) for _, noise, end in steps)
            mean = sum(p * end[0] for p, _, end in steps) - true_mean(noisy, x, h)
            orders["strong"] = min(power_of_h(path) - 0.5, power_of_h(mean) - 1, 1.5)
        return {kind: max(order, 0) for kind, order in orders.items()}
