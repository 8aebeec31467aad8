"""The differential equations of the moments up to an order, and their numerical solution."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import sympy as sp
from sage.misc.latex import latex
from sage.modules.free_module_element import vector
from sage.symbolic.ring import SR

from ...alerts import warn
from ...arguments import real_array, time_interval
from ...codegen.graph import Graph
from ...codegen.program import Program
from ...pickling import Stored
from ...symbolic.equations.matrix_checks import check_matrices
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import initial_values, parameter_values
from ...symbolic.equations.printing import Typeset
from ...symbolic.expressions import display
from ...symbolic.expressions.reading import as_expression
from ...symbolic.lowering.to_graph import Lowering
from ...symbolic.randomness.variables import check_arguments
from ..algebra.conversion import Term, exact, on_arrays, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import fresh_name, terms_in
from ..algebra.signs import Depends
from ..boundaries.confinement import confined, report_roots, require_real_start
from ..boundaries.walls import walls_that_matter
from .closures import CLOSURES, Powers
from .means import require_martingales, require_no_walls
from .moment_solver import by_exponential, integrate, suits_exponential

_MOST_MOMENTS = 2000
_DEFAULT_TIMES = 101
#: The usual relative error of a mean that is found by steps, and the largest that passes without a warning.
_STEPPED_ERROR, _TOLERABLE = 1e-12, 1e-3


class MomentEquations(Typeset, Stored):
    r"""
    Ordinary differential equations for the means of all monomials up to an order.

    Its attributes are three vectors of one length: the ``monomials``, the ``variables`` that stand for
    their means, and the ``rates`` at which those change.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: equations = SDE(x, drift=-x, diffusion=1).moment_equations(2); equations
        d E[x]/dt = -E[x]
        d E[x^2]/dt = -2*E[x^2] + 1
        sage: equations.monomials, equations.variables, equations.rates
        ((x, x^2), (m_1, m_2), (-m_1, -2*m_2 + 1))
    """

    _stored = ("monomials", "variables", "rates", "_model", "_closure", "_powers")

    def __init__(self, model: Model, order: int, closure: str | None) -> None:
        self._model, self._closure, problem = model, closure, Problem(model)
        self._powers = _exponents(len(model.state), order)
        taken = {*model.parameters, *model.index, str(model.time)}
        names = [fresh_name("_".join(["m", *map(str, powers)]), taken) for powers in self._powers]
        known = {powers: sp.Symbol(name, real=True) for powers, name in zip(self._powers, names)}
        self._monomials = self._terms(problem)
        rates = [_polynomial(problem.generator(monomial), problem.state) for monomial in self._monomials]
        closed = _closed(rates, {(0,) * len(model.state): sp.S.One} | known, closure, problem.state)
        with suppress(Depends):  # solve() finds the ends for its own parameters
            problem = confined(problem, range(len(model.state)))
        if closure is None:
            require_martingales(problem, self._terms(problem))
            require_no_walls(problem, self._terms(problem))
        self._walls = walls_that_matter(problem, self._terms(problem))
        self.monomials, self.variables, self.rates = (
            vector(SR, [to_sage(term) for term in terms]) for terms in (self._monomials, known.values(), closed)
        )

    def _fields_to_store(self) -> dict[str, Any]:
        return super()._fields_to_store() | {"walls": list(map(str, self._walls))}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        self._walls = fields["walls"]  # they are only ever printed

    def _terms(self, problem: Problem) -> list[Term]:
        return [sp.Mul(*map(sp.Pow, problem.state, powers)) for powers in self._powers]

    def _shown(self, tex: bool) -> list[tuple[str, str]]:
        """Return each mean and its rate, with every variable written as the mean that it stands for."""
        show = display.tex if tex else display.text
        means = [rf"\mathrm{{E}}[{show(u)}]" if tex else f"E[{u}]" for u in self.monomials]
        markers = [SR.symbol(f"sagesdemean{index:04d}z") for index in range(len(means))]
        texts = [show(rate.subs(dict(zip(self.variables, markers)))) for rate in self.rates]
        for marker, mean in zip(markers, means):
            texts = [text.replace(show(marker), mean) for text in texts]
        return list(zip(means, texts))

    def _notes(self) -> list[str]:
        walls = f"without the walls at {', '.join(map(str, self._walls))}"
        return [f"with {self._closure} closure"] * bool(self._closure) + [walls] * bool(self._walls)

    def __repr__(self) -> str:
        lines = [f"d {mean}/d{self._model.time} = {rate}" for mean, rate in self._shown(tex=False)]
        return "\n".join([*lines, *self._notes()])

    def _latex_(self) -> str:
        lines = [rf"\frac{{d}}{{d{latex(self._model.time)}}} {m} &= {rate}" for m, rate in self._shown(tex=True)]
        lines += [r"&\text{" + note.replace("_", " ") + "}" for note in self._notes()]
        return r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"

    def solve(self, x0: Any, interval: Any, *, params: Any = None, times: Any = None) -> MomentCurves:
        r"""
        Integrate the equations to a relative tolerance of 1e-10. They may be stiff.

        INPUT:

        - ``x0`` -- the initial state; or an array with a row for each of a sample of initial states
        - ``interval`` -- the pair (start, end)
        - ``params`` -- dictionary of values, on top of the model's defaults
        - ``times`` -- increasing times at which to report (default: 101 evenly spaced)

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: curves = SDE(x, drift=-x, diffusion=1).moment_equations(2).solve(1, (0, 1))
            sage: float((curves[x^2] - curves[x]^2)[-1])  # abs tol 1e-8
            0.43233235838
        """
        model, span = self._model, time_interval(interval)
        values = parameter_values(model, params, model.parameters)
        check_matrices(model, values)
        check_arguments([value for jump in model.jumps for value in jump._update.values()], values)
        problem = Problem(model, {name: exact(value) for name, value in values.items()})
        starts = initial_values(model, x0)
        problem.span = exact(span[0]), exact(span[1])
        for extreme in np.unique(starts[[*starts.argmin(axis=0), *starts.argmax(axis=0)]], axis=0):
            self._prove(problem, problem.start([SR(float(value)) for value in extreme]))
        initial = np.array([np.prod(starts ** np.array(powers), axis=1).mean() for powers in self._powers])
        if self._closure == "lognormal" and not np.all(starts > 0):
            raise ValueError("the log-normal closure needs a positive x0; use closure='normal'")
        grid = _report_times(times, span)
        if (means := self._linear_solution(problem, initial, grid - span[0])) is not None:
            return MomentCurves(problem, grid, dict(zip(self._powers, means)))
        means = integrate(self._program(values), np.array(self._powers), initial, span, grid)
        return MomentCurves(problem, grid, dict(zip(self._powers, means)), _STEPPED_ERROR)

    def _prove(self, problem: Problem, x0: Sequence[Term]) -> None:
        """The equations were derived for the default parameters, for positive times and for a start inside."""
        states = range(len(x0))
        for term in self._terms(problem) if any(jump.marks for jump in problem.jumps) else ():
            problem.generator(term)  # refuses a mean that the law of a jump makes infinite
        if self._closure is not None:
            require_real_start(problem, states, x0)
            return
        problem = confined(problem, states, x0)
        require_martingales(problem, self._terms(problem), x0)
        if not self._walls:  # or else a warning has said that they are left out
            require_no_walls(problem, self._terms(problem), x0)
        report_roots(problem, states, x0)

    def _linear_solution(self, problem: Problem, initial: np.ndarray, elapsed: np.ndarray) -> np.ndarray | None:
        """Solve exactly, if the equations are linear with constant coefficients, and few."""
        if not suits_exponential(len(initial), elapsed):
            return None
        variables, rates = ([problem.convert(entry) for entry in part] for part in (self.variables, self.rates))
        parts = [terms_in(rate, [problem.time, *variables]) for rate in rates]
        columns = [*variables, sp.S.One]
        if not all(part.keys() <= set(columns) for part in parts):
            return None
        return by_exponential([[part.get(u, sp.S.Zero) for u in columns] for part in parts], initial, elapsed)

    def _program(self, values: Mapping[str, float]) -> Program:
        names = [str(self._model.time), *map(str, self.variables)]
        inputs = dict(zip(names, Graph().inputs("x", len(names), rank=1)))
        lower = Lowering({name: np.float64(value) for name, value in values.items()} | inputs)
        return Program.of([lower(rate) for rate in self.rates])


class MomentCurves(Stored):
    r"""
    Moments at the times ``t``. ``curves[expr]`` is the mean of a polynomial in the state, at each of them.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: curves = SDE(x, drift=1, diffusion=1).moment_equations(2).solve(0, (0, 2), times=[1, 2])
        sage: curves
        Moments up to order 2 at 2 times from 1 to 2
        sage: curves[(x - 1)^2]  # abs tol 1e-8
        array([1., 3.])
    """

    #: The usual relative error of a mean.
    _error = 4e-16

    def __init__(
        self, problem: Problem, t: np.ndarray, means: Mapping[Powers, np.ndarray], error: float = _error
    ) -> None:
        self.t, self._problem, self._error = t, problem, error
        self._means = {(0,) * len(problem.state): np.ones_like(t), **means}
        self._order = max(map(sum, means))

    def _fields_to_store(self) -> dict[str, Any]:
        problem = self._problem
        return {
            "model": problem.model,
            "values": problem.values,
            "t": self.t,
            "means": self._means,
            "error": self._error,
        }

    def _restore(self, fields: dict[str, Any]) -> None:
        problem = Problem(fields["model"], fields["values"])
        MomentCurves.__init__(self, problem, fields["t"], fields["means"], fields["error"])

    def __repr__(self) -> str:
        return f"Moments up to order {self._order} at {len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}"

    def __getitem__(self, expr: Any) -> np.ndarray:
        problem, given = self._problem, as_expression(expr, "the index")
        term = problem.convert(given)
        unknown = term.free_symbols - {problem.time, *problem.state}
        parts = _polynomial(term, problem.state) if term.is_polynomial(*problem.state) else None
        if unknown or parts is None or not parts.keys() <= self._means.keys():
            raise ValueError(
                f"{given} must be a polynomial of degree at most {self._order} in the state, "
                "with no variables but the model's"
            )
        weights = on_arrays(list(parts.values()), {problem.time: self.t})
        summands = [w * self._means[powers] for w, powers in zip(weights, parts)]
        mean, error = sum(summands, np.zeros_like(self.t)), self._error * np.max(sum(map(np.abs, summands)))
        # A linear function that cancels is most often a conserved one, whose mean is rightly zero.
        if max(map(sum, parts), default=0) > 1 and error > _TOLERABLE * np.abs(mean).max():
            warn(
                f"the mean of {given} is a small difference of large moments, so its digits are lost: it may be "
                f"off by {error:.1g}. Use moment(), or transform() to states that are measured from their start",
                UserWarning,
            )
        return mean


def _exponents(d: int, order: int) -> list[Powers]:
    if comb(d + order, d) > _MOST_MOMENTS:
        raise ValueError(f"order {order} has more than {_MOST_MOMENTS} moments for {d} states; lower it")
    choices = (combinations_with_replacement(range(d), degree) for degree in range(1, order + 1))
    return [tuple(Counter(chosen)[i] for i in range(d)) for group in choices for chosen in group]


def _polynomial(term: Term, state: Sequence[Term]) -> dict[Powers, Term]:
    parts = terms_in(term, state)
    for product in parts:
        if not product.is_polynomial(*state):
            raise NotImplementedError(
                f"moment equations need a drift, a G G^T and jumps that are polynomial in the state, but hold {product}"
            )
    return {tuple(int(sp.degree(product, x)) for x in state): c for product, c in parts.items()}


def _closed(
    rates: Sequence[Mapping[Powers, Term]], known: Mapping[Powers, Term], closure: str | None, state: Sequence[Term]
) -> list[Term]:
    beyond = next((powers for rate in rates for powers in rate if powers not in known), None)
    if beyond is not None and closure is None:
        raise NotImplementedError(
            f"the moment equations do not close: they need the mean of {sp.Mul(*map(sp.Pow, state, beyond))}; "
            "pass closure='normal' or closure='lognormal'"
        )
    mean = known.__getitem__ if closure is None else CLOSURES[closure](known)
    return [sp.Add(*(c * mean(powers) for powers, c in rate.items())) for rate in rates]


def _report_times(times: Any, span: tuple[float, float]) -> np.ndarray:
    if times is None:
        return np.linspace(*span, _DEFAULT_TIMES)
    grid = np.atleast_1d(real_array(times, "times"))
    if grid.ndim != 1 or not len(grid) or np.any(np.diff(grid) <= 0) or grid[0] < span[0] or grid[-1] > span[1]:
        raise ValueError(f"times must be an increasing list within the interval {span}")
    return grid
