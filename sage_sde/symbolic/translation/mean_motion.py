"""The mean and the covariance of a model's motion in a unit of time, with its jumps, at any points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...codegen.graph import Graph, Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ..equations.model import Model
from ..lowering.to_graph import Lowering
from ..randomness.drawing import key_input, lower_with_laws
from ..tree import Expr

#: A jump of random size is averaged over so many draws.
_DRAWS = 64


class MeanMotion:
    """Points are the rows of an array. Walls and events are left out, and the drift is that which was typed."""

    def __init__(self, model: Model, params: Mapping[str, Any], t: float, expr: Expr) -> None:
        graph, self._size = Graph(), len(model.state)
        names = [*params, str(model.time)]
        self._p = np.array([*params.values(), t], dtype=float)
        x = graph.inputs("x", self._size, rank=2)
        variables = dict(zip(names, graph.inputs("p", len(names)))) | dict(zip(model.index, x))
        lower = Lowering(variables)
        drift, products = [lower(f) for f in model.drift], dict[tuple[int, int], Value]()

        def add_noise(rate: Value, sizes: Mapping[int, Value]) -> None:
            for place, product in (((r, s), a * b) for r, a in sizes.items() for s, b in sizes.items()):
                products[place] = products.get(place, 0.0) + rate * product

        for column in range(model.diffusion.shape[1]):
            add_noise(1.0, {r: lower(g) for (r, k), g in model.diffusion.guarded.items() if k == column})
        for jump in model.jumps:
            new, rate = model.new_values(jump), lower(jump.rate)
            sizes = {
                r: value - x[r] for r, value in zip(new, lower_with_laws(new.values(), variables, key_input(graph)))
            }
            drift = [f + rate * sizes.get(r, 0.0) for r, f in enumerate(drift)]
            add_noise(rate, sizes)
        self._places = list(products)
        self._drift, self._products, self._expr = (
            Program.of(map(graph.node, values)) for values in (drift, products.values(), [lower(expr)])
        )

    def drift(self, points: np.ndarray) -> np.ndarray:
        """Return the mean velocity at each point."""
        return np.stack(self._means(self._drift, points), axis=-1)

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Return the matrix of the noise at each point."""
        matrices = np.zeros((len(points), self._size, self._size))
        for (r, s), values in zip(self._places, self._means(self._products, points)):
            matrices[:, r, s] = values
        return matrices

    def noise_along(self, direction: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the variance of the noise in one combination of the states."""
        terms = zip(self._places, self._means(self._products, points))
        return sum((direction[r] * direction[s] * values for (r, s), values in terms), np.zeros(len(points)))

    def expr(self, points: np.ndarray) -> np.ndarray:
        """Return the expression at each point."""
        return self._means(self._expr, points)[0]

    def _means(self, program: Program, points: np.ndarray) -> Sequence[np.ndarray]:
        keys = np.arange(_DRAWS if program.reads("key") else 1, dtype=np.uint64)[:, None]
        with np.errstate(all="ignore"):
            values = evaluate(program, x=points.T, p=self._p, key=[keys])
            return [np.broadcast_to(value, (len(keys), len(points))).mean(axis=0) for value in values]
