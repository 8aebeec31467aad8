"""Choose the reference of a study, measure, and gather the results."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..results.convergence import Convergence, Plan
from ..results.fit import Errors
from ..schemes.method import Method
from ..schemes.tableau import Tableau
from .in_law import Mean, errors_in_law, exact_mean, fine_mean
from .same_path import Reference, errors_on_same_paths, exact_reference, fine_reference
from .setting import Setting

_Source = Callable[[Setting], Mean | Reference]


def run_study(setting: Setting, reference: str) -> list[Convergence]:
    """Return a result for each method, against the first reference that is in reach."""
    *preferred, last = _sources(setting, reference)
    for source in preferred:
        try:
            return _against(setting, source(setting))
        except NotImplementedError:
            continue
    return _against(setting, last(setting))


def _sources(setting: Setting, reference: str) -> Iterator[_Source]:
    """Yield the references, best first. Of two sampled ones, that on the same path has far less noise."""
    can_share_paths = setting.observes_end_alone and not any(method._is_weak for method in setting.methods)
    can_share_paths = can_share_paths and not setting.equation._model.firings
    if reference != "fine":
        if setting.kind == "weak":
            yield exact_mean
        if can_share_paths:
            yield exact_reference
    if reference != "exact":
        yield fine_reference if can_share_paths else fine_mean


def _against(setting: Setting, truth: Mean | Reference) -> list[Convergence]:
    measured: list[Errors]
    measured = errors_in_law(setting, truth) if isinstance(truth, Mean) else errors_on_same_paths(setting, truth)
    plan = Plan(setting.steps, setting.interval[1] - setting.interval[0], setting.expr, setting.seed, truth.description)
    return [
        Convergence(plan, method.name, errors, _expected_order(setting, method))
        for method, errors in zip(setting.methods, measured)
    ]


def _expected_order(setting: Setting, method: Method) -> float | None:
    """Return the order that theory guarantees for smooth coefficients."""
    kind = setting.kind if setting.equation._model.diffusion.entries else "deterministic"
    if method.family in ("Euler", "ImplicitEuler") and setting.structure.additive:
        return 1.0  # it is then Milstein's method
    claim = method._orders[kind]
    return method.verify().orders[kind] if claim is None and isinstance(method, Tableau) else claim
