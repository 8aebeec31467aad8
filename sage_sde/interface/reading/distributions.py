"""Read the distributions of SciPy and of Sage, as starts and parameters."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from scipy import special

from ...arguments import real_array
from ...simulation.ensembles.drawing import Quantile, by_method, by_normal_score
from ...symbolic.equations.fingerprint import digest
from ...symbolic.randomness.families import Normal
from ...symbolic.randomness.variables import tagged_variable
from ...symbolic.tree import Expr

# isort: split
from sage.symbolic.ring import SR

#: Sage's distributions are tabulated at these normal scores, which leave out 1e-12 of each tail, and between them.
_SCORES, _PARTS = np.linspace(-7, 7, 141), 32


def is_distribution(value: Any) -> bool:
    """Tell a distribution of SciPy's or Sage's, whether or not it can be used."""
    return _is_distribution_class(cast(Hashable, type(value)))


@lru_cache(maxsize=64)
def _is_distribution_class(cls: Any) -> bool:
    return any(base.__module__.startswith(("scipy.stats.", "sage.probability.")) for base in cls.__mro__)


def is_multivariate_normal(value: Any) -> bool:
    """Tell a frozen ``scipy.stats.multivariate_normal``."""
    return type(value).__name__ == "multivariate_normal_frozen"


def normal_variables(distribution: Any, count: int, name: str) -> list[Expr]:
    """Return the entries of a multivariate normal vector, in random variables that go with it and its ``name``."""
    mean, covariance = np.atleast_1d(distribution.mean), np.atleast_2d(distribution.cov)
    if len(mean) != count:
        raise ValueError(f"{name} needs {count} value{'s' * (count > 1)}, but its distribution gives {len(mean)}")
    # The root of the correlations is unique, takes a singular matrix, and keeps the digits of entries of unlike size.
    scales = np.sqrt(covariance.diagonal())
    safe = np.where(scales > 0, scales, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
    root = scales[:, None] * ((axes * np.sqrt(np.where(variances > 1e-14, variances, 0.0))) @ axes.T)
    first = int(digest(name, mean.tolist(), covariance.tolist())[:20], 16)
    normals = [tagged_variable(Normal(SR(0), SR(1)), first + n) for n in range(count)]
    rows = zip(mean.tolist(), root.tolist())
    return [sum((weight * z for weight, z in zip(row, normals) if weight), SR(centre)) for centre, row in rows]


def quantile_function(distribution: Any, name: str) -> Quantile:
    """Return the inverse distribution function of a law of one number."""
    if hasattr(distribution, "cum_distribution_function_inv"):
        return _tabulated(distribution, name)
    distribution = _in_floats(distribution, name)
    if (method := next((each for each in ("ppf", "icdf") if hasattr(distribution, each)), None)) is None:
        raise TypeError(
            f"{name} is a {type(distribution).__name__}, which has no quantile function. Write it with laws, such as "
            "laws.choice(values, probabilities), or draw from it yourself and pass an array with a value for each path"
        )
    function = partial(by_method, distribution, method)
    try:
        median = function(0.5)
    except TypeError as error:
        raise TypeError(f"{name} is a distribution that cannot be used, as {error}; give its arguments") from None
    if np.ndim(median) or not np.isfinite(median):
        fault = "holds several laws; give each one by itself" if np.ndim(median) else "has an argument out of range"
        raise ValueError(f"{name} is a distribution that {fault}")
    return function


def _in_floats(distribution: Any, name: str) -> Any:
    """A frozen distribution keeps its arguments as they were typed, and Sage's numbers must not reach a worker."""
    if not (hasattr(distribution, "dist") and hasattr(distribution, "kwds")):
        return distribution

    def plain(value: Any) -> Any:
        return real_array(value, f"each argument of the distribution of {name}", finite=False)[()]

    return distribution.dist(*map(plain, distribution.args), **{key: plain(v) for key, v in distribution.kwds.items()})


def _tabulated(distribution: Any, name: str) -> Quantile:
    """A ``RealDistribution`` neither pickles nor tells its arguments, so workers get a table of it."""
    from scipy.interpolate import PchipInterpolator

    rough = np.array([_quantile(distribution, u) for u in special.ndtr(_SCORES).tolist()])
    if not np.isfinite(rough[abs(_SCORES) < 5]).all():
        raise ValueError(f"Sage cannot find the quantiles of {name}; use the same law from scipy.stats, or from laws")
    rough = rough[np.isfinite(rough)]
    values = np.unique(np.linspace(rough[:-1], rough[1:], _PARTS + 1))
    scores = special.ndtri([float(distribution.cum_distribution_function(value)) for value in values.tolist()])
    scores, rows = np.unique(scores, return_index=True)
    is_finite = np.isfinite(scores)
    if is_finite.sum() < 2:
        raise ValueError(f"{name} is a distribution without any spread; give the number itself")
    return partial(by_normal_score, PchipInterpolator(scores[is_finite], values[rows[is_finite]]))


def _quantile(distribution: Any, probability: float) -> float:
    """Return NaN where Sage fails. For one of its laws it knows only the distribution function."""
    from scipy.optimize import brentq

    def excess(size: float) -> float:
        return float(distribution.cum_distribution_function(1e-30 * np.sinh(size))) - probability

    with suppress(NotImplementedError, RuntimeError, TypeError, ValueError):
        return float(distribution.cum_distribution_function_inv(probability))
    with suppress(NotImplementedError, RuntimeError, TypeError, ValueError):
        return float(1e-30 * np.sinh(brentq(excess, -140, 140)))
    return np.nan
