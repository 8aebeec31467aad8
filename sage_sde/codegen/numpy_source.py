"""Print programs as NumPy source, and run them."""

from __future__ import annotations

import math
import operator
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from .graph import Node, Value
from .operations import HELPERS, INFIX, NUMPY, OPAQUE, SPECIAL, WORD, numpy_function
from .program import Instruction, Program
from .tape import Tape

_LINE_WIDTH = 60
_PRECEDENCE = {"add": 1, "sub": 1, "mul": 2, "truediv": 2, "neg": 3}
_ATOM = 4
_NAME = re.compile(r"\b_\d+")

#: To print and compile a program costs what it saves in some hundred calls, and many are run only once.
_LONG, _INTERPRETED_CALLS = 200, 100

_calls: WeakKeyDictionary[Program, int] = WeakKeyDictionary()
_tapes: WeakKeyDictionary[Program, Tape] = WeakKeyDictionary()
_functions: WeakKeyDictionary[Program, Callable[..., list[Value]]] = WeakKeyDictionary()


def literal(number: float) -> str:
    """Return source for exactly this number."""
    if math.isfinite(number):
        return repr(number)
    return "np.nan" if math.isnan(number) else "np.inf" if number > 0 else "-np.inf"


def statements(program: Program, prefix: str = "v") -> tuple[list[str], list[str]]:
    """
    Return assignments, and then an expression for each output.

    Input ``j`` of bank ``x`` is called ``xj``. Only values that are used twice or are long get a name, which is
    ``prefix`` and a number.
    """
    uses = Counter([*program.outputs, *(arg for line in program.instructions for arg in line.args)])
    lines: list[str] = []
    printed: list[tuple[str, int]] = []
    for position, line in enumerate(program.instructions):
        if line.kind == OPAQUE:
            printed.append((f"data{position}", _ATOM))
            continue
        text, precedence = _expression(line, [printed[arg] for arg in line.args])
        if line.args and (uses[position] > 1 or len(text) > _LINE_WIDTH):
            name = f"{prefix}{len(lines)}"
            lines.append(f"{name} = {text}")
            text, precedence = name, _ATOM
        printed.append((text, precedence))
    return lines, [printed[output][0] for output in program.outputs]


def opaque_constants(program: Program) -> dict[str, Any]:
    """Return the tables and loops, by the names that :func:`statements` gives them."""
    return {f"data{position}": line.data for position, line in enumerate(program.instructions) if line.kind == OPAQUE}


def _expression(line: Instruction, args: list[tuple[str, int]]) -> tuple[str, int]:
    if line.op == "const":
        # NumPy 1 takes a single word and a Python integer to a double.
        return f"np.uint64({line.data})" if line.kind == WORD else literal(line.data), _ATOM
    if line.op == "input":
        return "{}{}".format(*line.data), _ATOM
    precedence = _PRECEDENCE.get(line.op, 0)
    if line.op == "neg":
        return "-" + _bracket(args[0], precedence), precedence
    if line.op == "fma":  # NumPy has none, and users read this text
        product = _expression(line._replace(op="mul"), args[:2])
        return _expression(line._replace(op="add"), [product, args[2]])
    if line.op in INFIX:
        # Brackets stay on the right at equal precedence: rounding depends on the order.
        left, right = _bracket(args[0], max(precedence - 1, 0)), _bracket(args[1], precedence)
        return f"{left} {INFIX[line.op]} {right}", precedence
    return _call(line.op, ", ".join(text for text, _ in args)), _ATOM


def _bracket(operand: tuple[str, int], above: int) -> str:
    text, precedence = operand
    return text if precedence > above else f"({text})"


def _call(op: str, arguments: str) -> str:
    if op in NUMPY:
        return f"np.{op}({arguments})"
    if op in SPECIAL:
        name, result, results = SPECIAL[op]
        return f"special.{name}({arguments})" + (f"[{result}]" if results > 1 else "")
    return f"{op}({arguments})"


def define(source: str, name: str, **constants: Any) -> Callable[..., Any]:
    """Return the function ``name`` of source printed by this package."""
    namespace: dict[str, Any] = {"np": np, "special": special, **HELPERS, **constants}
    exec(compile(source, f"<sage_sde {name}>", "exec"), namespace)
    return namespace[name]


def _letting_go(lines: list[str], last: str) -> list[str]:
    """Delete each name after its last use, so that the next array takes its memory, which is still in the cache."""
    last_use = {name: n for n, line in enumerate([*lines, last]) for name in _NAME.findall(line)}
    endings = [""] * (len(lines) + 1)
    for name, n in last_use.items():
        endings[n] += f"; del {name}"
    return [*map(operator.add, lines, endings), last]


def _function(program: Program) -> Callable[..., list[Value]]:
    if (function := _functions.get(program)) is None:
        lines, outputs = statements(program, "_")  # which no bank is called
        arguments = ", ".join(f"{bank}{index}" for bank, index in program.inputs)
        body = "\n    ".join(_letting_go(lines, f"return [{', '.join(outputs)}]"))
        source = f"def program({arguments}):\n    {body}\n"
        function = _functions[program] = define(source, "program", **opaque_constants(program))
    return function


def _interpreted(program: Program, arguments: list[Value]) -> list[Value]:
    """Return what :func:`_function` would."""
    if (tape := _tapes.get(program)) is None:
        tape = _tapes[program] = Tape(program)
    return tape(arguments)


def _once(program: Program, arguments: list[Value]) -> list[Value]:
    """Do the same for single numbers, in less time than it takes to write a tape."""
    values: list[Value] = []
    given = iter(arguments)
    for op, args, kind, data in program.instructions:
        if len(args) == 2:
            values.append(numpy_function(op)(values[args[0]], values[args[1]]))
        elif args:
            values.append(numpy_function(op)(*map(values.__getitem__, args)))
        else:
            values.append(next(given) if op == "input" else np.uint64(data) if kind == WORD else data)
    return [values[output] for output in program.outputs]


def evaluate(program: Program, **banks: Sequence[Value] | Any) -> list[Value]:
    """Return the outputs: from the generated NumPy function, or inlined if the inputs are graph nodes."""
    arguments = [banks[bank][index] for bank, index in program.inputs]
    if Node in map(type, arguments):
        return program.replay(lambda line: banks[line.data[0]][line.data[1]])
    is_long = len(program.instructions) >= _LONG or len(program.outputs) >= _LONG
    if is_long and (calls := _calls.get(program, 0)) < _INTERPRETED_CALLS:
        _calls[program] = calls + 1
        return (_interpreted if calls or np.ndarray in map(type, arguments) else _once)(program, arguments)
    return _function(program)(*arguments)
