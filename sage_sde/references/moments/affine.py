"""
Find coordinates in which the drift, the covariance and the rates of jumps are linear.

A state that moves in proportion to itself is replaced by its logarithm. Then come any monomials that this leads to.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from ...symbolic.tree import Expr, symbols
from ..algebra.changes import Change
from ..algebra.conversion import Term, to_sympy
from ..algebra.marks import extremes
from ..algebra.problem import Problem
from ..algebra.rearranging import factored, terms_in
from ..algebra.switches import is_rough
from ..algebra.waves import opened
from ..boundaries.confinement import confined, report_roots
from .means import require_no_walls

#: The most coordinates that are not states.
_MOST_MONOMIALS = 6


class NotAffine(NotImplementedError):
    """The model, or the function, is not of the kind that these methods take."""


class Affine(NamedTuple):
    """
    An equation that is linear in ``variables``. ``meanings`` gives each as a monomial in those of its chart.

    The updates of ``jumps`` and ``events`` are in the same variables.
    """

    variables: list[Term]
    meanings: list[Term]
    start: list[Term]
    drift: list[Term]
    covariance: Any
    jumps: list[Change]
    events: list[tuple[list[Term], Change]]

    def in_variables(self, term: Term) -> Term:
        """Return a sum of the monomials as a linear function."""
        names = dict(zip(self.meanings, self.variables)) | {sp.S.One: sp.S.One}
        held = set().union(*(meaning.free_symbols for meaning in self.meanings))
        return sp.Add(*(c * names[product] for product, c in terms_in(term, held).items()))


class Chart:
    """The states that drive an expression, each as itself or as its logarithm, with the ``target`` in those."""

    def __init__(self, problem: Problem, expr: Expr, x0: Sequence[Term]) -> None:
        held = problem.influences(x for x in problem.state if x.name in symbols(expr))
        self.problem = problem = confined(problem, held, x0)
        self._held, self._x0, resting = held, x0, _at_rest(problem, held, x0)
        held = [i for i in held if problem.state[i] not in resting]
        self.variables = [sp.Dummy(problem.state[i].name, real=True) for i in held]
        sides = [next((side for side in (1, -1) if _is_geometric(problem, i, held, x0, side)), 0) for i in held]
        self._forth = [sp.log(side * problem.state[i]) if side else problem.state[i] for i, side in zip(held, sides)]
        self._back = resting | {
            problem.state[i]: side * sp.exp(y) if side else y for i, y, side in zip(held, self.variables, sides)
        }
        known = problem.values | {x.name: value for x, value in self._back.items()} | {problem.time.name: problem.time}
        self.target = opened(to_sympy(expr, known))
        self.bounds = {y: problem.bounds[i] for i, y, side in zip(held, self.variables, sides) if not side}

    def _charted(self, term: Term) -> Term:
        return opened(sp.sympify(term).xreplace(self._back))

    def _in_states(self, monomial: Term) -> Term:
        return monomial.xreplace(dict(zip(self.variables, self._forth)))

    def _parts(self, term: Term) -> dict[Term, Term]:
        return terms_in(self._charted(term), self.variables)

    def affine(self, seeds: Iterable[Term]) -> Affine:
        """Return the equation of the monomials ``seeds``, and of all that they lead to."""
        problem, found, pending = self.problem, list[Term](), list(dict.fromkeys(seeds))
        drifts, covariances, slopes = {}, dict[tuple[Term, Term], Term](), {}
        while pending:
            new = pending.pop(0)
            if not new.is_polynomial(*self.variables) or sum(not u.is_Symbol for u in found) > _MOST_MONOMIALS:
                raise NotAffine
            found.append(new)
            function = self._in_states(new)
            slopes[new], drifts[new] = sp.Matrix([function.diff(x) for x in problem.state]), problem.drift_of(function)
            covariances |= {(u, new): slopes[u].dot(problem.covariance * slopes[new]) for u in found}
            terms = [drifts[new], *(covariances[u, new] for u in found)]
            terms += [jump.rate for jump in problem.jumps if function.has(*jump.update)]
            terms += [event.size(function) for _, event in problem.events]
            products = dict.fromkeys(product for term in terms for product in self._parts(term))
            pending += [u for u in products if u != 1 and u not in found and u not in pending]
        # An affine process never explodes, and so neither does a state of which it holds a power.
        if not {u.as_base_exp()[0] for u in found} >= set(self.variables):
            raise NotAffine
        start = [self._in_states(u).xreplace(dict(zip(problem.state, self._x0))) for u in found]
        form = Affine([u if u.is_Symbol else sp.Dummy(real=True) for u in found], found, start, [], None, [], [])

        def entry(i: int, j: int) -> Term:
            return form.in_variables(self._charted(covariances[found[min(i, j)], found[max(i, j)]]))

        return form._replace(
            drift=[form.in_variables(self._charted(drifts[u])) for u in found],
            covariance=sp.Matrix(len(found), len(found), entry),
            jumps=[new for jump in problem.jumps if (new := self._change(jump, form, is_jump=True))],
            events=[(times, new) for times, e in problem.events if (new := self._change(e, form, is_jump=False))],
        )

    def _change(self, change: Change, form: Affine, is_jump: bool) -> Change | None:
        sizes = [sp.expand(self._charted(change.size(self._in_states(u)))) for u in form.meanings]
        if not any(size != 0 for size in sizes):
            return None
        arguments = [arg for mark in change.marks for arg in mark.args]
        if sp.Tuple(*arguments).has(*self.problem.state) or (is_jump and sp.Tuple(*sizes).has(*self.variables)):
            raise NotAffine
        update = {y: y + form.in_variables(size) for y, size in zip(form.variables, sizes) if size != 0}
        return Change(form.in_variables(self._charted(change.rate)), update, change.marks)

    def require_free_motion(self, form: Affine) -> None:
        """Refuse a wall that changes the law of these coordinates."""
        functions = [self._in_states(u) for u in form.meanings]
        require_no_walls(self.problem, [*functions, *(function**2 for function in functions)], self._x0)
        report_roots(self.problem, self._held, self._x0)


def _at_rest(problem: Problem, held: Sequence[int], x0: Sequence[Term]) -> dict[Term, Term]:
    """Return the states that never leave their start. Polynomial coefficients leave a path no other way."""

    def motion(i: int) -> list[Term]:
        x = problem.state[i]
        leaps = [jump.rate * jump.size(x) for jump in problem.jumps] + [event.size(x) for _, event in problem.events]
        return [sp.S(term) for term in (problem.drift[i], problem.covariance[i, i], *leaps)]

    moves = {problem.state[i]: motion(i) for i in held}
    resting = {x: x0[problem.state.index(x)] for x, terms in moves.items() if all(u.is_polynomial(x) for u in terms)}
    while moving := [x for x in resting if any(sp.expand(term.xreplace(resting)) != 0 for term in moves[x])]:
        resting = {x: value for x, value in resting.items() if x not in moving}
    return resting


def _is_geometric(problem: Problem, i: int, held: Sequence[int], x0: Sequence[Term], side: int) -> bool:
    """Tell whether a state starts on this side of zero, and is changed only by factors, some of them random."""
    x, (low, high), y = problem.state[i], [side * end for end in problem.bounds[i][::side]], sp.Dummy(real=True)
    changes = [change for change in problem.changes if x in change.update]
    factors = [(factored(change.update[x] / x), change.marks) for change in changes]
    growth = opened((problem.drift[i] / x).xreplace({x: side * sp.exp(y)}))
    rate = sp.Add(*(c * u for u, c in terms_in(growth, [y]).items()))
    noises = [factored(problem.covariance[i, j] / x ** (1 + (i == j))) for j in held]
    if sp.Tuple(*noises, *(factor for factor, _ in factors)).has(x) or not rate.is_polynomial(y) or is_rough(rate, [y]):
        return False
    is_random = problem.covariance[i, i] != 0 or changes or rate.has(y, *problem.state)
    if not (is_random and high.is_infinite and low.is_extended_nonpositive):
        return False
    cases = [(side * x0[i], {}), *(case for factor, marks in factors for case in extremes(factor, marks))]
    return problem.signs.prove(lambda own: all(problem.is_above_zero(u, more, own, strictly=True) for u, more in cases))
