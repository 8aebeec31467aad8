"""Read the arguments of a convergence study, and carry it out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ..arguments import choice, seed_or_fresh, time_interval, whole
from ..results.convergence import Comparison, Convergence
from ..symbolic.equations.features import EVENTS, JUMPS, refuse_unhandled
from ..symbolic.equations.model import Model
from ..symbolic.equations.parameters import initial_values, parameter_values
from ..symbolic.expressions.reading import as_expression
from ..symbolic.tree import Expr
from ..verification.setting import Setting, read_methods, read_steps
from ..verification.study import run_study
from .reading.preparation import Prepared

_REFERENCES = ("auto", "exact", "fine")
#: The default number of paths grows by this factor, up to so many steps of the finest level in all.
_GROWTH, _MOST_STEPS, _COST_OF_FINE_RUN = 8, 2**25, 8


class Study(NamedTuple):
    """What to measure, as it was typed."""

    x0: Any
    interval: Any
    method: Any
    kind: Any
    expr: Any
    steps: Any
    paths: Any
    params: Any
    seed: Any
    reference: Any


def convergence(
    equation: Any, prepared: Prepared, study: Study, timeout: Any, threads: Any, progress: bool | None
) -> Convergence | Comparison:
    """Return the errors of one method, or of a list of them, on the ``SDE`` that asked."""
    model, kind = prepared.model, choice(study.kind, "kind", ("strong", "weak"))
    advice = "a strong study would need the noise at the times of the firings; pass kind='weak'"
    refuse_unhandled(
        model, "convergence()", (JUMPS, EVENTS) if kind == "weak" else (), advice=advice * bool(model.firings)
    )
    method = "RI5" if study.method is None and kind == "weak" else study.method
    reference = choice(study.reference, "reference", _REFERENCES)
    start, function = initial_values(model, study.x0), _studied_expression(model, study.expr, kind)
    if len(start) > 1:
        raise ValueError(f"x0 has {len(start)} rows, but a study starts every path at one point; give one row")
    observed = None if function is None else prepared.observables([function])
    setting = Setting(
        equation=equation,
        methods=read_methods(method, kind, prepared.structure),
        x0=start[0].tolist(),
        interval=time_interval(study.interval),
        steps=read_steps(study.steps, kind),
        paths=None if study.paths is None else whole(study.paths, "paths", least=2),
        params=parameter_values(model, study.params, (observed or model).parameters),
        expr=function,
        observed=observed,
        seed=seed_or_fresh(study.seed),
        threads=threads,
        progress=progress,
        timeout=timeout,
    )
    results = run_study(setting, reference)
    while study.paths is None and (paths := _more_paths(setting, results)):
        setting = replace(setting, paths=paths)
        results = run_study(setting, reference)
    return Comparison(results, study.method) if isinstance(study.method, (list, tuple)) else results[0]


def _more_paths(setting: Setting, results: list[Convergence]) -> int | None:
    """Return a larger number of paths if sampling noise hides the strong errors, as it does where those have a tail."""
    paths, is_noisy = results[0].paths, any("noise" in result._flaws for result in results)
    more, most = _GROWTH * paths, _MOST_STEPS // (1 if "exact" in results[0].reference else _COST_OF_FINE_RUN)
    return more if setting.kind == "strong" and is_noisy and more * setting.steps[-1] <= most else None


def _studied_expression(model: Model, expr: Any, kind: str) -> Expr | None:
    if kind == "weak":
        return as_expression(sum(x**2 for x in model.state) if expr is None else expr, "expr")
    if expr is not None:
        raise ValueError("expr belongs to a weak study; pass kind='weak', or leave expr out")
    return None
