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
    """Return the field with the walls that the model declares. In continuous time, a clamp acts as a mirror does."""
    values = dict(zip(model.parameters, p))

    def end(bound: Expr, kind: str, side: int) -> End:
        return End(side * math.inf) if bound.is_infinity() else End(float(values_at([bound], values)[0]), kind)

    axes = [
        Axis(*(end(bound, ABSORB if kind == "absorb" else REFLECT, side) for bound, kind, side in zip(*pair, (-1, 1))))
        for pair in zip(model.domain, model.boundary)
    ]
    for r, low, high in model.periods:
        axes[r] = Axis(end(low, PERIODIC, -1), end(high, PERIODIC, 1))
    return Field(translation.system, p, tuple(axes))
