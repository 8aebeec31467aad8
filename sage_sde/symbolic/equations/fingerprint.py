"""Fingerprints of what the user typed. Checkpoints hold them, so they must not change between releases."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

from ..randomness.variables import numbering, renumbered
from ..tree import Expr, Fold, name_of
from .model import Model


def digest(*items: object) -> str:
    """Return a hash of strings, Python numbers, and tuples and lists of those."""
    return hashlib.sha256(repr(items).encode()).hexdigest()


def _visit(expr: Expr, digests: list[str]) -> str:
    name = name_of(expr)
    if digests:
        return digest(name, sorted(digests) if name in ("add", "mul") else digests)
    return digest(name, float(expr) if expr.is_numeric() and expr.is_real() else str(expr))


def expressions_fingerprint(exprs: Iterable[Expr]) -> str:
    """Return a hash that ignores only the order of terms and factors, and when random variables were made."""
    return digest(*map(Fold(_visit), renumbered(exprs)))


def exact_fingerprint(expr: Expr) -> str:
    """Return a hash that also tells two random variables of one law apart."""
    return digest(expressions_fingerprint([expr]), list(numbering(expr)))


def model_fingerprint(model: Model) -> str:
    """Return a hash of everything in a model but its default parameters."""
    diffusion = model.diffusion
    bounds = [bound for pair in model.domain for bound in pair]
    exprs = [*model.state, model.time, *model.drift, *diffusion.expressions(), *bounds]
    layout = diffusion.form, diffusion.shape, list(diffusion.given), list(diffusion.correlation or ())
    # Each later feature adds items only where a model has it, so that other models keep their fingerprints.
    later: list[object] = []
    for firing in model.firings:
        exprs += firing._expressions()
        later.append((type(firing).__name__, list(firing._update), len(exprs), getattr(firing, "stop", False)))
    exprs += [*(inequality for inequality, _ in model.region), *(end for _, *ends in model.periods for end in ends)]
    later += [*(kind for _, kind in model.region), *(r for r, _, _ in model.periods)]
    return digest(expressions_fingerprint(exprs), layout, model.calculus, model.boundary, *later)


def observed_fingerprint(model: Model, exprs: Iterable[Expr]) -> str:
    """Return a hash of expressions that knows each count by its position in the model, as its name differs by run."""

    def visit(expr: Expr, digests: list[str]) -> str:
        position = model.count_index.get(str(expr)) if expr.is_symbol() else None
        return _visit(expr, digests) if position is None else digest("count", position)

    return digest(*map(Fold(visit), exprs))
