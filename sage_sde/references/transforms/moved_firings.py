"""Carry the jumps, the events and the readings of a model through a change of variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sage.symbolic.ring import SR

from ...symbolic.equations.firings import Firing, Jump
from ...symbolic.equations.model import Model
from ...symbolic.randomness.variables import FUNCTIONS, as_random, is_random, random_variables
from ...symbolic.tree import Expr, name_of, parts, substitute, symbols
from ...symbolic.tree import replace as rewrite
from ..algebra.problem import Problem
from ..boundaries.leaps import land_inside
from ..boundaries.walls import walls_of


class MovedFirings:
    """``exprs`` are all their parts in the old variables, with a symbol for each random variable."""

    def __init__(self, model: Model, definitions: Mapping[str, Expr]) -> None:
        self._model, self._definitions = model, definitions
        is_held = any(not event.hold.is_trivial_zero() for event in model.events)
        if is_held and str(model.time) in symbols(*definitions.values()):
            raise NotImplementedError("a new variable that holds the time would not rest while an event holds it")
        exprs = [expr for firing in model.firings for expr in self._parts(firing)]
        exprs += dict(model.readings).values()
        self._variables = random_variables(*exprs)
        self._holders = {variable.tag: SR.symbol(f"sage_sde_mark_{k}") for k, variable in enumerate(self._variables)}
        self.exprs = list(map(self._held, [*(arg for v in self._variables for arg in v.law.args), *exprs]))

    def _held(self, expr: Expr) -> Expr:
        return rewrite(expr, lambda node, _: self._holders[as_random(node).tag] if is_random(node) else None)

    def _changed(self, firing: Firing) -> list[str]:
        return [name for name, expr in self._definitions.items() if symbols(expr).keys() & firing._update.keys()]

    def _parts(self, firing: Any) -> list[Expr]:
        causes = [firing.rate] if isinstance(firing, Jump) else [] if firing._times else parts(firing.when)
        return [*causes, *(substitute(self._definitions[name], firing._update) for name in self._changed(firing))]

    def options(self, rewritten: Sequence[Expr]) -> dict[str, Any]:
        """Return the arguments of the new model, given ``exprs`` in the new variables. Each firing keeps its count."""
        laws: dict[str, Expr] = {}
        results: Iterator[Expr] = (substitute(expr, laws) for expr in rewritten)
        for variable in self._variables:
            args = [next(results) for _ in variable.law.args]
            laws[str(self._holders[variable.tag])] = FUNCTIONS[name_of(variable.expr)](variable.tag, *args, hold=True)

        def moved(firing: Any) -> Any:
            if isinstance(firing, Jump):
                cause = {"rate": next(results)}
            else:
                cause = {} if firing._times else {"when": firing.when.operator()(next(results), next(results))}
            return firing._with(**cause, update={name: next(results) for name in self._changed(firing)})

        jumps, events = ([moved(firing) for firing in group] for group in (self._model.jumps, self._model.events))
        return {"jumps": jumps, "events": events, "readings": {name: next(results) for name, _ in self._model.readings}}


def require_same_landings(model: Model, is_linear: bool, boundary: Mapping[str, tuple[str, str]]) -> None:
    """Refuse walls that a jump or an event may cross, since the new walls would put the path elsewhere."""
    changes = (*model.jumps, *(Jump(1, event._update) for event in model.events))
    problem = Problem(replace(model, jumps=changes, events=()))
    for wall in walls_of(problem):
        lands = partial(land_inside, problem, wall.position, wall.level, wall.inward, (), strictly=not is_linear)
        if not problem.signs.prove(lands):
            raise NotImplementedError(
                f"a jump or an event may land on or beyond the wall at {wall}, where the new variables would differ; "
                "remove the wall from the domain"
            )
    if sum(kinds.count("absorb") for kinds in boundary.values()) > sum(k.count("absorb") for k in model.boundary):
        raise NotImplementedError("paths wait on a wall for the next jump or event, as on no wall of the new variable")
