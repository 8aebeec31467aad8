"""
Write the code that turns the first ``count`` words of a buffer into numbers of a law, in place.

It works on ``WIDTH`` words at a time, so it may overwrite that many beyond the count.
"""

from __future__ import annotations

from ..codegen.llvm_printer import Register, print_formula
from ..codegen.llvm_text import Function, Module
from ..codegen.operations import REAL, WORD
from .laws import LAWS
from .ziggurat import EDGES, full_try, layer_of, quick_try

WIDTH = 8

_WORDS = Register("", WORD, WIDTH)


def convert(function: Function, law: str, buffer: str, count: str) -> None:
    """Write the loop for one law."""
    with function.loop(count, WIDTH) as index:
        place = function.offset(buffer, index)
        words = _WORDS._replace(name=function.load(_WORDS.type, place))
        if law == "normal":
            _normals(function, words, place)
        else:
            [values] = print_formula(function, lambda word: [LAWS[law](word)], [words])
            function.store(values.type, values.name, place)


def _normals(function: Function, words: Register, place: str) -> None:
    """All lanes take the quick try together; those that fail it are then settled one by one."""
    values, is_done = print_formula(function, quick_try, [words, *_gathered_edges(function, place)])
    function.store(values.type, values.name, place)
    done = function.let(f"bitcast {is_done} to i{WIDTH}")
    waiting = function.integer("xor", function.let(f"zext i{WIDTH} {done} to i64"), 2**WIDTH - 1)
    with function.when(function.integer("icmp ne", waiting, 0), rarely=True), function.repeat(waiting) as turn:
        lane = function.call("llvm.cttz.i64", f"i64 {turn.value}", "i1 true", result="i64")
        word = function.let(f"extractelement {words}, i64 {lane}")
        normal = function.call(_scalar_normal(function.module), f"i64 {word}", result="double")
        function.store("double", normal, place, lane)
        turn.value = function.integer("and", turn.value, function.integer("sub", turn.value, 1))
        turn.is_last = function.integer("icmp eq", turn.value, 0)


def _edges_of(function: Function, word: str) -> Register:
    """Return the outer and the inner edge of a word's layer, as one short vector."""
    [layer] = print_formula(function, lambda word: [layer_of(word)], [Register(word, WORD, 1)])
    table = function.let(f"inttoptr i64 {EDGES.ctypes.data} to ptr")
    return Register(function.load("<2 x double>", table, layer.name), REAL, 2)


def _gathered_edges(function: Function, place: str) -> list[Register]:
    """Plain loads of pairs are quicker than the processor's instruction for gathering."""

    def shuffled(a: Register, b: Register, order: list[int]) -> Register:
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {n}' for n in order)}>"
        return Register(function.let(f"shufflevector {a}, {b}, {mask}"), REAL, len(order))

    def joined(parts: list[Register]) -> Register:
        if len(parts) == 1:
            return parts[0]
        a, b = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
        return shuffled(a, b, list(range(2 * a.width)))

    # Volatile, or LLVM would pick the words out of the vector register, which is slower than reading them again.
    words = [function.let(f"load volatile i64, ptr {function.offset(place, lane)}") for lane in range(WIDTH)]
    pairs = [_edges_of(function, word) for word in words]
    even, odd = joined(pairs[0::2]), joined(pairs[1::2])
    return [shuffled(even, odd, [n + k for n in range(side, WIDTH, 2) for k in (0, WIDTH)]) for side in (0, 1)]


def _scalar_normal(module: Module) -> str:
    """Write the function from one word to its normal, and return its name."""
    function = module.function("normal", {"word": "i64"}, "double")
    with function.repeat("%word") as turn:
        pair = _edges_of(function, turn.value)
        edges = [Register(function.let(f"extractelement {pair}, i64 {side}"), REAL, 1) for side in (0, 1)]
        value, is_done, following = print_formula(function, full_try, [Register(turn.value, WORD, 1), *edges])
        turn.value, turn.is_last = following.name, is_done.name
    function.ending = f"ret {value}"
    return "normal"
