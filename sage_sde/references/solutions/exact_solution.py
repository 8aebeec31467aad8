"""The result of ``SDE.exact_solution``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from sage.modules.free_module_element import vector
from sage.symbolic.ring import SR

from ...alerts import warn
from ...pickling import Stored
from ...symbolic.calculus.differential import Differential
from ...symbolic.equations.model import Model
from ...symbolic.equations.printing import Typeset
from ...symbolic.expressions import display
from ...symbolic.tree import Expr
from ..algebra.conversion import Term, exact, on_arrays, to_sage, to_sympy
from ..algebra.problem import Problem
from ..algebra.rearranging import fresh_name
from ..algebra.region import Region
from ..algebra.time_limit import time_limit
from ..precision.conditioning import well_conditioned
from .closed_form import ClosedForm, derive
from .drivers import Drivers, Integral
from .pathwise import Evaluator


class ExactSolution(Typeset, Stored):
    r"""
    The solution of an equation as a formula in the time and the noise.

    Its attributes:

    - ``expression`` -- a vector, with an entry for each state
    - ``wiener`` -- the symbols for the Wiener processes, which are zero at the start
    - ``integrals`` -- dictionary from the symbol of each remaining integral, which is zero at the start, to
      its Ito differential
    - ``conditions`` -- the relations between parameters and initial values under which the formula holds
    - ``valid_while`` -- relations in the time and the noise; the formula holds until one first fails

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: exact = SDE(x, drift=x^3, diffusion=x^2).exact_solution(1); exact
        x = -1/(W - 1)
        while -W + 1 > 0
        sage: exact.expression, exact.wiener, exact.valid_while
        ((-1/(W - 1)), (W,), (-W + 1 > 0,))
    """

    _stored: ClassVar[tuple[str, ...]] = (
        "expression", "wiener", "integrals", "conditions", "valid_while", "_model", "_values", "_timeout", "_x0", "_t0",
    )  # fmt: skip

    def __init__(self, model: Model, x0: Sequence[Expr], t0: Expr, values: Mapping[str, Term], timeout: Any) -> None:
        self._model, self._values, self._timeout = model, values, timeout
        problem = Problem(model, values)
        self._x0, self._t0 = problem.start(x0), to_sympy(t0, values)
        self._form = form = derive(problem, self._x0, self._t0, problem.defaults)
        self.expression = vector(SR, [self._for_users(entry) for entry in form.path])
        self.wiener = tuple(map(to_sage, form.drivers.wiener))
        needed = form.drivers.needed_by([*form.path, *form.margins])
        self.integrals = {to_sage(name): self._differential(integral) for name, integral in needed.items()}
        self.conditions = (*(to_sage(c) > 0 for c in form.positive), *(to_sage(c) != 0 for c in form.nonzero))
        self.valid_while = tuple(self._for_users(margin) > 0 for margin in form.margins)

    def _fields_to_store(self) -> dict[str, Any]:
        form, drivers = self._form, self._form.drivers
        terms = {"path": form.path, "margins": form.margins, "positive": form.positive, "nonzero": form.nonzero}
        integrals = {name: tuple(integral) for name, integral in drivers.integrals.items()}
        moving = {"time": drivers.time, "wiener": drivers.wiener, "integrals": integrals}
        return super()._fields_to_store() | {"terms": terms, "moving": moving}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        moving = fields["moving"]
        drivers = Drivers(moving["time"], self._t0, 0, (), Region())  # only a derivation reads the last three
        drivers.wiener = moving["wiener"]
        drivers.integrals = {name: Integral(*integral) for name, integral in moving["integrals"].items()}
        self._form = ClosedForm(drivers=drivers, **fields["terms"])

    def _for_users(self, term: Term) -> Expr:
        return well_conditioned(term, self._form.drivers.time, self._t0)

    def _differential(self, integral: Integral) -> Differential:
        drivers = (None, *range(len(self.wiener)))
        drift, *loadings = (self._for_users(integral.integrand) if integral.noise == k else SR(0) for k in drivers)
        return Differential(drift, loadings, self._model.time)

    def _lines(self, show: Any) -> list[tuple[str, str]]:
        lines = [("", f"{show(x)} = {show(entry)}") for x, entry in zip(self._model.state, self.expression)]
        start = show(to_sage(self._t0))
        lines += [("where", f"d{show(j)} = {show(d)}, {show(j)}({start}) = 0") for j, d in self.integrals.items()]
        notes = (("if", self.conditions), ("while", self.valid_while))
        return lines + [(word, ", ".join(map(show, relations))) for word, relations in notes if relations]

    def __repr__(self) -> str:
        return "\n".join(f"{word} {text}".strip() for word, text in self._lines(display.text))

    def _latex_(self) -> str:
        lines = [rf"&\text{{{word} }} {text}" if word else f"&{text}" for word, text in self._lines(display.tex)]
        return r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"

    def evaluate(self, sol: Any) -> np.ndarray:
        r"""
        Return the exact solution on the noise of ``sol``, as an array shaped like ``sol.x``.

        Parameters and symbolic initial values take their numbers from ``sol``. If those break
        ``conditions``, the solution is derived again for them. A path is NaN, with a warning, from the step
        in which it leaves the region of ``valid_while``, or has more than one chance in 1000 to have left it.
        Where the formula cancels too much for doubles, it is evaluated with more digits.

        EXAMPLES::

            sage: from sage_sde import models
            sage: walk = models.logarithmic_walk()
            sage: sol = walk.solve(1, (0, 1), steps=1000, paths=10, seed=1)
            sage: truth = walk.exact_solution(1).evaluate(sol)
            sage: truth.shape, bool(abs(sol.x/truth - 1).max() < 1e-3)
            ((10, 1001, 1), True)
        """
        if hasattr(sol, "times_of") and sol.model._model.firings:
            raise ValueError("sol has jumps or events, which this equation lacks; call sol.model.exact_solution")
        return self._on_noise_of(sol)

    def _on_noise_of(self, sol: Any) -> np.ndarray:
        self._require_same_shape(sol)
        values = self._parameter_values(sol)
        t0 = self._start_time(sol, values)
        x0, starts = self._start_values(sol, values)
        starts |= {
            values[name]: column for name, column in sol.params.items() if np.ndim(column) and values[name].is_Symbol
        }
        evaluator = self._evaluator(values, x0, t0, starts, closed_forms=True)
        if not evaluator.suits_doubles(sol):
            # Quadrature does not divide by a small rate, as a closed form does, and is quicker than more digits.
            with suppress(NotImplementedError):
                other = self._evaluator(values, x0, t0, starts, closed_forms=False)
                evaluator = other if other.suits_doubles(sol) and other.settles(sol) else evaluator
        result = evaluator(sol)
        if self.valid_while or not np.isfinite(result).all():
            result[np.asarray(sol.t) >= np.asarray(sol.exit_time)[:, None]] = np.nan
            self._warn_of_lost_paths(result)
        return result

    def _require_same_shape(self, sol: Any) -> None:
        if not hasattr(sol, "_driving_noise"):
            raise TypeError(f"sol must be a Solution, as solve() returns; got {type(sol).__name__}")
        shape = sol.x.shape[2], sol._driving_noise(0, 1)[1].shape[2]
        if shape != self._model.diffusion.shape:
            raise ValueError(
                f"sol has {shape[0]} states and {shape[1]} noises, unlike this equation; solve the same one"
            )

    def _parameter_values(self, sol: Any) -> dict[str, Term]:
        values = {name: _as_term(name, value) for name, value in sol.params.items()}
        for name, value in self._values.items():
            if name in values and value.is_number and not _is_close(float(value), sol.params[name]):
                found = "a value for each path" if np.ndim(sol.params[name]) else sol.params[name]
                raise ValueError(
                    f"this solution is for {name} = {value}, but sol has {found}; call exact_solution without params"
                )
        values |= {name: value for name, value in self._values.items() if value.is_number}
        missing = [name for name in self._model.parameters if name not in values]
        if missing:
            raise ValueError(f"sol has no value for {', '.join(missing)}; solve the same equation")
        return values

    def _start_time(self, sol: Any, values: Mapping[str, Term]) -> Term:
        own, given = _with_values(self._t0, values), float(sol.interval[0])
        if own.is_number and not _is_close(float(own), given):
            raise ValueError(f"this solution starts at time {own}, but sol at {given}; pass t0={given}")
        return own if own.is_number else exact(given)

    def _start_values(self, sol: Any, values: Mapping[str, Term]) -> tuple[list[Term], dict[Term, np.ndarray]]:
        """Return a number for each state, or a symbol and its values where the paths start apart."""
        x0, starts = [], {}
        for x, entry, column in zip(self._model.state, self._x0, np.asarray(sol.x0).T):
            own = _with_values(entry, values)
            if own.is_number and not _is_close(float(own), column):
                raise ValueError(
                    f"this solution starts {x} at {own}, but sol does not; "
                    "give exact_solution the same x0, or a variable, which stands for any"
                )
            if not own.is_number and np.ptp(column) > 0:
                own = sp.Symbol(fresh_name(f"start_{x}", {*values, *self._model.index}), real=True)
                starts[own] = column
            x0.append(own if own.is_number or own in starts else exact(column[0]))
        return x0, starts

    def _evaluator(
        self,
        values: Mapping[str, Term],
        x0: list[Term],
        t0: Term,
        starts: Mapping[Term, np.ndarray],
        closed_forms: bool,
    ) -> Evaluator:
        problem = Problem(self._model, values)
        with time_limit(self._timeout, "the exact solution for these numbers"):
            numbers = self._numbers_for_own_form(values, x0, t0) if closed_forms and not starts else None
            if numbers is not None:
                return Evaluator(self._form, numbers, starts)
            first = {symbol.name: exact(column[0]) for symbol, column in starts.items()}
            form = derive(problem, x0, t0, first, closed_forms)
            _require_one_formula(form, starts)
            return Evaluator(form, {}, starts)

    def _numbers_for_own_form(self, values: Mapping[str, Term], x0: list[Term], t0: Term) -> Any:
        """Return a number for each symbol of the formula, or None if it does not hold for them."""
        form, pairs = self._form, list(zip([*self._x0, self._t0], [*x0, t0]))
        named = {own.name: number for own, number in pairs if own.is_Symbol} | dict(values)
        integrands = [integral.integrand for integral in form.drivers.integrals.values()]
        terms = sp.Tuple(*form.path, *form.margins, *form.positive, *form.nonzero, *integrands, *self._x0, self._t0)
        free = terms.free_symbols - set(form.drivers.moving)
        if any(symbol.name not in named for symbol in free):
            return None
        numbers = {symbol: named[symbol.name] for symbol in free}
        region = Region().at(numbers)
        holds = (
            all(region.agree(own, number) for own, number in pairs)
            and all(p.is_positive is None or p.is_positive == v.is_positive for p, v in numbers.items())
            and all(p.is_negative is None or p.is_negative == v.is_negative for p, v in numbers.items())
            and all(_is_clear_of_zero(region, term) and region.is_positive(term) for term in form.positive)
            and all(_is_clear_of_zero(region, term) for term in form.nonzero)
        )
        return numbers if holds else None

    def _warn_of_lost_paths(self, result: np.ndarray) -> None:
        lost = int(np.count_nonzero(~np.isfinite(result).all(axis=(1, 2))))
        if lost:
            limits = ", ".join(map(str, self.valid_while)) or "it is finite"
            warn(
                f"the exact solution holds while {limits}; {lost} of {len(result)} paths may have left that "
                "region, and have no value from there on",
                UserWarning,
            )


def _as_term(name: str, value: Any) -> Term:
    """Return a parameter as a number or, if it differs by path, as a symbol with the sign that all its values have."""
    if not np.ptp(value):
        return exact(float(np.max(value)))
    return sp.Symbol(name, **{"positive" if value.min() > 0 else "negative" if value.max() < 0 else "real": True})


def _is_close(own: float, given: Any) -> bool:
    return bool(np.allclose(given, own, rtol=1e-14, atol=0))


def _is_clear_of_zero(region: Region, term: Term) -> bool:
    value = region.value(term)
    return value is not sp.nan and bool(abs(value) > 1e-40)


def _with_values(term: Term, values: Mapping[str, Term]) -> Term:
    return term.xreplace({p: values[p.name] for p in term.free_symbols if p.name in values})


def _require_one_formula(form: ClosedForm, starts: Mapping[Term, np.ndarray]) -> None:
    tests = [*form.positive, *map(sp.Abs, form.nonzero)]
    for test, values in zip(tests, on_arrays(tests, starts)):
        if not np.all(values > 0):
            raise NotImplementedError(
                f"one formula does not cover these initial values, as {test} is not positive for all; "
                "solve the two groups of paths apart"
            )
