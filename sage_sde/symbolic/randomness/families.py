"""What is known in closed form of each family of laws. An instance is one law, with expressions as its arguments."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

from sage.functions.gamma import log_gamma
from sage.functions.generalized import kronecker_delta
from sage.functions.log import exp, log
from sage.functions.min_max import max_symbolic, min_symbolic
from sage.rings.infinity import Infinity
from sage.symbolic.constants import pi
from sage.symbolic.ring import SR

from ...noise.distributions import SUM_TOLERANCE
from ..tree import Expr, choose


class Demand(NamedTuple):
    """What an argument must be: ``holds`` tests numbers or arrays of them, and ``wanted`` says it in words."""

    name: str
    value: Expr
    holds: Callable[..., object]
    wanted: str


def _positive(name: str, value: Expr) -> Demand:
    return Demand(name, value, lambda number: number > 0, "positive")


def _not_negative(name: str, value: Expr) -> Demand:
    return Demand(name, value, lambda number: number >= 0, "at least 0")


def _times_log(k: Expr, value: Expr) -> Expr:
    """Return k log(value), which is 0 at k = 0 even if the value is 0."""
    if value.is_numeric() and not value.is_trivial_zero():
        return k * log(value)
    return k * log(choose([(k == 0, 1), (True, value)]), hold=True)


class Law:
    """
    A law. The arguments may hold other random variables, and all formulas are then conditional on those.

    The sampler of a family is the function of its ``name`` in :mod:`sage_sde.noise.distributions`.
    """

    name: ClassVar[str]
    argument_names: ClassVar[tuple[str, ...]]
    is_discrete: ClassVar[bool] = False

    def __init__(self, *args: Expr) -> None:
        self.args = args

    def demands(self) -> Iterator[Demand]:
        """Yield the conditions on the arguments."""
        raise NotImplementedError

    def moment(self, n: int) -> Expr:
        """Return the mean of the n-th power, for a whole n from 0."""
        raise NotImplementedError

    def mgf(self, s: Expr) -> Expr | None:
        """Return the mean of exp(s X), where :meth:`mgf_margin` is positive; ``None`` if it has no closed form."""
        raise NotImplementedError

    def mgf_margin(self, s: Expr) -> Expr:
        """Return an expression that is positive just where the mean of exp(s X) is finite."""
        return SR(1)

    def support(self) -> tuple[Expr, Expr]:
        """Return the least and the greatest value, which may be infinite."""
        return SR(0), SR(Infinity)

    def log_density(self, y: Expr) -> Expr:
        """Return the logarithm of the density, or of the probability if the law is discrete, for y in the support."""
        raise NotImplementedError

    def mean(self) -> Expr:
        """Return the mean."""
        return self.moment(1)

    def variance(self) -> Expr:
        """Return the variance."""
        return (self.moment(2) - self.moment(1) ** 2).expand()


class Normal(Law):
    name, argument_names = "normal", ("mean", "sd")

    def demands(self) -> Iterator[Demand]:
        yield _not_negative("sd", self.args[1])

    def moment(self, n: int) -> Expr:
        mean, sd = self.args
        weights = {k: math.comb(n, k) * math.prod(range(1, k, 2)) for k in range(0, n + 1, 2)}
        return sum(weight * _power(mean, n - k) * _power(sd, k) for k, weight in weights.items())

    def variance(self) -> Expr:
        return self.args[1] ** 2

    def mgf(self, s: Expr) -> Expr:
        mean, sd = self.args
        return exp(mean * s + sd**2 * s**2 / 2)

    def support(self) -> tuple[Expr, Expr]:
        return SR(-Infinity), SR(Infinity)

    def log_density(self, y: Expr) -> Expr:
        mean, sd = self.args
        return -(((y - mean) / sd) ** 2) / 2 - log(sd) - log(2 * pi) / 2


class LogNormal(Law):
    name, argument_names = "lognormal", ("mu", "sigma")

    def demands(self) -> Iterator[Demand]:
        yield _not_negative("sigma", self.args[1])

    def moment(self, n: int | Expr) -> Expr:
        """Here any real power has a mean."""
        return Normal(*self.args).mgf(SR(n))

    def mgf(self, s: Expr) -> None:
        return None

    def mgf_margin(self, s: Expr) -> Expr:
        return -SR(s)

    def log_density(self, y: Expr) -> Expr:
        return Normal(*self.args).log_density(log(y)) - log(y)


class Uniform(Law):
    name, argument_names = "uniform", ("a", "b")

    def demands(self) -> Iterator[Demand]:
        yield _not_negative("b - a", self.args[1] - self.args[0])

    def moment(self, n: int) -> Expr:
        a, b = self.args
        return sum(_power(a, k) * _power(b, n - k) for k in range(n + 1)) / (n + 1)

    def variance(self) -> Expr:
        return (self.args[1] - self.args[0]) ** 2 / 12

    def mgf(self, s: Expr) -> Expr:
        a, b = self.args
        return exp(s * a) if (s * (b - a)).is_trivial_zero() else (exp(s * b) - exp(s * a)) / (s * (b - a))

    def support(self) -> tuple[Expr, Expr]:
        return self.args[0], self.args[1]

    def log_density(self, y: Expr) -> Expr:
        return -log(self.args[1] - self.args[0])


class Gamma(Law):
    name = "gamma"
    argument_names: ClassVar[tuple[str, ...]] = ("shape", "rate")

    @property
    def _shape(self) -> Expr:
        return self.args[0]

    def demands(self) -> Iterator[Demand]:
        yield from map(_positive, self.argument_names, self.args)

    def moment(self, n: int) -> Expr:
        return math.prod((self._shape + k for k in range(n)), start=SR(1)) / _power(self.args[-1], n)

    def variance(self) -> Expr:
        return self._shape / self.args[-1] ** 2

    def mgf(self, s: Expr) -> Expr:
        return (self.args[-1] / self.mgf_margin(s)) ** self._shape

    def mgf_margin(self, s: Expr) -> Expr:
        return self.args[-1] - s

    def log_density(self, y: Expr) -> Expr:
        shape, rate = self._shape, self.args[-1]
        return shape * log(rate) + (shape - 1) * log(y, hold=True) - rate * y - log_gamma(shape)


class Exponential(Gamma):
    name, argument_names = "exponential", ("rate",)

    @property
    def _shape(self) -> Expr:
        return SR(1)


class _Count(Law):
    """A law on 0, 1, 2, ..., whose moments come from the means of X (X - 1) ... (X - k + 1)."""

    is_discrete = True

    def _factorial_moment(self, k: int) -> Expr:
        raise NotImplementedError

    def moment(self, n: int) -> Expr:
        return sum(_partitions(n, k) * self._factorial_moment(k) for k in range(n + 1))


class Poisson(_Count):
    name, argument_names = "poisson", ("mean",)

    def demands(self) -> Iterator[Demand]:
        yield _not_negative("mean", self.args[0])

    def _factorial_moment(self, k: int) -> Expr:
        return _power(self.args[0], k)

    def variance(self) -> Expr:
        return self.args[0]

    def mgf(self, s: Expr) -> Expr:
        return exp(self.args[0] * (exp(s) - 1))

    def log_density(self, y: Expr) -> Expr:
        return _times_log(y, self.args[0]) - self.args[0] - log_gamma(y + 1)


class Binomial(_Count):
    name, argument_names = "binomial", ("n", "p")

    def demands(self) -> Iterator[Demand]:
        yield Demand("n", self.args[0], lambda n: (n >= 0) & (n % 1 == 0), "a whole number from 0")
        yield Demand("p", self.args[1], lambda p: (p >= 0) & (p <= 1), "from 0 to 1")

    def _factorial_moment(self, k: int) -> Expr:
        n, p = self.args
        return math.prod((n - j for j in range(k)), start=_power(p, k))

    def variance(self) -> Expr:
        n, p = self.args
        return n * p * (1 - p)

    def mgf(self, s: Expr) -> Expr:
        n, p = self.args
        return (1 - p + p * exp(s)) ** n

    def support(self) -> tuple[Expr, Expr]:
        return SR(0), self.args[0]

    def log_density(self, y: Expr) -> Expr:
        n, p = self.args
        return log_gamma(n + 1) - log_gamma(y + 1) - log_gamma(n - y + 1) + _times_log(y, p) + _times_log(n - y, 1 - p)


class Geometric(_Count):
    name, argument_names = "geometric", ("p",)

    def demands(self) -> Iterator[Demand]:
        yield Demand("p", self.args[0], lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")

    def _factorial_moment(self, k: int) -> Expr:
        return math.factorial(k) * _power((1 - self.args[0]) / self.args[0], k)

    def variance(self) -> Expr:
        return (1 - self.args[0]) / self.args[0] ** 2

    def mgf(self, s: Expr) -> Expr:
        return self.args[0] / self.mgf_margin(s)

    def mgf_margin(self, s: Expr) -> Expr:
        return 1 - (1 - self.args[0]) * exp(s)

    def log_density(self, y: Expr) -> Expr:
        return log(self.args[0]) + _times_log(y, 1 - self.args[0])


class Choice(Law):
    """The arguments are the values, and then as many probabilities."""

    name, argument_names, is_discrete = "choice", ("values", "probabilities"), True

    @property
    def values(self) -> tuple[Expr, ...]:
        """The values that can be chosen."""
        return self.args[: len(self.args) // 2]

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        """The probability of each value."""
        return self.args[len(self.args) // 2 :]

    def demands(self) -> Iterator[Demand]:
        yield from (_not_negative(f"probabilities[{k}]", p) for k, p in enumerate(self.probabilities))
        whole = sum(self.probabilities)
        yield Demand("the sum of the probabilities", whole, lambda total: abs(total - 1) <= SUM_TOLERANCE, "1")

    def mean_of(self, function: Callable[[Expr], Expr]) -> Expr:
        """Return the mean of any function of the variable."""
        return sum(p * function(value) for value, p in zip(self.values, self.probabilities))

    def moment(self, n: int) -> Expr:
        return self.mean_of(lambda value: _power(value, n))

    def mgf(self, s: Expr) -> Expr:
        return self.mean_of(lambda value: exp(s * value))

    def support(self) -> tuple[Expr, Expr]:
        return SR(min_symbolic(self.values)), SR(max_symbolic(self.values))

    def log_density(self, y: Expr) -> Expr:
        return log(self.mean_of(lambda value: kronecker_delta(y, value)))


def _power(base: Expr, n: int) -> Expr:
    """Sage leaves 0^0 undefined."""
    return base**n if n else SR(1)


def _partitions(n: int, k: int) -> int:
    """Return Stirling's number of the second kind."""
    return sum((-1) ** (k - j) * math.comb(k, j) * j**n for j in range(k + 1)) // math.factorial(k)


FAMILIES: dict[str, type[Law]] = {
    family.name: family
    for family in (Normal, LogNormal, Uniform, Exponential, Gamma, Poisson, Binomial, Geometric, Choice)
}
