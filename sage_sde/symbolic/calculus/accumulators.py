"""Make states of the counts and the time integrals in an expression, so that it is a function of the state alone."""

from __future__ import annotations

from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR

from ..equations.model import Model
from ..tree import PATH_FUNCTIONALS, Expr, name_of, same, substitute, symbols
from ..tree import replace as rewrite
from .ito import in_calculus


class Extended(NamedTuple):
    """A model with further states, which start at 0; an expression in them; and what each stands for, by name."""

    model: Model
    expr: Expr
    meanings: dict[str, Expr]

    def restored(self, expr: Expr) -> Expr:
        """Return an expression with the counts and integrals in place of their states."""
        return substitute(expr, self.meanings) if self.meanings else expr


def with_accumulators(model: Model, expr: Expr) -> Extended:
    """Return the model and the expression with a new state for each count and each time integral."""
    counted, taken = model.counted_in(expr), {*symbols(expr), *model.parameters, *model.index, str(model.time)}
    meanings: dict[str, Expr] = {}
    rates: list[Expr] = []

    def as_state(node: Expr, args: list[Expr]) -> Expr | None:
        name = str(node) if node.is_symbol() else name_of(node)
        if name == "exit_time" or (name in PATH_FUNCTIONALS and name != "time_integral"):
            raise NotImplementedError(f"no formula is derived for {name}; estimate its mean with expectation()")
        if name not in counted and name != "time_integral":
            return None
        known = next((state for state, meaning in meanings.items() if same(meaning, node)), None)
        if known is None:
            stem = "integral" if args else "count"
            known = next(new for n in count(1) if (new := f"{stem}{n}") not in taken and new not in meanings)
            meanings[known] = node
            rates.append(args[0] if args else SR(0))
        return SR.symbol(known)

    expr = rewrite(expr, as_state)
    return Extended(_extended(model, meanings, rates) if meanings else model, expr, meanings)


def _extended(model: Model, meanings: dict[str, Expr], rates: list[Expr]) -> Model:
    added, counters = len(rates), {str(meaning): name for name, meaning in meanings.items() if meaning.is_symbol()}
    diffusion, (d, m) = model.diffusion, model.diffusion.shape
    if diffusion.form == "covariance":  # a larger matrix would be factored in another way
        model = in_calculus(model, "ito")
        diffusion = replace(diffusion, shape=(d + added, d + added))
    else:
        diffusion = replace(diffusion, shape=(d + added, m))
    firings: list[Any] = [
        firing._with(update=firing._update | {name: SR.symbol(name) + 1})
        if (name := counters.get(firing._name))
        else firing
        for firing in model.firings
    ]
    return replace(
        model,
        state=(*model.state, *map(SR.symbol, meanings)),
        drift=(*model.drift, *rates),
        diffusion=diffusion,
        domain=(*model.domain, *[(SR(-Infinity), SR(Infinity))] * added),
        boundary=(*model.boundary, *[("clamp", "clamp")] * added),
        jumps=tuple(firings[: len(model.jumps)]),
        events=tuple(firings[len(model.jumps) :]),
    )
