"""Calls from compiled code into the C library and SciPy, one lane at a time."""

from __future__ import annotations

import ctypes
from functools import cache

from .llvm_text import Function, Module
from .operations import LIBM, SPECIAL


def vector_type(scalar: str, width: int) -> str:
    """Return LLVM's type for ``width`` lanes."""
    return scalar if width == 1 else f"<{width} x {scalar}>"


def lanewise(module: Module, op: str, arity: int, width: int) -> str:
    """Return the name of a function that applies ``op`` to each lane; it is written on first use."""
    name, kind = f"lanes.{op}.{width}", vector_type("double", width)
    if name not in module.functions:
        function = module.function(name, {f"a{n}": kind for n in range(arity)}, kind)
        slots = function.let("alloca double, i64 4")
        result = "poison"
        for lane in range(width):
            arguments = [f"%a{n}" for n in range(arity)]
            if width > 1:
                arguments = [function.let(f"extractelement {kind} {a}, i64 {lane}") for a in arguments]
            value = _call(function, op, [f"double {argument}" for argument in arguments], slots)
            result = function.let(f"insertelement {kind} {result}, double {value}, i64 {lane}") if width > 1 else value
        function.ending = f"ret {kind} {result}"
    return name


def _call(function: Function, op: str, arguments: list[str], slots: str) -> str:
    if op in LIBM:
        return function.call(_libm_address(LIBM[op]), *arguments, result="double")
    name, result, results = SPECIAL[op]
    address = _scipy_address(name, len(arguments), results)
    if results == 1:
        return function.call(address, *arguments, "i32 0", result="double")
    function.call(address, *arguments, *(f"ptr {function.offset(slots, n)}" for n in range(results)))
    return function.load("double", slots, result)


@cache
def _libm_address(name: str) -> int:
    """Look the function up here: LLVM would end the process over a symbol that it cannot find."""
    process = ctypes.CDLL("ucrtbase") if hasattr(ctypes, "WinDLL") else ctypes.CDLL(None)
    if not hasattr(process, name):
        raise OSError(f"the C library has no function {name}")
    return ctypes.cast(getattr(process, name), ctypes.c_void_p).value or 0


@cache
def _scipy_address(name: str, arity: int, results: int) -> int:
    """Return the version for doubles of a function of ``cython_special``, picked by its C signature."""
    from scipy.special import cython_special

    if results == 1:
        signature = f"double ({'double, ' * arity}int __pyx_skip_dispatch)"
    else:
        signature = f"void ({', '.join(['double'] * arity + ['double *'] * results)})"
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        is_named = key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_named and is_valid(("PyCapsule_IsValid", ctypes.pythonapi))(capsule, signature.encode()):
            return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode()))
    raise OSError(f"this SciPy does not export {name} to compiled code")
