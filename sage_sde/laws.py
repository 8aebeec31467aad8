r"""
Random variables, for starts, parameters and the updates of jumps and events

Each call makes a new random variable, independent of all others, which stands in Sage expressions like any variable.
Its arguments may be expressions, and may hold other random variables. In ``x0`` and ``params`` it is drawn once for
each path; in an update it is drawn at each firing. To use one draw in two places, give the variable a name.

EXAMPLES::

    sage: from sage_sde import laws
    sage: m, s = var('m s')
    sage: x*exp(laws.normal(m, s))
    x*e^(normal(m, s))
    sage: U = laws.uniform(0, 1)
    sage: U - U
    0
    sage: U + laws.uniform(0, 1)
    uniform(0, 1) + uniform(0, 1)
"""

from __future__ import annotations

from typing import Any

from .labels import is_series
from .symbolic.expressions.reading import as_coefficient, as_expressions, is_sequence
from .symbolic.randomness import families
from .symbolic.randomness.variables import new_variable
from .symbolic.tree import Expr

# isort: split
from sage.symbolic.ring import SR

__all__ = ["binomial", "choice", "exponential", "gamma", "geometric", "lognormal", "normal", "poisson", "uniform"]


def _variable(family: type[families.Law], *args: Any) -> Expr:
    names = [f"the argument {name} of laws.{family.name}" for name in family.argument_names]
    return new_variable(family(*map(_argument, args, names)))


def _argument(value: Any, name: str) -> Expr:
    expr = as_coefficient(value, name)
    if expr.is_infinity() or (expr.is_numeric() and str(expr).lower() == "nan") or str(expr) == "NaN":
        raise ValueError(f"{name} must be finite, but is {expr}")
    return expr


def normal(mean: Any, sd: Any) -> Expr:
    r"""
    Return a normal variable with this mean and this standard deviation.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.normal(0, 1/2)
        normal(0, 1/2)
    """
    return _variable(families.Normal, mean, sd)


def lognormal(mu: Any, sigma: Any) -> Expr:
    r"""
    Return a variable whose logarithm is normal, with mean ``mu`` and standard deviation ``sigma``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.lognormal(0, 1/4)
        lognormal(0, 1/4)
    """
    return _variable(families.LogNormal, mu, sigma)


def uniform(a: Any, b: Any) -> Expr:
    r"""
    Return a variable that is uniform between ``a`` and ``b``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.uniform(-x, x)
        uniform(-x, x)
    """
    return _variable(families.Uniform, a, b)


def exponential(rate: Any) -> Expr:
    r"""
    Return an exponential variable. Its mean is ``1/rate``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.exponential(2)
        exponential(2)
    """
    return _variable(families.Exponential, rate)


def gamma(shape: Any, rate: Any) -> Expr:
    r"""
    Return a gamma variable. Its mean is ``shape/rate``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.gamma(3, 1/2)
        gamma(3, 1/2)
    """
    return _variable(families.Gamma, shape, rate)


def poisson(mean: Any) -> Expr:
    r"""
    Return a Poisson count with this mean.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.poisson(2*x)
        poisson(2*x)
    """
    return _variable(families.Poisson, mean)


def binomial(n: Any, p: Any) -> Expr:
    r"""
    Return the number of successes in ``n`` trials, each of probability ``p``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.binomial(x, 1/2)
        binomial(x, 1/2)
    """
    return _variable(families.Binomial, n, p)


def geometric(p: Any) -> Expr:
    r"""
    Return the number of failures before the first success: 0, 1, 2, ..., with mean ``(1 - p)/p``.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.geometric(1/5)
        geometric(1/5)
    """
    return _variable(families.Geometric, p)


def choice(values: Any, probabilities: Any = None) -> Expr:
    r"""
    Return one of ``values``, with the given ``probabilities``, which must sum to 1. By default they are equal.

    The values may be random variables themselves, which gives a mixture.

    EXAMPLES::

        sage: from sage_sde import laws
        sage: laws.choice([-1, 1])
        choice([-1, 1], [1/2, 1/2])
        sage: laws.choice([laws.exponential(10), -laws.exponential(5)], [2/5, 3/5])
        choice([exponential(10), -exponential(5)], [2/5, 3/5])
    """
    options = _entries(values, "values")
    equal = [SR(1) / len(options)] * len(options)
    weights = equal if probabilities is None else _entries(probabilities, "probabilities")
    if len(weights) != len(options):
        raise ValueError(f"laws.choice has {len(options)} values but {len(weights)} probabilities; give one for each")
    return new_variable(families.Choice(*options, *weights))


def _entries(given: Any, name: str) -> list[Expr]:
    given = list(given) if is_series(given) else given
    if not is_sequence(given) or not len(given):
        raise TypeError(f"the {name} of laws.choice must be a list with at least one entry; got {given!r}")
    return as_expressions(given, f"in laws.choice, {name}", _argument)
