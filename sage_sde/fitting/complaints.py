"""The words for what can go wrong in a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..alerts import warn
from ..simulation.likelihoods.curvature import ON_BOUND, ON_KINK, STALLED, UNIDENTIFIED
from ..simulation.likelihoods.profile import End
from ..symbolic.tree import Expr
from .choosing import Setup
from .formulas import Unstarted, has_laws, is_kinked
from .question import STATIONARY, Question
from .table import Table

#: A log-likelihood that may be off by more than this is warned of.
_MAX_ERRORS = {"gaussian": 0.0, "grid": 0.05, "particle": 0.5}

#: A profile that rises so far above the maximum shows that it was none.
_HIGHER = 0.05

_ADVICE = {
    UNIDENTIFIED: "the data cannot identify {}: other values fit as well. Name a parameter in fixed or add data, "
    "and check that the starting values are of the right size",
    ON_BOUND: "the estimate of {} lies on a bound, and so has no standard error",
    ON_KINK: "the likelihood has a kink at the estimate of {}, which so has no standard error; use interval instead",
    STALLED: "the search stalled before it found a maximum in {}, so these are no estimates, and the others may move "
    "with them; try other starting values",
}


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def reading_at(question: Question, table: Table, row: int) -> str:
    """Return words for the readings of a row."""
    data = question.data
    entries = [f"{name} = {y:.10g}" for name, y in zip(data.columns, data.readings.values[row]) if not np.isnan(y)]
    place = f"{table.row(int(data.order[row]))}, at {question.model.time} = {data.readings.t[row]:.10g},"
    return f"the reading {', '.join(entries)} in {place}" if entries else place


def no_likelihood(question: Question, table: Table, setup: Setup, terms: np.ndarray) -> str:
    """Name the first row that has no finite term."""
    row = int(np.isfinite(terms).argmin())
    values = ", ".join(f"{name} = {value:.6g}" for name, value in question.values.items())
    where, under = reading_at(question, table, row), f" with {values}" if values else ""
    if np.isnan(terms[row]):
        causes = "a variance or a rate may be negative, a coefficient undefined, or the state may explode"
        if setup.method == "grid":
            causes = "a coefficient may be undefined, or the noise may vanish there, as it can on a wall"
            causes += "; or the reading lies too far from where the drift leads for any grid"
        if question.starting(STATIONARY) and question.readings.is_first[row]:
            causes = "the model may have no stationary law there"
        return f"the likelihood of {where} cannot be computed{under}: {causes}. Check the reading, params and x0"
    if setup.method == "particle":
        return (
            f"{where} is impossible for each of {setup.likelihood.count:,} particles{under}. Check that reading, "
            "x0 and params; if it is only unlikely, widen the noise, raise particles, or try method='gaussian'"
        )
    return f"{where} is impossible under the model{under}. Check that reading, x0 and params, or allow for noise"


def unstarted(question: Question, table: Table, fault: Unstarted) -> str:
    """Ask for the start of some states."""
    states = [str(question.model.state[r]) for r in fault.states]
    return (
        f"the readings in {table.row(int(question.data.order[fault.row]))} do not tell where {_listed(states)} "
        f"start{'s' * (len(states) == 1)}; say so in x0, as in x0={{{states[0]}: ...}}, by a value, a law, a new "
        "parameter to estimate, or 'stationary'"
    )


def warn_of_flaws(question: Question, flaws: Mapping[str, str]) -> None:
    """Warn once of each kind of flaw."""
    for flaw, advice in _ADVICE.items():
        if names := [name for name in question.free if flaws.get(name) == flaw]:
            warn(advice.format(_listed(names)))


def warn_of_interval(name: str, ends: Sequence[End], names: Sequence[str], flaws: Mapping[str, str]) -> None:
    """Warn if an interval is in doubt. ``names`` are those of the estimated parameters."""
    if (highest := max(ends, key=lambda end: end.gain)).gain > _HIGHER:
        values = ", ".join(f"{own} = {value:.6g}" for own, value in zip(names, highest.best))
        warn(
            f"the fit is not the maximum, so the interval of {name} is none: the log-likelihood is higher by "
            f"{highest.gain:.2g} at {values}. Fit again from there"
        )
    elif stalled := [own for own in names if flaws.get(own) == STALLED]:
        warn(f"the search stalled in {_listed(stalled)}, so the interval of {name} may be far off")
    for end in (end for end in ends if end.is_cut):
        warn(f"the likelihood cannot be computed beyond {name} = {end.place:.6g}, so the data do not set that end")


def _kinked_columns(question: Question) -> list[tuple[str, Expr]]:
    columns = zip(question.data.columns, question.observed)
    return [(name, expr) for name, expr in columns if not has_laws(expr) and is_kinked(question.model.index, expr)]


def warn_of_approximation(question: Question, setup: Setup) -> None:
    """Warn if the Gaussian filter shows signs of being far off. Whoever names the method has accepted that."""
    is_told = question.method or setup.misread or _kinked_columns(question)
    if not (setup.is_exact or is_told) and setup.likelihood.is_far_off(question.p):
        warn(
            "this log-likelihood is approximate, and likely far off: the Gaussian filter takes the law of the state as "
            "normal, but here it spreads so far between readings that it is skewed, or readings lie far in its tails. "
            "Check params. With noisy readings, method='particle' is exact; method='gaussian' accepts the approximation"
        )


def warn_of_error(question: Question, setup: Setup) -> None:
    """Warn if the likelihood could not be made accurate."""
    for column, expr in _kinked_columns(question) if setup.method == "gaussian" else ():
        warn(
            f"the column {column!r} reads {expr} exactly, which the Gaussian filter takes as smooth, so the "
            f"likelihood is wrong near its kinks and jumps; give the reading a small noise, as in "
            f"laws.normal({expr}, sd), which the particle filter takes"
        )
    if setup.misread and not question.method:
        warn(
            f"the likelihood is approximate, and may be far off: it takes {_listed(setup.misread)} as normal, with the "
            "same mean and variance. Give each reading a noise and each state a start, which the particle filter "
            "takes; or pass method='gaussian' to accept it"
        )
    if flaw := getattr(setup.likelihood, "flaw", ""):
        warn(flaw)
    if (error := setup.likelihood.error) > _MAX_ERRORS[setup.method]:
        mend = (
            "raise particles, or look for outliers"
            if setup.method == "particle"
            else "look for outliers, and check params"
        )
        warn(f"the log-likelihood may be off by {error:.2g}, and the estimates with it; {mend}")
