"""A drift together with its Jacobian, and what the pattern of that tells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...codegen.arithmetic import isfinite, where
from ...codegen.graph import Graph, Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.tangents import Dual, tangents
from ...schemes.contract import Vector
from ...schemes.elimination import Place

_ARITHMETIC = frozenset({"input", "add", "sub", "mul", "neg", "fma"})
_SWITCHES = frozenset({"sign", "floor", "ceil", "heaviside", "lt", "le"})


@dataclass(frozen=True)
class Linearized:
    """The outputs of ``program`` are those of ``drift``, and then the entries of its Jacobian at ``places``."""

    drift: Program
    program: Program
    places: tuple[Place, ...]
    is_polynomial: bool
    is_linear: bool

    def at(self, t: Value, p: Vector, x: Vector) -> tuple[list[Value], dict[Place, Value]]:
        """Return the drift, and the entries of its Jacobian that are not always zero."""
        values, d = evaluate(self.program, t=[t], x=x, p=p), len(self.drift.outputs)
        return values[:d], dict(zip(self.places, values[d:]))

    @cached_property
    def feedback(self) -> list[Place]:
        """The places that lie on a cycle. The others move no eigenvalue."""
        from scipy.sparse import csgraph, csr_matrix  # slow to import

        rows, columns, d = [r for r, _ in self.places], [j for _, j in self.places], len(self.drift.outputs)
        pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(d, d))
        groups = csgraph.connected_components(pattern, connection="strong")[1]
        return [(r, j) for r, j in self.places if groups[r] == groups[j]]

    @cached_property
    def has_switches(self) -> bool:
        """Whether a state can make the drift switch, of which no slope tells."""
        return bool(_switched_by(self.drift))

    @cached_property
    def curved_in(self) -> list[set[tuple[int, int]]]:
        """For each entry of the drift, the pairs of states in which it has a second derivative or a switch."""
        d = len(self.drift.outputs)
        pairs = [{(j, j) for j in _switched_by(self.drift.select([r]))} for r in range(d)]
        for position, (r, j) in enumerate(self.places, d):
            pairs[r].update((j, k) for k in self.program.select([position]).reads("x"))
        return pairs


@lru_cache(maxsize=64)
def linearize(drift: Program) -> Linearized:
    """The infinite slope of a root would stop Newton's method, or an adaptive path. So it counts as none."""
    graph = Graph()

    def read(bank: str, index: int) -> Dual:
        rank = {"x": 2, "t": 1}.get(bank, 0)
        return Dual(graph.input(bank, index, rank=rank), {index: 1.0} if bank == "x" else {})

    with np.errstate(all="ignore"):
        outputs = tangents(drift, read)
    entries = {(r, j): slope for r, output in enumerate(outputs) for j, slope in sorted(output.slopes.items())}
    if not (is_polynomial := _is_polynomial(drift)):
        entries = {place: where(isfinite(slope), slope, 0.0) for place, slope in entries.items()}
    program = Program.of([*(output.value for output in outputs), *entries.values()])
    is_linear = is_polynomial and not Program.of(entries.values()).reads("x")
    return Linearized(drift, program, tuple(entries), is_polynomial, is_linear)


def _is_polynomial(program: Program) -> bool:
    """Tell whether the state is only added and multiplied. Parameters and the time may enter in any way."""
    is_fixed = program.depends_only_on({bank for bank, _ in program.inputs} - {"x"})
    return all(
        fixed
        or line.op in _ARITHMETIC
        or (line.op == "truediv" and is_fixed[line.args[1]])
        or (line.op == "where" and is_fixed[line.args[0]])
        for line, fixed in zip(program.instructions, is_fixed)
    )


def _switched_by(program: Program) -> list[int]:
    """Return the states that a program reads, if any of them can make it switch."""
    is_fixed = program.depends_only_on(("t", "p"))
    switches = any(line.op in _SWITCHES and not fixed for line, fixed in zip(program.instructions, is_fixed))
    return program.reads("x") if switches else []
