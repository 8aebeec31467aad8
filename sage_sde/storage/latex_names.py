"""The LaTeX names of variables. Sage may hand them to a real LaTeX, which can read files: only lettering passes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from sage.misc.latex import common_varnames, latex, latex_variable_name
from sage.symbolic.ring import SR

from ..symbolic.tree import Expr

_COMMANDS = {
    *common_varnames,
    "varepsilon", "vartheta", "varphi", "varrho", "varsigma", "varkappa", "varpi", "ell", "hbar", "infty",
    "partial", "nabla", "prime", "ast", "star", "dagger", "circ", "pm", "perp", "parallel", "max", "min",
    "bar", "hat", "tilde", "dot", "ddot", "vec", "check", "overline", "widehat", "widetilde", "langle", "rangle",
    "mathrm", "mathit", "mathbf", "mathsf", "mathtt", "mathcal", "mathbb", "mathfrak", "boldsymbol", "text", "rm",
}  # fmt: skip
_LETTERING = re.compile(r"[\w\\{}^ ,.'*+\-()\[\]|/]{1,200}")


def write_latex_names(symbols: Iterable[Expr]) -> dict[str, str]:
    """Return the names that the user chose and that are safe to read back."""
    return {str(symbol): str(latex(symbol)) for symbol in symbols if _is_chosen(symbol) and _is_safe(latex(symbol))}


def apply_latex_names(symbols: Iterable[Expr], names: Mapping[str, Any]) -> None:
    """Name the variables, except those named in this session: Sage has one variable of each name."""
    for symbol in symbols:
        if _is_safe(text := names.get(str(symbol))) and not _is_chosen(symbol):
            SR.symbol(str(symbol), latex_name=text)


def _is_chosen(symbol: Expr) -> bool:
    return str(latex(symbol)) != latex_variable_name(str(symbol))


def _is_safe(text: Any) -> bool:
    # TeX reads ^^5c as a backslash.
    if not isinstance(text, str) or not _LETTERING.fullmatch(text) or "^^" in text:
        return False
    return text.count("{") == text.count("}") and set(re.findall(r"\\([A-Za-z]*)", text)) <= _COMMANDS
