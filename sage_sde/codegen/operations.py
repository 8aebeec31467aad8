"""The operations that a graph may hold, each with its meaning in NumPy."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

#: A node's kind: a double, a truth value, an unsigned 64-bit integer, or a constant that is no number.
REAL, BOOL, WORD, OPAQUE = "real", "bool", "word", "opaque"

INFIX = {
    "add": "+", "sub": "-", "mul": "*", "truediv": "/",
    "lt": "<", "le": "<=", "eq": "==", "ne": "!=",
    "and_": "&", "or_": "|", "xor": "^", "lshift": "<<", "rshift": ">>",
}  # fmt: skip

#: Functions of NumPy that are left to the C library in compiled code, with their C names.
LIBM = {
    "exp": "exp", "log": "log", "power": "pow", "sin": "sin", "cos": "cos", "tan": "tan",
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "cbrt": "cbrt",
    "sinh": "sinh", "cosh": "cosh", "tanh": "tanh",
    "arcsinh": "asinh", "arccosh": "acosh", "arctanh": "atanh",
}  # fmt: skip

NUMPY = {
    *LIBM, "sqrt", "abs", "sign", "floor", "ceil", "maximum", "minimum", "heaviside",
    "where", "isnan", "isfinite", "logical_not",
}  # fmt: skip


class Special(NamedTuple):
    """A function of ``scipy.special``, or one result of a function that has several."""

    function: str
    result: int = 0
    results: int = 1


SPECIAL = {
    name: Special(name)
    for name in (
        "erf", "erfc", "erfi", "erfinv", "gamma", "gammaln", "psi", "beta", "binom", "gammainc", "gammaincc",
        "jv", "yv", "iv", "kv", "struve", "modstruve", "expi", "exp1", "spence", "zetac",
        "ellipk", "ellipe", "ellipkinc", "ellipeinc", "elliprf", "elliprd", "hyp1f1", "exprel",
    )
} | {
    name: Special(function, index, len(names))
    for function, names in {
        "airy": ("airy_ai", "airy_ai_prime", "airy_bi", "airy_bi_prime"),
        "sici": ("si", "ci"),
        "shichi": ("shi", "chi"),
        "fresnel": ("fresnel_sin", "fresnel_cos"),
    }.items()
    for index, name in enumerate(names)
}  # fmt: skip

#: Any other operation gives the kind of its last argument.
RESULT_KINDS = {
    **dict.fromkeys(("lt", "le", "eq", "ne", "isnan", "isfinite", "logical_not", "top_bit", "gate"), BOOL),
    "to_bits": WORD,
    **dict.fromkeys(("from_bits", "lookup", "loop", "result"), REAL),
}


def lambert_w(branch: float, x: Any) -> Any:
    """Return a real branch (0 or -1) of Lambert's W, and NaN where it is complex."""
    value = special.lambertw(x, int(branch), tol=1e-15)
    real = np.where(value.imag == 0, value.real, np.nan)
    return np.where(x == -np.exp(-1.0), -1.0, real)


#: Operations that NumPy has no single name for.
HELPERS: dict[str, Callable[..., Any]] = {
    "lambert_w": lambert_w,
    "polygamma": lambda order, x: special.polygamma(int(order), x),
    "fma": lambda a, b, c: a * b + c,
    "gate": lambda condition, *_: condition,
    "lookup": lambda table, index: table(index),
    "interpolate": lambda spline, *args: spline.written_out(*args),
    "passed": lambda knots, value: knots(value),
    "loop": lambda loop, *args: loop(*args),
    "result": lambda values, index: values[int(index)],
    "to_bits": lambda x: np.asarray(x, np.float64).view(np.uint64),
    "from_bits": lambda word: np.asarray(word, np.uint64).view(np.float64),
    "top_bit": lambda word: np.asarray(word, np.uint64).view(np.int64) < 0,
}


@cache
def numpy_function(op: str) -> Callable[..., Any]:
    """Return the function that carries out ``op`` on arrays."""
    if op in INFIX or op == "neg":
        return getattr(operator, op)
    if op in NUMPY:
        return getattr(np, op)
    if op in SPECIAL:
        name, result, results = SPECIAL[op]
        function = getattr(special, name)
        return function if results == 1 else lambda *args: function(*args)[result]
    return HELPERS[op]
