r"""
Stochastic differential equations in Sage

Write drift and diffusion as Sage expressions; get compiled solvers, and the
symbolic results that check them.

EXAMPLES::

    sage: from sage_sde import SDE
    sage: x, mu, sigma = var('x mu sigma')
    sage: gbm = SDE(x, drift=mu*x, diffusion=sigma*x)
    sage: gbm.solve(1, (0, 1), steps=100, paths=5, params={mu: 2, sigma: 1}).x.shape
    (5, 101, 1)
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from .old_names import install as _install_old_names
from .pickling import Stored as _Stored

__version__ = "0.1.0"

_install_old_names()

# Names load on first use, so that a worker process imports the package without importing Sage.
_HOMES = {
    "SDE": ".equation",
    "Solution": ".equation",  # which tells it how to make the SDE of a file
    "Jump": ".symbolic.equations.firings",
    "Event": ".symbolic.equations.firings",
    "BrownianPath": ".simulation.brownian.brownian_path",
    "Tableau": ".schemes.tableau",
    "methods": ".schemes.catalog",
    "interpolant": ".symbolic.interpolants",
    "time_integral": ".symbolic.expressions.functionals",
    "running_max": ".symbolic.expressions.functionals",
    "running_min": ".symbolic.expressions.functionals",
    "exit_time": ".symbolic.expressions.functionals",
}
_MODULES = ("laws", "models", "sde")

__all__ = [*_HOMES, *_MODULES]

# The kinds that pickles name, and where their classes are. A kind stays for ever.
_PICKLED = {
    **{kind: _HOMES[kind] for kind in ("SDE", "Solution", "BrownianPath", "Tableau", "Jump", "Event")},
    **dict.fromkeys(("Estimate", "Statistics"), ".results.estimates"),
    **dict.fromkeys(("SweptEstimate", "SweptStatistics"), ".results.sweeps"),
    **dict.fromkeys(("Convergence", "Comparison"), ".results.convergence"),
    **dict.fromkeys(("Autocorrelation", "Spectrum"), ".results.spectra"),
    **dict.fromkeys(("Curves", "Band", "Marks"), ".plotting.primitives"),
    **dict.fromkeys(("MomentEquations", "MomentCurves"), ".references.moments.moment_equations"),
    "Derivatives": ".results.derivatives",
    "Fit": ".fitting.result",
    "LinearNoise": ".references.moments.linear_noise",
    "Density": ".results.density",
    "HeatMap": ".plotting.densities",
    "ExactSolution": ".references.solutions.exact_solution",
    "JumpSolution": ".references.solutions.jump_solution",
    "Careful": ".references.precision.careful",
    "Conditional": ".references.precision.conditional",
    "NumericalPart": ".references.precision.numerical",
    "LawFamily": ".symbolic.randomness.variables",
    "Interpolant": ".symbolic.interpolants",
    "Tabulated": ".symbolic.lowering.tabulated",
    "Spline": ".codegen.splines",
    "Picture": ".plotting.picture",
    "Model": ".symbolic.equations.model",
    "Differential": ".symbolic.calculus.differential",
    "Method": ".schemes.method",
    "Verdict": ".schemes.verdict",
    "ArrayFunction": ".codegen.array_function",
    "LabelledFunction": ".codegen.labelled_function",
}


def unpickle(kind: str, version: int) -> _Any:
    """Return the blank object that a pickle fills. Every pickle names this function, so it must stay as it is."""
    cls = getattr(_import_module(_PICKLED[kind], __name__), kind) if kind in _PICKLED else None
    if cls is None or version > cls._version:
        raise ValueError(
            f"this {kind} was saved by a newer sage_sde, in a format (version {version}) that sage_sde {__version__} "
            "cannot read; upgrade sage_sde"
        )
    return cls._blank()


_Stored._unpickle = unpickle


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
