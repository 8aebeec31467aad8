"""Write the statements that fill strips, as loops over their rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from ..copies import runs_of_inputs
from ..foreign import vector_type
from ..lane_loop import Tile, lane_loop
from ..llvm_printer import expanded
from ..llvm_text import Function
from ..program import Program
from ..rolling.schedule import ABREAST, whole_vectors
from ..tiles import map_tile
from .in_place import in_place
from .recording import CALL, EACH, LIST, SUM, VIEW, Statement


class StripWriter:
    """
    It adds the strips to ``banks``, in rows from ``reserve``, and needs ``scratch_rows`` of the bank ``scratch``.

    With a single path, neighbouring rows take the place of the lanes.
    """

    def __init__(
        self,
        function: Function,
        tile: Tile,
        banks: Mapping[str, str],
        uniform: Collection[str],
        reserve: Callable[[int], str],
    ) -> None:
        self._function, self._tile, self._reserve = function, tile, reserve
        self.banks, self._uniform, self.scratch_rows = dict(banks), set(uniform), 0
        self._callees: dict[tuple[Program, tuple[str, ...]], str] = {}
        self._rows: dict[str, int] = {}
        self._free: dict[int, list[str]] = defaultdict(list)

    def write(self, statements: Sequence[Statement], step: Program, out: str) -> Program:
        """Write them in turn, and return what is left to do of the ``step`` whose outputs go to the bank ``out``."""
        statements = list(map(self._view, statements))
        if statements and self._tile.lanes > 1:  # vectors of rows may overlap
            places, step = in_place(statements, step, out)
            self.banks |= {bank: self._row(out, row) for bank, row in places.items()}
        writers = {LIST: self._list, EACH: self._each, SUM: self._sum, CALL: self._call}
        for statement, ending in zip(statements, _endings(statements, step)):
            if statement.kind == VIEW:
                self.banks[statement.bank] = self._row(*statement.program.inputs[0])
            else:
                writers[statement.kind](statement, self.banks.get(statement.bank) or self._allotted(statement))
            for bank in filter(self._rows.__contains__, ending):
                self._free[self._rows[bank]].append(self.banks[bank])
        return step

    def _allotted(self, statement: Statement) -> str:
        """Take the rows that were freed last, which are still in the cache."""
        rows = self._rows[statement.bank] = whole_vectors(1 if statement.kind == SUM else statement.size)
        self.banks[statement.bank] = self._free[rows].pop() if self._free[rows] else self._reserve(rows)
        return self.banks[statement.bank]

    def _row(self, bank: str, index: int) -> str:
        return self._function.offset(self.banks[bank], index * (1 if bank in self._uniform else self._tile.lanes))

    def _view(self, statement: Statement) -> Statement:
        """A shared list of neighbours in a uniform bank is a view too, though that shows only after hoisting."""
        runs = runs_of_inputs(statement.program, statement.size) if statement.is_shared else []
        if runs and runs[0].bank in self._uniform:
            self._uniform.add(statement.bank)
            return statement._replace(kind=VIEW)
        return statement

    def _list(self, statement: Statement, out: str) -> None:
        self._map(self._function, statement.program, self.banks, self._uniform, out)

    def _map(self, function: Function, program: Program, banks: dict, uniform: Collection[str], out: str) -> None:
        rows = map_tile(function, program, self._tile, banks, uniform, out, is_apart=True)
        self.scratch_rows = max(self.scratch_rows, rows)

    def _call(self, statement: Statement, out: str) -> None:
        pointers = {name: self.banks[bank] for name, bank in statement.arguments}
        pointers |= {"scratch": self.banks["scratch"], "context": self.banks["context"], "out": out}
        uniform = tuple(name for name, bank in statement.arguments if bank in self._uniform)
        if (key := (statement.program, uniform)) not in self._callees:
            name = self._callees[key] = f"rows{len(self._function.module.functions)}"
            callee = self._function.module.function(name, dict.fromkeys(pointers, "ptr"))
            self._map(callee, statement.program, {bank: f"%{bank}" for bank in pointers}, uniform, "%out")
        self._function.call(self._callees[key], *(f"ptr {pointer}" for pointer in pointers.values()))

    def _each(self, statement: Statement, out: str) -> None:
        with self._function.loop(statement.size, self._rows_at_once) as row:
            self._formula(statement, start := self._start(statement, row), self._function.offset(out, start))

    def _sum(self, statement: Statement, out: str) -> None:
        """Rows may be counted twice, and in any order: the terms are 0 or NaN."""
        function, width = self._function, self._rows_at_once * self._tile.lanes
        kind = vector_type("double", width)
        with function.carrying_loop(statement.size, self._rows_at_once, kind, ["zeroinitializer"]) as (row, sums):
            self._formula(statement, self._start(statement, row), out)
            sums[0] = function.let(f"fadd {kind} {sums[0]}, {function.load(kind, out)}")
        if self._tile.lanes == 1:
            whole = function.call(
                f"llvm.vector.reduce.fadd.v{width}f64", "double 0.0", f"{kind} {sums[0]}", result="double"
            )
            function.store("double", whole, out)
        else:
            function.store(kind, sums[0], out)

    @property
    def _rows_at_once(self) -> int:
        return ABREAST if self._tile.lanes == 1 else 1

    def _start(self, statement: Statement, row: str) -> str:
        """Return where a row begins. The last vector of rows may overlap the one before."""
        if self._tile.lanes == 1:
            return self._function.integer("min", row, statement.size - ABREAST)
        return self._function.integer("mul", row, self._tile.lanes)

    def _formula(self, statement: Statement, start: str, out: str) -> None:
        function, tile, uniform = self._function, self._tile, self._uniform
        rows = {name: function.offset(self.banks[bank], start) for name, bank in statement.arguments}
        if tile.lanes == 1:
            tile, uniform = Tile(ABREAST, ABREAST), set(self.banks)
        lane_loop(function, expanded(statement.program), tile, self.banks | rows, uniform, out, [0], in_place=False)


def _endings(statements: Sequence[Statement], step: Program) -> list[list[str]]:
    """Return for each statement the banks that nothing needs after it."""
    last_reader = {bank: n for n, statement in enumerate(statements) for bank in sorted(statement.reads)}
    kept = step.banks.union(*(statement.reads for statement in statements if statement.kind == VIEW))
    return [
        [bank for bank, last in last_reader.items() if last == n and bank not in kept] for n in range(len(statements))
    ]
