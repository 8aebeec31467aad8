"""Ito's formula, and the change between Ito's and Stratonovich's calculus."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR

from ..equations.model import Model
from ..tree import Expr, substitute
from .continuity import strict_derivative


class NoiseTerm(NamedTuple):
    """A term of (DG_outer) G_inner: G[via, inner] times the derivative of G[row, outer] in state ``via``."""

    row: int
    inner: int
    outer: int
    via: int
    value: Expr


def partial(model: Model, expr: Expr, index: int) -> Expr:
    """Return the derivative in one state, refusing one that needs a delta function."""
    return strict_derivative(expr, model.state[index], model.domain[index])


def gradient(model: Model, expr: Expr) -> dict[int, Expr]:
    """Return the derivatives in the states that ``expr`` holds, but for those that only jumps and events move."""
    held = model.states_in(expr)
    if model.firings:
        noisy = {row for row, _ in model.diffusion.given}
        held = [index for index in held if index in noisy or not model.drift[index].is_trivial_zero()]
    return {index: partial(model, expr, index) for index in held}


def noise_terms(model: Model, *, same_noise: bool = False) -> Iterator[NoiseTerm]:
    """Yield the terms of Milstein's scheme, row by row, or only those with inner == outer."""
    entries = model.diffusion.entries
    noises_of = defaultdict(list)
    for row, noise in entries:
        noises_of[row].append(noise)
    for row, outer in sorted(entries):
        entry = entries[row, outer]
        for via in model.noise_reads[row, outer]:
            inners = [inner for inner in noises_of[via] if inner == outer or not same_noise]
            slope = partial(model, entry, via) if inners else None
            for inner in inners:
                yield NoiseTerm(row, inner, outer, via, slope * entries[via, inner])


def ito_correction(model: Model) -> list[Expr]:
    """Return the Ito drift less the Stratonovich drift."""
    correction = [SR(0)] * len(model.state)
    for term in noise_terms(model, same_noise=True):
        correction[term.row] += term.value / 2
    return correction


def in_calculus(model: Model, calculus: str) -> Model:
    """Return the same process, written in ``"ito"`` or ``"stratonovich"`` form."""
    if model.calculus == calculus:
        return model
    sign = 1 if calculus == "ito" else -1
    drift = tuple(f + sign * c for f, c in zip(model.drift, ito_correction(model)))
    return replace(model, drift=drift, calculus=calculus)


def generator(model: Model, expr: Expr) -> Expr:
    """Return the drift in the Ito differential of ``expr``, its derivative in time included, and no jump."""
    drift = in_calculus(model, "ito").drift
    slopes = gradient(model, expr)
    result = strict_derivative(expr, model.time, (SR(-Infinity), SR(Infinity)))
    result += sum(slope * drift[i] for i, slope in slopes.items())
    for (i, j), entry in model.diffusion.covariance.items():
        if i in slopes and j in slopes:
            result += entry * partial(model, slopes[i], j) / 2
    return result


def noise_loadings(model: Model, expr: Expr) -> list[Expr]:
    """Return the coefficient of each dW in the differential of ``expr``."""
    slopes = gradient(model, expr)
    loadings = [SR(0)] * model.diffusion.shape[1]
    for (i, k), entry in model.diffusion.entries.items():
        if i in slopes:
            loadings[k] += slopes[i] * entry
    return loadings


def jump_sizes(model: Model, expr: Expr) -> list[Expr]:
    """Return by how much each jump, and then each event, changes ``expr``."""
    return [substitute(expr, firing._update) - expr for firing in model.firings]
