"""The checked data of an equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, ClassVar

from ...codegen.arithmetic import Lazy
from ...pickling import Stored
from ..expressions.counts import counts_in, is_count
from ..randomness.variables import random_variables
from ..tree import Expr, Inventory, label_of, symbols
from .diffusion import Diffusion
from .domain import Domain
from .firings import Event, Firing, Jump


@dataclass(frozen=True, eq=False)
class Model(Stored):
    """
    dX = drift dt + G dW.

    ``domain`` and ``boundary`` hold a (low, high) pair for each state: bounds, which may be infinite or
    hold parameters, and what happens at them. ``defaults`` maps parameters' names to numbers in ``SR``.
    The first of the ``jumps`` are the reactions that had the positions ``exact_reactions`` in the user's list.
    ``readings`` names expressions that a solution gives as it does states, such as the constant species of SBML.
    ``region`` holds inequalities, each with what happens where it fails. ``periods`` holds the position and the two
    ends of each periodic state, which has no bounds in ``domain``.
    """

    state: tuple[Expr, ...]
    time: Expr
    drift: tuple[Expr, ...]
    diffusion: Diffusion
    calculus: str
    defaults: Mapping[str, Expr]
    domain: tuple[tuple[Expr, Expr], ...]
    boundary: tuple[tuple[str, str], ...]
    jumps: tuple[Jump, ...] = ()
    events: tuple[Event, ...] = ()
    exact_reactions: tuple[int, ...] = ()
    readings: tuple[tuple[str, Expr], ...] = ()
    region: tuple[tuple[Expr, str], ...] = ()
    periods: tuple[tuple[int, Expr, Expr], ...] = ()

    _version = 2
    _stored: ClassVar[tuple[str, ...]] = ("state", "time", "drift", "calculus", "defaults", "domain", "boundary")
    _stored += (
        "jumps",
        "events",
        "exact_reactions",
        "readings",
        "region",
        "periods",
    )  # a field that an older pickle lacks takes its default

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of each state, by name."""
        return dict(zip(map(label_of, self.state), count()))

    @cached_property
    def parameters(self) -> dict[str, Expr]:
        """Every variable that is neither a state nor the time, by name, in alphabetical order."""
        bounds = Domain(self.domain, self.boundary, self.region, self.periods).expressions()
        fired = [expr for firing in self.firings for expr in firing._expressions()]
        found = symbols(*bounds, *fired, *dict(self.readings).values())
        for exprs in self.coefficients:
            found |= exprs.symbols
        if any(map(is_count, found)):
            raise ValueError("a model cannot read a count; add a state that the update raises by 1")
        return {name: found[name] for name in sorted(found.keys() - self.index.keys() - {str(self.time)})}

    @cached_property
    def coefficients(self) -> tuple[Inventory, Inventory]:
        """The drift and the diffusion, as they were typed."""
        return Inventory.of(self.drift), self.diffusion.expressions()

    @cached_property
    def noise_reads(self) -> Mapping[tuple[int, int], list[int]]:
        """The positions of the states that each entry of G holds, by its place. Each is found when it is first read."""
        exprs, index = self.diffusion.inventory, self.index
        numbers = dict(zip(self.diffusion.entries, count()))
        return Lazy(lambda place: sorted(index[name] for name in exprs.symbols_in(numbers[place]) if name in index))

    @property
    def firings(self) -> tuple[Firing, ...]:
        """The jumps, and then the events."""
        return (*self.jumps, *self.events)

    @property
    def can_stop(self) -> bool:
        """Whether a wall, a face or an event can end a path."""
        return self.absorbs or any(event.stop for event in self.events)

    @cached_property
    def absorbs(self) -> bool:
        """Whether a wall or a face can end a path."""
        sides = (side for pairs in zip(self.domain, self.boundary) for side in zip(*pairs))
        kinds = [*(kind for bound, kind in sides if not bound.is_infinity()), *(kind for _, kind in self.region)]
        return "absorb" in kinds

    @property
    def is_continuous_part_zero(self) -> bool:
        """Whether the state rests between firings."""
        return not self.diffusion.given and all(term.is_trivial_zero() for term in self.drift)

    @cached_property
    def is_stepless(self) -> bool:
        """Whether nothing but its firings moves the state."""
        has_moving_face = str(self.time) in symbols(*(face for face, _ in self.region))
        return bool(self.firings) and self.is_continuous_part_zero and not has_moving_face

    @cached_property
    def count_index(self) -> dict[str, int]:
        """The position of each of the ``firings``, by the name of its count."""
        return {firing._name: position for position, firing in enumerate(self.firings)}

    def counted_in(self, *exprs: Expr) -> dict[str, int]:
        """Return the part of ``count_index`` that ``exprs`` read, refusing the count of a stranger."""
        names = counts_in(*exprs)
        if names.keys() - self.count_index.keys():
            raise ValueError(
                "this count belongs to a jump or an event that is not in the model, even if one there looks like it; "
                "take the model's own from model.jumps() or model.events()"
            )
        return {name: self.count_index[name] for name in names}

    def new_values(self, firing: Firing) -> dict[int, Expr]:
        """Return the update of a jump or an event, by the position of each state."""
        return {self.index[name]: value for name, value in firing._update.items()}

    def with_defaults(self, defaults: Mapping[str, Expr]) -> Model:
        """Return the model with other defaults. It keeps the names that have been collected."""
        model = replace(self, defaults=defaults)
        vars(model).update(index=self.index, parameters=self.parameters)
        return model

    @cached_property
    def fixed_defaults(self) -> dict[str, Expr]:
        """The defaults that are numbers. In a formula, a parameter whose default is a law stays a variable."""
        return {name: value for name, value in self.defaults.items() if not random_variables(value)}

    @cached_property
    def default_numbers(self) -> dict[str, float]:
        """The same as doubles, which Sage is slow to make."""
        return {name: float(value) for name, value in self.fixed_defaults.items()}

    def parameters_of(self, *exprs: Expr) -> dict[str, Expr]:
        """Return the variables of ``exprs`` that are neither a state, the time nor a count."""
        found = {name: variable for name, variable in symbols(*exprs).items() if not is_count(name)}
        return {name: found[name] for name in found if name not in self.index and name != str(self.time)}

    def states_in(self, expr: Expr) -> list[int]:
        """Return the positions of the states that ``expr`` holds."""
        return sorted(self.index[name] for name in symbols(expr) if name in self.index)

    def _fields_to_store(self) -> dict[str, Any]:
        parts = {name: getattr(self.diffusion, name) for name in ("shape", "given", "form", "correlation", "rates")}
        return super()._fields_to_store() | {"diffusion": parts}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore({name: getattr(Model, name, None) for name in self._stored} | fields)
        vars(self)["diffusion"] = Diffusion(**fields["diffusion"])
