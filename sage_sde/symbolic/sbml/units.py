"""Tell whether the amounts of an SBML file are molecules or moles, which decides the size of its noise."""

from __future__ import annotations

import math
from typing import Any

from ...alerts import warn
from ..tree import Expr
from .document import unsupported
from .quantities import Quantities, is_free, participants

_AVOGADRO = 6.02214076e23

_CONVERT = "convert amounts and rates to molecules"


def molecules_in_unit(source: Any, quantities: Quantities, x0: dict[Expr, float], exact: set[int]) -> float:
    """
    Return the molecules in one unit of amount.

    The plain mole is the default of level 2, and files that count molecules often leave it. So whole amounts in that
    unit are taken for molecules.
    """
    sizes, doubtful, is_converted = set(), "", source.isSetConversionFactor()
    for k, reaction in enumerate(source.getListOfReactions()):
        for species in (quantities.elements[each.getSpecies()] for each, _ in participants(reaction)):
            if not is_free(species):
                continue
            amount, size = x0[quantities.states[species.getId()]], _molecules(species, source)
            sizes.add(size)
            is_converted = is_converted or species.isSetConversionFactor()
            if size == 1 or (amount % 1 == 0 and size in (_AVOGADRO, None)):
                continue
            doubtful = (
                f"{species.getId()} starts at the amount {amount:.6g}, which is no number of molecules, but the "
                f"reaction {reaction.getId()} fires one unit of amount at a time"
            )
            if k in exact:
                raise unsupported(f"these units exactly: {doubtful}", _CONVERT)
    if doubtful and len(sizes) == 1 and not (exact or is_converted) and (common := sizes.pop()):
        return common
    if doubtful:
        warn(f"{doubtful}, so its noise is not that of molecules; {_CONVERT}")
    return 1


def _molecules(species: Any, source: Any) -> float | None:
    """Return the molecules in the unit of a species; ``None`` for a mass, or a unit that is built of several."""
    unit = species.getSubstanceUnits() or source.getSubstanceUnits() or "substance"
    if (definition := source.getUnitDefinition(unit)) is None:
        is_mole = unit == "mole" or (unit == "substance" and source.getLevel() == 2)
        return _AVOGADRO if is_mole else None if unit in ("gram", "kilogram") else 1
    parts = list(definition.getListOfUnits())
    if not any(part.isMole() or part.isGram() or part.isKilogram() for part in parts):
        return 1
    if len(parts) > 1 or not parts[0].isMole() or parts[0].getExponentAsDouble() != 1:
        return None
    size = _AVOGADRO * parts[0].getMultiplier() * 10.0 ** min(parts[0].getScale(), 100)
    return 1 if math.isclose(size, 1, rel_tol=0.01) else size if 0 < size < math.inf else None
