r"""
Stochastic differential equations

EXAMPLES::

    sage: from sage_sde import SDE
    sage: x, mu, sigma = var('x mu sigma')
    sage: SDE(x, drift=mu*x, diffusion=sigma*x)
    dx = mu*x dt + sigma*x dW
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

from . import symbolic  # noqa: F401 (loads Sage whole, before any part of it)

# isort: split
from sage.matrix.constructor import matrix
from sage.modules.free_module_element import vector
from sage.symbolic.ring import SR

from .codegen.array_function import ArrayFunction
from .interface import solving, studies
from .interface.answers import coefficients
from .interface.averages import means, sweeps
from .interface.open_end import End
from .interface.plans.choosing import Target
from .interface.reading.preparation import Prepared
from .interface.reading.request import Averaging, Execution, Request, Times
from .pickling import Stored
from .results.convergence import Comparison, Convergence
from .results.estimates import Estimate, Statistics
from .results.solution import Solution
from .results.sweeps import SweptEstimate, SweptStatistics
from .simulation.brownian.brownian_path import BrownianPath
from .symbolic.calculus import ito as calculus
from .symbolic.calculus.differential import Differential
from .symbolic.equations.construction import build_model, reaction_model, read_diffusion, read_state
from .symbolic.equations.firings import Event, Jump
from .symbolic.equations.model import Model
from .symbolic.equations.printing import Typeset, model_latex, model_text
from .symbolic.tree import Expr

if TYPE_CHECKING:
    from .fitting.result import Fit
    from .references.moments.linear_noise import LinearNoise
    from .references.moments.moment_equations import MomentEquations
    from .references.solutions.exact_solution import ExactSolution
    from .results.density import Density


class SDE(Typeset, Stored):
    r"""
    The equation `dX = f(t, X)\,dt + G(t, X)\,dW`, for d states and m independent Wiener processes.

    INPUT:

    - ``state`` -- a variable, or a list of d
    - ``drift`` -- an expression, or a list of d
    - ``diffusion`` -- a d x m matrix or nested list; for one state also an expression, or a list of m
    - ``covariance`` -- the d x d matrix `G G^T`, in place of ``diffusion``; it may be singular
    - ``correlation`` -- the m x m correlation of the noises that ``diffusion`` multiplies
    - ``time`` -- the time variable (default: the one named ``t``); every other variable is a parameter
    - ``calculus`` -- ``'ito'`` (default) or ``'stratonovich'``
    - ``params`` -- dictionary of default values, keyed by symbol or name
    - ``domain`` -- dictionary such as ``{x: (0, oo)}``; coefficients are evaluated at its nearest point.
      Or a list of inequalities in the states and the time, such as ``[x^2 + y^2 <= 1]``
    - ``boundary`` -- ``'clamp'`` (default), ``'absorb'``, ``'reflect'`` or ``'periodic'``; or a dictionary with a
      word, or a pair (low, high) of words, for each state; or a list with a word for each inequality
    - ``jumps`` -- list of :class:`~sage_sde.Jump`; with them, ``diffusion`` may be left out
    - ``events`` -- list of :class:`~sage_sde.Event`

    In a pandas Series or DataFrame, labels that name states or parameters decide, not positions.

    .. WARNING::

        Python's ``max(x, 0)`` is ``x`` before this class sees it, and NumPy's ``maximum``, ``clip`` and ``where``
        collapse in the same way. Write ``max_symbolic(x, 0)``, ``min_symbolic`` and ``cases``.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: q, p, k = var('q p k')
        sage: SDE([q, p], drift=[p, -q - k*p], diffusion=column_matrix([0, 1]), params={k: 1/2})
        dq = p dt
        dp = (-k*p - q) dt + dW
        sage: SDE(q, drift=0, diffusion=1, domain={q: (0, 1)}, boundary={q: ('reflect', 'absorb')})
        dq = dW
        with 0 <= q <= 1 (reflect, absorb)
    """

    _model: Model
    _stored = ("_model",)

    def __init__(
        self,
        state: Any,
        drift: Any,
        diffusion: Any = None,
        *,
        covariance: Any = None,
        correlation: Any = None,
        time: Any = None,
        calculus: str = "ito",
        params: Any = None,
        domain: Any = None,
        boundary: Any = "clamp",
        jumps: Any = None,
        events: Any = None,
    ) -> None:
        variables = read_state(state)
        if jumps and diffusion is None and covariance is None:
            diffusion = 0
        noise = read_diffusion(variables, diffusion, covariance, correlation)
        self.__dict__["_model"] = build_model(
            variables,
            drift,
            noise,
            time=time,
            calculus=calculus,
            params=params,
            domain=domain,
            boundary=boundary,
            jumps=jumps,
            events=events,
        )

    @classmethod
    def from_reactions(cls, state: Any, reactions: Any, *, exact: Any = False, **options: Any) -> Self:
        r"""
        Return the chemical Langevin equation of a list of reactions, with one noise for each.

        INPUT:

        - ``state`` -- a variable, or a list of them; each is kept non-negative
        - ``reactions`` -- list of pairs ``(change, rate)``; ``change`` is the vector added to the state,
          or a dictionary of its non-zero entries
        - ``exact`` -- ``True``, or a list of positions from 0: those reactions fire one at a time, as in Gillespie's
          method, and come first in :meth:`jumps`
        - ``options`` -- ``time``, ``calculus``, ``params``, ``domain``, ``boundary``, ``jumps`` and ``events``, as for
          the class

        A rate that falls below zero on the way, as ``x*(x - 1)`` can, adds no noise there.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: n, b, c = var('n b c')
            sage: SDE.from_reactions(n, [(1, b), (-1, c*n)])
            dn = (-c*n + b) dt + sqrt(b) dW1 - sqrt(c*n) dW2
            with n >= 0 (clamp)
        """
        return cls._of(reaction_model(state, reactions, exact, **options))

    @classmethod
    def from_sbml(cls, file: Any, *, exact: Any = False) -> tuple[Self, dict[Expr, float]]:
        r"""
        Return the model in an SBML file of level 2 or 3, and its state at time 0. This needs python-libsbml.

        INPUT:

        - ``file`` -- the name of a file, an open file, or the XML itself
        - ``exact`` -- as for :meth:`from_reactions`; a list may also hold the ids of reactions

        A species is its amount, in molecules. ``sol['id']`` reads any species, and whatever a rule sets;
        ``sol['[id]']`` is a concentration. What cannot be honoured, such as a delay, is refused by name.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: text = '''<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
            ....:   <listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
            ....:   <listOfSpecies><species id="A" compartment="cell" initialConcentration="50"/></listOfSpecies>
            ....:   <listOfReactions><reaction id="decay" reversible="false">
            ....:     <listOfReactants><speciesReference species="A"/></listOfReactants>
            ....:     <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math></kineticLaw>
            ....:   </reaction></listOfReactions></model></sbml>'''
            sage: model, x0 = SDE.from_sbml(text, exact=True)
            sage: model.jumps(), x0
            ((at rate A/cell: A -> A - 1,), {A: 100.0})
            sage: model.expectation('[A]', x0, (0, 2), paths=10^4, seed=1).mean  # abs tol 0.1
            18.39
        """
        from .symbolic.sbml.reader import read_sbml

        model, x0 = read_sbml(file, exact)
        return cls._of(model), x0

    @classmethod
    def from_solution(
        cls,
        state: Any,
        expr: Any,
        wiener: Any = None,
        *,
        time: Any = None,
        calculus: str = "ito",
        params: Any = None,
        domain: Any = None,
        boundary: Any = "clamp",
        timeout: Any = 30,
    ) -> Self:
        r"""
        Return the equation that `X = F(t, W)` solves, from the initial value `F(0, 0)`.

        If `F` is not one to one in `W`, it solves the equation until its derivative in `W` first vanishes.

        INPUT:

        - ``state`` -- a variable, or a list of them
        - ``expr`` -- the expression `F`, or a list with one for each state
        - ``wiener`` -- the variable or variables that stand for `W` (default: those named ``W``, or ``W1``,
          ``W2``, ...)
        - ``time``, ``calculus``, ``params``, ``domain``, ``boundary`` -- as for the class
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, t, W = var('x t W')
            sage: SDE.from_solution(x, sinh(t + W))
            dx = (1/2*x + sqrt(x^2 + 1)) dt + sqrt(x^2 + 1) dW
        """
        from .interface.answers import derivations

        options = {"time": time, "calculus": calculus, "domain": domain, "boundary": boundary}
        return cls._of(derivations.from_solution(state, expr, wiener, params, options, timeout))

    @classmethod
    def _of(cls, model: Model) -> Self:
        equation = cls.__new__(cls)
        equation.__dict__["_model"] = model
        return equation

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("an SDE is immutable; build a new one, or pass params= to the method you call")

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model}

    def __repr__(self) -> str:
        return model_text(self._model)

    def _latex_(self) -> str:
        return model_latex(self._model)

    @cached_property
    def _prepared(self) -> Prepared:
        return Prepared(self._model)

    def state(self) -> Any:
        r"""
        Return the state variables, as a vector.

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.lorenz().state()
            (x, y, z)
        """
        return vector(SR, self._model.state)

    def time(self) -> Expr:
        r"""
        Return the time variable.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=0, diffusion=1).time()
            t
        """
        return self._model.time

    def drift(self) -> Any:
        r"""
        Return the drift as a vector, in the model's own calculus.

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.logarithmic_walk().drift()
            (mu*x)
        """
        return vector(SR, self._model.drift)

    def diffusion(self) -> Any:
        r"""
        Return the d x m matrix G that multiplies independent Wiener increments.

        A correlation is folded in; a covariance is factored.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, y, rho = var('x y rho')
            sage: SDE([x, y], [0, 0], identity_matrix(2), correlation=[[1, rho], [rho, 1]]).diffusion()
            [               1                0]
            [             rho sqrt(-rho^2 + 1)]
        """
        diffusion = self._model.diffusion
        return matrix(SR, *diffusion.shape, dict(diffusion.entries), sparse=False)

    def jumps(self) -> tuple[Jump, ...]:
        r"""
        Return the jumps: first the exact reactions, in their order, and then those given as ``jumps``.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE.from_reactions(x, [(1, 5), (-1, x)], exact=True).jumps()
            (at rate 5: x -> x + 1, at rate x: x -> x - 1)
        """
        return self._model.jumps

    def events(self) -> tuple[Event, ...]:
        r"""
        Return the events, in the order given.

        EXAMPLES::

            sage: from sage_sde import SDE, Event
            sage: SDE(x, 1, 1, events=[Event(x >= 1, {x: 0})]).events()
            (when x >= 1: x -> 0,)
        """
        return self._model.events

    def parameters(self) -> tuple[Expr, ...]:
        r"""
        Return the variables that are neither a state nor the time, in alphabetical order.

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.predator_prey().parameters()
            (a, k1, k2, k3)
        """
        return tuple(self._model.parameters.values())

    def noise_type(self) -> str:
        r"""
        Return the first class of noise that is proved to hold for all values of the parameters.

        OUTPUT: ``'additive'`` (G is free of the state), ``'scalar'`` (one noise), ``'diagonal'``
        (G is diagonal, and entry k holds no state but the k-th), ``'commutative'``, or ``'general'``. For a model
        with jumps or events the name goes on, as in ``'scalar with jumps'``

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, y = var('x y')
            sage: SDE([x, y], [0, 0], diagonal_matrix([x, y])).noise_type()
            'diagonal'
            sage: SDE([x, y], [0, 0], diagonal_matrix([1, x])).noise_type()
            'general'
        """
        return coefficients.noise_type(self._prepared)

    def lambdify(self, params: Any = None) -> tuple[ArrayFunction, ArrayFunction]:
        r"""
        Return :meth:`drift` and :meth:`diffusion` as NumPy functions ``f(t, x)`` and ``G(t, x)``.

        They take ``x`` of shape (..., d) to (..., d) and (..., d, m), and evaluate at the nearest point of
        the domain. For a solver that expects an Ito drift, call :meth:`to_ito` first.

        EXAMPLES::

            sage: from sage_sde import models
            sage: f, G = models.logarithmic_walk().lambdify({'sigma': 1/2})
            sage: G(0, [[1], [4]])[:, 0, 0]
            array([0.5, 2. ])
            sage: print(f.source)
            def f(t, x):
                p0 = np.float64(2.0)
                x0 = x[..., 0]
                out = np.zeros(np.broadcast_shapes(np.shape(t), x.shape[:-1]) + (1,))
                out[..., 0] = p0 * x0
                return out
        """
        return coefficients.numpy_functions(self._prepared, params)

    def solve(
        self,
        x0: Any,
        interval: Any,
        *,
        steps: Any = None,
        dt: Any = None,
        tol: Any = None,
        budget: Any = None,
        adaptive: bool | None = None,
        paths: Any = None,
        method: Any = None,
        params: Any = None,
        seed: Any = None,
        save: Any = "all",
        noise: BrownianPath | None = None,
        backend: str = "auto",
        threads: Any = None,
        executor: Any = None,
        progress: bool | None = None,
        check: bool = True,
    ) -> Solution:
        r"""
        Return sample paths, as a :class:`~sage_sde.Solution`.

        INPUT:

        - ``x0`` -- a number, a list, a dictionary or Series by state, or an array or DataFrame with a row for each
          path; or a ``Solution``, to go on from its end with fresh noise. An entry may be random: see ``laws``
        - ``interval`` -- pair (start, end); with the end ``oo``, paths run until all have stopped, within ``budget``
        - ``steps``, ``dt`` -- the number of steps, or their length; the last is shorter if it has to be
        - ``tol`` -- (default: ``1e-3``, if no step and no noise is given) the root mean square error of the paths,
          relative to the size of each state, for which the method and the steps are chosen. ``save='all'`` then keeps
          1001 even times, or the grid of ``steps`` or ``dt``
        - ``budget`` -- (default: `10^{10}`) with ``tol``, the most steps to take, summed over all paths
        - ``adaptive`` -- whether to halve each step of the grid as far as the state of each path requires
        - ``paths`` -- (default: 1, or as many as ``x0`` or ``noise`` has) the number of paths
        - ``method`` -- a name from ``methods``, or a ``Tableau`` (default: the highest strong order that fits)
        - ``params`` -- dictionary of values, keyed by symbol or name: numbers, laws, or arrays with one for each path
        - ``seed`` -- non-negative integer; path i depends on it, the grid and i alone
        - ``save`` -- ``'all'`` (default), ``'end'``, or increasing times, which are hit exactly
        - ``noise`` -- a ``BrownianPath`` to follow; it sets the steps and the paths
        - ``backend`` -- ``'llvm'``, ``'numpy'``, or ``'auto'`` (default), which warns if it cannot compile
        - ``threads`` -- (default: all cores) the number of threads
        - ``executor`` -- a ``concurrent.futures`` executor or a Dask ``Client``, in place of threads
        - ``progress`` -- whether to show a bar (default: after a second, in a terminal or notebook)
        - ``check`` -- (default: ``True``) whether to warn if the step is grossly too long for the model and method

        EXAMPLES::

            sage: from sage_sde import models
            sage: sol = models.logarithmic_walk().solve(1, (0, 1), steps=1000, paths=500, seed=1); sol
            500 paths of (x) at 1001 times in [0, 1], by SRK1W1 with seed 1
            sage: import numpy as np
            sage: exact = np.exp(3/2*sol.t + sol.W[:, :, 0])
            sage: bool(abs(sol[x]/exact - 1).max() < 1e-3)
            True
            sage: sol.model.solve(sol, (1, 2), steps=1000, seed=1)
            500 paths of (x) at 1001 times in [1, 2], by SRK1W1 with seed 1
        """
        end = End.read(Times(interval, steps, dt, save), budget, tol, noise)
        times, execution = end.times, Execution(backend, threads, executor, progress, check)
        target = Target.read(times, noise, tol, end.budget)
        grid, paths = solving.grid_and_paths(self._model, times, paths, noise)
        request = Request.read(self._prepared, x0, grid, paths, method, params, seed, execution, adaptive=adaptive)
        return end.of(partial(solving.solve, self, noise=noise, target=target))(request)

    def expectation(
        self,
        expr: Any,
        x0: Any,
        interval: Any,
        *,
        steps: Any = None,
        dt: Any = None,
        adaptive: bool | None = None,
        paths: Any = None,
        tol: Any = None,
        budget: Any = None,
        method: Any = None,
        params: Any = None,
        sweep: Any = None,
        derivatives: Any = None,
        seed: Any = None,
        sampling: str = "random",
        antithetic: bool = False,
        survivors_only: bool = False,
        backend: str = "auto",
        threads: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
        progress: bool | None = None,
        check: bool = True,
    ) -> Estimate | SweptEstimate:
        r"""
        Return the mean of an expression at the end of the interval, as an ``Estimate``.

        INPUT:

        - ``expr`` -- an expression, or a list of them. It may hold parameters of its own, and
          ``time_integral``, ``running_max``, ``running_min`` and ``exit_time``. A relation, such as ``x > 1``,
          gives its probability
        - ``paths`` -- the number of paths, with ``steps`` or ``dt``
        - ``tol`` -- in place of ``paths``, the root mean square error to reach by multilevel Monte Carlo;
          ``steps`` or ``dt`` is then optional, and sets the coarsest grid
        - ``budget`` -- (default: `10^{10}`) with ``tol``, the most steps to take, summed over all paths
        - ``method`` -- (default: ``'RI5'``, of weak order 2; with ``tol``, a strong method; ``'QE'`` if a
          square-root process can reach its wall)
        - ``sweep`` -- a dictionary with a list of values for some parameters, or for the starts of some states. Each
          combination is run on the same noise, and the result has a leading axis for each key
        - ``derivatives`` -- a list of parameters, of states (for their initial values), and of pairs of these (for
          second derivatives). ``estimate.derivatives[a]`` is then an ``Estimate`` of the mean's derivative by ``a``
        - ``sampling`` -- ``'random'`` (default), or ``'sobol'`` for quasi-random Brownian paths, which are far more
          accurate for smooth expressions. ``paths`` is then best a power of 2
        - ``antithetic`` -- whether to pair each path with the one driven by the opposite noise
        - ``survivors_only`` -- whether to condition on not having been absorbed
        - ``checkpoint`` -- a file that keeps the progress; the same call goes on from it
        - ``check`` -- (default: ``True``) without ``tol``, whether to warn if the step is grossly too long

        The other arguments are those of :meth:`solve`. The result has the same bits on any number of
        threads or workers. A value that is not finite raises an error; no path is dropped.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: S = var('S')
            sage: stock = SDE(S, drift=0.05*S, diffusion=0.2*S)
            sage: stock.expectation(S, 100, (0, 1), steps=8, paths=10^5, seed=1).mean  # abs tol 0.3
            105.127
            sage: call = exp(-0.05)*max_symbolic(S - 100, 0)
            sage: stock.expectation(call, 100, (0, 1), tol=0.02, seed=1).mean  # abs tol 0.06
            10.4506
            sage: stock.expectation(S > 100, 100, (0, 1), steps=8, paths=10^5, seed=1).mean  # abs tol 0.006
            0.5596
            sage: stock.expectation(call, 100, (0, 1), steps=64, paths=2^16, sampling='sobol').mean  # abs tol 0.005
            10.4506
        """
        end = End.read(Times(interval, steps, dt), budget, tol)
        times, execution = end.times, Execution(backend, threads, executor, progress, check)
        averaging = Averaging.of_mean(self._prepared, expr, antithetic, survivors_only, checkpoint, tol, end.budget)
        grid = averaging.grid(times.for_model(self._model), paths)
        read = partial(
            Request.read, self._prepared, x0, grid, paths, method, params, seed, execution, adaptive=adaptive
        )
        averaging = means.asking(averaging, sampling, derivatives, params)
        return sweeps.carry_out(end.of(means.expectation), read, averaging, sweep)

    def statistics(
        self,
        exprs: Any,
        x0: Any,
        interval: Any,
        *,
        steps: Any = None,
        dt: Any = None,
        adaptive: bool | None = None,
        paths: Any = None,
        save: Any = "all",
        quantiles: Any = None,
        budget: Any = None,
        method: Any = None,
        params: Any = None,
        sweep: Any = None,
        seed: Any = None,
        sampling: str = "random",
        antithetic: bool = False,
        survivors_only: bool = False,
        backend: str = "auto",
        threads: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
        progress: bool | None = None,
        check: bool = True,
    ) -> Statistics | SweptStatistics:
        r"""
        Return the means, variances and quantiles of expressions over time, as ``Statistics``.

        INPUT:

        - ``exprs`` -- an expression, or a list of them
        - ``save`` -- ``'all'`` (default), ``'end'``, or increasing times
        - ``quantiles`` -- (optional) a list of probabilities, such as ``[0.05, 0.5, 0.95]``

        The other arguments, ``check`` among them, are those of :meth:`expectation`.

        EXAMPLES::

            sage: from sage_sde import models
            sage: stats = models.predator_prey().statistics(x, (50, 30), (0, 10), dt=0.01, paths=10^4,
            ....:                                           save=[5, 10], seed=1)
            sage: stats.survival  # abs tol 0.02
            array([0.95, 0.64])
        """
        end = End.read(Times(interval, steps, dt, save), budget)
        if budget is not None and not end.is_open:
            raise ValueError("budget limits a run on an interval with no end; leave it out here")
        grid, execution = (
            end.times.for_model(self._model).grid(),
            Execution(backend, threads, executor, progress, check),
        )
        averaging = Averaging.of_statistics(self._prepared, exprs, antithetic, survivors_only, checkpoint, quantiles)
        read = partial(
            Request.read, self._prepared, x0, grid, paths, method, params, seed, execution, adaptive=adaptive
        )
        return sweeps.carry_out(end.of(means.statistics), read, means.asking(averaging, sampling), sweep)

    def convergence(
        self,
        x0: Any,
        interval: Any,
        *,
        method: Any = None,
        kind: str = "strong",
        expr: Any = None,
        steps: Any = None,
        paths: Any = None,
        params: Any = None,
        seed: Any = None,
        reference: str = "auto",
        timeout: Any = 10,
        threads: Any = None,
        progress: bool | None = None,
    ) -> Convergence | Comparison:
        r"""
        Measure a method's error at the end of the interval for several step sizes, and fit its order.

        INPUT:

        - ``method`` -- a name or a ``Tableau``, or a list of them (default: the highest order of that ``kind``)
        - ``kind`` -- ``'strong'`` (default), the mean distance from the true path; or ``'weak'``, the error
          in the mean of ``expr``
        - ``expr`` -- (default: the sum of the squares of the states) the expression of a weak study
        - ``steps`` -- list of numbers of steps that all divide the largest (default: 16 to 256, or 2 to 32
          in a weak study)
        - ``paths`` -- (default: 2,000, or more if the errors need them; in a weak study `10^6`, or 20,000
          if the reference shares them)
        - ``reference`` -- ``'exact'``, the derived solution or moment; ``'fine'``, a run with smaller steps;
          or ``'auto'`` (default), the first of these that is in reach
        - ``timeout`` -- seconds (default: 10) for each derivation, or ``None`` for no limit

        The other arguments are those of :meth:`solve`.

        OUTPUT: a :class:`~sage_sde.results.convergence.Convergence`; for a list of methods, a
        :class:`~sage_sde.results.convergence.Comparison` of them

        EXAMPLES::

            sage: from sage_sde import models
            sage: walk = models.logarithmic_walk(mu=1/2, sigma=1/2)
            sage: walk.convergence(1, (0, 1), method='SRK1W1', seed=1).order  # abs tol 0.1
            1.5
            sage: walk.convergence(1, (0, 1), method='Euler', kind='weak', expr=x^2, seed=1).order  # abs tol 0.15
            1
        """
        study = studies.Study(x0, interval, method, kind, expr, steps, paths, params, seed, reference)
        return studies.convergence(self, self._prepared, study, timeout, threads, progress)

    def fit(
        self,
        data: Any,
        params: Any = None,
        *,
        time: Any = None,
        observed: Any = None,
        x0: Any = None,
        fixed: Any = (),
        bounds: Any = None,
        by: Any = None,
        unit: str | None = None,
        method: str | None = None,
        seed: Any = None,
        particles: Any = None,
    ) -> Fit:
        r"""
        Return the parameters that make some data most likely, as a ``Fit``.

        INPUT:

        - ``data`` -- a pandas DataFrame or Series, or a dictionary of columns; NaN is a missing reading
        - ``params`` -- starting values, laid over the defaults
        - ``time`` -- the column of times (default: the one named as the time variable, else the index)
        - ``observed`` -- by column, the expression that it reads exactly, or a law such as ``laws.poisson(x)``
          (default: the columns named as states, exactly)
        - ``x0`` -- the state at the first time of each series: values, laws or ``'stationary'``. A state that is left
          out starts flat, so that the likelihood is conditional on the first readings
        - ``fixed`` -- the parameters not to estimate
        - ``bounds`` -- dictionary such as ``{k: (0, oo)}``; rates and sizes of noise are kept positive anyway
        - ``by`` -- the column that tells independent series apart
        - ``unit`` -- for dates, the model's unit of time, such as ``'year'`` or ``'day'``; the earliest is time 0
        - ``method`` -- ``'gaussian'``, ``'grid'`` or ``'particle'`` (default: chosen from the model and the readings)
        - ``seed``, ``particles`` -- for the particle filter (default: as many as its noise calls for)

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, mu, sigma = var('x mu sigma')
            sage: SDE(x, mu, sigma).fit({'t': [0, 1, 2, 3, 4], 'x': [0, 5, 2, 7, 4]}, {mu: 0, sigma: 1})
            Fit to 5 readings by the Gaussian filter (exact likelihood)
              mu     1.0 +/- 2.0
              sigma  4.0 +/- 1.4
            log-likelihood -11.22, AIC 26.44
        """
        from .fitting.estimation import Typed, fit

        typed = Typed(data, params, time, observed, x0, fixed, bounds, by, unit, method, seed, particles)
        return fit(self._prepared, typed, self._of)

    def log_likelihood(
        self,
        data: Any,
        params: Any = None,
        *,
        time: Any = None,
        observed: Any = None,
        x0: Any = None,
        fixed: Any = (),
        bounds: Any = None,
        by: Any = None,
        unit: str | None = None,
        method: str | None = None,
        seed: Any = None,
        particles: Any = None,
    ) -> float:
        r"""
        Return the log-likelihood of some data at ``params``. The arguments are those of :meth:`fit`.

        An impossible reading gives minus infinity, and a warning that names its row. An approximate value that shows
        signs of being far off comes with a warning too, unless ``method`` is given.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, 0, 1).log_likelihood({'t': [0, 1], 'x': [0, 1]})  # abs tol 1e-6
            -1.418939
        """
        from .fitting.estimation import Typed, log_likelihood

        typed = Typed(data, params, time, observed, x0, fixed, bounds, by, unit, method, seed, particles)
        return log_likelihood(self._prepared, typed)

    def ito(self, expr: Any) -> Differential:
        r"""
        Return the Ito differential of an expression in the state and the time.

        It holds inside the domain, and is in Ito's form for a Stratonovich model too.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: x, mu, sigma = var('x mu sigma')
            sage: gbm = SDE(x, drift=mu*x, diffusion=sigma*x)
            sage: gbm.ito(log(x))
            (-1/2*sigma^2 + mu) dt + sigma dW

        A kink would add a local time, and is refused::

            sage: gbm.ito(abs(x))
            Traceback (most recent call last):
            ...
            NotImplementedError: the derivative of sgn(x) in x would need a delta function...
        """
        return coefficients.ito(self._model, self._prepared.function(expr))

    def generator(self, expr: Any) -> Expr:
        r"""
        Return the expected rate of change of ``expr``: the drift of :meth:`ito`, and the mean effect of any jumps.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=-x, diffusion=1).generator(x^2)
            -2*x^2 + 1
        """
        return coefficients.generator(self._model, self._prepared.function(expr))

    def ito_correction(self) -> Any:
        r"""
        Return the vector `c = \frac12 \sum_k (DG_k) G_k`: the Ito drift less the Stratonovich drift.

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.logarithmic_walk().ito_correction()
            (1/2*sigma^2*x)
        """
        return vector(SR, calculus.ito_correction(self._model))

    def to_ito(self) -> Self:
        r"""
        Return the same process as an Ito equation.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=0, diffusion=x, calculus='stratonovich').to_ito()
            dx = 1/2*x dt + x dW
        """
        return self._of(calculus.in_calculus(self._model, "ito"))

    def to_stratonovich(self) -> Self:
        r"""
        Return the same process as a Stratonovich equation.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=0, diffusion=x).to_stratonovich()
            dx = -1/2*x dt + x o dW
        """
        return self._of(calculus.in_calculus(self._model, "stratonovich"))

    # SymPy takes a second to load, which a plain simulation should not pay; so the derivations are imported late.

    def exact_solution(self, x0: Any, *, t0: Any = 0, params: Any = None, timeout: Any = 30) -> ExactSolution:
        r"""
        Return the solution as a formula in the time and the noise, checked by Ito's formula.

        It is found for linear equations whose matrices commute, for scalar equations that a change of
        variable makes linear, for triangular systems of such parts, and for linear equations with jumps.
        Otherwise ``NotImplementedError`` is raised.

        INPUT:

        - ``x0`` -- the initial state: numbers, or expressions in variables other than the state and the time
        - ``t0`` -- the initial time (default: 0)
        - ``params`` -- dictionary of values, on top of the model's defaults; by default the symbols stay
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        OUTPUT: an :class:`~sage_sde.references.solutions.exact_solution.ExactSolution`

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.logarithmic_walk().exact_solution(1)
            x = e^(W*sigma - 1/2*(sigma^2 - 2*mu)*t)
            sage: models.ornstein_uhlenbeck().exact_solution(1, params={'theta': 2})
            x = J1*e^(-2*t) + e^(-2*t)
            where dJ1 = e^(2*t) dW, J1(0) = 0
        """
        from .interface.answers import derivations

        return derivations.exact_solution(self._model, x0, t0, params, timeout)

    def transform(self, new_variables: Any, *, timeout: Any = 30) -> Self:
        r"""
        Return the equation of new variables, driven by the same noise and in the same calculus.

        INPUT:

        - ``new_variables`` -- dictionary from each new variable to its expression in the state and the time;
          states that it does not mention stay
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        Walls move with their states, and take the kind that keeps the process the same. The new equation holds
        while the new variables are real and finite. A warning gives any condition on the parameters.

        EXAMPLES::

            sage: from sage_sde import models
            sage: x, y = var('x y')
            sage: models.logarithmic_walk().transform({y: log(x)})
            dy = (-1/2*sigma^2 + mu) dt + sigma dW
        """
        from .interface.answers import derivations

        return self._of(derivations.transform(self._model, new_variables, timeout))

    def first_integral(self, *, timeout: Any = 30) -> Expr:
        r"""
        Return a function of the state that is constant along the flow of :meth:`drift`.

        Linear functions are tried first, then planar Hamiltonian and separable systems, then sums of
        monomials and logarithms. The sign is that which makes an energy convex.

        INPUT:

        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.predator_prey().first_integral()
            -a*k1*log(y) + k2*x + k2*y - k3*log(x)
            sage: models.sir().first_integral()
            I + R + S
        """
        from .interface.answers import derivations

        return derivations.first_integral(self._model, timeout)

    def moment(self, expr: Any, x0: Any, params: Any = None, *, t0: Any = 0, timeout: Any = 30) -> Expr:
        r"""
        Return the mean of ``expr`` as an expression in the time.

        It is found where the moment equations close, for any function of a normal law, and for exponentials and
        option payoffs of affine models; a part with no closed form is computed when it is given numbers.
        ``NotImplementedError`` is raised otherwise, and where a wall or fast growth would make
        the formula differ from the mean. A formula that needs conditions on its parameters shows them, and
        has them as ``conditions``.

        INPUT:

        - ``expr`` -- an expression in the state and the time, which may hold ``time_integral`` and counts
        - ``x0`` -- the initial state: numbers, or expressions in variables other than the state and the time
        - ``params`` -- dictionary of values, on top of the model's defaults; by default the symbols stay.
          Give values here, not by ``subs``, if two rates coincide or one is zero
        - ``t0`` -- the initial time (default: 0)
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import models
            sage: x, theta = var('x theta')
            sage: models.logarithmic_walk().moment(x^2, 1)
            e^((sigma^2 + 2*mu)*t)
            sage: models.ornstein_uhlenbeck().moment(x^2, 1, {theta: 0})
            t + 1
        """
        from .interface.answers import derivations

        return derivations.moment(self._model, self._prepared.function(expr), x0, t0, params, timeout)

    def moment_equations(self, order: Any, closure: str | None = None, *, timeout: Any = 30) -> MomentEquations:
        r"""
        Return the differential equations for the means of all monomials up to the degree ``order``.

        INPUT:

        - ``order`` -- positive integer
        - ``closure`` -- how to approximate higher moments: ``'normal'`` sets higher cumulants to zero, and
          ``'lognormal'`` suits positive states. By default, equations that do not close are refused
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        OUTPUT: a :class:`~sage_sde.references.moments.moment_equations.MomentEquations`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=x - x^2, diffusion=x).moment_equations(2, closure='lognormal')
            d E[x]/dt = E[x] - E[x^2]
            d E[x^2]/dt = 3*E[x^2] - 2*E[x^2]^3/E[x]^3
            with lognormal closure
        """
        from .interface.answers import derivations

        return derivations.moment_equations(self._model, order, closure, timeout)

    def fokker_planck(self, *, timeout: Any = 30) -> Expr:
        r"""
        Return the equation of the density ``p(t, x)`` inside the domain, as a symbolic relation.

        If a variable of the model is named ``p``, the density is named ``p_``.

        INPUT:

        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=-x, diffusion=1).fokker_planck()
            diff(p(t, x), t) == x*diff(p(t, x), x) + p(t, x) + 1/2*diff(p(t, x), x, x)
        """
        from .interface.answers import derivations

        return derivations.fokker_planck(self._model, timeout)

    def boundary_types(self, params: Any = None, *, timeout: Any = 30) -> tuple[str, str]:
        r"""
        Return Feller's classes of the low and the high end of the domain, for a model with one state.

        Paths reach a ``'regular'`` end and can leave it; they reach an ``'exit'`` and cannot. They never reach an
        ``'entrance'``, but can start there; a ``'natural'`` end allows neither. The class does not depend on
        ``boundary``, and an infinite end has one too.

        INPUT:

        - ``params`` -- dictionary of values, on top of the model's defaults. If a class depends on a parameter
          that has no value, ``NotImplementedError`` gives the condition
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import SDE, models
            sage: rates = models.cox_ingersoll_ross()
            sage: rates.boundary_types(), rates.boundary_types({'sigma': 1})
            (('entrance', 'natural'), ('regular', 'natural'))
            sage: SDE(x, drift=x^2, diffusion=1).boundary_types()
            ('entrance', 'exit')
        """
        from .interface.answers import derivations

        return derivations.boundary_types(self._model, params, timeout)

    def exit_probability(self, x0: Any, *, params: Any = None, timeout: Any = 30) -> tuple[Any, Any]:
        r"""
        Return the chances that a model with one state is absorbed at its low wall, and at its high one.

        An end that is infinite or does not absorb has the chance 0. What the two lack of 1 is the chance of never
        being absorbed.

        INPUT:

        - ``x0`` -- the start: a number, a list of numbers, or an expression, which may be the state itself
        - ``params`` -- dictionary of values, on top of the model's defaults
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        OUTPUT: if the start and all parameters have numbers, real numbers of Sage, or arrays for a list of starts.
        Otherwise formulas, with any ``conditions``; without ``params``, all parameters stay symbols in them

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, -x, 1, domain={x: (-1, 2)}, boundary='absorb').exit_probability(0)  # abs tol 1e-9
            (0.9183573025, 0.0816426975)
            sage: SDE(x, 1, 1, domain={x: (0, oo)}, boundary='absorb').exit_probability(x)
            (e^(-2*x), 0)
        """
        from .interface.answers import exits

        return exits.exit_probability(self._model, x0, params, timeout)

    def mean_exit_time(self, x0: Any, *, params: Any = None, timeout: Any = 30) -> Any:
        r"""
        Return the mean of ``exit_time`` for a model with one state. It is infinite if a path may never be absorbed.

        The arguments and the kind of the result are those of :meth:`exit_probability`.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, x - x^3, 0.1, domain={x: (-oo, 1)}, boundary='absorb').mean_exit_time(-1)  # rel tol 1e-9
            2.321208686e22
            sage: SDE(x, 0, 1, domain={x: (-1, 1)}, boundary='absorb').mean_exit_time(x)
            -x^2 + 1
        """
        from .interface.answers import exits

        return exits.mean_exit_time(self._model, x0, params, timeout)

    def linear_noise(self, point: Any, *, params: Any = None, timeout: Any = 30) -> LinearNoise:
        r"""
        Return the covariance, the autocovariance and the spectrum of small fluctuations about a stable equilibrium.

        Jumps, and so exact reactions, count by the mean and the covariance of their effect. Conserved totals keep
        the values that they have at the point.

        INPUT:

        - ``point`` -- a value for each state: numbers, which may be rounded, or expressions in the parameters
        - ``params`` -- dictionary of values, on top of the model's defaults. If the result is a formula, then
          without ``params`` all parameters stay symbols
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        OUTPUT: a :class:`~sage_sde.references.moments.linear_noise.LinearNoise`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: n, b, c = var('n b c')
            sage: SDE.from_reactions(n, [(1, b), (-1, c*n)], exact=True).linear_noise(b/c)
            linear noise about n = b/c, with the covariance
            [b/c]
            if b*c > 0 and c > 0
        """
        from .interface.answers import fluctuations

        return fluctuations.linear_noise(self._model, point, params, timeout)

    def stationary_density(self, params: Any = None, *, timeout: Any = 30) -> Expr:
        r"""
        Return the normalised stationary density of one state, or of a gradient, linear or Gibbs system.

        A formula that needs conditions on its parameters shows them, and has them as ``conditions``. The chance
        of being on a wall where paths linger is a multiple of ``dirac_delta``.

        INPUT:

        - ``params`` -- dictionary of values, on top of the model's defaults; by default the symbols stay.
          Numbers are needed where the normalising constant has no closed form
        - ``timeout`` -- seconds (default: 30), or ``None`` for no limit

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, drift=-x, diffusion=1).stationary_density()
            e^(-x^2)/sqrt(pi)
            sage: SDE(x, drift=1 - x, diffusion=sqrt(x), domain={x: (0, oo)}).stationary_density()
            4*x*e^(-2*x)
        """
        from .interface.answers import derivations

        return derivations.stationary_density(self._model, params, timeout)

    def density(self, x0: Any, interval: Any, *, tol: Any = None, params: Any = None, timeout: Any = 60) -> Density:
        r"""
        Return the law of one or two states over time, from the Fokker-Planck equation, with no sampling.

        INPUT:

        - ``x0`` -- the start: numbers, ``laws`` or SciPy's distributions
        - ``interval`` -- the pair (start, end)
        - ``tol`` -- (default: 1e-5 for one state, 1e-2 for two) the integral of the absolute error over the states
        - ``params`` -- dictionary of values, on top of the model's defaults
        - ``timeout`` -- seconds (default: 60), or ``None`` for no limit

        OUTPUT: a :class:`~sage_sde.results.density.Density`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: p = SDE(x, drift=x - x^3, diffusion=1).density(-1, (0, 1))
            sage: p(1, -1), p.mean(x > 0, 1)  # abs tol 1e-4
            (0.7460, 0.1499)
        """
        from .interface.answers import densities

        return densities.density(self._prepared, x0, interval, tol, params, timeout)


Solution._equation_class = SDE
