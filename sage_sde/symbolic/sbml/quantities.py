"""What each id of an SBML model stands for: a state, a parameter, or a formula in those."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sage.symbolic.ring import SR

from ...alerts import warn
from ..expressions.counts import is_count
from ..lowering.to_graph import values_at
from ..tree import Expr, symbols
from .document import label, libsbml, unsupported
from .formulas import Formulas, Names, number

#: Variables of these names have a meaning of their own, so such an id gets an underscore.
_RESERVED = ("exit_time", "NaN")


class Quantities:
    """
    The species, compartments, parameters, stoichiometries and rates of a model, by id.

    The variable of a species is its amount, though in a formula its id may mean the concentration. ``states`` holds the
    variables that move, and ``defaults`` the file's value of each parameter that a formula has asked for.
    """

    def __init__(self, model: Any) -> None:
        reactions = list(model.getListOfReactions())
        references = [each for reaction in reactions for each, _ in participants(reaction) if each.isSetId()]
        valued = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments(), *references]
        self.elements = _by_id([*valued, *reactions])
        self._taken = {*self.elements, *_RESERVED}
        self.time = self.fresh("time" if "t" in self._taken else "t")
        self.formulas = Formulas(model, self.time)
        rules = self._targets(rule for rule in model.getListOfRules() if rule.isSetMath())
        self.assigned = {name: rule for name, rule in rules.items() if rule.isAssignment()}
        self.rate_rules = {name: rule for name, rule in rules.items() if rule.isRate()}
        self._initial = self._targets(each for each in model.getListOfInitialAssignments() if each.isSetMath())
        reset = {name for event in model.getListOfEvents() for name in self._targets(event.getListOfEventAssignments())}
        if clash := sorted(self.assigned.keys() & {*reset, *self._initial}):
            raise ValueError(f"{clash[0]} is set by an assignment rule, so no event or initial assignment may set it")
        self._variables = {each.getId(): self._variable(each.getId()) for each in valued}
        moving = {*reset, *self.rate_rules, *(each.getId() for each in model.getListOfSpecies() if is_free(each))}
        self.states = {name: x for name, x in self._variables.items() if name in moving and name not in self.assigned}
        self.defaults: dict[str, Expr] = {}
        self._locals: dict[tuple[str, str], Expr] = {}
        self._known: dict[tuple[Callable[[str], Any], str], Any] = {}

    def fresh(self, name: str) -> Expr:
        """Return a variable that is named as nothing else in the model."""
        while name in self._taken or is_count(name):
            name += "_"
        self._taken.add(name)
        return SR.symbol(name)

    def _variable(self, name: str) -> Expr:
        if name.startswith("sage_sde_"):
            return self.fresh(f"my_{name}")
        return self.fresh(name) if name in _RESERVED or is_count(name) else SR.symbol(name)

    def _targets(self, setters: Iterable[Any]) -> dict[str, Any]:
        found = _by_id(setters)
        for name, setter in found.items():
            if name not in self.elements or isinstance(self.elements[name], libsbml.Reaction):
                raise ValueError(f"{label(setter)} sets no species, compartment or parameter of the file")
        return found

    def _once(self, work_out: Callable[[str], Any], name: str) -> Any:
        if (work_out, name) not in self._known:
            self._known[work_out, name] = None
            self._known[work_out, name] = work_out(name)
        if self._known[work_out, name] is None:
            raise ValueError(f"{label(self.elements[name])} is defined in terms of itself; break the circle of rules")
        return self._known[work_out, name]

    def meaning(self, name: str) -> Expr:
        """Return what an id stands for in a formula."""
        return self.value(name) / self.volume(name)

    def value(self, name: str) -> Expr:
        """Return what an id stands for, a species being its amount."""
        return self._once(self._value, name)

    def _value(self, name: str) -> Expr:
        if name in self.states:
            return self.states[name]
        if (formula := self._formula(name, self.meaning)) is not None:
            return formula * self.volume(name)
        if name in self._initial:  # it follows the parameters from which it is worked out
            formula = self.formulas.real(self._initial[name], self.meaning) * self.volume(name)
            if not formula.is_numeric() and self.is_fixed(formula):
                return formula
        if name in self._initial or self._given(name) is not None:
            self.defaults[str(self._variables[name])] = number(self.start(name))
        return self._variables[name]

    def _formula(self, name: str, names: Names) -> Expr | None:
        """Return the formula that holds for an id at all times, if there is one."""
        element = self.elements[name]
        if isinstance(element, libsbml.Reaction):
            law = element.getKineticLaw()
            own = _by_id(law.getListOfLocalParameters() if law.getLevel() == 3 else law.getListOfParameters())
            return self.formulas.real(law, lambda n: self._local(name, own[n]) if n in own else names(n), element)
        if isinstance(element, libsbml.SpeciesReference) and element.isSetStoichiometryMath():
            return self.formulas.real(element.getStoichiometryMath(), names)
        return self.formulas.real(self.assigned[name], names) if name in self.assigned else None

    def _local(self, reaction: str, parameter: Any) -> Expr:
        key = reaction, parameter.getId()
        if key not in self._locals:
            self._locals[key] = self.fresh("_".join(key))
            if parameter.isSetValue():
                self.defaults[str(self._locals[key])] = number(parameter.getValue())
        return self._locals[key]

    def is_computed(self, name: str) -> bool:
        """Tell whether anything but its own attribute gives an id its value."""
        return name in self.states or name in self.assigned or name in self._initial

    def is_fixed(self, expr: Expr) -> bool:
        """Tell whether an expression holds neither a state nor the time."""
        return symbols(expr).keys().isdisjoint(map(str, (self.time, *self.states.values())))

    def compartment_of(self, name: str) -> str | None:
        """Return the compartment of an id that means a concentration."""
        element = self.elements[name]
        if not isinstance(element, libsbml.Species) or element.getHasOnlySubstanceUnits():
            return None
        return None if self._home(element).getSpatialDimensionsAsDouble() == 0 else element.getCompartment()

    def _home(self, species: Any) -> Any:
        if not isinstance(home := self.elements.get(species.getCompartment()), libsbml.Compartment):
            raise ValueError(f"{label(species)} is in the compartment {species.getCompartment()}, which the file lacks")
        if species.isSetSpatialSizeUnits():
            raise unsupported(f"the spatialSizeUnits of {label(species)}", "give sizes in its compartment's units")
        return home

    def volume(self, name: str) -> Expr:
        """Return the ratio of the value of an id to its meaning."""
        compartment = self.compartment_of(name)
        return SR(1) if compartment is None else self.value(compartment)

    def starts_as_concentration(self, name: str) -> bool:
        """Tell whether the file gives the first value of a species as a concentration."""
        if name in self._initial:
            return self.compartment_of(name) is not None
        return bool(self.elements[name].isSetInitialConcentration())

    def has_size(self, compartment: str) -> bool:
        """Tell whether the file says how large a compartment is."""
        element = self.elements.get(compartment)
        is_set = isinstance(element, libsbml.Compartment) and element.isSetSize()
        return is_set or compartment in self.assigned or compartment in self._initial

    def start(self, name: str) -> float:
        """Return the value of an id at time 0."""
        return self._once(self._start, name)

    def _start(self, name: str) -> float:
        element, compartment = self.elements[name], self.compartment_of(name)
        formula = self._formula(name, self._meaning_at_start)
        if name in self._initial:
            formula = self.formulas.real(self._initial[name], self._meaning_at_start)
        if formula is not None:
            value = self.at_start(formula) * (1.0 if compartment is None else self.start(compartment))
        elif (given := self._given(name)) is None:
            raise ValueError(f"{label(element)} has no initial value; give it one in the file")
        else:
            value = given
        if math.isnan(value):
            raise ValueError(f"the initial value of {label(element)} is not a number")
        return value

    def _meaning_at_start(self, name: str) -> Expr:
        compartment = self.compartment_of(name)
        return number(self.start(name)) / (1 if compartment is None else number(self.start(compartment)))

    def _given(self, name: str) -> float | None:
        """Return the value that an element has among its own attributes."""
        element = self.elements[name]
        if isinstance(element, libsbml.Species):
            if element.isSetInitialConcentration():
                return float(element.getInitialConcentration() * self.start(self._home(element).getId()))
            return element.getInitialAmount() if element.isSetInitialAmount() else None
        if isinstance(element, libsbml.Compartment):
            return element.getSize() if element.isSetSize() else self._once(self._assumed_size, name)
        if isinstance(element, libsbml.SpeciesReference):
            return given_stoichiometry(element)
        return element.getValue() if element.isSetValue() else None

    def _assumed_size(self, name: str) -> float:
        warn(f"the compartment {name} has no size, though the model needs one, so it is taken to be 1")
        return 1.0

    def at_start(self, expr: Expr, state: Mapping[Expr, float] = {}) -> float:
        """Return an expression at time 0, with the file's values for the parameters and for what ``state`` lacks."""
        if expr.is_numeric() or expr.is_infinity() or (not expr.is_symbol() and str(expr) == "NaN"):
            return float(expr)
        ids = {str(variable): name for name, variable in self.states.items()}
        point = {str(self.time): 0.0} | {str(x): value for x, value in state.items()}
        for name in symbols(expr).keys() - point.keys():
            if name not in ids and name not in self.defaults:
                raise ValueError(f"the parameter {name} is needed at the start, but has no value; give it one")
            point[name] = self.start(ids[name]) if name in ids else float(self.defaults[name])
        return float(values_at([expr], point)[0])


def is_free(species: Any) -> bool:
    """Tell whether reactions change a species."""
    return not (species.getBoundaryCondition() or species.getConstant())


def participants(reaction: Any) -> list[tuple[Any, int]]:
    """Return the references to the reactants, each with -1, and to the products, each with 1."""
    return [(each, -1) for each in reaction.getListOfReactants()] + [(each, 1) for each in reaction.getListOfProducts()]


def given_stoichiometry(reference: Any) -> float | None:
    """Return the number that a reference to a species holds. Level 3 has no default."""
    is_set = reference.getLevel() == 2 or reference.isSetStoichiometry()
    return reference.getStoichiometry() / reference.getDenominator() if is_set else None


def _by_id(elements: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for element in elements:
        if found.setdefault(element.getId(), element) is not element:
            raise ValueError(f"the file defines {element.getId()} twice, the second time on line {element.getLine()}")
    return found
