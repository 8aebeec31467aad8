"""Translate a model, and expressions in its variables, into the programs that a simulation runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from ...codegen.program import Program
from ...simulation.stepping.parts.functionals import Functional
from ...simulation.stepping.system import Sparse, System
from ..calculus.derivative import STEPS, derivative
from ..calculus.ito import noise_terms
from ..equations.model import Model
from ..expressions.functionals import SIDES, exit_time
from ..lowering.tabulated import jumping_arguments, table_of
from ..tree import Expr, is_gap, name_of, parts, subexpressions, symbols
from ..tree import replace as rewrite
from .barriers import Barriers
from .firings import translated_firings
from .refunds import refunds
from .regions import translated_region
from .scope import Scope

_JUMPS, _KINKS = {*STEPS, "cases", "frac"}, {"abs", "max", "min"}


class Observables(NamedTuple):
    """Expressions to save: their program, the functionals that it reads, and all parameters in their order."""

    program: Program
    functionals: tuple[Functional, ...]
    parameters: tuple[str, ...]
    is_polynomial: bool
    has_jumps: bool


class Translation:
    """The programs of one model, each made when it is first needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._scope = Scope(model, list(model.parameters))

    @cached_property
    def written_drift(self) -> Program:
        """The drift in the model's own calculus."""
        return self._scope.program(self._model.drift)

    def first_rows(self, count: int) -> Program:
        """Return the start of the written drift, which is far sooner translated than all of it."""
        return self._scope.program(self._model.drift[:count])

    @cached_property
    def diffusion(self) -> Sparse:
        """G."""
        G = self._model.diffusion
        return Sparse(
            tuple(G.guarded), self._scope.program(G.inventory if G.guarded is G.entries else G.guarded.values())
        )

    @cached_property
    def system(self) -> System:
        """The model in Ito form."""
        model, scope, drift = self._model, self._scope, self.written_drift
        if model.calculus == "stratonovich":
            correction = scope.summed(noise_terms(model, same_noise=True), places=1)
            drift = Program.of(scope.lower(f) + correction.get((r,), 0.0) * 0.5 for r, f in enumerate(model.drift))
        levels = Program.of(scope.levels.values())
        system = System(model.diffusion.shape[1], drift, self.diffusion, tuple(scope.levels), levels)
        system = replace(system, region=translated_region(model, scope))
        return replace(system, refunds=refunds(model), firings=translated_firings(model, scope))

    @cached_property
    def barriers(self) -> Barriers:
        """The walls and faces as conditions."""
        return Barriers(self._model, self._scope)

    @cached_property
    def milstein_system(self) -> System:
        """The model in Ito form, with the derivatives of its diffusion."""
        try:
            sums = self._scope.summed(noise_terms(self._model), places=3)
        except NotImplementedError as error:
            raise ValueError(f"Milstein's method does not fit: {error}. SRK2Wm needs no derivative") from None
        return replace(self.system, noise_derivatives=Sparse(tuple(sums), Program.of(sums.values())))

    @cached_property
    def semidefinite(self) -> dict[str, Sparse]:
        """The matrices that must be positive semidefinite, by what to call them."""
        return {name: self._scope.sparse(entries) for name, entries in self._model.diffusion.semidefinite.items()}

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the model has no wall, no firing, and no jump or kink in a state."""
        if (model := self._model).firings or model.region or model.periods:
            return False
        nodes = (node for exprs in model.coefficients for node in exprs.functions)
        return not self._scope.levels and not any(
            (name_of(n) in _JUMPS | _KINKS or table_of(n)) and model.states_in(n) for n in nodes
        )

    @cached_property
    def as_typed(self) -> tuple[Program, ...]:
        """The coefficients that hold the time, without the guards of a matrix factor, which switch on rounding."""
        noise = self._model.diffusion.expressions()
        programs = self.written_drift, self._scope.program(noise if str(self._model.time) in noise.symbols else ())
        faces = (*(face.level for face in self.system.region.faces), *self.barriers.pieces)
        return tuple(program for program in (*programs, *self.system.firings.watched, *faces) if program.reads("t"))

    @cached_property
    def has_gap(self) -> bool:
        """Whether a coefficient holds a ``piecewise`` function that is not defined everywhere."""
        return any(is_gap(node) for exprs in self._model.coefficients for node in exprs.named("constant"))

    @cached_property
    def rates(self) -> Program:
        """The rates of the reactions, if the model has any."""
        return self._scope.program(self._model.diffusion.rates)


def observables(model: Model, exprs: Sequence[Expr], *, along_paths: bool) -> Observables:
    """Translate expressions; they may hold parameters of their own and, if ``along_paths``, functionals."""
    own = [name for name in model.parameters_of(*exprs) if name not in model.parameters]
    uses_exit = str(exit_time) in own
    parameters = (*model.parameters, *(name for name in own if name != str(exit_time)))
    scope = Scope(model, parameters)
    if uses_exit:
        if not model.can_stop:
            raise ValueError(
                "exit_time needs an absorbing wall: give the model a domain and boundary='absorb', "
                "or an Event that stops. Reactions have their domain already, so there boundary={x: 'absorb'} is "
                "enough to end a path when x dies out"
            )
        if not along_paths:
            raise ValueError("exit_time belongs in expectation() or statistics(); a solution has sol.exit_time")
        scope.variables[str(exit_time)] = scope.graph.input("exit", rank=2)
    for name, number in model.counted_in(*exprs).items():
        if not along_paths:
            raise ValueError("a count belongs in expectation() or statistics(); a solution has sol.times_of()")
        scope.variables[name] = scope.graph.input("counts", number, rank=2)
    found: dict[Functional, Expr] = {}

    def name_functional(node: Expr, args: list[Expr]) -> Expr | None:
        if name_of(node) not in SIDES or not along_paths:
            return None
        if uses_exit and str(exit_time) in symbols(args[0]):
            raise ValueError(f"exit_time is not known along the way, so it cannot stand inside {name_of(node)}")
        functional = _functional(model, scope, SIDES[name_of(node)], args[0])
        if functional not in found:
            found[functional] = node.parent().symbol(f"sage_sde_functional_{len(found)}")
            scope.variables[str(found[functional])] = scope.graph.input("y", len(found) - 1, rank=2)
        return found[functional]

    program = scope.program([rewrite(expr, name_functional) for expr in exprs])
    names = set(map(name_of, subexpressions(*exprs)))
    has_jumps = bool(names & _JUMPS) or any(map(jumping_arguments, subexpressions(*exprs)))
    is_polynomial = all(_keeps_polynomials(node) or not model.states_in(node) for node in subexpressions(*exprs))
    return Observables(program, tuple(found), parameters, is_polynomial, has_jumps)


def _keeps_polynomials(node: Expr) -> bool:
    if name_of(node) == "pow":
        exponent = parts(node)[1]
        return exponent.is_numeric() and float(exponent) >= 0 and float(exponent).is_integer()
    return name_of(node) in ("symbol", "add", "mul", "time_integral")


def _functional(model: Model, scope: Scope, side: int, expr: Expr) -> Functional:
    if not side:
        return Functional(side, scope.program([expr]))
    states = model.states_in(expr)
    slopes = scope.program(derivative(expr, model.state[r]) for r in states)
    state = states[0] if states and expr.is_symbol() else None
    return Functional(side, scope.program([expr]), Sparse(tuple((r,) for r in states), slopes), state)
