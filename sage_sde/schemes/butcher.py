"""Butcher arrays in LaTeX, laid out as in the literature."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .exact import as_float, as_sympy, each_entry, is_decimal

#: Blocks of rows: the nodes, and then three groups of columns. An empty name is a blank.
_STAGES = (("c0", "A0", "B0", "BW"), ("c1", "A1", "B1", ""), ("c2", "A2", "B2", ""))
_WEIGHTS = (("", "a", "b1", "b2"), ("", "", "b3", "b4"))


def butcher_array(entries: Mapping[str, Any]) -> str:
    """Return the array of a tableau whose coefficients are given as text."""
    cells, stages = each_entry(entries, _typeset), len(entries["a"])

    def row(node: str, groups: list[Any]) -> str:
        return " & ".join([node, *(cell for group in groups for cell in group or [""] * stages)])

    blocks = [
        [row(cells[nodes][i], [key in cells and cells[key][i] for key in keys]) for i in range(stages)]
        for nodes, *keys in _STAGES
        if nodes in cells
    ]
    blocks += [[row("", [cells.get(key) for key in keys])] for _, *keys in _WEIGHTS if keys[-1] in cells]
    body = r" \\ \hline ".join(r" \\ ".join(block) for block in blocks)
    return rf"\begin{{array}}{{c{('|' + 'c' * stages) * 3}}} {body} \end{{array}}"


def _typeset(text: str) -> str:
    import sympy  # slow to import, and not needed for solving

    return str(sympy.latex(sympy.Float(as_float(text), 6) if is_decimal(text) else as_sympy(text)))
