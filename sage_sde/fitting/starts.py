"""Starts that are laws: those that the first readings reveal, and so need no filter."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..codegen.program import Program
from ..symbolic.randomness.variables import random_variables
from ..symbolic.tree import substitute
from .formulas import Unsuited, has_laws, holds, reading, undone
from .particle_design import density_of
from .question import FLAT, Question


def revealed(question: Question) -> tuple[Question, dict[int, Program]]:
    """
    Set apart the random starts that each series reads exactly in its first row.

    Return the question with those starts flat, and by column the log density of that first reading.
    """
    model, (_, values, is_first) = question.model, question.data.readings
    drawn = {r: random_variables(own) for r, own in enumerate(question.starts) if not isinstance(own, str)}
    uses = Counter(variable.tag for own in drawn.values() for variable in own)
    lone = {r for r, own in drawn.items() if own and all(uses[variable.tag] == 1 for variable in own)}
    starts, densities = list(question.starts), {}
    for k, expr in enumerate(question.observed) if lone else ():
        state = undone(expr, reading(), holds(model.index), lambda part: part.is_symbol()).inner
        if (r := model.index.get(str(state))) in lone and not (has_laws(expr) or np.isnan(values[is_first, k]).any()):
            with suppress(Unsuited):
                first = substitute(expr, {state: starts[r]})
                densities[k], starts[r] = density_of(model, question.names, first, question.data.columns[k]), FLAT
                lone.remove(r)
    return replace(question, starts=tuple(starts)) if densities else question, densities
