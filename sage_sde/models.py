r"""
A catalog of named models

Each function returns an :class:`~sage_sde.SDE` in symbolic parameters. The arguments of the function set
their default values, which the ``params`` of a later call can override. The states and the parameters are the same
variables that ``var`` makes for their names.

EXAMPLES::

    sage: from sage_sde import models
    sage: models.ornstein_uhlenbeck(theta=2)
    dx = (mu - x)*theta dt + sigma dW
"""

from __future__ import annotations

from typing import Any

from .arguments import flag
from .equation import SDE
from .symbolic.equations.firings import Event, Jump
from .symbolic.randomness.families import Normal
from .symbolic.randomness.variables import new_variable

# isort: split
from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR

__all__ = [
    "black_scholes",
    "cox_ingersoll_ross",
    "gene_expression",
    "hawkes",
    "heston",
    "integrate_and_fire",
    "logarithmic_walk",
    "lorenz",
    "merton",
    "ornstein_uhlenbeck",
    "predator_prey",
    "sir",
]


def __dir__() -> list[str]:
    return __all__


def _variables(names: str) -> list[Any]:
    return [SR.symbol(name) for name in names.split()]


def logarithmic_walk(mu: Any = 2, sigma: Any = 1) -> SDE:
    r"""
    Return geometric Brownian motion, with the paper's values. The paper starts it at 1.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.logarithmic_walk()
        dx = mu*x dt + sigma*x dW
    """
    values = {"mu": mu, "sigma": sigma}
    x, mu, sigma = _variables("x mu sigma")
    return SDE(x, mu * x, sigma * x, params=values)


def black_scholes(a1: Any = 0.1, a2: Any = 0.1, b1: Any = 0.2, b2: Any = 0.2, rho: Any = 0.8) -> SDE:
    r"""
    Return two correlated assets, with the paper's values. The paper starts them at (1, 1).

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.black_scholes()
        dx1 = a1*x1 dt + b1*x1 dW1
        dx2 = a2*x2 dt + b2*rho*x2 dW1 + sqrt(-rho^2 + 1)*b2*x2 dW2
    """
    values = {"a1": a1, "a2": a2, "b1": b1, "b2": b2, "rho": rho}
    x1, x2, a1, a2, b1, b2, rho = _variables("x1 x2 a1 a2 b1 b2 rho")
    volatility = [[b1 * x1, 0], [0, b2 * x2]]
    return SDE([x1, x2], [a1 * x1, a2 * x2], volatility, correlation=[[1, rho], [rho, 1]], params=values)


def predator_prey(a: Any = 0.5, k1: Any = 3, k2: Any = 0.05, k3: Any = 2.5, *, exact: bool = False) -> SDE:
    r"""
    Return the paper's model of prey ``x`` and predators ``y``, stopped when either dies out.

    The paper starts it at the stationary point (50, 30). With ``exact=True``, return the process of single births,
    meals and deaths that the paper's equation approximates.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.predator_prey()
        d(x, y) = (a*k1*x - k2*x*y, k2*x*y - k3*y) dt + G dW
        G G^T = [[a*k1*x + k2*x*y, -k2*x*y], [-k2*x*y, k2*x*y + k3*y]]
        with x >= 0 (absorb), y >= 0 (absorb)
        sage: models.predator_prey(exact=True)
        at rate a*k1*x: x -> x + 1
        at rate k2*x*y: x -> x - 1, y -> y + 1
        at rate k3*y: y -> y - 1
        with x >= 0 (absorb), y >= 0 (absorb)
    """
    values = {"a": a, "k1": k1, "k2": k2, "k3": k3}
    x, y, a, k1, k2, k3 = _variables("x y a k1 k2 k3")
    birth, predation, death = k1 * a * x, k2 * x * y, k3 * y
    if flag(exact, "exact"):
        reactions = [([1, 0], birth), ([-1, 1], predation), ([0, -1], death)]
        return SDE.from_reactions([x, y], reactions, exact=True, params=values, boundary="absorb")
    return SDE(
        [x, y],
        [birth - predation, predation - death],
        covariance=[[birth + predation, -predation], [-predation, predation + death]],
        params=values,
        domain={x: (0, Infinity), y: (0, Infinity)},
        boundary="absorb",
    )


def ornstein_uhlenbeck(theta: Any = 1, mu: Any = 0, sigma: Any = 1) -> SDE:
    r"""
    Return the process that reverts to ``mu`` at the rate ``theta`` under additive noise.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.ornstein_uhlenbeck().noise_type()
        'additive'
    """
    values = {"theta": theta, "mu": mu, "sigma": sigma}
    x, theta, mu, sigma = _variables("x theta mu sigma")
    return SDE(x, theta * (mu - x), sigma, params=values)


def cox_ingersoll_ross(kappa: Any = 5, theta: Any = 0.04, sigma: Any = 0.25) -> SDE:
    r"""
    Return the square-root process that reverts to ``theta`` at the rate ``kappa``.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.cox_ingersoll_ross()
        dx = kappa*(theta - x) dt + sigma*sqrt(x) dW
        with x >= 0 (clamp)
    """
    values = {"kappa": kappa, "theta": theta, "sigma": sigma}
    x, kappa, theta, sigma = _variables("x kappa theta sigma")
    return SDE(x, kappa * (theta - x), sigma * x.sqrt(), params=values, domain={x: (0, Infinity)})


def heston(r: Any = 0.05, kappa: Any = 5, theta: Any = 0.04, xi: Any = 0.25, rho: Any = -0.5) -> SDE:
    r"""
    Return a price ``S`` whose variance ``V`` is a square-root process, correlated with it by ``rho``.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.heston().state(), models.heston().noise_type()
        ((S, V), 'general')
    """
    values = {"r": r, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    S, V, r, kappa, theta, xi, rho = _variables("S V r kappa theta xi rho")
    return SDE(
        [S, V],
        [r * S, kappa * (theta - V)],
        [[V.sqrt() * S, 0], [0, xi * V.sqrt()]],
        correlation=[[1, rho], [rho, 1]],
        params=values,
        domain={V: (0, Infinity)},
    )


def lorenz(sigma: Any = 10, rho: Any = 28, beta: Any = 8 / 3, epsilon: Any = 0.1) -> SDE:
    r"""
    Return Lorenz's system, each state with its own noise of relative size ``epsilon``.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.lorenz().noise_type()
        'diagonal'
    """
    values = {"sigma": sigma, "rho": rho, "beta": beta, "epsilon": epsilon}
    x, y, z, sigma, rho, beta, epsilon = _variables("x y z sigma rho beta epsilon")
    noise = [[epsilon * x, 0, 0], [0, epsilon * y, 0], [0, 0, epsilon * z]]
    return SDE([x, y, z], [sigma * (y - x), x * (rho - z) - y, x * y - beta * z], noise, params=values)


def sir(beta: Any = 0.3, gamma: Any = 0.1, N: Any = 1000, *, exact: Any = False) -> SDE:
    r"""
    Return an epidemic among ``N`` people, stopped when nobody is infected.

    With ``exact=True``, people fall ill and recover one at a time.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.sir().drift()
        (-I*S*beta/N, I*S*beta/N - I*gamma, I*gamma)
    """
    values = {"beta": beta, "gamma": gamma, "N": N}
    S, I, R, beta, gamma, N = _variables("S I R beta gamma N")
    reactions = [([-1, 1, 0], beta * S * I / N), ([0, -1, 1], gamma * I)]
    return SDE.from_reactions([S, I, R], reactions, exact=exact, params=values, boundary={I: "absorb"})


def merton(r: Any = 0.05, sigma: Any = 0.2, lam: Any = 1, m: Any = -0.1, s: Any = 0.15) -> SDE:
    r"""
    Return Merton's price ``S``, whose logarithm jumps by a normal amount at the rate ``lam``.

    The drift makes up for the jumps, so that the mean grows at the rate ``r``.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.merton().jumps()
        (at rate lam: S -> S*e^(normal(m, s)),)
        sage: models.merton().moment(var('S'), 100)
        100*e^(r*t)
    """
    values = {"r": r, "sigma": sigma, "lam": lam, "m": m, "s": s}
    S, r, sigma, lam, m, s = _variables("S r sigma lam m s")
    crash, mean_return = Jump(lam, {S: S * new_variable(Normal(m, s)).exp()}), (m + s**2 / 2).exp() - 1
    return SDE(S, (r - lam * mean_return) * S, sigma * S, jumps=[crash], params=values)


def hawkes(mu: Any = 1, alpha: Any = 0.5, beta: Any = 1) -> SDE:
    r"""
    Return the rate ``x`` of arrivals that excite more of their kind. Its one jump counts them.

    EXAMPLES::

        sage: from sage_sde import models
        sage: process = models.hawkes(); process
        dx = beta*(mu - x) dt
        at rate x: x -> alpha + x
        sage: (arrival,) = process.jumps()
        sage: process.moment(arrival.count, 1, params={})
        2*t + 2*e^(-1/2*t) - 2
    """
    values = {"mu": mu, "alpha": alpha, "beta": beta}
    x, mu, alpha, beta = _variables("x mu alpha beta")
    return SDE(x, beta * (mu - x), jumps=[Jump(x, {x: x + alpha})], params=values)


def integrate_and_fire(
    a: Any = 1.2, sigma: Any = 0.3, tau: Any = 1, threshold: Any = 1, reset: Any = 0, refractory: Any = 0
) -> SDE:
    r"""
    Return the voltage ``v`` of a leaky neuron with the input ``a``. Its one event is the spike.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.integrate_and_fire()
        dv = (a - v)/tau dt + sigma/sqrt(tau) dW
        when v >= threshold: v -> reset, hold for refractory
    """
    values = {"a": a, "sigma": sigma, "tau": tau, "threshold": threshold, "reset": reset, "refractory": refractory}
    v, a, sigma, tau, threshold, reset, refractory = _variables("v a sigma tau threshold reset refractory")
    spike = Event(v >= threshold, {v: reset}, hold=refractory)
    return SDE(v, (a - v) / tau, sigma / tau.sqrt(), events=[spike], params=values)


def gene_expression(k_m: Any = 2, gamma_m: Any = 1, k_p: Any = 5, gamma_p: Any = 0.1, *, exact: Any = True) -> SDE:
    r"""
    Return the numbers of messenger RNAs ``M`` and of proteins ``P`` that one gene makes.

    ``exact`` is that of :meth:`~sage_sde.SDE.from_reactions`; ``exact=[0, 1]`` leaves the proteins continuous.

    EXAMPLES::

        sage: from sage_sde import models
        sage: models.gene_expression()
        at rate k_m: M -> M + 1
        at rate M*gamma_m: M -> M - 1
        at rate M*k_p: P -> P + 1
        at rate P*gamma_p: P -> P - 1
        with M >= 0 (clamp), P >= 0 (clamp)
    """
    values = {"k_m": k_m, "gamma_m": gamma_m, "k_p": k_p, "gamma_p": gamma_p}
    M, P, k_m, gamma_m, k_p, gamma_p = _variables("M P k_m gamma_m k_p gamma_p")
    reactions = [([1, 0], k_m), ([-1, 0], gamma_m * M), ([0, 1], k_p * M), ([0, -1], gamma_p * P)]
    return SDE.from_reactions([M, P], reactions, exact=exact, params=values)
