"""A fit as text, as LaTeX and as a picture."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..simulation.likelihoods.curvature import ON_BOUND, ON_KINK
from ..symbolic.expressions import display
from .formulas import Unsuited, mean_of
from .question import Question
from .states import as_state, evaluated

# isort: split
from sage.symbolic.ring import SR

_METHODS = {"gaussian": "the Gaussian filter", "grid": "the grid", "particle": "the particle filter"}


def _heading(fit: Any, question: Question) -> str:
    readings = question.data.readings
    count, series = int(np.sum(~np.isnan(readings.values))), int(readings.is_first.sum())
    kind = "exact likelihood" if fit.is_exact else "approximate likelihood, sandwich errors"
    within = f" in {series:,} series" if series > 1 else ""
    return f"Fit to {count:,} reading{'s' * (count > 1)}{within} by {_METHODS[fit.method]} ({kind})"


def _rounded(value: float, error: float) -> tuple[str, str, int]:
    """Return an estimate and its error to the error's second digit, and the power of ten that both lack."""
    if not 0 < error < math.inf:
        return f"{value:.6g}", f"{error:g}", 0
    size = math.floor(math.log10(max(abs(value), error)))
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    power = size if size < -4 or (size > 5 and last > 0) else 0
    shown = (f"{round(own / 10**power, power - last) + 0.0:.{max(0, power - last)}f}" for own in (value, error))
    return next(shown), next(shown), power


def _entries(
    fit: Any, number: Callable[[str, str, int], str], words: Callable[[str], str]
) -> Iterator[tuple[str, str]]:
    for name, value in fit.params.items():
        flaw = fit.flaws.get(name, None if name in fit.stderr else "fixed")
        if flaw is None:
            yield name, number(*_rounded(value, fit.stderr[name]))
        else:
            yield (
                name,
                words(
                    f"{value:.{6 if abs(value) < 1e6 else 12}g}, {flaw}"
                    if flaw in (ON_BOUND, ON_KINK, "fixed")
                    else flaw
                ),
            )


def _height(fit: Any, sign: str) -> str:
    error = f" {sign} {fit.error:.2f}" if fit.error >= 0.005 else ""
    return f"{fit.log_likelihood:.2f}{error}"


def as_text(fit: Any, question: Question) -> str:
    """Return a line for each parameter. What is no estimate is not shown as one."""

    def number(value: str, error: str, power: int) -> str:
        return f"({value} +/- {error})e{power}" if power else f"{value} +/- {error}"

    width = max(map(len, fit.params), default=0)
    lines = [f"  {name:{width}}  {entry}" for name, entry in _entries(fit, number, str)]
    last = "; ".join([f"log-likelihood {_height(fit, '+/-')}, AIC {fit.aic:.2f}", *question.data.notes])
    return "\n".join([_heading(fit, question), *lines, last])


def as_latex(fit: Any, question: Question) -> str:
    """Return the same as an array."""

    def number(value: str, error: str, power: int) -> str:
        return rf"({value} \pm {error}) \times 10^{{{power}}}" if power else rf"{value} \pm {error}"

    def words(text: str) -> str:
        return rf"\text{{{text}}}"

    rows = [f"{display.tex(SR.symbol(name))} & {entry}" for name, entry in _entries(fit, number, words)]
    rows += [r"\log L & " + _height(fit, r"\pm"), rf"\text{{AIC}} & {fit.aic:.2f}"]
    table = r"\begin{array}{rl} " + r" \\ ".join(rows) + r" \end{array}"
    lines = [words(_heading(fit, question)), table, *map(words, question.data.notes)]
    return r"\begin{array}{l} " + r" \\ ".join(lines) + r" \end{array}"


def picture(fit: Any, question: Question, options: Mapping[str, Any]) -> Any:
    """Return the plot. A column that reads several states at once has a panel of its own."""
    from ..plotting.fits import Track, plot_fit

    (t, values, is_first), order, model = question.data.readings, question.data.order, question.model
    states = {name: own[order] for name, own in fit.states.items()}
    data: list[dict[str, np.ndarray]] = [{} for _ in states]
    others = []
    for k, (name, expr) in enumerate(zip(question.data.columns, question.observed)):
        if found := as_state(question, k):
            data[found[0]][name] = found[1]
            continue
        centre = np.full(len(t), np.nan)
        with suppress(Unsuited):
            centre = evaluated(question, expr := mean_of(expr), **states)
        others.append(Track(expr, centre, None, {name: values[:, k]}))
    tracks = [Track(x, states[str(x)], fit.bands[x][:, order], own) for x, own in zip(model.state, data)]
    residuals = {name: own[order] for name, own in fit.residuals.items()}
    return plot_fit(model.time, t, is_first, [*others, *tracks], residuals, options)
