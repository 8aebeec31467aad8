"""Prove which class of noise a model has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, groupby

from ...schemes.method import NoiseStructure
from ..equations.model import Model
from ..expressions.zero import provably_equal
from ..tree import Expr, symbols
from .ito import NoiseTerm, noise_terms

#: With more terms, no proof is tried: it would take many seconds.
_MAX_TERMS = 500_000


def noise_structure(model: Model) -> NoiseStructure:
    """Return what can be proved of the noise, for all values of the parameters."""
    (d, m), entries = model.diffusion.shape, model.diffusion.entries
    additive = model.index.keys().isdisjoint(model.diffusion.inventory.symbols)
    diagonal = d == m and all(i == k and (additive or model.noise_reads[i, k] in ([], [i])) for i, k in entries)
    commutative = additive or diagonal or m == 1 or _is_proved_to_commute(model)
    return NoiseStructure(additive=additive, scalar=m == 1, diagonal=diagonal, commutative=commutative)


def _is_proved_to_commute(model: Model) -> bool:
    """
    Spare the proof by terms where it is too long, or certain to succeed.

    Elsewhere it may fail by rounding. The areas that are then drawn are harmless, and a seed must keep its paths.
    """
    if not _is_short(model):
        return _mixes_own_noises(model)
    scales = (entry / model.state[i] for (i, _), entry in model.diffusion.given.items())
    is_basket = _mixes_own_noises(model) and not symbols(*(model.diffusion.correlation or {}).values())
    return (is_basket and not any(map(model.states_in, scales))) or _commutes(model)


def _mixes_own_noises(model: Model) -> bool:
    """Tell diagonal noise with a correlation that holds no state. Fixed sums of columns that commute do so too."""
    given, correlation = model.diffusion.given, model.diffusion.correlation
    if not correlation or not model.index.keys().isdisjoint(symbols(*correlation.values())):
        return False
    return all(i == k and model.states_in(entry) in ([], [i]) for (i, k), entry in given.items())


def _is_short(model: Model) -> bool:
    noises = Counter(i for i, _ in model.diffusion.entries)
    terms = (noises[via] for place in model.diffusion.entries for via in model.noise_reads[place])
    return all(so_far <= _MAX_TERMS for so_far in accumulate(terms))


def _commutes(model: Model) -> bool:
    """Go state by state: most noise that does not commute fails at the first, and a large model has many terms."""
    try:
        return all(_is_symmetric(terms) for _, terms in groupby(noise_terms(model), key=lambda term: term.row))
    except NotImplementedError:
        return False


def _is_symmetric(terms: Iterable[NoiseTerm]) -> bool:
    sums: dict[tuple[int, int], Expr] = {}
    for term in terms:
        sums[term.inner, term.outer] = sums.get((term.inner, term.outer), 0) + term.value
    pairs = sorted({(min(pair), max(pair)) for pair in sums if pair[0] != pair[1]})
    return all(provably_equal(sums.get((l, k), 0), sums.get((k, l), 0)) for l, k in pairs)
