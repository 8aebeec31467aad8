"""Interpolants in SymPy's terms, for the derivations that end in numbers and need no formula of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sage.symbolic.function_factory import function

from ...codegen.splines import Spline
from ...symbolic.lowering.tabulated import table_of
from ...symbolic.tree import Expr, replace
from .conversion import Term, exact
from .problem import Problem

#: A slope beside a point is read this share of the table's range away from it, clear of a knot on the point.
_BESIDE = 1e-10


class Table(sp.Function):
    """A call of ``spline``. Each spline has a subclass."""

    spline: Spline
    is_extended_real = is_finite = True

    def fdiff(self, argindex: int = 1) -> Term:
        """Return the derivative in one argument."""
        position = argindex - 1
        return _function(self.spline.derivative(position))(*self.args) if self.spline.degree(position) > 0 else sp.S(0)

    def _eval_evalf(self, prec: int) -> Term | None:
        return sp.Float(float(self.spline(*map(float, self.args))), precision=prec) if self.is_number else None


@lru_cache(maxsize=64)
def _function(spline: Spline) -> Any:
    return type(f"table_{spline.digest[:12]}", (Table,), {"spline": spline})


class TabulatedProblem(Problem):
    """A problem whose coefficients may hold interpolants."""

    def convert(self, expr: Expr) -> Term:
        """Return an expression in the model's variables."""
        splines = {}

        def hide(node: Expr, args: list[Expr]) -> Expr | None:
            if (table := table_of(node)) is None:
                return None
            splines[name := f"sage_sde_table_{table.spline.digest[:12]}"] = table.spline
            return function(name)(*args)

        term = super().convert(replace(expr, hide))
        for name, spline in splines.items():
            term = term.replace(sp.Function(name, real=True), _function(spline))
        return term


def tangent_beside(term: Term, x: Term, level: Term, inward: int, limit: Callable[[Term], Term]) -> Term:
    """Replace each table by its tangent at one side of ``level``. ``limit`` gives the limit of a term there."""

    def tangent(call: Table) -> Term:
        centres = [limit(arg) for arg in call.args]
        at = [float(np.clip(float(c), knots[0], knots[-1])) for c, knots in zip(centres, call.spline.points)]
        total = exact(float(call.spline(*at)))
        for n, (arg, centre, knots) in enumerate(zip(call.args, centres, call.spline.points)):
            if centre.is_finite and level.is_finite:
                shift = inward * float(sp.sign(limit(arg.diff(x)))) * _BESIDE * np.ptp(knots)
                beside = [float(centre) + shift if k == n else own for k, own in enumerate(at)]
                total += exact(float(call.spline.slope(n, *beside))) * (arg - centre)
        return total

    return term.replace(lambda node: isinstance(node, Table), tangent)
