"""The result of ``SDE.exact_solution`` for a model with jumps or timed events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sage.symbolic.ring import SR

from ...symbolic.calculus.differential import Differential
from ...symbolic.equations.model import Model
from ...symbolic.tree import Expr, substitute, symbols
from ..algebra.changes import Change
from ..algebra.conversion import Term, exact, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import collected, fresh_name
from ..algebra.time_limit import time_limit
from .exact_solution import ExactSolution
from .jump_paths import along_jumps


class JumpSolution(ExactSolution):
    r"""
    The solution of a linear equation with jumps, by variation of constants.

    The formula is that of the equation without jumps, with variables ``K1``, ``K2``, ... as its initial values. Those
    change only at a jump. The dictionary ``constants`` gives the start and the differential of each. In a differential,
    the k-th dN is 1 at each firing of the model's k-th jump, and its events come after its jumps.

    The other attributes are those of :class:`~sage_sde.references.solutions.exact_solution.ExactSolution`.

    EXAMPLES::

        sage: from sage_sde import SDE, Jump
        sage: SDE(x, x/2, x, jumps=[Jump(3, {x: 3*x})]).exact_solution(1)
        x = K1*e^W
        where dK1 = 2*K1 dN, K1(0) = 1
    """

    _stored = (*ExactSolution._stored, "constants", "_whole_model", "_start")

    def __init__(self, model: Model, x0: Sequence[Expr], t0: Expr, values: Mapping[str, Term], timeout: Any) -> None:
        problem = Problem(model, values)
        self._whole_model, self._start = model, list(x0)
        moved, start = problem.moved_by_changes(), problem.start(x0)
        taken = {*model.parameters, *model.index, str(model.time), *symbols(*x0, t0)}
        names = {i: SR.symbol(fresh_name(f"K{number + 1}", taken)) for number, i in enumerate(moved)}
        smooth = replace(model, jumps=(), events=(), exact_reactions=())
        super().__init__(smooth, [names.get(i, value) for i, value in enumerate(x0)], t0, values, timeout)
        constants = [self._x0[i] for i in moved]
        sizes = self._sizes(problem, moved, constants)
        self.constants = {
            names[i]: (to_sage(start[i]), Differential(SR(0), [SR(0)], model.time, [size[k] for size in sizes]))
            for k, i in enumerate(moved)
        }
        is_lasting = [bool(symbols(relation).keys() & set(map(str, constants))) for relation in self.conditions]
        self.valid_while += tuple(relation for relation, lasts in zip(self.conditions, is_lasting) if lasts)
        self.conditions = tuple(relation for relation, lasts in zip(self.conditions, is_lasting) if not lasts)

    def _sizes(self, problem: Problem, moved: Sequence[int], constants: Sequence[Term]) -> list[list[Expr]]:
        """Return the change of each constant, for each jump and event."""
        path, drivers, model = self._form.path, self._form.drivers, problem.model
        flow = sp.Matrix(len(moved), len(moved), lambda i, k: path[moved[i]].diff(constants[k]))
        if sp.Tuple(*flow, *(integral.integrand for integral in drivers.integrals.values())).has(*constants):
            raise NotImplementedError("with jumps, a solution is derived only if it is linear in the states that jump")
        inverse, found = flow.adjugate() / sp.simplify(flow.det()), []
        for firing in model.firings:
            change = Change.of(firing, model, problem.state, problem.convert)
            steps = [change.update.get(x, x) - x for x in (problem.state[i] for i in moved)]
            sizes = inverse * sp.Matrix(len(moved), 1, steps).xreplace(dict(zip(problem.state, path)))
            holders = {mark.symbol: sp.Symbol(f"sage_sde_mark_{k}") for k, mark in enumerate(change.marks)}
            laws = {str(holders[mark.symbol]): mark.variable for mark in change.marks}
            numbers = {name: to_sage(value) for name, value in problem.values.items()}
            laws = {name: substitute(variable, numbers) for name, variable in laws.items()}
            tidied = (collected(size, [*drivers.moving, *constants]).xreplace(holders) for size in sizes)
            found.append([substitute(to_sage(size), laws) for size in tidied])
        return found

    def _lines(self, show: Any) -> list[tuple[str, str]]:
        lines, d, t0 = super()._lines(show), len(self.expression), show(to_sage(self._t0))
        own = [
            ("where", f"d{show(name)} = {show(differential)}, {show(name)}({t0}) = {show(start)}")
            for name, (start, differential) in self.constants.items()
        ]
        return [*lines[:d], *own, *lines[d:]]

    @cached_property
    def _without_jumps(self) -> ExactSolution:
        """The solution from the true start if nothing fires. Walls are judged on the whole solution instead."""
        model, moved = self._model, Problem(self._whole_model, self._values).moved_by_changes()
        domain = [(SR(-np.inf), SR(np.inf)) if i in moved else pair for i, pair in enumerate(model.domain)]
        with time_limit(self._timeout, "the exact solution between jumps"):
            free = replace(model, domain=tuple(domain))
            return ExactSolution(free, self._start, to_sage(self._t0), self._values, self._timeout)

    def evaluate(self, sol: Any) -> np.ndarray:
        r"""
        Return the exact solution on the noise and the jumps of ``sol``, as an array shaped like ``sol.x``.

        A solution does not keep the noise at the times of its jumps. So where there is noise, a jump must multiply a
        state that grows in proportion to itself, or add to states whose noise does not depend on them.

        EXAMPLES::

            sage: from sage_sde import models
            sage: price = models.merton()
            sage: sol = price.solve(100, (0, 1), steps=100, paths=10, seed=1)
            sage: bool(abs(sol.x/price.exact_solution(100).evaluate(sol) - 1).max() < 1e-3)
            True
        """
        if not hasattr(sol, "times_of"):
            raise TypeError(f"sol must be a Solution, as solve() returns; got {type(sol).__name__}")
        model, smooth = self._whole_model, self._without_jumps
        if list(map(repr, sol.model._model.firings)) != list(map(repr, model.firings)):
            raise ValueError("sol has other jumps or events than this equation; solve the same one")
        values = smooth._parameter_values(sol)
        smooth._start_time(sol, values)
        smooth._start_values(sol, values)
        problem = Problem(model, values)
        problem.span = exact(sol.interval[0]), sp.oo
        calm = None if problem.noise.is_zero_matrix else smooth._on_noise_of(sol)
        with time_limit(self._timeout, "the exact solution for these numbers"):
            carry = along_jumps(problem, calm)
        result = carry(sol)
        if not np.isfinite(result).all():
            self._warn_of_lost_paths(result)
        return result
