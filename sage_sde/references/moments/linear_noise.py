"""The fluctuations about a stable equilibrium, to first order in the noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from sage.functions.generalized import sgn
from sage.matrix.constructor import matrix
from sage.modules.free_module_element import vector
from sage.rings.complex_arb import ComplexBallField
from sage.rings.complex_double import CDF
from sage.rings.real_double import RDF
from sage.symbolic.ring import SR
from scipy.linalg import expm

from ...arguments import real
from ...pickling import Stored
from ...symbolic.expressions import display
from ...symbolic.expressions.reading import as_expression
from ...symbolic.expressions.typeset import Typeset
from ...symbolic.tree import Expr, symbols
from ..algebra.conversion import DIGITS, Term, exact, to_sage, to_sympy
from ..algebra.exponential import exponential
from ..algebra.rearranging import factored, terms_in
from ..algebra.region import Region
from ..algebra.time_limit import time_limit
from ..precision.careful import careful, plain
from ..precision.conditional import provided
from .equilibria import Linearization
from .lyapunov import (
    balanced,
    covariance_by_refinement,
    covariance_formula,
    covariance_in_doubles,
    in_fractions,
    spectrum_formula,
)

#: A larger covariance is not printed.
_MOST_SHOWN = 8
#: Doubles lose digits of the slow modes if the rates differ by more than this factor.
_STIFF = 1e6
_LONG = ComplexBallField(400)


class LinearNoise(Typeset, Stored):
    r"""
    What ``SDE.linear_noise`` returns: the equation `dY = JY\,dt + G\,dW` of the distance `Y` from an equilibrium.

    Its attributes:

    - ``point`` -- the equilibrium, as a vector
    - ``jacobian`` -- the matrix `J`
    - ``covariance`` -- the stationary covariance of the states
    - ``conditions`` -- the relations between parameters under which the equilibrium is stable

    The matrices hold doubles if the point and all parameters have numbers, and formulas otherwise.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: k, sigma = var('k sigma')
        sage: SDE(x, -k*sin(x), sigma).linear_noise(0)
        linear noise about x = 0, with the covariance
        [1/2*sigma^2/k]
        if k > 0
    """

    _stored: ClassVar[tuple[str, ...]] = ("_state", "point", "jacobian", "covariance", "conditions", "_timeout")
    _stored += ("_slope", "_noise", "_lift", "_own_covariance", "_sample")

    def __init__(self, state: tuple[Expr, ...], found: Linearization, timeout: Any) -> None:
        self._state, self.conditions, self._timeout = state, tuple(found.conditions), timeout
        # The states that conservation laws leave free have this equation, and `_lift` gives all states from them.
        self._slope, self._noise, self._lift, self._sample = found.slope, found.noise, found.lift, found.sample
        if self._is_numeric:
            self._own_covariance = self._numerical_covariance()
            self.point, self.jacobian = vector(RDF, map(float, found.point)), matrix(RDF, _array(found.jacobian))
            self.covariance = matrix(RDF, self._lifted(self._own_covariance))
        else:
            self._own_covariance = covariance_formula(self._slope, self._noise)
            self.point, self.jacobian = vector(SR, map(to_sage, found.point)), _formulas(found.jacobian, ())
            self.covariance = _formulas(self._lift * self._own_covariance * self._lift.T, self.conditions)

    @property
    def _is_numeric(self) -> bool:
        return self._sample is None

    @cached_property
    def _doubles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _array(self._slope), _array(self._noise), _array(self._lift)

    @cached_property
    def _is_stiff(self) -> bool:
        rates = np.linalg.eigvals(balanced(self._doubles[0])[0])
        return bool(np.abs(rates).max() > _STIFF * np.abs(rates.real).min())

    @cached_property
    def _exact(self) -> list[Any]:
        return [in_fractions(each) for each in (self._slope, self._noise, self._lift)]

    def _numerical_covariance(self) -> np.ndarray:
        if not self._is_stiff:
            return covariance_in_doubles(*self._doubles[:2])
        found = covariance_by_refinement(*self._exact[:2])
        return _array(covariance_formula(*self._as_fractions())) if found is None else found

    def _as_fractions(self) -> list[Any]:
        """Return the slope and the noise. Short fractions make short formulas, but may lose a slow rate."""

        def fraction(u: Term) -> Term:
            return u if u.is_Rational else sp.Rational(u.evalf(DIGITS)) if self._is_stiff else exact(float(u))

        return [each.applyfunc(fraction) for each in (self._slope, self._noise)]

    def _flow(self, time: float) -> np.ndarray:
        if self._is_stiff:
            return _midpoints((self._exact[0].change_ring(_LONG) * _LONG(time)).exp()).real
        slope, units = balanced(self._doubles[0])
        return units[:, None] * expm(slope * time) / units

    def _power(self, omega: float) -> np.ndarray:
        if self._is_stiff:
            slope, noise, lift = (each.change_ring(_LONG) for each in self._exact)
            response = lift * ~(_LONG(0, omega) - slope)
            return _midpoints(response * noise * response.conjugate_transpose())
        slope, units = balanced(self._doubles[0])
        response = units[:, None] * np.linalg.inv(1j * omega * np.eye(len(slope)) - slope) / units
        return self._lifted(response @ self._doubles[1] @ response.conj().T)

    def _along(self, function: Callable[[Any], Any], values: Any) -> np.ndarray:
        """Return the matrices at all of ``values``, as one array whose entry [i, j] has their shape."""
        if not self._is_numeric:
            raise ValueError("an array needs numbers for the point and the parameters; give params= to linear_noise()")
        found = [[complex(entry) for entry in function(value).list()] for value in np.asarray(values, float).ravel()]
        curves = np.array(found).T.reshape(len(self._state), len(self._state), *np.shape(values))
        return curves if curves.imag.any() else curves.real

    def _lifted(self, own: np.ndarray) -> np.ndarray:
        return self._doubles[2] @ own @ self._doubles[2].T

    def autocovariance(self, lag: Any) -> Any:
        r"""
        Return the matrix whose entry (i, j) is the covariance of state i at the time t + ``lag`` with state j at t.

        INPUT:

        - ``lag`` -- a number or an expression, of either sign; or an array, for an array whose entry ``[i, j]`` is one

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: tau = var('tau')
            sage: noise = SDE(x, -2*x, 2).linear_noise(0)
            sage: noise.autocovariance(tau)
            [e^(-2*abs(tau))]
            sage: noise.autocovariance(1)  # abs tol 1e-12
            [0.1353352832366127]
        """
        if isinstance(lag, (list, tuple, np.ndarray)):
            return self._along(self.autocovariance, lag)
        lag = _argument(lag, "lag")
        if self._is_numeric and not symbols(lag):
            onward = self._lifted(self._flow(abs(float(lag))) @ self._own_covariance)
            return matrix(RDF, np.ascontiguousarray(onward.T if float(lag) < 0 else onward))
        with time_limit(self._timeout, "the search for a formula of the autocovariance"):
            onward, conditions = self._autocovariance(to_sympy(abs(lag), {}))
            even, odd = (_formulas((onward + side * onward.T) / 2, (), tidy=False) for side in (1, -1))
            if lag.is_positive() or odd.is_zero():
                return _formulas(onward, conditions, tidy=False)
            return matrix(SR, even.nrows(), [provided(careful(u), conditions) for u in (even + sgn(lag) * odd).list()])

    def _autocovariance(self, lag: Term) -> tuple[Any, tuple[Expr, ...]]:
        slope, time, region = self._slope, sp.Dummy(positive=True), Region(self._sample or {})
        covariance = self._own_covariance
        if self._is_numeric:
            slope, noise = self._as_fractions()
            covariance = covariance_formula(slope, noise)
        onward = self._lift * exponential(slope, time, region) * covariance * self._lift.T
        shapes = {str(shape): to_sage(shape) > 0 for shape in region.positive if shape.free_symbols}
        return onward.applyfunc(lambda entry: _by_waves(entry, time).subs(time, lag)), (
            *self.conditions,
            *shapes.values(),
        )

    def spectrum(self, omega: Any) -> Any:
        r"""
        Return the two-sided spectral density, whose integral over all ``omega`` is the covariance.

        The diagonal is real. The other entries are the cross spectra, which are complex.

        INPUT:

        - ``omega`` -- the angular frequency: a number or an expression; or an array, as for :meth:`autocovariance`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: omega = var('omega')
            sage: SDE(x, -2*x, 2).linear_noise(0).spectrum(omega)
            [2/(pi*(omega^2 + 4))]
        """
        if isinstance(omega, (list, tuple, np.ndarray)):
            return self._along(self.spectrum, omega)
        omega = _argument(omega, "omega")
        if self._is_numeric and not symbols(omega):
            power = self._power(float(omega)) / (2 * np.pi)
            rows = [[RDF(z.real) if i == j else CDF(z) for j, z in enumerate(row)] for i, row in enumerate(power)]
            return matrix(SR, rows)
        with time_limit(self._timeout, "the search for a formula of the spectrum"):
            slope, noise = self._as_fractions() if self._is_numeric else (self._slope, self._noise)
            return _formulas(spectrum_formula(slope, noise, self._lift, to_sympy(omega, {})), self.conditions, False)

    def __repr__(self) -> str:
        if len(self._state) > _MOST_SHOWN:
            return f"linear noise about an equilibrium of {len(self._state)} states"
        place = ", ".join(f"{x} = {display.text(value)}" for x, value in zip(self._state, self._shown(self.point)))
        note = "\nif " + " and ".join(map(display.text, self.conditions)) if self.conditions else ""
        return f"linear noise about {place}, with the covariance\n{display.text(self._shown_covariance())}{note}"

    def _latex_(self) -> str:
        if len(self._state) > _MOST_SHOWN:
            return rf"\text{{{self!r}}}"
        pairs = zip(self._state, self._shown(self.point))
        place = r",\ ".join(f"{display.tex(x)} = {display.tex(value)}" for x, value in pairs)
        note = r" \quad \text{if } " + r",\ ".join(map(display.tex, self.conditions)) if self.conditions else ""
        return rf"\text{{about }} {place}: \quad \operatorname{{Cov}} = {display.tex(self._shown_covariance())}{note}"

    def _shown(self, entries: Any) -> list[Any]:
        return [RDF(f"{float(u):.7g}") if self._is_numeric else u for u in entries]

    def _shown_covariance(self) -> Any:
        return matrix(len(self._state), self._shown(map(plain, self.covariance.list())))


def _argument(value: Any, name: str) -> Expr:
    expr = as_expression(value, name)
    if not symbols(expr):
        real(expr, name)
    return expr


def _array(entries: Any) -> np.ndarray:
    array = np.zeros(entries.shape)
    for place, entry in entries.todok().items():
        array[place] = float(entry)
    return array


def _midpoints(balls: Any) -> np.ndarray:
    return np.array([complex(ball.mid()) for ball in balls.list()]).reshape(balls.dimensions())


def _formulas(entries: Any, conditions: tuple[Expr, ...], tidy: bool = True) -> Any:
    terms = (to_sage(factored(entry) if tidy else entry) for entry in entries)
    return matrix(SR, entries.rows, [provided(careful(term), conditions) for term in terms])


def _by_waves(entry: Term, time: Term) -> Term:
    return sp.Add(*(factored(c) * wave for wave, c in terms_in(entry, [time]).items()))
