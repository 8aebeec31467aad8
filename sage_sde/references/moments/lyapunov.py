"""The stationary covariance and the spectrum of dY = J Y dt + G dW, given the slope J and the noise G G^T."""

from __future__ import annotations

import warnings
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp
from sage.matrix.constructor import matrix
from sage.rings.rational_field import QQ
from scipy.linalg import matrix_balance, solve_continuous_lyapunov
from sympy.polys.matrices import DomainMatrix

from ..algebra.conversion import DIGITS, Term
from ..algebra.rearranging import factored, hide_irrationals

_MOST_REFINEMENTS = 30


def in_fractions(entries: Any) -> Any:
    """Return SymPy's matrix of numbers as one over Sage's rationals, in which no slow rate is lost."""
    found = {at: u if u.is_Rational else sp.Rational(u.evalf(DIGITS)) for at, u in entries.todok().items()}
    return matrix(QQ, *entries.shape, {at: QQ((int(u.p), int(u.q))) for at, u in found.items()}, sparse=False)


def in_doubles(fractions: Any) -> np.ndarray:
    """Round one of Sage's matrices."""
    return np.array(fractions.list(), dtype=float).reshape(fractions.dimensions())


def balanced(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope in units of the states that even out its entries, and those units."""
    # The diagonal would keep LAPACK from scaling a triangular matrix, so the entries that it lacks are made small.
    rate = np.abs(np.linalg.eigvals(slope)).max(initial=0.0)
    units = matrix_balance(np.abs(slope) + 1e-300 * rate, permute=False, separate=True)[1][0]
    return slope * units / units[:, None], units


def covariance_in_doubles(slope: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Solve J C + C J^T + G G^T = 0. Solving again for the residual mends the entries that are small."""
    slope, units = balanced(slope)
    sizes, rate = np.outer(units, units), np.abs(slope).max()
    covariance = np.zeros_like(slope)
    for _ in range(3):
        flow = slope @ covariance
        covariance -= solve_continuous_lyapunov(slope / rate, (flow + flow.T + noise / sizes) / rate)
        covariance = (covariance + covariance.T) / 2
    return covariance * sizes


def covariance_by_refinement(slope: Any, noise: Any) -> np.ndarray | None:
    """The same for matrices of fractions, with exact residuals. Return ``None`` if doubles are too poor a guide."""
    guide, covariance, last = in_doubles(slope), 0 * slope, np.inf
    for _ in range(_MOST_REFINEMENTS):
        flow = slope * covariance
        with warnings.catch_warnings(action="ignore"):
            change = covariance_in_doubles(guide, in_doubles(flow + flow.T + noise))
        if not abs(change).max() < last / 2:
            break
        covariance += matrix(QQ, [[QQ(u.as_integer_ratio()) for u in row] for row in change.tolist()])
        found, last = in_doubles(covariance), abs(change).max()
        if np.all(abs(change) <= 1e-15 * np.sqrt(abs(np.outer(found.diagonal(), found.diagonal())))):
            return found
    return None


def covariance_formula(slope: Any, noise: Any) -> Any:
    """Solve the same equation exactly."""
    n = slope.rows
    entries, back = hide_irrationals([*slope, *noise])
    slope, noise = sp.Matrix(n, n, entries[: n * n]), sp.Matrix(n, n, entries[n * n :])
    pairs = list(combinations_with_replacement(range(n), 2))
    place = {pair: k for k, (i, j) in enumerate(pairs) for pair in ((i, j), (j, i))}
    system = sp.zeros(len(pairs), len(pairs) + 1)
    for row, (i, j) in enumerate(pairs):
        system[row, -1] = -noise[i, j]
        for k in range(n):
            system[row, place[k, j]] += slope[i, k]
            system[row, place[i, k]] += slope[j, k]
    solved = DomainMatrix.from_Matrix(system).to_field().rref()[0].to_Matrix()[:, -1]
    return sp.Matrix(n, n, lambda i, j: sp.factor(solved[place[i, j]]).xreplace(back))


def characteristic_factors(slope: Any) -> list[list[Term]]:
    """Return the coefficients of each monic factor of the characteristic polynomial, from the highest power down."""
    entries, back = hide_irrationals(slope)
    square, s = DomainMatrix.from_Matrix(sp.Matrix(*slope.shape, entries)).to_field(), sp.Dummy()
    blocks = (sp.Poly(square.extract(block, block).charpoly(), s, domain=square.domain) for block in square.scc())
    factors = (factor.monic() for block in blocks for factor, power in block.factor_list()[1] for _ in range(power))
    return [[c.xreplace(back) for c in factor.all_coeffs()] for factor in factors]


def spectrum_formula(slope: Any, noise: Any, lift: Any, omega: Term) -> Any:
    """Return H G G^T H^* / (2 pi), for H = ``lift`` (i omega - J)^-1, with real denominators."""
    n, w = slope.rows, sp.Dummy(real=True)
    layers = [sp.eye(n)]  # the adjugate of s - J, from the highest power down, by Faddeev and LeVerrier
    for k in range(1, n):
        product = slope * layers[-1]
        layers.append((product - sp.eye(n) * product.trace() / k).applyfunc(factored))
    real, imaginary = (lift * part for part in _on_imaginary_axis(layers, w))
    even, odd = real * noise * real.T + imaginary * noise * imaginary.T, imaginary * noise * real.T
    squares = [sum(u**2 for u in _on_imaginary_axis(factor, w)) for factor in characteristic_factors(slope)]

    def entry(i: int, j: int) -> Term:
        parts, below = [factored(part) for part in (even[i, j], odd[i, j] - odd[j, i])], 2 * sp.pi
        for square in squares:
            shares = [factored(part / square) for part in parts]
            is_common = not any(sp.denom(share).has(w) for share in shares)
            parts, below = (shares, below) if is_common else (parts, below * square)
        return ((parts[0] + sp.I * parts[1]) / below).xreplace({w: omega})

    return sp.Matrix(lift.rows, lift.rows, entry)


def _on_imaginary_axis(coefficients: list[Any], w: Term) -> tuple[Any, Any]:
    """Return the real and the imaginary part of a polynomial at i w."""
    terms = [c * w**k * (-1) ** (k // 2) for k, c in enumerate(reversed(coefficients))]
    return sum(terms[::2], 0 * terms[0]), sum(terms[1::2], 0 * terms[0])
