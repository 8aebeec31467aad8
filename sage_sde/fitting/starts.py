"""Starts that are laws: those that the first readings reveal, and those that Kalman's filter can take after all."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..codegen.program import Program
from ..simulation.likelihoods.mixtures import Variable
from ..symbolic.randomness.families import Choice, Normal
from ..symbolic.randomness.variables import random_variables, tagged_variable
from ..symbolic.tree import substitute
from .formulas import Bench, Unsuited, has_laws, holds, reading, undone, without
from .particle_design import density_of
from .question import FLAT, Question

# isort: split
from sage.symbolic.ring import SR

_STAND_IN = "sage_sde_start_mean", "sage_sde_start_sd"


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


def with_stand_in(question: Question) -> tuple[Question, Variable] | None:
    """
    Put a normal variable in the place of the one in the starts that is not normal, if there is just one.

    Its mean and its standard deviation are two more parameters.
    """
    model, starts = question.model, [own for own in question.starts if not isinstance(own, str)]
    odd = [variable for variable in random_variables(*starts) if not isinstance(variable.law, Normal)]
    if len(odd) != 1 or any(has_laws(arg) or holds([str(model.time)])(arg) for arg in odd[0].law.args):
        return None
    law, bench = odd[0].law, Bench(model, question.names)
    if isinstance(law, Choice):
        if not all(map(has_laws, question.observed)):  # an exact reading may have a probability, and no density
            return None
        program = Bench(model, question.names).program([*law.values, *law.probabilities])
    elif law.is_discrete:
        return None
    else:
        program = density_of(model, question.names, odd[0].expr, "")
    outline = law.mean(), law.variance(), *law.support()
    variable = Variable(
        Program.of(float(own) if own.is_infinity() else bench.lower(own) for own in map(SR, outline)),
        program,
        law.is_discrete,
    )
    normal = tagged_variable(Normal(*map(SR.symbol, _STAND_IN)), odd[0].tag)
    changed = tuple(own if isinstance(own, str) else without(odd[0], own, normal) for own in question.starts)
    return replace(question, starts=changed, values={**question.values, **dict.fromkeys(_STAND_IN, 1.0)}), variable
