"""
Decide the signs of expressions in parameters, and say on which conditions a result rests.

A question that the known facts leave open is either followed down both of its answers, or answered by a guide,
such as the parameters' defaults. A guide's answer becomes a condition of the result.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cmp_to_key, lru_cache, reduce
from operator import eq, ge, gt, le, lt, ne
from typing import Any, NamedTuple, TypeVar

import sympy as sp

from .conversion import DIGITS, Term, to_sage
from .rearranging import factored, is_zero

#: The signs that a number may have.
Choice = frozenset[int]
#: The signs that each of some expressions is known to have.
Facts = dict[Term, Choice]
Guide = Callable[[Term], Choice]

ANY, POSITIVE, NEGATIVE, NULL = frozenset({-1, 0, 1}), frozenset({1}), frozenset({-1}), frozenset({0})
NONNEGATIVE, NONZERO = POSITIVE | NULL, POSITIVE | NEGATIVE
#: The signs of the left side less the right, for which each relation holds.
RELATIONS = {gt: POSITIVE, ge: NONNEGATIVE, lt: NEGATIVE, le: NEGATIVE | NULL, eq: NULL, ne: NONZERO}

SETTLE = "give values in params=, or state the condition with assume()"

_MOST_CASES, _MOST_SHOWN = 200, 6
_LAST_DIGITS = 10.0 ** (15 - DIGITS)

_Answer = TypeVar("_Answer", bound=Hashable)


class _Open(Exception):
    """The sign of ``term`` may lie in either of ``options``."""

    def __init__(self, term: Term, options: tuple[Choice, Choice]) -> None:
        self.term, self.options = term, options


class Case(NamedTuple):
    """An answer, with the facts that were supposed on the way to it, and those that the guide gave."""

    answer: Any
    supposed: Facts
    guided: Facts


class Depends(NotImplementedError):
    """The answer to a question differs between ``cases`` of the parameters."""

    def __init__(self, cases: list[Case]) -> None:
        names = {str(p) for case in cases for term in case.supposed for p in term.free_symbols}
        super().__init__(f"the answer depends on {', '.join(sorted(names))}; {SETTLE}")
        self.cases = cases

    def when(self, answer: Hashable) -> str:
        """Return the condition for one of the answers, in words."""
        groups = _merged([case.guided | case.supposed for case in self.cases if case.answer == answer])
        # Coincidences among the parameters are the least likely to be wanted.
        groups.sort(key=lambda facts: (list(facts.values()).count(NULL), len(facts)))
        return ", or ".join([*map(in_words, groups[:_MOST_SHOWN]), *["..."] * (len(groups) > _MOST_SHOWN)])


def _merged(groups: list[Facts]) -> list[Facts]:
    """Join the cases that differ in one fact alone."""
    for index, a in enumerate(groups):
        for b in groups[:index]:
            different = [term for term in a.keys() | b.keys() if a.get(term) != b.get(term)]
            if len(different) == 1:
                (term,) = different
                joined = a | {term: a.get(term, ANY) | b.get(term, ANY)}
                others = [facts for facts in groups if facts is not a and facts is not b]
                return _merged([{u: c for u, c in joined.items() if not Signs().possible(u) <= c}, *others])
    return groups


def _without_repeats(facts: Facts) -> Facts:
    """Sharpen each fact by the others, and drop those that they imply."""
    facts = dict(facts)
    for term in list(facts):
        implied = Signs({other: choice for other, choice in facts.items() if other != term}).possible(term)
        if implied <= facts[term]:
            del facts[term]
        else:
            facts[term] = facts[term] & implied or facts[term]
    return facts


def relations(facts: Facts) -> list[Any]:
    """Return facts as Sage's relations, with the negative terms on the right."""
    operators, found = {choice: relation for relation, choice in RELATIONS.items()}, []
    for term, choice in _without_repeats(facts).items():
        right = -sp.Add(*(part for part in sp.Add.make_args(term) if part.could_extract_minus_sign()))
        found.append(operators[choice](to_sage(term + right), to_sage(right)))
    return found


def in_words(facts: Facts) -> str:
    """Return facts as text."""
    return " and ".join(map(str, relations(facts)))


def _times(a: Choice, b: Choice) -> Choice:
    return frozenset(p * q for p in a for q in b)


def _plus(a: Choice, b: Choice) -> Choice:
    return ANY if -1 in _times(a, b) else frozenset(p or q for p in a for q in b)


def _of_number(number: Term) -> Choice:
    if not number.is_Rational:
        value = number.evalf(DIGITS)
        if not (value.is_Number and value.is_finite):
            return ANY
        if abs(value) < _LAST_DIGITS and (number.has(sp.Float) or is_zero(number)):
            return NULL
        number = value
    return frozenset({int(sp.sign(number))})


@lru_cache(maxsize=4096)
def _factors(term: Term) -> tuple[Choice, tuple[tuple[Term, Term], ...]]:
    """Return the sign of the numerical factor, and the base and the whole exponent of each other one."""
    sign, powers = POSITIVE, defaultdict[Term, Term](lambda: sp.S.Zero)
    for factor in sp.Mul.make_args(factored(term)):
        base, exponent = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, sp.S.One)
        if factor.is_number:
            sign = _times(sign, _of_number(factor))
        elif base.could_extract_minus_sign():
            sign, powers[-base] = _times(sign, NEGATIVE if exponent % 2 else POSITIVE), powers[-base] + exponent
        else:
            powers[base] += exponent
    return sign, tuple(powers.items())


def _raised(choice: Choice, exponent: Term) -> Choice:
    choice = choice if exponent % 2 else frozenset(map(abs, choice))
    return (choice - NULL or choice) if exponent < 0 else choice


class Signs:
    """What is known of the parameters. ``conditions`` holds the facts that were taken from the ``guide``."""

    def __init__(self, facts: Mapping[Term, Choice] = {}, guide: Guide | None = None) -> None:
        self._facts, self.guide = dict(facts), guide
        self._possible: dict[Term, Choice] = {}
        self.conditions: Facts = {}

    @property
    def facts(self) -> Facts:
        """All that is known or has been made a condition."""
        return dict(self._facts)

    def guided_by(self, guide: Guide | None) -> Signs:
        """Return the same facts with another guide, and no conditions yet."""
        return Signs(self._facts, guide)

    def learn(self, term: Term, choice: Choice) -> None:
        """Take it as given that the sign of ``term`` lies in ``choice``."""
        if not self.possible(term) <= choice and self.possible(term) & choice:
            self._record(*self._reduced(term, choice), into=[self._facts])

    def require(self, term: Term, choice: Choice) -> None:
        """Like :meth:`learn`, but what was not known becomes a condition."""
        if not self.possible(term) <= choice:
            self.adopt(dict([self._reduced(term, choice)]))

    def _record(self, term: Term, choice: Choice, into: list[Facts]) -> None:
        for facts in into:
            facts[term] = facts.get(term, ANY) & choice
        self._possible.clear()

    def _reduced(self, term: Term, choice: Choice) -> tuple[Term, Choice]:
        """Restate a fact without the factors whose sign is known."""
        sign, powers = _factors(term)
        kept = {}
        for base, exponent in powers:
            own = _raised(self._of_base(base, deep=True), exponent)
            if own in (POSITIVE, NEGATIVE):
                sign = _times(sign, own)
            elif exponent > 0 or exponent % 2:
                kept[base] = 2 - exponent % 2
        choice = _times(sign, choice)
        if all(exponent == 2 for exponent in kept.values()):
            return sp.Mul(*kept), choice & NULL | (NONZERO if 1 in choice else frozenset())
        return sp.Mul(*(base**exponent for base, exponent in kept.items())), choice

    def possible(self, term: Term) -> Choice:
        """Return the signs that the facts leave ``term``."""
        term = sp.sympify(term, strict=True)
        if term.is_number:
            return _of_number(term)
        if term not in self._possible:
            self._possible[term] = self._of_product(term, deep=True) & self._by_comparison(term) or ANY
        return self._possible[term]

    def _of_product(self, term: Term, deep: bool) -> Choice:
        sign, powers = _factors(term)
        own = {base: _raised(self._of_base(base, deep), exponent) for base, exponent in powers}
        found, parities = reduce(_times, own.values(), sign), {(base, n % 2) for base, n in powers}
        for fact, choice in self._facts.items():
            known = {(base, n % 2) for base, n in _factors(fact)[1]}
            if len(known) > 1 and known <= parities:
                by_fact = reduce(_times, (own[base] for base, _ in parities - known), _times(sign, choice))
                found &= by_fact
        return found

    def _of_base(self, base: Term, deep: bool) -> Choice:
        found = self._facts.get(base, ANY)
        if any(0 not in choice and base in dict(_factors(fact)[1]) for fact, choice in self._facts.items()):
            found -= NULL
        if base.is_Add:
            by_parts = reduce(_plus, (self._of_product(part, deep=False) for part in base.args))
            found &= by_parts
        elif base.is_Pow or isinstance(base, sp.Abs):  # a root that stands in a model is real
            found &= NONNEGATIVE if 0 in self._of_product(base.args[0], deep=False) else POSITIVE
        else:
            tests = {-1: base.is_negative, 0: base.is_zero, 1: base.is_positive}
            found &= frozenset(sign for sign, test in tests.items() if test is not False)
        return found & self._by_comparison(base) if deep else found

    def _by_comparison(self, term: Term) -> Choice:
        """Write ``term`` as a multiple of a fact plus a rest whose sign is known."""
        found, parts = ANY, sp.expand(term).as_coefficients_dict() if self._facts else {}
        for fact, choice in self._facts.items():
            for monomial, c in sp.expand(fact).as_coefficients_dict().items():
                if monomial != 1 and monomial in parts:
                    multiple = parts[monomial] / c
                    rest = self._of_product(sp.expand(term - multiple * fact), deep=False)
                    found &= _plus(_times(_of_number(multiple), choice), rest)
        return found

    def is_in(self, term: Term, wanted: Choice) -> bool:
        """Tell whether the sign of ``term`` lies in ``wanted``. An open question needs a guide, or :meth:`settle`."""
        possible = self.possible(term)
        if possible <= wanted or not possible & wanted:
            return possible <= wanted
        if term.is_number:
            raise NotImplementedError(f"{term} is not a real number")
        (fact, yes), (_, no) = self._reduced(term, possible & wanted), self._reduced(term, possible - wanted)
        hint = self.guide(fact) if self.guide else ANY
        if not (hint <= yes or hint <= no):
            raise _Open(fact, (yes, no))
        self._record(fact, yes if hint <= yes else no, into=[self._facts, self.conditions])
        return hint <= yes

    def is_positive(self, term: Term) -> bool:
        """Tell whether ``term`` is positive."""
        return self.settle(lambda signs: signs.is_in(term, POSITIVE))

    def leans_positive(self, term: Term) -> bool:
        """Tell whether the guide takes ``term`` to be positive, for a choice between forms that are both right."""
        return (self.guide(term) if self.guide else self.possible(term)) == POSITIVE

    def sign(self, term: Term) -> int:
        """Return the sign of ``term``."""
        return 1 if self.is_in(term, POSITIVE) else -1 if self.is_in(term, NEGATIVE) else 0

    def cases(self, question: Callable[[Signs], Hashable]) -> Iterator[Case]:
        """Ask again under each answer to the questions that stay open."""
        pending: list[Facts] = [{}]
        for _ in range(_MOST_CASES):
            supposed = pending.pop()
            signs = Signs(self._facts | supposed, self.guide)
            try:
                yield Case(question(signs), supposed, signs.conditions)
            except _Open as doubt:
                pending += [supposed | {doubt.term: option} for option in doubt.options[::-1]]
            if not pending:
                return
        raise NotImplementedError("the answer depends on the parameters in too many ways; give values in params=")

    def settle(self, question: Callable[[Signs], _Answer]) -> _Answer:
        """Return the answer that all cases share, or raise ``Depends``. Keep only the conditions that it needs."""
        cases = list(self.cases(question))
        answer = cases[0].answer
        if any(case.answer != answer for case in cases):
            raise Depends(cases)
        needed: Facts = {}
        for term, choice in (fact for case in cases for fact in case.guided.items()):
            needed[term] = needed.get(term, ANY) & choice
        for term, choice in reversed(list(needed.items())):
            for weaker in (ANY, *(choice | {sign} for sign in sorted(ANY - choice) if len(choice) == 1)):
                trial = {u: c for u, c in (needed | {term: weaker}).items() if c != ANY}
                if self._always(trial, question, answer):
                    needed = trial
                    break
        self.adopt(needed)
        return answer

    def prove(self, claim: Callable[[Signs], bool]) -> bool:
        """Like :meth:`settle`, but a claim that fails leaves no conditions."""
        trial = self.guided_by(self.guide)
        if is_proved := trial.settle(claim):
            self.adopt(trial.conditions)
        return is_proved

    def adopt(self, conditions: Facts) -> None:
        """Add conditions."""
        for term, choice in conditions.items():
            self._record(term, choice, into=[self._facts, self.conditions])

    def _always(self, facts: Facts, question: Callable[[Signs], Hashable], answer: Hashable) -> bool:
        joined = self._facts | {term: self._facts.get(term, ANY) & choice for term, choice in facts.items()}
        try:
            return all(case.answer == answer for case in Signs(joined).cases(question))
        except NotImplementedError:
            return False


def in_order(points: Iterable[Term], signs: Signs) -> list[Term]:
    """Return the distinct values among ``points``, from the least."""

    def order(a: Term, b: Term) -> int:
        return signs.settle(lambda own: own.sign(a - b))

    found = sorted(sorted(points, key=sp.default_sort_key), key=cmp_to_key(order))
    return [point for k, point in enumerate(found) if not k or order(point, found[k - 1])]


@dataclass(frozen=True)
class Usual:
    """The guide that puts each parameter at its value in ``defaults``, and takes the others to be positive."""

    defaults: Mapping[str, Term]

    def __call__(self, term: Term) -> Choice:
        """Return the signs that ``term`` may then have."""
        free = [p for p in term.free_symbols if p.name in self.defaults or not p.is_negative]
        return Signs().possible(term.xreplace({p: self.defaults.get(p.name, sp.Dummy(positive=True)) for p in free}))


@dataclass(frozen=True)
class Sample:
    """The guide that reads signs at the point of a :class:`~.region.Region`."""

    region: Any

    def __call__(self, term: Term) -> Choice:
        """Return the sign of ``term`` there."""
        value = self.region.value(term)
        return ANY if value is sp.nan else _of_number(value)
