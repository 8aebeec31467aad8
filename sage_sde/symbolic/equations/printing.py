"""Equations and differentials as text and LaTeX."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from sage.misc.latex import latex

from ..expressions import display
from ..expressions.typeset import Typeset as Typeset
from ..tree import Expr, name_of
from .firing_lines import event_line, jump_line
from .model import Model

#: A longer system is shown by its first and last equations.
_MAX_LINES = 12


def differential(
    drift: Expr,
    loadings: Mapping[int, Expr],
    m: int,
    time: Expr,
    *,
    tex: bool,
    stratonovich: bool = False,
    jumps: Sequence[Expr] = (),
) -> str:
    """Return ``drift dt + ... dW + ... dN``, given the coefficient of each of the ``m`` noises that has one."""
    circle = (r"\circ " if tex else "o ") if stratonovich else ""
    terms = [(drift, f"d{latex(time) if tex else time}")]
    for k, loading in sorted(loadings.items()):
        terms.append((loading, f"{circle}dW{_number(k, m, tex)}"))
    terms += [(size, f"dN{_number(k, len(jumps), tex)}") for k, size in enumerate(jumps)]
    shown = [_term(value, unit, tex) for value, unit in terms if not value.is_trivial_zero()] or ["0"]
    return shown[0] + "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in shown[1:])


def _number(k: int, count: int, tex: bool) -> str:
    return "" if count == 1 else f"_{{{k + 1}}}" if tex else str(k + 1)


def _show(value: Expr, tex: bool) -> str:
    return display.tex(value) if tex else display.text(value)


def _term(value: Expr, unit: str, tex: bool) -> str:
    text = _show(value, tex)
    if name_of(value) == "add" or (tex and name_of(value) == "cases"):
        text = rf"\left({text}\right)" if tex else f"({text})"
    if text in ("1", "-1") and unit[0] == "d":
        return text[:-1] + unit
    return rf"{text}\,{unit}" if tex else f"{text} {unit}"


def _equations(model: Model, tex: bool) -> list[str]:
    rows: dict[int, dict[int, Expr]] = defaultdict(dict)
    for (i, k), entry in model.diffusion.entries.items():
        rows[i][k] = entry
    is_stratonovich = model.calculus == "stratonovich"

    def equation(i: int) -> str:
        m = model.diffusion.shape[1]
        right = differential(model.drift[i], rows[i], m, model.time, tex=tex, stratonovich=is_stratonovich)
        return f"d{latex(model.state[i])} &= {right}" if tex else f"d{model.state[i]} = {right}"

    return [equation(i) if i is not None else r"&\vdots" if tex else "..." for i in _shown(len(model.state))]


def _shown(count: int) -> Sequence[int | None]:
    return range(count) if count <= _MAX_LINES else [0, 1, 2, None, count - 1]


def _walls(model: Model, tex: bool) -> list[str]:
    notes = []
    for i in _shown(len(model.state)):
        if i is None or all(bound.is_infinity() for bound in model.domain[i]):
            continue
        x, (low, high) = model.state[i], model.domain[i]
        kinds = [kind for kind, bound in zip(model.boundary[i], (low, high)) if not bound.is_infinity()]
        words = ", ".join(dict.fromkeys(kinds))
        less, more = (r"\le", r"\ge") if tex else ("<=", ">=")
        x_, low_, high_ = (_show(e, tex) for e in (x, low, high))
        if high.is_infinity():
            limits = f"{x_} {more} {low_}"
        else:
            limits = f"{x_} {less} {high_}" if low.is_infinity() else f"{low_} {less} {x_} {less} {high_}"
        notes.append(rf"{limits}\ \text{{({words})}}" if tex else f"{limits} ({words})")
    less = r"\le" if tex else "<="
    later = [
        (f"{_show(a, tex)} {less} {_show(model.state[r], tex)} < {_show(b, tex)}", "periodic")
        for r, a, b in model.periods
    ]
    later += [(_show(inequality, tex), kind) for inequality, kind in model.region]
    shown = [("...", "more") if n is None else later[n] for n in _shown(len(later))]
    return notes + [rf"{limits}\ \text{{({word})}}" if tex else f"{limits} ({word})" for limits, word in shown]


def _factored_form(model: Model, tex: bool) -> list[str] | None:
    """Show a coupled covariance as the user gave it: its root, written out, is unreadable."""
    diffusion = model.diffusion
    d = len(model.state)
    if diffusion.form != "covariance" or d > _MAX_LINES or all(i == k for i, k in diffusion.given):
        return None
    circle = (r"\circ " if tex else "o ") if model.calculus == "stratonovich" else ""
    rows = [[diffusion.given.get((i, k), 0) for k in range(d)] for i in range(d)]
    if tex:
        state, drift = (_pmatrix([[entry] for entry in column]) for column in (model.state, model.drift))
        return [rf"d{state} &= {drift} d{latex(model.time)} + G\,{circle}dW", f"G G^T &= {_pmatrix(rows)}"]
    covariance = ", ".join(f"[{_listed(row)}]" for row in rows)
    return [f"d{model.state} = ({_listed(model.drift)}) d{model.time} + G {circle}dW", f"G G^T = [{covariance}]"]


def _listed(entries: Sequence[Expr]) -> str:
    return ", ".join(map(display.text, entries))


def _pmatrix(rows: Sequence[Sequence[Expr]]) -> str:
    body = r" \\ ".join(" & ".join(display.tex(entry) for entry in row) for row in rows)
    return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"


def _lines(model: Model, tex: bool) -> list[str]:
    """Return the equations, unless only jumps move the state, and then the jumps and the events."""
    is_still = model.jumps and model.is_continuous_part_zero
    lines = [] if is_still else _factored_form(model, tex) or _equations(model, tex)
    for firings, line in ((model.jumps, jump_line), (model.events, event_line)):
        for k in _shown(len(firings)):
            lines.append("&" * tex + (line(firings[k], tex=tex) if k is not None else r"\vdots" if tex else "..."))
    return lines


def model_text(model: Model) -> str:
    """Return the equations, a line each, and then the walls."""
    walls = _walls(model, tex=False)
    lines = _lines(model, tex=False)
    return "\n".join([*lines, f"with {', '.join(walls)}"] if walls else lines)


def model_latex(model: Model) -> str:
    """Return the equations, aligned, and then the walls."""
    walls = _walls(model, tex=True)
    lines = _lines(model, tex=True)
    if walls:
        lines.append("&" + r",\quad ".join(walls))
    return r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"
