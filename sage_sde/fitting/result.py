"""The result of ``fit``."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from ..arguments import real
from ..pickling import Stored
from ..simulation.likelihoods.contract import Readings
from ..simulation.likelihoods.curvature import STALLED, Maximum
from ..simulation.likelihoods.objective import Objective
from ..simulation.likelihoods.profile import Profile
from ..simulation.likelihoods.surface import Unbounded
from ..symbolic.expressions.typeset import Typeset
from .choosing import Setup, chosen
from .complaints import warn_of_interval
from .data import Data
from .question import Question
from .report import as_latex, as_text, picture


class ByName(dict[str, Any]):
    """A dictionary by name, which also takes the variable itself as a key."""

    def __missing__(self, key: Any) -> Any:
        if str(key) not in self.keys():
            raise KeyError(f"{key} is not among {', '.join(self)}")
        return self[str(key)]


_BY_NAME = ("params", "stderr", "flaws", "states", "bands", "residuals")


class Fit(Typeset, Stored):
    r"""
    The parameters that make some data most likely. ``SDE.fit`` returns it.

    - ``params`` -- the value of every parameter, by name or variable
    - ``stderr``, ``covariance`` -- the standard errors of the estimated ones, and their covariance in the same order.
      They are sandwich estimates if the likelihood is approximate, and NaN for a parameter in ``flaws``
    - ``flaws`` -- for each estimate that is none: ``'not identified'``, ``'on a bound'``, ``'on a kink'`` or
      ``'not converged'``
    - ``converged`` -- whether the search reached a maximum
    - ``log_likelihood``, ``aic`` -- its height, and Akaike's criterion. Compare only those of exact likelihoods
    - ``method``, ``is_exact``, ``error`` -- the likelihood; whether it is the model's own; and the error that its grid
      or its particles leave in ``log_likelihood``
    - ``model`` -- the model with the estimates as its defaults
    - ``t`` -- the time of each row as a number. Like the next three, it is in the order of the data's rows
    - ``states``, ``bands`` -- by state, its filtered value given the readings so far, and the two ends of a 95% band
    - ``residuals`` -- by column, the surprise of each reading, which should be independent and standard normal

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: x, mu, sigma = var('x mu sigma')
        sage: fit = SDE(x, mu, sigma).fit({'t': [0, 1, 2, 3, 4], 'x': [0, 3, 2, 5, 4]}, {mu: 0, sigma: 1})
        sage: fit.params[mu], fit.stderr[mu], fit.params[sigma]  # abs tol 0.01
        (1.0, 1.0, 2.0)
        sage: fit.residuals['x'].round(2)
        array([nan,  1., -1.,  1., -1.])
    """

    _stored: ClassVar[tuple[str, ...]] = (*_BY_NAME, "covariance", "log_likelihood", "method", "is_exact", "error")
    _stored += ("model", "t", "_plain_covariance")

    def __init__(
        self,
        model: Any,
        question: Question,
        setup: Setup,
        objective: Objective,
        maximum: Maximum,
        covariance: np.ndarray,
    ) -> None:
        self.model, self._question, self.method, self.is_exact = model, question, setup.method, setup.is_exact
        self.params, self.covariance, self._plain_covariance = ByName(question.values), covariance, maximum.covariance
        self.stderr = ByName(zip(question.free, np.sqrt(covariance.diagonal()).tolist()))
        self.flaws = ByName({question.free[n]: maximum.flaws[n] for n in sorted(maximum.flaws)})
        self.log_likelihood, self.error = maximum.value, float(setup.likelihood.error)
        states, low, high, residuals = map(question.data.unsorted, setup.likelihood.filtered(question.p))
        self.t, self.states = (
            question.data.unsorted(question.data.readings.t),
            ByName(zip(question.model.index, states.T)),
        )
        self.bands = ByName(zip(question.model.index, np.stack([low.T, high.T], axis=1)))
        self.residuals = ByName(zip(question.data.columns, residuals.T))
        self.__dict__["_objective"] = objective
        self._bounds = {
            name: pair for name, *pair in zip(question.free, objective.low.tolist(), objective.high.tolist())
        }

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return STALLED not in self.flaws.values()

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The smaller, the better."""
        return 2 * len(self.stderr) - 2 * self.log_likelihood

    @cached_property
    def _objective(self) -> Objective:
        objective = chosen(self._question, self.model._prepared).objective(self._question)
        if self.method != "particle":
            objective.refine(objective.first)
        return objective

    def interval(self, name: Any, level: Any = 0.95) -> tuple[float, float]:
        r"""
        Return a confidence interval for a parameter, from the profile of the likelihood.

        An end that the data do not set is the parameter's bound, which may be infinite. For an approximate likelihood
        the profile is scaled to the sandwich error. For the particle filter it is that of a fitted quadratic surface,
        in the logarithm of a positive parameter.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, sigma = var('x sigma')
            sage: fit = SDE(x, 0, sigma).fit({'t': [0, 1, 2, 3, 4], 'x': [0, 1, 0, 1, 0]}, {sigma: 2})
            sage: fit.interval(sigma)  # abs tol 0.01
            (0.57, 2.45)
        """
        if (name := str(name)) not in self.stderr:
            raise ValueError(f"{name} was not estimated; the estimated parameters are {', '.join(self.stderr)}")
        if not 0 < (level := real(level, "level")) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level:g}")
        if (flaw := self.flaws.get(name)) == STALLED or (flaw and self.method == "particle"):
            raise ValueError(f"{name} is {flaw}, so this fit has no interval for it")
        n, height, objective = list(self.stderr).index(name), float(ndtri((1 + level) / 2)), self._objective
        theta = np.array([self.params[own] for own in self.stderr])
        if self.method == "particle":
            chart = Unbounded(objective)
            reach = height * self.stderr[name] / chart.slopes(u := chart.to(theta))[n]
            return float(chart.back(u - reach)[n]), float(chart.back(u + reach)[n])
        height *= 1.0 if flaw else self.stderr[name] / math.sqrt(self._plain_covariance[n, n])
        maximum = Maximum(theta, objective.value(theta), self._plain_covariance, {})
        low, high = map(Profile(objective, maximum, n, height).end, (-1, 1))
        warn_of_interval(name, [low, high], list(self.stderr), self.flaws)
        return low.place, high.place

    def plot(self, **options: Any) -> Any:
        r"""
        Return a plot of the data with the filtered states and their 95% bands, above the residuals.

        A reading such as ``exp(x)`` is drawn as the value of ``x`` that it stands for. The options are ``color`` and
        ``legend_label``, with an entry for each column, ``thickness``, and those of ``show``.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, sigma = var('x sigma')
            sage: SDE(x, 0, sigma).fit({'t': [0, 1, 2, 3], 'x': [0, 1, 0, 2]}, {sigma: 2}).plot()
            Graphics object consisting of 4 graphics primitives
        """
        return picture(self, self._question, options)

    def __repr__(self) -> str:
        return as_text(self, self._question)

    def _latex_(self) -> str:
        return as_latex(self, self._question)

    def _fields_to_store(self) -> dict[str, Any]:
        question, data = self._question, self._question.data
        asked = {name: getattr(question, name) for name in ("observed", "starts", "fixed", "seed", "particles")}
        asked |= {"readings": tuple(data.readings), "order": data.order, "columns": data.columns, "notes": data.notes}
        return (
            super()._fields_to_store()
            | {name: dict(getattr(self, name)) for name in _BY_NAME}
            | asked
            | {"bounds": self._bounds}
        )

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields | {name: ByName(fields[name]) for name in _BY_NAME})
        data = Data(Readings(*fields["readings"]), fields["order"], fields["columns"], fields["notes"])
        asked = {
            name: fields[name] for name in ("observed", "starts", "fixed", "bounds", "method", "seed", "particles")
        }
        self._question = Question(self.model._model, data, values=fields["params"], **asked)
        self._bounds = fields["bounds"]
