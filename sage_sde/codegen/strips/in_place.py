"""Let the last formulas of a step write straight into the registers, which saves a pass over each strip."""

from __future__ import annotations

from collections.abc import Sequence

from ..copies import runs_of_inputs
from ..program import Program
from .recording import EACH, VIEW, Statement


def in_place(statements: Sequence[Statement], step: Program, bank: str) -> tuple[dict[str, int], Program]:
    """
    Return the strips that can be made in ``bank``, each with its first row there, and a step that finds them there.

    The outputs of ``step`` replace that bank. A strip may take its rows early if nothing reads them afterwards.
    """
    views = {own.bank: rows for own in statements if own.kind == VIEW and (rows := _viewed(own, bank))}
    formulas = {own.bank: n for n, own in enumerate(statements) if own.kind == EACH}
    places: dict[str, int] = {}
    for source, first, rows in runs_of_inputs(
        step, min((own.size for own in statements if own.kind == EACH), default=1)
    ):
        if source not in formulas or source in places or (first, len(rows)) != (0, statements[formulas[source]].size):
            continue
        formula, *later = statements[formulas[source] :]
        read = {*step.reads(bank), *(row for own in (formula, *later) for row in own.program.reads(bank))}
        viewed = step.banks.union(formula.program.banks, *(own.reads for own in later))
        viewed |= {strip for _, strip in formula.arguments if views.get(strip) != rows}
        if read.union(*(views.get(strip, ()) for strip in viewed)).isdisjoint(rows):
            places[source] = rows.start
    lines = (
        line._replace(data=(bank, places[line.data[0]] + line.data[1]))
        if line.op == "input" and line.data[0] in places
        else line
        for line in step.instructions
    )
    return places, Program(tuple(lines), step.outputs) if places else step


def _viewed(view: Statement, bank: str) -> range:
    viewed, first = view.program.inputs[0]
    return range(first, first + view.size) if viewed == bank else range(0)
