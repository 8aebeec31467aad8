"""Warn of a step that is grossly too long."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from ...alerts import warn
from ...simulation.checking.examination import Fault
from ...simulation.checking.verdict import Finding, diagnose
from ...simulation.engines.run import Run
from ...simulation.ensembles.causes import names_its_cause
from ...simulation.sampling.monte_carlo import NotFinite
from ...simulation.stepping.walker import Walker
from ...symbolic.equations.model import Model
from .common_check import worst_finding

_KEPT_FINDINGS, _MANY_TIMES = 64, 16

_findings: dict[Hashable, Finding | None] = {}
_after_failure = partial(diagnose, has_failed=True)


@contextmanager
def checked_step(model: Model, run: Run, is_wanted: bool) -> Iterator[list[str]]:
    """
    Surround the simulation of ``run``, whose back end is chosen.

    The body may add what went wrong in it to the list that it is given. That and the advice make one warning,
    and the list is empty afterwards only if there was none.
    """
    failures: list[str] = []
    is_adaptive = getattr(run.process, "tuning_at", None) is not None  # when those fail, they say why themselves
    is_wanted = is_wanted and not model.is_stepless
    try:
        yield failures
    except NotFinite as error:
        is_wanted = is_wanted and not (is_adaptive or names_its_cause(str(error)))
        if is_wanted and (finding := worst_finding(run, _after_failure)):
            error.args = (_joined([str(error)], _describe(model, run, finding)),)
        raise
    is_wanted = is_wanted and not any(is_adaptive or names_its_cause(failure) for failure in failures)
    if is_wanted and (finding := worst_finding(run, _after_failure if failures else _finding)):
        failures.append(_describe(model, run, finding))
        warn(_joined(failures[:-1], failures[-1]))
    elif failures:
        warn(". ".join(failures))


def _joined(failures: list[str], advice: str) -> str:
    return "".join(f"{failure.rstrip('.')}. " for failure in failures) + "In this run, " * bool(failures) + advice


def _finding(run: Run) -> Finding | None:
    """The verdict does not depend on the seed, so a loop over seeds needs only one."""
    if len(run.x0) > 1:
        return diagnose(run)
    key = run.process, run.grid, run.p.tobytes(), run.x0.tobytes(), len(run.paths), run.backend
    with suppress(KeyError):
        return _findings[key]
    finding = _findings[key] = diagnose(run)
    for old in list(_findings)[:-_KEPT_FINDINGS]:
        _findings.pop(old, None)
    return finding


def _describe(model: Model, run: Run, finding: Finding) -> str:
    steps, grid = finding.steps, run.grid
    choice = f"noise with {steps} steps" if run.given else f"steps={steps} (dt={grid.span / steps:.3g})"
    mend = f"Take {choice} or finer" if finding.is_enough else f"Even {choice} is too coarse; go finer still"
    assert isinstance(run.process, Walker)
    if finding.fault.kind == "ringing":
        mend = "Take a method that damps it, such as ISRA or ImplicitMilstein"
    if finding.fault.kind == "scrambled":
        mend = "Add adaptive=True"
    if run.process.method.deterministic_order == 1 and steps >= _MANY_TIMES * grid.steps:
        mend += "; a method of higher order, such as the default, may need far fewer"
    subject = f"the step {grid.h:.3g} is" if run.process.tuning_at is None else "the adaptive steps are"
    return f"{subject} too long: {_cause(model, run, finding.fault)}. {mend}{_other_mend(run)}"


def _other_mend(run: Run) -> str:
    assert isinstance(run.process, Walker)
    if run.given:
        return ""
    if run.process.observables is None:
        return ". Or give tol= in place of the step, and the method and the steps are chosen for you"
    return ". Or call expectation with tol= in place of the step and the paths, which chooses both, and the method"


def _cause(model: Model, run: Run, fault: Fault) -> str:
    assert isinstance(run.process, Walker)
    method = run.process.method.name
    if fault.kind == "ringing":
        return f"with {method}, {model.state[fault.output]} flips about its resting point in every step"
    if fault.kind == "scrambled":
        return f"{method} misses a sudden move of the paths, after which they scatter"
    if fault.kind not in ("inaccurate", "plateau", "fold", "crossings"):
        return f"{method} is unstable with it along these paths" + ", and trial paths blew up" * fault.has_blown_up
    if run.process.observables is None:
        name = str(model.state[fault.output])
    else:
        name = "the answer" if run.process.outputs == 1 else f"the expression at position {fault.output}"
    halving = "halving it" if run.process.tuning_at is None else "halving them"
    change = halving if fault.parts == 2 else f"dividing it by {fault.parts}"
    amount = f"about {fault.move:.0%} of" if fault.move < 1 else "more than"
    if fault.kind == "crossings":
        return (
            f"{method} misjudges barriers and extremes while the volatility changes much within a step, "
            f"which puts {name} off by {amount} the spread of its values"
        )
    if fault.kind == "fold":
        return (
            "the noise of one step spans much of the room between the walls, or of a coefficient's period, "
            f"which puts {name} off by {amount} its size"
        )
    if fault.kind == "plateau":
        return f"{method} passes over a fast mode that feels noise, which puts {name} off by {amount} its size"
    return f"with {method}, {change} moves {name} by {amount} its size"
