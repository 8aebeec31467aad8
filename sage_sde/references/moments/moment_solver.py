"""Solve the equations of the moments numerically, however far apart their rates and their sizes are."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import pairwise

import numpy as np
from sage.matrix.constructor import matrix
from sage.rings.complex_arb import ComplexBallField
from sage.rings.rational_field import QQ
from scipy.integrate import solve_ivp

from ...alerts import warn
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ..algebra.conversion import Term, to_sage
from ..precision.narrows import narrows
from ..precision.quadrature import Unsettled

#: The relative tolerance, and the absolute one as a share of the natural size of a mean.
_TOLERANCE, _FLOOR = 1e-10, 1e-14
_MOST_REFINEMENTS = 3
#: No solver gives up at a pole by itself. Radau's evaluations cost more, and it needs fewer.
_MOST_EVALUATIONS = {"LSODA": 300_000, "Radau": 60_000}
#: Steps at least in the whole span, and between two stops. They see all that is too wide to have stops of its own.
_FEWEST_STEPS, _FEWEST_IN_PIECE = 200, 4
#: The most products of long numbers for a product of matrices at each distinct gap between the times.
_MOST_PRODUCTS = 500_000
_PRECISIONS = (128, 512, 2048)


def suits_exponential(equations: int, elapsed: np.ndarray) -> bool:
    """Tell whether :func:`by_exponential` would be quick."""
    return (equations + 1) ** 3 * len(np.unique(np.diff(elapsed, prepend=0))) + 1000 * len(elapsed) <= _MOST_PRODUCTS


def by_exponential(rows: Sequence[Sequence[Term]], initial: np.ndarray, elapsed: np.ndarray) -> np.ndarray | None:
    """
    Solve m' = A m + b, given the rows of A with b as a last column. Return None if m leaves the range of doubles.

    Ball arithmetic proves the digits. Doubles would lose a slow rate beside a fast one, and a solver that takes
    steps would have to follow each turn of a fast oscillation.
    """
    for bits in _PRECISIONS:
        field = ComplexBallField(bits)
        generator = matrix(field, [[field(to_sage(entry)) for entry in row] for row in (*rows, [0] * len(rows[0]))])
        flow = cache(lambda gap, generator=generator: (generator * gap).exp())
        state, states, before = matrix(field, [[float(m)] for m in (*initial, 1)]), [], QQ(0)
        for time in (QQ(float(time).as_integer_ratio()) for time in elapsed):
            state, before = flow(time - before) * state, time
            states.append([(float(ball.real().mid()), float(ball.real().rad())) for ball in state.list()[:-1]])
        means, radii = np.array(states).T
        if np.isfinite(means).all() and np.all(radii <= 1e-15 * np.abs(means) + 1e-300):
            return means
    return None


def integrate(
    program: Program, powers: np.ndarray, initial: np.ndarray, span: tuple[float, float], grid: np.ndarray
) -> np.ndarray:
    """Return the means at the times of ``grid``. ``program`` maps the time and the means to their rates."""
    start, end = span
    if grid[-1] == start:
        return initial[:, None]
    try:
        stops = narrows(program, start, grid[-1]).edges(start, grid[-1]) - start
    except Unsettled as error:
        raise ValueError(f"the moment equations cannot be followed, since {error}; shorten the interval") from None
    equations = _Equations(program, start, initial, stops)
    with np.errstate(all="ignore"):
        # Moments differ by many orders of magnitude, so a short, rough run finds the scale of each state.
        soon = (end - start) * np.logspace(-27, -3, 13)
        rough = _natural_sizes(powers, equations.guess(soon))
        sizes = _natural_sizes(powers, np.c_[initial, equations.solve(soon, 1e-4, 1e-9, rough)])
        return _down_to_late_sizes(equations, powers, grid - start, sizes)


def _down_to_late_sizes(equations: _Equations, powers: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Solve; and solve again while the means end far below the sizes that set the absolute tolerance."""
    means = equations.solve(times, _TOLERANCE, _FLOOR, sizes)
    for _ in range(_MOST_REFINEMENTS):
        late = _natural_sizes(powers, means[:, -1 - len(times) // 10 :])
        if np.all(late * _TOLERANCE > 1e-2 * _FLOOR * sizes):
            break
        try:
            sizes = np.minimum(sizes, late)
            means = equations.solve(times, _TOLERANCE, _FLOOR, sizes)
        except ValueError:
            warn("the moments fall so far below their first values that their digits may be lost", UserWarning)
            break
    return means


class _Breakdown(Exception):
    """A solver cannot go on."""


class _Equations:
    """Time runs from zero in here, where the very short first steps can be told apart."""

    def __init__(self, program: Program, start: float, initial: np.ndarray, stops: np.ndarray) -> None:
        self._program, self._start, self._initial, self._stops = program, start, initial, stops
        self._reached, self._left, self._piece = 0.0, 0, (-np.inf, np.inf)

    def guess(self, times: np.ndarray) -> np.ndarray:
        """Return the means to an order of magnitude, by fast-growing implicit steps, which need no tolerance."""
        found, self._left = [self._initial], len(times)
        with suppress(_Breakdown, np.linalg.LinAlgError):
            for step in times:
                change = np.eye(len(self._initial)) / step - self._jacobian(step, found[-1])
                found.append(found[-1] + np.linalg.solve(change, self._rates(step, found[-1])))
        return np.nan_to_num(found, posinf=0, neginf=0).T

    def solve(self, times: np.ndarray, tolerance: float, floor: float, sizes: np.ndarray) -> np.ndarray:
        """Solve from each stop to the next, since from rest the steps would grow and pass over a pulse of forcing."""
        means, found = self._initial, [self._initial[:, None]] * int(times[0] == 0)
        for low, high in pairwise([*self._stops[self._stops < times[-1]], times[-1]]):
            inside = times[(low < times) & (times <= high)]
            # A coefficient may switch on a stop, whose place is known to rounding.
            slack = min(8 * np.spacing(abs(self._start) + high), (high - low) / 4) * (len(self._stops) > 2)
            self._piece = low + slack * (low > 0), high - slack
            path = self._from(low, means, np.union1d(inside, high) - low, tolerance, floor, sizes)
            means = path[:, -1]
            found.append(path[:, : len(inside)])
        return np.hstack(found)

    def _from(
        self, low: float, means: np.ndarray, times: np.ndarray, tolerance: float, floor: float, sizes: np.ndarray
    ) -> np.ndarray:
        """
        Solve in units of ``sizes``, or else elimination would drown the small means in the rounding of the large.

        LSODA is quick, but begins with explicit steps, from which very stiff equations may not recover.
        """
        units = 2.0 ** np.round(np.log2(sizes))

        def rates(elapsed: float, shares: np.ndarray) -> np.ndarray:
            return self._rates(low + elapsed, shares * units) / units

        def jacobian(elapsed: float, shares: np.ndarray) -> np.ndarray:
            return self._jacobian(low + elapsed, shares * units) * units / units[:, None]

        longest = min(self._stops[-1] / _FEWEST_STEPS, times[-1] / _FEWEST_IN_PIECE)
        longest = longest if 0 in self._program.reads("x") else np.inf
        options = {"rtol": tolerance, "atol": floor, "max_step": longest, "jac": jacobian}
        failures = []
        for method, evaluations in _MOST_EVALUATIONS.items():
            self._left = evaluations + 10 * len(times)
            # The ValueError is SciPy's, for a matrix that is not finite.
            with warnings.catch_warnings(action="ignore"), suppress(_Breakdown, ValueError):
                result = solve_ivp(rates, (0, times[-1]), means / units, method, times, **options)
                if result.success:
                    return result.y * units[:, None]
            failures.append((self._start + self._reached, self._left < 0))
        time = max(failures)[0]
        if all(is_exhausted for _, is_exhausted in failures):
            raise ValueError(
                f"the moment equations change too fast to be followed beyond time {time:.6g}, as near a pole "
                "or in a fast oscillation; shorten the interval"
            )
        raise ValueError(
            f"the moment equations blow up at time {time:.6g}; shorten the interval, or try another order or closure"
        )

    def _time(self, elapsed: float) -> np.float64:
        return np.float64(self._start + min(max(elapsed, self._piece[0]), self._piece[1]))

    def _rates(self, elapsed: float, means: np.ndarray) -> np.ndarray:
        self._reached, self._left = elapsed, self._left - 1
        rates = np.array(evaluate(self._program, x=[self._time(elapsed), *means]), dtype=float)
        if self._left < 0 or not np.isfinite(rates).all():
            raise _Breakdown
        return rates

    def _jacobian(self, elapsed: float, means: np.ndarray) -> np.ndarray:
        """The rates are rational in the means, so an imaginary step gives their slopes with no cancellation."""
        steps = 1e-20 * np.maximum(np.abs(means), 1e-100)
        rates = evaluate(self._program, x=[self._time(elapsed), *(means[:, None] + np.diag(1j * steps))])
        return np.array([np.imag(rate) / steps for rate in rates])


def _natural_sizes(powers: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return a size for each mean, from the scale of each state. ``means`` has a column for each of some times."""
    degrees = powers.sum(axis=1)
    roots = np.abs(means).max(axis=1) ** (1 / degrees)
    scales = np.array([roots[column == degrees].max() for column in powers.T])
    scales[scales == 0] = 1e-6 * (scales.max() or 1)
    return np.clip(np.prod(scales**powers, axis=1), 1e-100, 1e300)
