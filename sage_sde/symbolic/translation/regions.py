"""Translate the inequalities and the periodic states of a model."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import reduce

from ...codegen.arithmetic import Lazy, at_least, isfinite, logical_not, where
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.program import Program
from ...simulation.stepping.region import Face, Region
from ...simulation.stepping.system import Sparse, System
from ..calculus.derivative import derivative
from ..equations.domain import level_of
from ..equations.model import Model
from ..tree import Expr, subexpressions
from .leaps import leaping_parts
from .sawteeth import sawteeth_in
from .scope import Scope

#: The operations that may have a value inside a region, and none beyond it.
_PARTIAL = frozenset({"sqrt", "power", "log", "arcsin", "arccos", "arccosh", "arctanh"})


def translated_region(model: Model, scope: Scope) -> Region:
    """Return the programs of the faces and of the periods."""
    faces = []
    for inequality, kind in model.region:
        level = level_of(inequality)
        states = tuple(model.states_in(level))
        slopes = scope.program(derivative(level, model.state[r]) for r in states)
        cliffs = _cliffs(model, scope, level) if kind == "reflect" else ()
        faces.append(Face(kind, Program.of([scope.lower.level(level)]), slopes, states, str(inequality), cliffs))
    periods = scope.program(end for _, *ends in model.periods for end in ends) if model.periods else None
    return Region(tuple(faces), tuple(r for r, _, _ in model.periods), periods)


def _cliffs(model: Model, scope: Scope, level: Expr) -> tuple[Program, ...]:
    seams = [tooth.node for tooth in sawteeth_in(model, [level]) if tooth.node.is_symbol() and tooth.makes_leap(level)]
    found = [*zip(seams, seams), *(part for node in subexpressions(level) for part in leaping_parts(node))]
    states = [model.state[r] for r in model.states_in(level)]
    return tuple(
        scope.program([node, *(derivative(across, x) for x in states)])
        for node, across in found
        if model.states_in(across)
    )


def continued_outside(system: System) -> System:
    """Return the system with coefficients that have values beyond its faces too, where a step's stages may lie."""
    if not (faces := system.region.faces):
        return system

    def sparse(entries: Sparse) -> Sparse:
        return entries._replace(program=_continued(entries.program, faces))

    return replace(
        system,
        drift=_continued(system.drift, faces),
        diffusion=sparse(system.diffusion),
        noise_derivatives=system.noise_derivatives and sparse(system.noise_derivatives),
        untamed=system.untamed and continued_outside(system.untamed),
    )


def _continued(program: Program, faces: tuple[Face, ...]) -> Program:
    """Outside, a root of a negative number is 0, and so is what else has no value. Inside, a fault still shows."""
    is_fixed = program.depends_only_on(("p", "t", "h"))
    if not any(line.op in _PARTIAL and not fixed for line, fixed in zip(program.instructions, is_fixed)):
        return program
    graph = Graph()
    x, p = Lazy(lambda r: graph.input("x", r, rank=2)), Lazy(lambda n: graph.input("p", n))
    levels = (face.level_at(graph.input("t"), x, p) for face in faces)
    is_outside = logical_not(reduce(operator.and_, (level > 0.0 for level in levels)))

    def moves(value: Value) -> bool:
        return isinstance(value, Node) and value.rank > 0

    def operate(op: str, first: Value, *others: Value) -> Value:
        is_root = op == "sqrt" or (op == "power" and (isinstance(others[0], Node) or others[0] % 1))
        return apply(op, where(is_outside, at_least(first, 0.0), first) if is_root and moves(first) else first, *others)

    values = program.replay(lambda line: x[line.data[1]] if line.data[0] == "x" else graph.input(*line.data), operate)
    return Program.of(where(is_outside & logical_not(isfinite(v)), 0.0, v) if moves(v) else v for v in values)
