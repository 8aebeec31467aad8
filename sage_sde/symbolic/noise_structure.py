"""Prove which class of noise a model has."""

from __future__ import annotations

from ..schemes.method import NoiseStructure
from .calculus import noise_terms
from .model import Model
from .tree import Expr
from .zero import provably_equal


def noise_structure(model: Model) -> NoiseStructure:
    """Return what can be proved of the noise, for all values of the parameters."""
    d, m = model.diffusion.shape
    reads = {place: model.states_in(entry) for place, entry in model.diffusion.entries.items()}
    additive = not any(reads.values())
    diagonal = d == m and all(i == k and states in ([], [i]) for (i, k), states in reads.items())
    commutative = additive or diagonal or m == 1 or _commutes(model)
    return NoiseStructure(additive=additive, scalar=m == 1, diagonal=diagonal, commutative=commutative)


def _commutes(model: Model) -> bool:
    sums: dict[tuple[int, int, int], Expr] = {}
    try:
        for term in noise_terms(model):
            sums[term[:3]] = sums.get(term[:3], 0) + term.value
    except NotImplementedError:
        return False
    pairs = sorted({(row, min(l, k), max(l, k)) for row, l, k in sums if l != k})
    return all(provably_equal(sums.get((row, l, k), 0), sums.get((row, k, l), 0)) for row, l, k in pairs)
