"""One method for all the values of a sweep, since two methods would not share their noise."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from ...schemes.method import Method
from ..plans.choosing import quietly
from ..plans.planning import Purpose, plan
from ..reading.request import Request


def common_method(requests: Iterator[Request], purpose: Purpose) -> Method | None:
    """Return ``None`` unless the defaults differ. All values then take QE if they can, and else the general method."""
    with quietly(), suppress(ValueError):  # the sweep itself tells at which value something is wrong
        first = next(requests)
        if first.method or first.adaptive or not first.prepared.factors.are_possible:
            return None
        listed = [first, *requests]
        defaults = set(_methods(listed, purpose))
        for method in sorted(defaults, key=lambda each: each.family != "QE") if len(defaults) > 1 else ():
            with suppress(ValueError):
                return _methods((replace(request, method=method) for request in listed), purpose)[0]
    return None


def _methods(requests: Iterable[Request], purpose: Purpose) -> list[Method]:
    return [plan(request, purpose, pilot=False)[1].method for request in requests]
