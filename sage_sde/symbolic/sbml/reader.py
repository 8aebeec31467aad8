"""Put a model and its initial state together from the parts of an SBML file."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from sage.rings.infinity import Infinity
from sage.rings.rational_field import QQ

from ..equations.construction import reaction_model
from ..equations.firing_checks import read_exact
from ..equations.model import Model
from ..tree import Expr
from .document import libsbml, read_document, unsupported
from .events import read_events
from .quantities import Quantities
from .reactions import Reaction, read_reaction
from .start import Concentration, FileStart
from .units import molecules_in_unit

#: A concentration times a volume may miss a whole number by this share.
_ROUNDING = 1e-12


def read_sbml(file: Any, exact: Any) -> tuple[Model, dict[Expr, float]]:
    """Return the model, and the amount or value of each of its states at time 0."""
    document = read_document(file)
    source = document.getModel()
    quantities, given = Quantities(source), list(source.getListOfReactions())
    if not quantities.states:
        raise ValueError("nothing changes in this SBML model: it has no free species, rate rule or event")
    chosen = set(read_exact(_positions(exact, given), len(given)))
    reactions: list[Reaction] = []
    positions: list[int] = []
    for k, reaction in enumerate(given):
        directions = read_reaction(reaction, quantities, k in chosen)
        positions += range(len(reactions), len(reactions) + len(directions)) if k in chosen else ()
        reactions += directions
    x0 = {x: _whole_if_nearly(quantities.start(name)) for name, x in quantities.states.items()}
    if (molecules := molecules_in_unit(source, quantities, x0, chosen)) != 1:
        size = QQ(molecules)  # which cancels exactly in the drift
        reactions = [({x: by / size for x, by in own.items()}, rate * size) for own, rate in reactions]
    events, x0 = read_events(source, quantities, x0)
    reacting = {name for change, _ in reactions for name in change}
    model = reaction_model(
        list(x0),
        reactions,
        positions,
        {quantities.states[name]: _slope(name, quantities) for name in quantities.rate_rules},
        time=quantities.time,
        domain={x: (-Infinity, Infinity) for x in x0 if str(x) not in reacting},
        events=events,
        readings=_readings(quantities),
    )
    defaults = {name: value for name, value in quantities.defaults.items() if name in model.parameters}
    for name, value in defaults.items():
        if not math.isfinite(float(value)):
            raise unsupported(f"the value {float(value)} of {name}", "give it a finite one")
    return replace(model, defaults=defaults), FileStart(x0, _concentrations(quantities, {*defaults, *model.index}))


def _concentrations(quantities: Quantities, names: set[str]) -> dict[str, Concentration]:
    """Return the species among ``names`` whose first amount was worked out from the size of a compartment."""
    found = {}
    for name, element in quantities.elements.items():
        if (
            name not in names
            or not isinstance(element, libsbml.Species)
            or not quantities.starts_as_concentration(name)
        ):
            continue
        home = element.getCompartment()
        if home not in quantities.states and (amount := quantities.start(name)):
            found[name] = Concentration(amount / quantities.start(home), home, quantities.start(home))
    return found


def _positions(exact: Any, reactions: list[Any]) -> Any:
    """Return ``exact`` with the ids of reactions as their positions."""
    if not isinstance(exact, (list, tuple, set, frozenset)):
        return exact
    index = {reaction.getId(): k for k, reaction in enumerate(reactions)}
    if unknown := [entry for entry in exact if isinstance(entry, str) and entry not in index]:
        raise ValueError(f"exact names {unknown[0]}, but the reactions are {', '.join(index)}")
    return [index[entry] if isinstance(entry, str) else entry for entry in exact]


def _whole_if_nearly(value: float) -> float:
    is_whole = math.isfinite(value) and math.isclose(value, round(value), rel_tol=_ROUNDING)
    return float(round(value)) if is_whole else value


def _slope(name: str, quantities: Quantities) -> Expr:
    """Return the drift that a rate rule gives. That of a concentration goes on top of any growth of its compartment."""
    slope = quantities.formulas.real(quantities.rate_rules[name], quantities.meaning) * quantities.volume(name)
    compartment = quantities.compartment_of(name)
    if compartment in quantities.rate_rules:
        assert compartment
        return slope + quantities.meaning(name) * _slope(compartment, quantities)
    if compartment in quantities.assigned and not quantities.is_fixed(quantities.volume(name)):
        raise unsupported(
            f"the rate rule for the concentration {name}, whose compartment follows an assignment rule",
            f"give {compartment} a rate rule",
        )
    return slope


def _readings(quantities: Quantities) -> dict[str, Expr]:
    """Return what has a name and is no state of that name; and the concentration of each species, as ``[id]``."""
    readings = {}
    for name, element in quantities.elements.items():
        is_species = isinstance(element, libsbml.Species)
        if is_species or quantities.is_computed(name):
            value = quantities.value(name)
            if name not in quantities.states or str(value) != name:
                readings[name] = value
        if is_species and quantities.has_size(compartment := element.getCompartment()):
            size = quantities.value(compartment)
            if not size.is_trivial_zero():
                readings[f"[{name}]"] = quantities.value(name) / size
    return readings
