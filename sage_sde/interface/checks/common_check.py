"""Check the step of a run whose starts or parameters differ by path."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...simulation.checking.verdict import Finding
from ...simulation.engines.run import Run
from ...simulation.ensembles.cases import Cases

#: Each kind of case is cut off at this number, which is enough for eight parameters.
_MAX_CASES = 16

#: A mean hardly feels an inaccurate step on fewer paths than this share, though it does feel an unstable one.
_TAIL = 0.05


def worst_finding(run: Run, find: Callable[[Run], Finding | None]) -> Finding | None:
    """Return the finding that asks for the most steps, given what examines a run with one vector of parameters."""
    if not (run.own or run.drawing):
        return find(run)
    cases, shows_paths = Cases(run), getattr(run.process, "observables", None) is None
    extreme = cases.at_quantiles(0, 1)[:_MAX_CASES] if run.own else []
    usual = [cases.typical, *(cases.at_quantiles(_TAIL, 1 - _TAIL)[:_MAX_CASES] if run.own and not shows_paths else ())]
    # A check takes a share of the time of its paths, so the cases divide those among them.
    paths = range(-(-len(run.paths) // (len(usual) + len(extreme))))
    findings = [find(replace(case, paths=paths)) for case in usual]
    for case in extreme:
        if (finding := find(replace(case, paths=paths))) and (shows_paths or finding.fault.kind != "inaccurate"):
            findings.append(finding)
    return max(filter(None, findings), key=lambda finding: finding.steps, default=None)
