"""Read the arguments of the paper's functions."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arguments import positive, real_array
from ..schemes.catalog import find_method, methods
from ..schemes.method import Method
from ..schemes.tableau import Tableau

#: A true Wiener path is doubted with a chance of about exp(-30) for each pair of noises.
_SURPRISE = 30


class Coefficient(NamedTuple):
    """The user's f or G, and the shape of its values."""

    function: Callable[[Any], Any]
    shape: tuple[int, ...]


class Problem(NamedTuple):
    """``x0`` has no axis or one; ``dW`` has the shape (N, m)."""

    f: Coefficient
    G: Coefficient
    h: float
    x0: np.ndarray
    dW: np.ndarray


def read_problem(f: Any, G: Any, h: Any, x_0: Any, dW: np.ndarray) -> Problem:
    """Return the checked arguments of a solver. Each coefficient is called once, to learn its shape."""
    x0, m = real_array(x_0, "x_0"), dW.shape[1]
    if x0.ndim > 1 or not x0.size:
        raise ValueError(f"x_0 must be a number or a flat list of numbers, but has shape {x0.shape}")
    drift = _coefficient(f, "the drift", x0, (x0.size,), "one entry for each of x_0")
    diffusion = _coefficient(
        G, "the diffusion", x0, (x0.size, m), "a row for each entry of x_0, a column for each of dW"
    )
    return Problem(drift, diffusion, positive(h, "h"), x0, dW)


def _coefficient(function: Any, name: str, x0: np.ndarray, wanted: tuple[int, ...], meaning: str) -> Coefficient:
    if _is_from_sage(function):
        from .from_sage import numerical

        function = numerical(function, name, x0.size)
    _require_one_argument(function, name)
    with np.errstate(all="ignore"):
        shape = real_array(function(x0.copy()[()]), f"{name} at x_0").shape
    # Axes of length 1 cannot be misread; anything more would broadcast to a wrong equation.
    if [n for n in shape if n != 1] != [n for n in wanted if n != 1]:
        hint = "; for diagonal noise, return numpy.diag of it" if wanted == shape * 2 else ""
        raise ValueError(f"{name} returns shape {shape}, but must return shape {wanted}: {meaning}{hint}")
    return Coefficient(function, shape)


def _is_from_sage(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_is_from_sage, value))
    return type(value).__module__.startswith(("sage.symbolic.expression", "sage.modules.", "sage.matrix."))


def _require_one_argument(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the state, such as lambda x: 2*x; got {function!r}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions may not tell
        return
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError(
            f"{name} takes {signature}, but must take the state alone, as one number or array; "
            "for a dependence on time, add a state with drift 1"
        ) from None


def read_increments(dW: Any, name: str = "dW", *, scalar: bool = False, finite: bool = True) -> np.ndarray:
    """Return an array with a row for each step and a column for each noise."""
    array = real_array(dW, name, finite=finite)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must have shape (N,) or (N, m), with a row for each step, but has {array.shape}")
    if scalar and array.size != len(array):
        raise ValueError(
            f"{name} has {array.shape[1]} columns, but this function takes one Wiener process; "
            "for several, use one whose name ends in Wm"
        )
    return array.reshape(len(array), -1)


def warn_unless_standard(dW: np.ndarray, h: float, stacklevel: int = 3) -> None:
    """Double integrals are formed for independent increments of variance h, and are wrong for any others."""
    steps, m = dW.shape
    excess = dW.T @ dW / (steps * h) - np.eye(m)
    if dW.any() and abs(excess).max() > 2 * np.sqrt(_SURPRISE / steps) + 2 * _SURPRISE / steps:
        warnings.warn(
            f"dW does not look like increments of independent Wiener processes over steps of h = {h:g}, "
            "which the Ito integrals assume. Check h, and put any scale or correlation into the diffusion",
            stacklevel=stacklevel,
        )


def read_tableau(name: Any, family: str, renamed: Mapping[str, str] | None = None) -> Method:
    """Return the tableau of ``family`` that ``name`` stands for; ``renamed`` has its keys in lower case."""
    if not isinstance(name, (str, Method)):
        raise TypeError(f"name must be the name of a method, or a Tableau; got {name!r}")
    method = methods.get((renamed or {}).get(name.lower(), name)) if isinstance(name, str) else name
    if not isinstance(method, Tableau) or method.family != family or method._is_implicit:
        fitting = ", ".join(key for key, other in methods.items() if other.family == family)
        given = getattr(name, "name", name)
        raise ValueError(f"name must be one of {fitting}, or an explicit Tableau of the family {family}; got {given!r}")
    return find_method(method)


def covariance_factor(covariance: Any, dim: int) -> np.ndarray:
    """Return a matrix L for which L L^T is the covariance, which may be singular."""
    matrix = np.atleast_2d(real_array(covariance, "covariance"))
    if matrix.shape != (dim, dim):
        raise ValueError(f"covariance has shape {matrix.shape}, but dim is {dim}; it must be a dim x dim matrix")
    # In units of the standard deviations, so that a small variance is not lost beside a large one.
    deviations = np.sqrt(abs(matrix.diagonal()))
    units = np.where(deviations > 0, deviations, 1.0)
    correlation = matrix / np.outer(units, units)
    values, vectors = np.linalg.eigh(correlation)
    if abs(correlation - correlation.T).max() > 1e-10 or values[0] < -1e-10:
        raise ValueError("covariance must be symmetric and positive semidefinite")
    roots = np.sqrt(np.where(values > 1e-15 * dim, values, 0.0))
    return deviations[:, None] * (vectors * roots) @ vectors.T
