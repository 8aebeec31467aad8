"""The reactions of an SBML model, as changes of amounts and their rates."""

from __future__ import annotations

import math
from typing import Any

from sage.symbolic.ring import SR

from ..tree import Expr, name_of, parts, symbols
from .document import label, unsupported
from .formulas import number
from .quantities import Quantities, given_stoichiometry, is_free, participants

#: The change of each state, by name, and the rate.
Reaction = tuple[dict[str, Expr], Expr]

_SPLIT_IT = 'write each direction as a reaction of its own; or, if it runs one way only, set reversible="false"'


def read_reaction(reaction: Any, quantities: Quantities, is_exact: bool) -> list[Reaction]:
    """Return a reaction; for a net rate, its two directions, since each of them adds noise."""
    change, rate = _change(reaction, quantities), quantities.value(reaction.getId())
    factors = parts(rate) if name_of(rate) == "mul" else [rate]
    differences = [n for n, f in enumerate(factors) if reaction.getReversible() and _is_net(f, reaction, quantities)]
    if not differences:
        return [(change, rate)]
    difference = factors.pop(differences[0])
    terms, common = parts(difference), math.prod(factors, start=SR(1))
    if len(differences) > 1 or not all(map(_is_plain, terms)):
        raise unsupported(f"the net rate of the reversible reaction {reaction.getId()}", _SPLIT_IT)
    forward = sum(term for term in terms if _is_negative(term) == _is_negative(common))
    if is_exact and not _are_directions(forward, forward - difference, reaction):
        raise unsupported(f"the net rate of the reversible reaction {reaction.getId()} exactly", _SPLIT_IT)
    return [(change, common * forward), ({x: -by for x, by in change.items()}, common * (forward - difference))]


def _are_directions(forward: Expr, backward: Expr, reaction: Any) -> bool:
    """Tell that neither part of a rate reads a species that only the other direction uses up."""
    sides = reaction.getListOfReactants(), reaction.getListOfProducts()
    taken, made = ({each.getSpecies() for each in side} for side in sides)
    return (made - taken).isdisjoint(symbols(forward)) and (taken - made).isdisjoint(symbols(backward))


def _change(reaction: Any, quantities: Quantities) -> dict[str, Expr]:
    change: dict[str, Expr] = {}
    for reference, sign in participants(reaction):
        name = reference.getSpecies()
        species = reaction.getModel().getSpecies(name) if name in quantities.elements else None
        if species is None:
            raise ValueError(f"{label(reaction)} changes {name}, which is no species of the file")
        if not is_free(species):
            continue
        if name in quantities.assigned or name in quantities.rate_rules:
            raise ValueError(f'both a rule and {label(reaction)} change {name}; set its boundaryCondition="true"')
        factor = species.getConversionFactor() or reaction.getModel().getConversionFactor()
        if factor and factor not in quantities.elements:
            raise ValueError(f"the conversion factor {factor} is no parameter of the file")
        by = sign * _stoichiometry(reference, reaction, quantities) * (quantities.value(factor) if factor else 1)
        variable = str(quantities.states[name])
        change[variable] = change.get(variable, 0) + by
    return change


def _stoichiometry(reference: Any, reaction: Any, quantities: Quantities) -> Expr:
    if reference.isSetStoichiometryMath():
        return quantities.formulas.real(reference.getStoichiometryMath(), quantities.meaning, reaction)
    if reference.isSetId() and quantities.is_computed(reference.getId()):
        return quantities.value(reference.getId())
    if (given := given_stoichiometry(reference)) is None:
        raise ValueError(f"{label(reaction)} gives no stoichiometry for {reference.getSpecies()}; level 3 needs one")
    return number(given)


def _is_negative(term: Expr) -> bool:
    factors = parts(term) if name_of(term) == "mul" else [term]
    return any(factor.is_numeric() and float(factor) < 0 for factor in factors)


def _is_difference(expr: Expr) -> bool:
    """Tell a sum with terms of both signs, be they within further sums."""
    return name_of(expr) == "add" and (
        len(set(map(_is_negative, parts(expr)))) > 1 or not all(map(_is_plain, parts(expr)))
    )


def _is_plain(term: Expr) -> bool:
    """Tell a term with one sign. A factor such as x - 1 counts the pairs of x, and is not negative where it matters."""
    factors = parts(term) if name_of(term) == "mul" else [term]
    return not any(_is_difference(factor) and len(symbols(factor)) > 2 for factor in factors)


def _is_net(factor: Expr, reaction: Any, quantities: Quantities) -> bool:
    """Level 2 calls every reaction reversible unless it is told otherwise, so the formula has to show it too."""
    if not _is_difference(factor):
        return False
    held = symbols(factor).keys()
    if any(product.getSpecies() in held for product in reaction.getListOfProducts()):
        return True
    taken = [
        each.getSpecies()
        for each in reaction.getListOfReactants()
        for _ in range(2 if (given_stoichiometry(each) or 0) > 1 else 1)
    ]
    in_pairs = {name for name in taken if taken.count(name) > 1}
    moving = held & set(map(str, quantities.states.values()))
    return bool(moving - in_pairs) or any(name in held for name in set(taken) - in_pairs)
