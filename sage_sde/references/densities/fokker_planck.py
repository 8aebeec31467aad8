"""The forward equation of the density."""

from __future__ import annotations

from sage.symbolic.function_factory import function
from sage.symbolic.ring import SR

from ...symbolic.calculus.ito import in_calculus, partial
from ...symbolic.equations.firings import Jump
from ...symbolic.equations.model import Model
from ...symbolic.randomness.variables import random_variables
from ...symbolic.tree import Expr, substitute
from ..algebra.rearranging import fresh_name


def fokker_planck(model: Model) -> Expr:
    """Return dp/dt == -div(f p) + div(div(D p))/2, with the products differentiated out, and a term for each jump."""
    name = fresh_name("p", {*model.parameters, *model.index, str(model.time)})
    density, state = function(name)(model.time, *model.state), model.state
    drift = in_calculus(model, "ito").drift
    level = -sum((partial(model, f, i) for i, f in enumerate(drift)), SR(0))
    slopes, bends = [-f for f in drift], SR(0)
    for (i, j), entry in model.diffusion.covariance.items():
        slope = partial(model, entry, i)
        level += partial(model, slope, j) / 2
        slopes[j] += slope
        bends += entry * density.diff(state[i], state[j]) / 2
    transport = sum(slope * density.diff(x) for slope, x in zip(slopes, state))
    flows = sum(_flow(model, jump, density) for jump in model.jumps)
    return density.diff(model.time) == level * density + transport + bends + flows


def _flow(model: Model, jump: Jump, density: Expr) -> Expr:
    """Return what a jump brings to a point, less what it takes away: its term of the master equation."""
    steps = {name: (value - SR.symbol(name)).expand() for name, value in jump._update.items()}
    if random_variables(*steps.values()) or any(map(model.states_in, steps.values())):
        raise NotImplementedError(f"fokker_planck() handles only jumps of a fixed size, unlike '{jump}'")
    origin = {name: SR.symbol(name) - step for name, step in steps.items()}
    return substitute(jump.rate * density, origin) - jump.rate * density
