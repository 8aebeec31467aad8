"""What is read off the coefficients with no derivation: NumPy functions, the class of noise, and Ito's formula."""

from __future__ import annotations

from typing import Any

from ...codegen.array_function import ArrayFunction, array_function
from ...codegen.labelled_function import LabelledFunction
from ...symbolic.calculus import ito as calculus
from ...symbolic.calculus.accumulators import with_accumulators
from ...symbolic.calculus.differential import Differential
from ...symbolic.equations.features import EVENTS, JUMPS, PERIODS, REGION, features_of, refuse_unhandled
from ...symbolic.equations.matrix_checks import check_matrices
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import parameter_values
from ...symbolic.randomness.variables import random_variables
from ...symbolic.tree import Expr
from ..reading.preparation import Prepared

#: Coefficients and Ito's formula hold inside the domain, whatever its walls do.
_WALLS = REGION, PERIODS


def numpy_functions(prepared: Prepared, params: Any) -> tuple[ArrayFunction, ArrayFunction]:
    """Return ``f(t, x)`` and ``G(t, x)``."""
    model, translation = prepared.model, prepared.translation
    refuse_unhandled(model, "lambdify()", _WALLS, advice="f and G alone would describe another process")
    values = parameter_values(model, params, model.parameters)
    check_matrices(model, values)
    (d, m), p = model.diffusion.shape, list(values.values())
    places, entries = translation.diffusion
    f = array_function("f", translation.written_drift, [(r,) for r in range(d)], (d,), p)
    G, states = array_function("G", entries, places, (d, m), p), list(model.index)
    return LabelledFunction("f", f.source, states, f._tables), LabelledFunction("G", G.source, states, G._tables)


def noise_type(prepared: Prepared) -> str:
    """Return the class of the Wiener noise, and what else moves the state."""
    others = " and ".join(name for name in features_of(prepared.model) if name in (JUMPS, EVENTS))
    return f"{prepared.structure.name} with {others}" if others else prepared.structure.name


def ito(model: Model, function: Expr) -> Differential:
    """Return the differential of a function."""
    refuse_unhandled(model, "ito()", (JUMPS, EVENTS, *_WALLS))
    if any(not event.hold.is_trivial_zero() for event in model.events):
        raise NotImplementedError("ito() does not handle events that hold the path, which follows no equation then")
    extended = with_accumulators(model, function)
    drift = extended.restored(calculus.generator(extended.model, extended.expr))
    # The further states have no noise, and are given to the model itself as constants.
    loadings = map(extended.restored, calculus.noise_loadings(model, extended.expr))
    sizes = map(extended.restored, calculus.jump_sizes(extended.model, extended.expr))
    return Differential(drift, list(loadings), model.time, list(sizes))


def generator(model: Model, function: Expr) -> Expr:
    """Return the expected rate of change of a function."""
    refuse_unhandled(model, "generator()", (JUMPS, *_WALLS), advice="ito() shows what an event changes")
    extended = with_accumulators(model, function)
    rate, sizes = calculus.generator(extended.model, extended.expr), calculus.jump_sizes(extended.model, extended.expr)
    of_jumps, conditions = sum(jump.rate * size for jump, size in zip(model.jumps, sizes)), list[Expr]()
    if not random_variables(*sizes) and not extended.meanings:
        return rate + of_jumps
    # SymPy takes a second to load.
    from ...references.precision.careful import careful
    from ...references.precision.conditional import provided
    from .derivations import jump_generator

    if random_variables(*sizes):
        of_jumps, conditions = jump_generator(extended.model, extended.expr)
    return provided(careful(extended.restored(rate + of_jumps)), conditions)  # which prints counts by short names
