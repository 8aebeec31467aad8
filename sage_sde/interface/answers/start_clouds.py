"""A start, from a point or a law, as the points and the weights of a quadrature rule."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from ...simulation.forward.snapshots import Cloud
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import initial_values
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.randomness.variables import RandomVariable, as_random, check_arguments, is_random, random_variables
from ...symbolic.tree import Expr, replace, subexpressions
from ..reading.distributions import is_distribution, quantile_function

# isort: split
from sage.symbolic.ring import SR

#: The points of each continuous variable, by the number of those. They are even in the normal score, up to this one.
_POINTS, _LAST_SCORE = {1: 16001, 2: 321, 3: 81}, 6.9
_MOST_POINTS = 2_000_000

_SCIPY: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "uniform": lambda a, b: stats.uniform(a, b - a),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "poisson": stats.poisson,
    "binomial": stats.binom,
    "geometric": lambda p: stats.geom(p, loc=-1),
}


def start_cloud(model: Model, numbers: Any, entries: Mapping[int, Any], values: Mapping[str, float]) -> Cloud:
    """Return the start that has the ``entries`` in some states. Several rows of ``numbers`` are equally likely."""
    rows = initial_values(model, numbers)
    formulas = {r: SR(entry) for r, entry in entries.items() if not is_distribution(entry)}
    foreign = {r: entry for r, entry in entries.items() if r not in formulas}
    check_arguments(formulas.values(), values)
    variables = random_variables(*formulas.values())
    count = sum(not each.law.is_discrete for each in variables) + sum(
        not _is_discrete(each) for each in foreign.values()
    )
    if count not in (0, *_POINTS) or len({each.tag for each in variables}) < len(variables):
        raise NotImplementedError(
            "density() takes a start with at most three continuous random variables; write it with fewer"
        )
    scores = np.linspace(-_LAST_SCORE, _LAST_SCORE, _POINTS.get(count, 1))
    rule = _Rule({f"state {r}": column for r, column in enumerate(rows.T)}, values, scores)
    for r, distribution in foreign.items():
        rule.add_foreign(f"state {r}", distribution, f"the start of {model.state[r]}")
    for variable in variables:
        rule.add(variable)
    points = [rule.value(formulas[r]) if r in formulas else rule.columns[f"state {r}"] for r in range(rows.shape[1])]
    if not np.isfinite(points).all():
        raise ValueError("x0 is not a finite real number for every value of its random variables")
    return Cloud(np.array(points), rule.weights / rule.weights.sum())


def _is_discrete(distribution: Any) -> bool:
    return hasattr(distribution, "pmf") and not hasattr(distribution, "pdf")


class _Rule:
    """A product rule in the making, with a column of values for each variable so far."""

    def __init__(self, columns: dict[str, np.ndarray], values: Mapping[str, float], scores: np.ndarray) -> None:
        self.columns, self._values, self._scores = columns, values, scores
        self.weights = np.ones(len(columns["state 0"]))

    def value(self, expr: Expr) -> np.ndarray:
        def named(node: Expr, args: Sequence[Expr]) -> Expr | None:
            return SR.symbol(f"sage_sde_start_{args[0]}") if is_random(node) else None

        tags = {f"sage_sde_start_{as_random(node).tag}" for node in subexpressions(expr) if is_random(node)}
        known = {**self._values, **{name: self.columns[name] for name in tags}}
        return np.broadcast_to(values_at([replace(expr, named)], known)[0], self.weights.shape)

    def add(self, variable: RandomVariable) -> None:
        name, law = f"sage_sde_start_{variable.tag}", variable.law
        args = np.array([self.value(arg) for arg in law.args])
        if law.name == "choice":
            self._extend(name, *(half.T for half in np.split(args, 2)))
        else:
            is_shared = not np.ptp(args, axis=1).any()
            self._add_law(name, _SCIPY[law.name](*args[:, : 1 if is_shared else None, None]), law.is_discrete)

    def add_foreign(self, name: str, distribution: Any, label: str) -> None:
        quantile = quantile_function(distribution, label)
        if _is_discrete(distribution):
            counts = np.arange(float(quantile(np.array(1e-13))), float(quantile(np.array(1 - 1e-13))) + 1)
            listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
            counts = counts if listed is None else np.asarray(listed, float)
            self._extend(name, counts, np.array(distribution.pmf(counts), float))
        else:
            self._extend(name, quantile(special.ndtr(self._scores)), np.exp(-(self._scores**2) / 2))

    def _add_law(self, name: str, law: Any, is_discrete: bool) -> None:
        if is_discrete:
            counts = np.arange(law.ppf(1e-13).min(), law.ppf(1 - 1e-13).max() + 1)
            self._extend(name, counts, law.pmf(counts))
        else:
            tails = special.ndtr(-abs(self._scores))
            points = np.where(self._scores < 0, law.ppf(tails), law.isf(tails))
            self._extend(name, points, np.exp(-(self._scores**2) / 2))

    def _extend(self, name: str, points: np.ndarray, weights: np.ndarray) -> None:
        count = points.shape[-1]
        if count * len(self.weights) > _MOST_POINTS:
            raise NotImplementedError("x0 has too many possible values for density(); give a continuous law instead")
        joint = self.weights[:, None] * weights
        columns = {key: column.repeat(count) for key, column in self.columns.items()}
        columns[name] = np.broadcast_to(points, joint.shape).ravel()
        is_possible = joint.ravel() > 0
        self.columns = {key: column[is_possible] for key, column in columns.items()}
        self.weights = joint.ravel()[is_possible]
