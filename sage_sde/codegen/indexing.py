"""LLVM code for reading and writing at indices that differ by lane; see :mod:`.tables` and :mod:`.memory`."""

from __future__ import annotations

from .context import table_at
from .foreign import vector_type
from .llvm_printer import Register, spread
from .llvm_text import Function
from .operations import REAL


def look_up(function: Function, context: str, slot: int, index: Register) -> str:
    """Return entries of a table. The index is kept inside it here, as its size is not known when compiling."""
    address, last = table_at(function, context, slot)
    top = spread(function, Register(function.let(f"sitofp i64 {last} to double"), REAL, 1), index.width)
    for comparison, bound in (("ogt", "zeroinitializer"), ("olt", top.name)):
        is_inside = f"{vector_type('i1', index.width)} " + function.let(f"fcmp {comparison} {index}, {bound}")
        index = index._replace(name=function.let(f"select {is_inside}, {index}, {index.type} {bound}"))
    return _gather(function, _pointers(function, address, _integers(function, index), index.width), index.width)


def fetch(function: Function, memory: str, lanes: int, row: Register) -> str:
    """Return each lane's entry of its own row."""
    return _gather(function, _places(function, memory, lanes, row), row.width)


def put(function: Function, memory: str, lanes: int, row: Register, value: Register, when: Register) -> None:
    """Write each lane's entry of its own row, where ``when`` is positive."""
    places, width = _places(function, memory, lanes, row), row.width
    mask = function.let(f"fcmp ogt {when}, zeroinitializer")
    if width == 1:
        with function.when(mask):
            function.do(f"store {value}, {places}, align 8")
    else:
        name = f"llvm.masked.scatter.v{width}f64.v{width}p0"
        function.call(name, str(value), places, "i32 8", f"<{width} x i1> {mask}")


def in_one_row(function: Function, row: str, width: int, args: list[Register]) -> str:
    """Carry out a ``fetch`` or a ``put`` whose lanes all have the same row, which needs no gathering."""
    kind = vector_type("double", width)
    old = function.load(kind, row)
    if len(args) == 2:
        return old
    value, when = (spread(function, arg, width) for arg in args[2:])
    mask = function.let(f"fcmp ogt {when}, zeroinitializer")
    function.store(kind, function.let(f"select {vector_type('i1', width)} {mask}, {value}, {kind} {old}"), row)
    return args[0].name


def _integers(function: Function, index: Register) -> str:
    return function.let(f"fptosi {index} to {vector_type('i32', index.width)}")


def _places(function: Function, memory: str, lanes: int, row: Register) -> str:
    """A row with a fraction lies in another lane, which is how a path that has moved finds its own memory."""
    width, size = row.width, spread(function, Register(f"{lanes}.0", REAL, 1), row.width)
    offsets = _integers(function, row._replace(name=function.let(f"fmul {row}, {size.name}")))
    if width > 1:
        own = ", ".join(f"i32 {lane}" for lane in range(width))
        offsets = function.let(f"add {vector_type('i32', width)} {offsets}, <{own}>")
    return _pointers(function, memory, offsets, width)


def _pointers(function: Function, base: str, offsets: str, width: int) -> str:
    pointers = function.let(f"getelementptr double, ptr {base}, {vector_type('i32', width)} {offsets}")
    return f"{vector_type('ptr', width)} {pointers}"


def _gather(function: Function, pointers: str, width: int) -> str:
    if width == 1:
        return function.let(f"load double, {pointers}, align 8")
    kind, name = vector_type("double", width), f"llvm.masked.gather.v{width}f64.v{width}p0"
    return function.call(name, pointers, "i32 8", f"<{width} x i1> splat (i1 true)", f"{kind} poison", result=kind)
