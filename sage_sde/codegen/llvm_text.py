"""
Write LLVM functions as text.

llvmlite's ``IRBuilder`` does the same job through objects, at a cost that rivals the compilation itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

#: The name of a value, or an integer literal.
Operand = str | int


@dataclass
class Turn:
    """One round of :meth:`Function.repeat`. The body sets ``value`` for the next round, and ``is_last``."""

    value: str
    is_last: str = "true"


class Module:
    """A set of functions and declarations. ``dependencies`` keeps alive the code that they call by address."""

    def __init__(self) -> None:
        self.dependencies: list[object] = []
        self.declarations: dict[str, str] = {}
        self.functions: dict[str, Function] = {}

    def function(self, name: str, parameters: Mapping[str, str], result: str = "void") -> Function:
        """Start a function, given the type of each parameter. Parameter ``x`` is the value ``%x``."""
        signature = ", ".join(f"{kind} %{parameter}" for parameter, kind in parameters.items())
        # LLVM spills vectors to the stack without aligning it, and then half of them may straddle two cache lines.
        self.functions[name] = Function(self, f"define {result} @{name}({signature}) nounwind alignstack(64) {{")
        return self.functions[name]

    def addresses(self, functions: Sequence[str]) -> str:
        """Return a pointer to a list of the addresses of some of its functions."""
        name, entries = f"@list{len(self.declarations)}", ", ".join(f"ptr @{function}" for function in functions)
        self.declarations[name] = f"{name} = private constant [{len(functions)} x ptr] [{entries}]"
        return name

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions.values())])


class Function:
    """A function under construction. Integers are 64 bits wide, and pointers point at 8-byte items."""

    def __init__(self, module: Module, header: str) -> None:
        self.module, self.block, self.ending = module, "entry", "ret void"
        self._lines = [header, "entry:"]
        self._numbers = count()

    def do(self, instruction: str) -> None:
        """Add an instruction that has no value."""
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the name of its value."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def integer(self, op: str, a: Operand, b: Operand) -> str:
        """Return ``add``, ``sub``, ``mul``, ``lshr``, ... or ``min`` of two integers."""
        if op == "min":
            return self.let(f"select i1 {self.integer('icmp slt', a, b)}, i64 {a}, i64 {b}")
        return self.let(f"{op} i64 {a}, {b}")

    def offset(self, pointer: str, items: Operand, times: Operand = 1) -> str:
        """Return a pointer ``items * times`` further on."""
        distance = items if times == 1 else self.integer("mul", items, times)
        return self.let(f"getelementptr double, ptr {pointer}, i64 {distance}")

    def load(self, kind: str, pointer: str, items: Operand = 0) -> str:
        """Return the value of the given type that starts ``items`` after ``pointer``."""
        return self.let(f"load {kind}, ptr {self.offset(pointer, items)}, align 8")

    def store(self, kind: str, value: str, pointer: str, items: Operand = 0) -> None:
        """Write a value, starting ``items`` after ``pointer``."""
        # Volatile, or LLVM would fold a select into a masked store, which is very slow on AMD's processors.
        self.do(f"store volatile {kind} {value}, ptr {self.offset(pointer, items)}, align 8")

    def call(self, callee: str | int, *arguments: str, result: str = "void") -> str:
        """Call a function, given by name or address, with arguments written as ``type value``."""
        if isinstance(callee, str) and callee not in self.module.functions:
            kinds = ", ".join(_type_of(argument) for argument in arguments)
            self.module.declarations[callee] = f"declare {result} @{callee}({kinds})"
        target = f"@{callee}" if isinstance(callee, str) else f"inttoptr (i64 {callee} to ptr)"
        instruction = f"call {result} {target}({', '.join(arguments)})"
        if result != "void":
            return self.let(instruction)
        self.do(instruction)
        return ""

    @contextmanager
    def loop(self, stop: Operand, step: int = 1) -> Iterator[str]:
        """Repeat the body for each index of ``range(0, stop, step)``, which must not be empty."""
        if isinstance(stop, int) and stop <= step:
            yield "0"
            return
        with self.carrying_loop(stop, step, "", []) as (index, _):
            yield index

    @contextmanager
    def carrying_loop(
        self, stop: Operand, step: int, kind: str, first: list[str], *, while_positive: bool = False
    ) -> Iterator[tuple[str, list[str]]]:
        """
        Like :meth:`loop`, with a list of values that the body replaces, in place, for the next round.

        ``while_positive`` also ends it once the first of them is not.
        """
        before, body, after = self.block, self._label(), self._label()
        self.do(f"br label %{body}")
        self._enter(body)
        phis = len(self._lines)
        index, *carried = (self.let("") for _ in range(1 + len(first)))
        yield index, carried
        following = self.integer("add", index, step)
        for n, (initial, final) in enumerate(zip(["0", *first], [following, *carried])):
            self._lines[phis + n] += f"phi {kind if n else 'i64'} [{initial}, %{before}], [{final}, %{self.block}]"
        goes_on = self.integer("icmp slt", following, stop)
        if while_positive:
            goes_on = self.let(f"and i1 {goes_on}, {self.let(f'fcmp ogt {kind} {carried[0]}, 0.0')}")
        self.do(f"br i1 {goes_on}, label %{body}, label %{after}")
        self._enter(after)

    @contextmanager
    def repeat(self, first: str) -> Iterator[Turn]:
        """Run the body on an integer, and again on each one that it leaves, until it says that it is done."""
        before, body, after = self.block, self._label(), self._label()
        self.do(f"br label %{body}")
        self._enter(body)
        phi, turn = len(self._lines), Turn(self.let(""))
        yield turn
        self._lines[phi] += f"phi i64 [{first}, %{before}], [{turn.value}, %{self.block}]"
        self.do(f"br i1 {turn.is_last}, label %{after}, label %{body}")
        self._enter(after)

    @contextmanager
    def when(self, condition: str, *, rarely: bool = False) -> Iterator[None]:
        """Run the body only if ``condition`` holds."""
        body, after = self._label(), self._label()
        weights = ', !prof !{!"branch_weights", i32 1, i32 1000}' if rarely else ""
        self.do(f"br i1 {condition}, label %{body}, label %{after}{weights}")
        self._enter(body)
        yield
        self.do(f"br label %{after}")
        self._enter(after)

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _enter(self, label: str) -> None:
        self.do(f"{label}:")
        self.block = label

    def __str__(self) -> str:
        return "\n".join([*self._lines, self.ending, "}"])


def _type_of(argument: str) -> str:
    return argument[: argument.index(">") + 1] if argument[0] == "<" else argument.split()[0]
