"""Read the ``domain`` and ``boundary`` arguments."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sage.rings.infinity import Infinity
from sage.rings.integer import Integer
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

from ...arguments import choice, real
from ...labels import in_order, is_frame, is_keyed, is_series
from ..expressions.reading import as_coefficient
from ..expressions.sage_names import by_name
from ..lowering.literals import difference
from ..tree import Expr, label_of, name_of, parts, symbols

BOUNDARIES = ("clamp", "absorb", "reflect", "periodic")
_CLAMPS = ("clamp", "clamp")


class Domain(NamedTuple):
    """The fields of a ``Model`` that say where its paths live."""

    domain: tuple[tuple[Expr, Expr], ...]
    boundary: tuple[tuple[str, str], ...]
    region: tuple[tuple[Expr, str], ...]
    periods: tuple[tuple[int, Expr, Expr], ...]

    def expressions(self) -> list[Expr]:
        """Return the bounds, and the sides of the inequalities. A pair of bounds that states share comes once."""
        distinct = dict(zip(map(id, self.domain), self.domain)).values()
        pairs = *distinct, *(parts(each) for each, _ in self.region), *(ends for _, *ends in self.periods)
        return [expr for pair in pairs for expr in pair]


def by_state(given: Any, state: Sequence[Expr], name: str, example: str) -> dict[str, Any]:
    """Return a dictionary or Series whose keys are states, as symbols or names, keyed by name."""
    if not is_keyed(given):
        raise TypeError(f"{name} must be a dictionary such as {{{state[0]}: {example}}}; got {given!r}")

    def refusal(label: str) -> str:
        return f"{name} names {label}, which is not a state; the states are {list(state)}"

    return by_name(given, name, list(map(label_of, state)), refusal)


def for_each_state(given: Any, state: Sequence[Expr], name: str) -> Any:
    """Return a dictionary, Series or DataFrame with its values in the order of the states; anything else as it is."""
    if not isinstance(given, Mapping):
        return in_order(given, list(map(label_of, state)), name) if is_series(given) or is_frame(given) else given
    values = by_state(given, state, name, "1")
    if missing := [str(x) for x in state if str(x) not in values]:
        raise ValueError(f"{name} has no value for {', '.join(missing)}; give one for each state")
    return [values[str(x)] for x in state]


def read_domain(domain: Any, boundary: Any, state: Sequence[Expr], time: Expr) -> Domain:
    """Read both arguments. An inequality that merely bounds one state becomes a wall, of which more is known."""
    (box, words), inequalities = _items(domain, boundary)
    bounds = _read_bounds(box, state, time)
    pairs = _read_boundary(words, state, bounds)
    periods = tuple((r, *bounds[r]) for r, pair in enumerate(pairs) if "periodic" in pair)
    if not (inequalities or periods):
        return Domain(bounds, pairs, (), ())
    ends, kinds = list(map(list, bounds)), list(map(list, pairs))
    for r, *period in periods:
        if kinds[r] != ["periodic"] * 2 or any(end.is_infinity() for end in period):
            raise ValueError(f"to be periodic, {state[r]} needs two finite bounds, and 'periodic' at both")
        ends[r], kinds[r] = [SR(-Infinity), SR(Infinity)], ["clamp", "clamp"]
    index, region = {str(x): r for r, x in enumerate(state)}, []
    periodic = {period[0] for period in periods}
    walled = {name: r for name, r in index.items() if r not in periodic}
    for given, word in inequalities:
        for inequality, kind in _read_inequality(given, word, index):
            small, large = _sides(inequality)
            for side, (own, bound) in enumerate([(large, small), (small, large)]):
                is_plain = str(own) in walled and not any(name in index or name == str(time) for name in symbols(bound))
                if is_plain and ends[r := walled[str(own)]][side].is_infinity():
                    ends[r][side], kinds[r][side] = bound, kind
                    break
            else:
                region.append((inequality, kind))
    bounds = tuple(_bounds(pair, x, set()) for pair, x in zip(ends, state))
    return Domain(bounds, tuple((low, high) for low, high in kinds), tuple(region), periods)


def with_default_bounds(domain: Any, boundary: Any, state: Sequence[Expr], default: Any) -> dict[str, Any]:
    """Return both arguments, with ``default`` bounds that clamp each state of a region that is given none."""
    (box, words), inequalities = _items(domain, boundary)
    given = by_state({} if box is None else box, state, "domain", "(0, 100)")
    if inequalities and isinstance(words, str):
        words = dict.fromkeys(given, words)
    items = [({str(x): default for x in state} | given, words), *inequalities]
    return dict(zip(("domain", "boundary"), map(list, zip(*items))))


def _items(domain: Any, boundary: Any) -> tuple[tuple[Any, Any], list[tuple[Any, Any]]]:
    """Return the dictionary of bounds and the inequalities, each with its part of ``boundary``."""
    if not isinstance(domain, (list, tuple, Expression)):
        return (domain, boundary), []
    items = [domain] if isinstance(domain, Expression) else list(domain)
    if not items:
        return (None, boundary), []
    words = [boundary] * len(items) if isinstance(boundary, str) else boundary
    if not isinstance(words, (list, tuple)) or len(words) != len(items):
        raise ValueError(f"with a list as domain, boundary must be one word, or a list of {len(items)}, one for each")
    boxes = [(item, word) for item, word in zip(items, words) if is_keyed(item)]
    if len(boxes) > 1:
        raise ValueError("domain holds more than one dictionary; join them")
    return (boxes or [(None, {})])[0], [(item, word) for item, word in zip(items, words) if not is_keyed(item)]


def _read_inequality(given: Any, word: Any, index: Mapping[str, int]) -> Iterator[tuple[Expr, str]]:
    if not isinstance(given, Expression) or name_of(given) not in ("lt", "le", "gt", "ge"):
        x = next(iter(index))
        raise TypeError(
            f"domain must be a dictionary such as {{{x}: (0, oo)}}, or a list of inequalities such as [{x}^2 <= 1]; "
            f"it holds {given!r}"
        )
    if word not in ("absorb", "reflect"):
        raise ValueError(f"the inequality {given} needs boundary='absorb' or boundary='reflect'; got {word!r}")
    left, right = (as_coefficient(side, f"a side of {given}") for side in parts(given))
    if not any(name in index for name in symbols(left, right)):
        raise ValueError(f"the inequality {given} in domain holds no state; the states are {', '.join(index)}")
    if not (left.is_infinity() or right.is_infinity()):
        yield from ((piece, word) for piece in _smooth_pieces(given.operator()(left, right)))


def _smooth_pieces(inequality: Expr) -> list[Expr]:
    """Split an absolute value, a maximum or a minimum that hides a corner, where that leaves an intersection."""
    small, large = _sides(inequality)
    if name_of(small) == "abs":
        pieces = [parts(small)[0] <= large, parts(small)[0] >= -large]
    elif name_of(small) == "max":
        pieces = [part <= large for part in parts(small)]
    elif name_of(large) == "min":
        pieces = [part >= small for part in parts(large)]
    elif small.is_trivial_zero() and name_of(large) == "pow" and str(parts(large)[1]) == "1/2":
        pieces = [parts(large)[0] >= 0]  # the root itself is infinitely steep all along the face
    else:
        return [inequality]
    return [smooth for piece in pieces for smooth in _smooth_pieces(piece)]


def _sides(inequality: Expr) -> tuple[Expr, Expr]:
    """Return the smaller side, and the larger."""
    left, right = parts(inequality)
    return (left, right) if name_of(inequality) in ("lt", "le") else (right, left)


def level_of(inequality: Expr) -> Expr:
    """Return an expression that is positive where an inequality holds."""
    small, large = _sides(inequality)
    return difference(large, small)


def _read_bounds(domain: Any, state: Sequence[Expr], time: Expr) -> tuple[tuple[Expr, Expr], ...]:
    """Return the (low, high) bounds of each state."""
    everywhere = SR(-Infinity), SR(Infinity)
    if domain is None:
        return (everywhere,) * len(state)
    given, moving = by_state(domain, state, "domain", "(0, oo)"), {str(time), *map(label_of, state)}
    read: dict[Any, tuple[Expr, Expr]] = {None: everywhere}
    keys = [_likeness(given[name]) if name in given else None for name in map(label_of, state)]
    for x, key in zip(state, keys):
        if key not in read:
            read[key] = _bounds(given[label_of(x)], x, moving)
    return tuple(map(read.__getitem__, keys))


def _likeness(pair: Any) -> Any:
    """Return a key that only equal pairs share. Most states of a large model have the same bounds."""
    if type(pair) not in (tuple, list):
        return id(pair)
    return tuple((type(end), repr(end)) if type(end) in (int, float, Integer) else id(end) for end in pair)


def _bounds(pair: Any, variable: Expr, moving: set[str]) -> tuple[Expr, Expr]:
    name = f"the domain of {variable}"
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (low, high), such as (0, oo); got {pair!r}")
    low, high = (_bound(bound, name) for bound in pair)
    if not moving.isdisjoint(symbols(low, high)):
        raise ValueError(
            f"{name} may hold numbers and parameters, but not the time or a state; "
            f"for a moving wall, give a list of inequalities, such as domain=[{variable} <= 1 + t]"
        )
    if not (-math.inf if symbols(low) else float(low)) < (math.inf if symbols(high) else float(high)):
        raise ValueError(f"{name} is empty: ({low}, {high}); put the lower bound first")
    return low, high


def _bound(value: Any, name: str) -> Expr:
    bound = as_coefficient(value, f"a bound of {name}")
    if not symbols(bound) and math.isinf(number := real(bound, f"a bound of {name}", finite=False)):
        return SR(Infinity if number > 0 else -Infinity)
    return bound


def _read_boundary(
    boundary: Any, state: Sequence[Expr], domain: Sequence[tuple[Expr, Expr]]
) -> tuple[tuple[str, str], ...]:
    """Return what happens at the (low, high) bounds of each state."""
    bounded = [label_of(x) for x, (low, high) in zip(state, domain) if not (low.is_infinity() and high.is_infinity())]
    if isinstance(boundary, str):
        word = choice(boundary, "boundary", BOUNDARIES)
        if word != "clamp" and not bounded:
            raise ValueError(f"boundary={word!r} needs a wall: add domain={{{state[0]}: (low, high)}}")
        given = dict.fromkeys(bounded, word)
    else:
        given = by_state(boundary, state, "boundary, unless it is one word,", "'absorb'")
    kinds = {name: _kinds(words, name) for name, words in given.items()}
    for name in kinds.keys() - set(bounded):
        if kinds[name] != _CLAMPS:
            raise ValueError(f"boundary names {name}, which has no wall: add domain={{{name}: (low, high)}}")
    return tuple(kinds.get(name, _CLAMPS) for name in map(label_of, state)) if kinds else (_CLAMPS,) * len(state)


def _kinds(words: Any, name: str) -> tuple[str, str]:
    pair = words if isinstance(words, (tuple, list)) and len(words) == 2 else (words, words)
    low, high = (choice(word, f"the boundary of {name}", BOUNDARIES) for word in pair)
    return low, high
