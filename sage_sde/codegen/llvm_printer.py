"""
Print the instructions of a program as LLVM vector code.

No fast-math flag is set and nothing is fused unasked, so a lane holds the same bits at any vector width.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from .branches import Branch, branches, gates_of
from .expansions import EXPANSIONS
from .foreign import lanewise, vector_type
from .graph import Graph, Value
from .jit import host
from .llvm_text import Function, Module
from .operations import BOOL, REAL, WORD
from .program import Instruction, Program
from .vector_math import VECTOR_MATH

SCALAR_TYPES = {REAL: "double", WORD: "i64", BOOL: "i1"}
_REAL_OPS = {
    "add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv",
    "lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une",
}  # fmt: skip
_INTEGER_OPS = {
    "add": "add", "sub": "sub", "mul": "mul",
    "and_": "and", "or_": "or", "xor": "xor", "lshift": "shl", "rshift": "lshr",
}  # fmt: skip
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "fma": "fma"}

#: Beyond this many, exp, log and the like are called and not written out, which would swamp the compiler.
_MAX_INLINED = 64


class Register(NamedTuple):
    """An LLVM value. One of width 1 is the same in every lane."""

    name: str
    kind: str
    width: int

    @property
    def type(self) -> str:
        """The LLVM type."""
        return vector_type(SCALAR_TYPES[self.kind], self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def expanded(program: Program) -> Program:
    """Return the program in the operations that :class:`Printer` knows."""
    program = program.rewrite(EXPANSIONS)
    is_few = sum(line.op in VECTOR_MATH for line in program.instructions) <= _MAX_INLINED
    return program.rewrite(VECTOR_MATH) if host().has_fma and is_few else program


class Printer:
    """
    Writes instructions into a function.

    ``read`` loads an input, at the place of its first use. No input has more than ``width`` lanes. ``indexed`` writes
    the operations on tables and memory, which need pointers.
    """

    def __init__(
        self,
        function: Function,
        program: Program,
        read: Callable[[Instruction], Register],
        width: int,
        indexed: Callable[[Instruction, list[Register]], str] | None = None,
    ) -> None:
        self._indexed = indexed
        self._function, self._lines, self._read, self._width = function, program.instructions, read, width
        self._values: dict[int, Register] = {}
        self._gates = gates_of(program)
        self._branches = branches(program, self._gates)

    def compute(self, positions: Iterable[int]) -> None:
        """Write those instructions that are not written yet, in order. One behind a gate waits for the gate."""
        for position in positions:
            if position not in self._gates:
                self._write(position)

    def _write(self, position: int) -> None:
        line = self._lines[position]
        if not line.args or position in self._values:
            return
        if line.op == "gate":
            self._values[position] = self.value(line.args[0])
            self._write_branch(self._values[position], self._branches[position])
            return
        width = max(self.value(arg).width for arg in line.args)
        args = [self.value(arg, width) for arg in line.args]
        self._values[position] = Register(self._operation(line, args), line.kind, width)

    def _write_branch(self, condition: Register, branch: Branch) -> None:
        """Write a branch that runs only if ``condition`` holds in some lane."""
        function, known = self._function, set(self._values)
        others = [self.value(self._lines[position].args[2], self._width) for position in branch.choices]
        needed, before = self._some_lane(condition, is_true=True), function.block
        with function.when(needed):
            for position in (*branch.work, *branch.choices):
                self._write(position)
            chosen, slow = [self.value(position, self._width) for position in branch.choices], function.block
        # What was loaded or computed in the branch is undefined after it.
        self._values = {position: self._values[position] for position in known}
        for position, value, other in zip(branch.choices, chosen, others):
            name = function.let(f"phi {value.type} [{other.name}, %{before}], [{value.name}, %{slow}]")
            self._values[position] = value._replace(name=name)

    def value(self, position: int, width: int = 1) -> Register:
        """Return the value of an instruction, spread over at least ``width`` lanes."""
        line = self._lines[position]
        if line.op == "const":
            return _constant(line.data, line.kind, width)
        if position not in self._values:
            self._values[position] = self._read(line)
        return spread(self._function, self._values[position], width)

    def _operation(self, line: Instruction, args: list[Register]) -> str:
        let, op, first = self._function.let, line.op, args[0]
        binary = _REAL_OPS if first.kind == REAL else _INTEGER_OPS
        if op in binary:
            return let(f"{binary[op]} {first}, {args[1].name}")
        if op in _INTRINSICS:
            name = "fmuladd" if op == "fma" and not host().has_fma else _INTRINSICS[op]
            suffix = "f64" if first.width == 1 else f"v{first.width}f64"
            return self._function.call(f"llvm.{name}.{suffix}", *map(str, args), result=first.type)
        if op.startswith("fallback_"):
            return self._fallback(op.removeprefix("fallback_"), *args)
        match op:
            case "lookup" | "fetch" | "put" if self._indexed:
                return self._indexed(line, args)
            case "after":
                return first.name
            case "where":
                return let(f"select {first}, {args[1]}, {args[2]}")
            case "neg":
                return let(f"fneg {first}")
            case "isnan":
                return let(f"fcmp uno {first}, {first.name}")
            case "logical_not":
                return let(f"xor {first}, {_constant(True, BOOL, first.width).name}")
            case "top_bit":
                return let(f"icmp slt {first}, zeroinitializer")
            case "to_bits" | "from_bits":
                return let(f"bitcast {first} to {first._replace(kind=line.kind).type}")
        return self._call(_vector_function if op in VECTOR_MATH and host().has_fma else lanewise, op, args)

    def _call(self, define: Callable[[Module, str, int, int], str], op: str, args: Iterable[Register]) -> str:
        first, *rest = args
        callee = define(self._function.module, op, 1 + len(rest), first.width)
        return self._function.call(callee, str(first), *map(str, rest), result=first.type)

    def _some_lane(self, condition: Register, *, is_true: bool) -> str:
        """Return whether ``condition`` is true, or else whether it is false, in at least one lane."""
        mask = self._function.let(f"bitcast {condition} to i{condition.width}")
        return self._function.let(f"icmp ne i{condition.width} {mask}, {0 if is_true else -1}")

    def _fallback(self, op: str, is_fast: Register, fast: Register, *args: Register) -> str:
        """Return ``fast`` where it is valid; the C library is called only if some lane needs it."""
        function = self._function
        needed, before = self._some_lane(is_fast, is_true=False), function.block
        with function.when(needed, rarely=True):
            mended = function.let(f"select {is_fast}, {fast}, {fast.type} {self._call(lanewise, op, args)}")
            slow = function.block
        return function.let(f"phi {fast.type} [{fast.name}, %{before}], [{mended}, %{slow}]")


def print_formula(
    function: Function, formula: Callable[..., Sequence[Value]], inputs: Sequence[Register]
) -> list[Register]:
    """Write the code of a formula, and return its results."""
    graph = Graph()
    program = Program.of(formula(*(graph.input("x", n, register.kind) for n, register in enumerate(inputs))))
    printer = Printer(function, program, lambda line: inputs[line.data[1]], max(value.width for value in inputs))
    printer.compute(range(len(program.instructions)))
    return [printer.value(position) for position in program.outputs]


def _vector_function(module: Module, op: str, arity: int, width: int) -> str:
    """Return the name of a function of ``VECTOR_MATH``; it is written on first use."""
    name, kind = f"vector.{op}.{width}", vector_type("double", width)
    if name not in module.functions:
        function = module.function(name, {f"a{n}": kind for n in range(arity)}, kind)
        inputs = [Register(f"%a{n}", REAL, width) for n in range(arity)]
        function.ending = f"ret {print_formula(function, lambda *args: [VECTOR_MATH[op](*args)], inputs)[0]}"
    return name


def spread(function: Function, value: Register, width: int) -> Register:
    """Return ``value`` in every one of ``width`` lanes, unless it is a vector already."""
    if value.width >= width:
        return value
    kind = value._replace(width=width).type
    one = function.let(f"insertelement {kind} poison, {value}, i64 0")
    every = function.let(f"shufflevector {kind} {one}, {kind} poison, <{width} x i32> zeroinitializer")
    return Register(every, value.kind, width)


def _constant(value: float, kind: str, width: int) -> Register:
    text = "0x" + struct.pack(">d", value).hex().upper() if kind == REAL else str(int(value))
    if width > 1:
        text = f"splat ({SCALAR_TYPES[kind]} {text})"
    return Register(text, kind, width)
