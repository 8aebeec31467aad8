"""
How smoothly the outputs of a program depend on some of its inputs.

The judgement errs on one side only. A switch, a root or a pole counts unless intervals prove that it is never met.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...codegen.intervals import Interval, enclose_operation
from ...codegen.operations import OPAQUE, WORD
from ...codegen.program import Instruction, Program

#: Up to ``SMOOTH``, a grade is the number of derivatives that may be taken under the mean.
ROUGH, KINKED, SMOOTH, CONSTANT = range(4)

ANYTHING = Interval(-math.inf, math.inf)

JUMP, _KINK, SINGULAR = "a jump", "a kink", "a root or a pole"

_ENTIRE = {"add", "sub", "neg", "mul", "fma", "exp", "sin", "cos", "sinh", "cosh", "tanh", "arctan", "arcsinh"}
_ENTIRE |= {"erf", "erfc", "erfi", "and_", "or_", "xor", "logical_not", "result"}
_STAIRS = ("floor", "ceil", "lookup", "passed", "to_bits")


class Mark(NamedTuple):
    """A grade, and what is to blame for it: the ``flaw``, and the ``site`` where that lies."""

    grade: int
    flaw: str = ""
    site: str = ""

    @property
    def moves(self) -> bool:
        """Whether there is any dependence."""
        return self.grade < CONSTANT

    def __str__(self) -> str:
        return f"{self.flaw} in {self.site}" if self.site else self.flaw


STILL, MOVED = Mark(CONSTANT), Mark(SMOOTH)


def worst(*marks: Mark) -> Mark:
    """Return the first of the lowest grade."""
    return min(marks, key=lambda mark: mark.grade, default=STILL)


def judge(program: Program, read: Callable[[str, int], tuple[Mark, Interval]], site: str) -> list[Mark]:
    """Return the mark of each output, given the mark and the range of each input. ``site`` names the program."""
    marks: list[Mark] = []
    ranges: list[Any] = []
    for line, is_fixed in zip(program.instructions, program.depends_only_on(("p",))):
        own, spans = [marks[arg] for arg in line.args], [ranges[arg] for arg in line.args]
        if line.op == "input":
            mark, span = read(*line.data)
        else:
            mark, span = worst(*own), _range(line, spans)
            if mark.moves:
                is_wide = not (is_fixed and all(map(_is_bounded, spans)))
                mark = _marked(program, line, own, spans, site, is_wide=is_wide)
        marks.append(mark)
        ranges.append(span)
    return [marks[output] for output in program.outputs]


def _range(line: Instruction, spans: Sequence[Any]) -> Any:
    if line.kind == OPAQUE:
        return line.data
    if line.kind == WORD or line.op in ("from_bits", "lookup", "loop", "result", "top_bit"):
        return Interval(0.0, 1.0) if line.op == "top_bit" else ANYTHING
    if line.op == "const":
        return Interval(np.float64(line.data), np.float64(line.data))
    span = spans[0] if line.op == "gate" else enclose_operation(line.op, *spans)
    return span if span.low <= span.high else ANYTHING


def _is_bounded(span: Any) -> bool:
    return not isinstance(span, Interval) or math.isfinite(span.high - span.low)


def _are_apart(a: Interval, b: Interval) -> bool:
    return bool(a.high < b.low or b.high < a.low)


def _marked(
    program: Program, line: Instruction, marks: Sequence[Mark], spans: Sequence[Any], site: str, *, is_wide: bool
) -> Mark:
    """Return the mark of an operation on something that moves. Unless that ``is_wide``, all paths meet its kink."""
    op, given = line.op, worst(*marks)
    if op in ("isnan", "isfinite"):
        return STILL
    if op == "gate":
        return marks[0]
    if op in ("lt", "le", "eq", "ne", "sign", "heaviside"):
        other = Interval(0.0, 0.0) if op in ("sign", "heaviside") else spans[1]
        return STILL if _are_apart(spans[0], other) else worst(given, Mark(ROUGH, JUMP, site))
    if op == "where":
        condition = program.instructions[line.args[0]]
        if marks[0].moves and condition.op in ("lt", "le") and {*condition.args} == {*line.args[1:]}:
            return worst(*marks[1:], Mark(*_flaw("maximum", marks[1:], spans[1:], is_wide), site))
        return given if marks[0].moves or spans[0].is_wide else marks[1 if spans[0].low else 2]
    grade, flaw = _flaw(op, marks, spans, is_wide)
    return given if grade == SMOOTH else worst(given, Mark(grade, flaw, site))


def _flaw(op: str, marks: Sequence[Mark], spans: Sequence[Any], is_wide: bool) -> tuple[int, str]:
    """Return the grade of an operation on these ranges, and what it has if that is not ``SMOOTH``."""
    if op in _ENTIRE:
        return SMOOTH, ""
    if op in ("abs", "maximum", "minimum"):
        is_apart = _are_apart(spans[0], Interval(0.0, 0.0) if op == "abs" else spans[1])
        return SMOOTH if is_apart else KINKED if is_wide else ROUGH, _KINK
    if op == "interpolate":
        is_stepped = any(spans[0].degree(n) <= 0 or spans[0].orders[n] for n, m in enumerate(marks[1:]) if m.moves)
        return (ROUGH, JUMP) if is_stepped else (KINKED if is_wide else ROUGH, _KINK)
    if op in _STAIRS or op == "loop":
        return ROUGH, "a law" if op == "loop" else JUMP
    if op == "truediv":
        return ROUGH if marks[1].moves and spans[1].holds_zero else SMOOTH, SINGULAR
    if op in ("sqrt", "log", "power", "cbrt"):
        is_whole = op == "power" and not (marks[1].moves or spans[1].is_wide or spans[1].low % 1 or spans[1].low < 2)
        return SMOOTH if is_whole or spans[0].low > 0 else ROUGH, SINGULAR
    return ROUGH if is_wide else SMOOTH, "a special function"
