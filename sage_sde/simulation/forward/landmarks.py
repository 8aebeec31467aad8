"""Find the places that a grid must respect: walls, zeros of the noise that paths never cross, jumps and kinks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ...codegen.graph import apply
from ...codegen.intervals import Interval, enclose
from ...codegen.program import Instruction, Program
from .axes import EDGE, PERIODIC, REFLECT, Axis, End
from .field import Field

_ARITHMETIC = ("add", "sub", "neg", "mul", "fma")
_JUMPS, _KINKS = ("lt", "le", "sign", "heaviside"), ("abs", "maximum", "minimum")
_MOST_KINKS, _HIGHEST_DEGREE = 12, 12

#: Coefficients are compared at a distance from a wall and at this many times that distance.
_FARTHER = 100.0


class _Roots:
    """Runs a program on polynomials in one state. A value that is no such polynomial, and no number, is ``None``."""

    def __init__(self, k: int, p: np.ndarray, programs: Sequence[Program]) -> None:
        self._k, self._p = k, p
        self.zeros: set[float] = set()
        self.jumps: set[float] = set()
        self.kinks: set[float] = set()
        for program in programs:
            for output in program.replay(self._read, self._operate):
                self.zeros |= _real_roots(output)

    def _read(self, line: Instruction) -> Any:
        bank, index = line.data
        return self._p[index] if bank == "p" else Polynomial([0.0, 1.0]) if line.data == ("x", self._k) else None

    def _operate(self, op: str, *args: Any) -> Any:
        varying = [arg for arg in args if isinstance(arg, Polynomial)]
        is_known = all(arg is not None for arg in args)
        if not varying:
            return apply(op, *args) if is_known else None
        if op == "interpolate":
            return self._knots(*args)
        if is_known and (op in _ARITHMETIC or (op == "truediv" and not isinstance(args[1], Polynomial))):
            if op == "mul":  # a product may have a double root, which its factors give with all their digits
                self.zeros.update(*map(_real_roots, varying))
            return _polynomial(op, *args)
        self.zeros.update(*map(_real_roots, varying))
        if is_known and op in _JUMPS + _KINKS:
            level = args[0] if op in ("sign", "heaviside", "abs") else args[0] - args[1]
            (self.jumps if op in _JUMPS else self.kinks).update(_real_roots(level))
        # The state passes through the clamps and the wrapping that every program starts with.
        return 0.0 if op == "floor" else varying[-1] if op in ("maximum", "minimum", "where") else None

    def _knots(self, spline: Any, *args: Any) -> None:
        for n, arg in enumerate(args):
            if isinstance(arg, Polynomial) and arg.degree() == 1:
                self.jumps.update((spline.jumps(n) - arg.coef[0]) / arg.coef[1])
                self.kinks.update((spline.kinks(n) - arg.coef[0]) / arg.coef[1])


def _polynomial(op: str, a: Any, b: Any = None, c: Any = None) -> Polynomial | None:
    a = a if isinstance(a, Polynomial) else Polynomial([float(a)])
    result = a * b + c if op == "fma" else -a if op == "neg" else getattr(a, f"__{op}__")(b)
    return result if result.degree() <= _HIGHEST_DEGREE else None


def _real_roots(value: Any) -> set[float]:
    if not isinstance(value, Polynomial) or not np.isfinite(value.coef).all():
        return set()
    return {float(root.real) for root in np.roots(value.coef[::-1]) if root.imag == 0}


def laid_out(field: Field, starts: Sequence[np.ndarray], times: np.ndarray) -> Field:
    """
    Return a field whose axes hold only the declared walls, with all landmarks in them.

    ``starts`` holds sorted values of each state, from the least that paths start with to the greatest.
    """
    with np.errstate(all="ignore"):
        return Field(field.system, field.p, tuple(_axis(field, k, starts, times) for k in range(len(starts))))


def _axis(field: Field, k: int, starts: Sequence[np.ndarray], times: np.ndarray) -> Axis:
    declared, roots = field.axes[k], _Roots(k, field.p, [field.system.drift, field.system.diffusion.program])
    probe, (low, high) = _Probe(field, k, starts, times), declared.ends
    pins = roots.jumps | (roots.kinks if len(roots.kinks) <= _MOST_KINKS else set())
    if low.kind != PERIODIC:
        places = sorted(roots.zeros | roots.kinks)
        low = probe.end(low, 1, [place for place in places[::-1] if low.place < place <= starts[k][0]])
        high = probe.end(
            high,
            -1,
            [place for place in places if max(starts[k][-1], np.nextafter(low.place, math.inf)) <= place < high.place],
        )
    shown = [-math.inf, math.inf]
    for side, end in enumerate((low, high)):
        if end.is_sticky and not end.is_singular and field.has_noise(k) and probe.runs_on(end.place, 1 - 2 * side):
            shown[side], pins = end.place, pins | {end.place}
    low, high = (End(far) if near != far else end for end, near, far in zip((low, high), shown, (-math.inf, math.inf)))
    pins = {pin for pin in pins if shown[0] <= pin <= shown[1]}
    inside = [pin for pin in sorted(pins) if low.place < pin < high.place]
    seam = [low.place] if low.kind == PERIODIC and probe.has_seam(low.place, high.place) else []
    distinct = [pin for pin, last in zip(inside, [-math.inf, *inside]) if not math.isclose(pin, last, rel_tol=1e-12)]
    return Axis(low, high, (*seam, *distinct), (shown[0], shown[1]))


def floor_of(
    field: Field, k: int, side: int, middle: Sequence[float], times: np.ndarray, demands: tuple[float, float]
) -> tuple[float, bool]:
    """
    Return the coordinate beyond which the density is a plain power of the distance from a singular wall.

    The ``demands`` are the least speed of the paths there, and the most that the power may still change. Also tell
    whether paths that are there ever go further.
    """
    limits = field.axes[k].limits
    u = np.linspace(limits[side], limits[1 - side], 1500)
    drift, D = field.along(k, times[:, None], [u if n == k else np.array(each) for n, each in enumerate(middle)])
    odds = (1 - 2 * side) * drift / D
    is_known = np.isfinite(odds).all(axis=0)
    if not is_known.any():
        return limits[side], True
    first = int(is_known.argmax())
    is_fast = (D + abs(drift)).min(axis=0) > demands[0]
    # The mass beyond goes as 1 over the power in u, which must therefore be known to a share of itself.
    power = odds[:, first] + np.log(D[:, first] / D[:, min(first + 1, len(u) - 1)]) / abs(u[1] - u[0])
    slack = demands[1] * np.clip(np.nan_to_num(abs(power)), 1e-3, 1)[:, None]
    is_plain = ((abs(odds - odds[:, first, None]) < slack) | (abs(odds) > 1e4)).all(axis=0)
    last = first + max(int(np.logical_and.accumulate((is_fast & is_plain)[first:]).sum()) - 1, 0)
    return float(u[last]), bool(odds[0, last] < 100)


def _can_stick(f: np.ndarray, D: np.ndarray, far_f: np.ndarray, far_D: np.ndarray) -> bool:
    """Tell whether the variance vanishes more slowly than the distance, under a finite drift."""
    return bool(((far_D > D) & (far_D < 0.98 * _FARTHER * D) & (abs(f) <= 3 * abs(far_f))).all())


class _Probe:
    """Looks at the coefficients of one state beside a place, at several times and values of the other state."""

    def __init__(self, field: Field, k: int, starts: Sequence[np.ndarray], times: np.ndarray) -> None:
        self._field, self._k, self._times, self._own = field, k, times[:, None], starts[k]
        middles = [values[len(values) // 2] for values in starts]
        self._others = [np.array([middle, middle * 0.83, middle * 1.31 + 0.1 * (middle == 0)]) for middle in middles]

    def at(self, x: float) -> tuple[np.ndarray, np.ndarray]:
        states = [np.float64(x) if n == self._k else values for n, values in enumerate(self._others)]
        return self._field.in_states(self._k, self._times, states)

    def has_seam(self, low: float, high: float) -> bool:
        """Tell whether a coefficient jumps, or has a kink, where a periodic state wraps around."""
        step = 1e-6 * (high - low)
        values = np.array([self.at(x) for x in (high - 3 * step, high - step, low + step, low + 3 * step)])
        size = abs(np.array([self.at(x) for x in np.linspace(low, high, 8)])).max(axis=0)
        return bool((abs(np.diff(values, 2, axis=0)) > 1e-8 * size).any())

    def runs_on(self, clamp: float, inward: int) -> bool:
        """Tell whether the state runs on beyond a clamp that noise acts on. An outward drift makes it a mirror."""
        drift = inward * self.at(clamp)[0]
        if np.ptp(drift, axis=1).any() or (drift < 0).any() != (drift < 0).all():
            raise NotImplementedError(
                f"the Fokker-Planck equation cannot take the clamp at {clamp:g}, since noise acts on it and its drift "
                "may point either way; give boundary='reflect' or 'absorb'"
            )
        return bool((drift >= 0).all())

    def end(self, declared: End, inward: int, places: Sequence[float]) -> End:
        """Return the first of ``places`` that paths do not cross, or else the declared end."""
        # A root that rounding has moved off a declared wall is that wall.
        blur = min(1e-9 * abs(declared.place), 1e-3 * abs(self._own - declared.place).max())
        for place in (place for place in places if not abs(place - declared.place) < blur):
            if (end := self._barrier(place, inward)) is not None:
                return end
        if math.isinf(declared.place):
            return declared
        (f, D), (far_f, far_D), _ = self._beside(declared.place, inward)
        is_singular = ~((0.7 * far_D < D) & (1.4 * far_D > D)) & (far_D > 0) | ~(abs(f) <= 3 * abs(far_f))
        if not (is_singular.any() or self._underflows(far_D)):
            return declared
        return self._singular(declared, inward)

    def _singular(self, wall: End, inward: int) -> End:
        """Return a wall as a singular end. It comes as sticky if it is a clamp."""
        (f, D), (far_f, far_D), distance = self._beside(wall.place, inward)
        power, odds = np.log(far_D / D) / math.log(_FARTHER), inward * f * distance / D
        is_reached = (power > 0.01) & (power < 1.99) & (odds < 0.999)
        # A clamp leaves paths where nothing moves them. A mirror does so only if they cannot come back from the wall.
        is_kept = is_reached & (1.05 * abs(f) <= abs(far_f)) & (wall.is_sticky | (odds + 1 - power < 1e-3))
        if wall.kind == REFLECT and is_kept.all() and self._never_pushes(wall.place):
            return wall._replace(is_singular=True, is_sticky=True, is_trap=True)
        return wall._replace(is_singular=True, is_sticky=wall.is_sticky and _can_stick(f, D, far_f, far_D))

    def _never_pushes(self, place: float) -> bool:
        """Tell whether a drift that vanishes on a wall wherever it was probed does so at all times and states."""
        field = self._field
        if len(field.axes) == 1 and not field.system.drift.reads("t"):
            return True
        x = [Interval(*np.clip([axis.low.place, axis.high.place], -1e30, 1e30)) for axis in field.axes]
        x[self._k], margin = Interval(np.float64(place), np.float64(place)), np.ptp(self._times) / 10
        t = Interval(self._times.min() - margin, self._times.max() + margin)
        return not any(enclose(field.system.drift, t=[t], x=x, p=field.p)[self._k])

    def _underflows(self, D: np.ndarray) -> bool:
        return not D.any() and bool(self.at(self._own[len(self._own) // 2])[1].any())

    def _beside(self, place: float, inward: int) -> tuple[Any, Any, float]:
        distance = max(abs(place) * 1e-12, 1e-13 * abs(self._own[len(self._own) // 2] - place)) or 1e-40
        return self.at(place + inward * distance), self.at(place + inward * distance * _FARTHER), distance

    def _barrier(self, place: float, inward: int) -> End | None:
        (f, D), (far_f, far_D), distance = self._beside(place, inward)
        if np.isnan(f + D).all():
            return None
        has_no_beyond = np.isnan(sum(self.at(place - inward * distance))).all()
        has_pole = (abs(f) > 0.9 * _FARTHER * abs(far_f)).any()
        noise_ends = far_D.any() and (far_D >= (1.5 if has_no_beyond else 0.9 * _FARTHER) * D).all()
        stays = ((inward * f >= 0) | (abs(far_f) > 3 * abs(f))).all()
        if (noise_ends and stays) or (has_pole and (inward * f * distance >= 0.999 * D).all()):
            return self._singular(End(place, REFLECT, is_sticky=True), inward)
        return End(place, EDGE, bool(noise_ends or has_pole)) if has_no_beyond or has_pole else None
