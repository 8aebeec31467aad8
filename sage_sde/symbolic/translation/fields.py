"""A model as the coefficients and the walls of its Fokker-Planck equation."""

from __future__ import annotations

import math

import numpy as np

from ...simulation.forward.axes import ABSORB, PERIODIC, REFLECT, Axis, End
from ...simulation.forward.field import Field
from ..equations.model import Model
from ..lowering.to_graph import values_at
from ..tree import Expr
from .programs import Translation


def declared_field(model: Model, translation: Translation, p: np.ndarray) -> Field:
    """Return the field with the walls that the model declares. A clamp is given as sticky."""
    values = dict(zip(model.parameters, p))

    def end(bound: Expr, word: str, side: int) -> End:
        if bound.is_infinity():
            return End(side * math.inf)
        kind = {"absorb": ABSORB, "periodic": PERIODIC}.get(word, REFLECT)
        return End(float(values_at([bound], values, is_watched=True)[0]), kind, is_sticky=word == "clamp")

    pairs = zip(model.domain, model.boundary)
    axes = [Axis(end(low, first, -1), end(high, last, 1)) for (low, high), (first, last) in pairs]
    for r, low, high in model.periods:
        axes[r] = Axis(end(low, "periodic", -1), end(high, "periodic", 1))
    return Field(translation.system, p, tuple(axes))
