"""A model as JSON, in the form in which it was given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..symbolic.equations.construction import build_model, read_state
from ..symbolic.equations.diffusion import Diffusion, Entries
from ..symbolic.equations.features import features_of
from ..symbolic.equations.matrix_checks import require_symmetric
from ..symbolic.equations.model import Model
from ..symbolic.expressions.reading import as_expression
from ..symbolic.tree import Expr
from .expressions import Writer, read_nodes
from .fields import field, position, require
from .firings import read_events, read_exact_reactions, read_jumps, write_firings
from .latex_names import write_latex_names


def least_version(model: Model) -> int:
    """Return the first version of the solution file whose readers do not overlook a part of this model."""
    return 3 if features_of(model) or model.readings else 1


def write_model(model: Model) -> dict[str, Any]:
    """Return the record of a model. Each expression in it is a position in ``nodes``."""
    write, diffusion = Writer(), model.diffusion

    def sparse(entries: Entries) -> list[list[int]]:
        return [[int(i), int(k), write(entry)] for (i, k), entry in entries.items()]

    return {
        "state": [write(variable) for variable in model.state],
        "time": write(model.time),
        "drift": [write(term) for term in model.drift],
        "diffusion": {
            "form": diffusion.form,
            "noises": int(diffusion.shape[1]),
            "entries": sparse(diffusion.given),
            "correlation": None if diffusion.correlation is None else sparse(diffusion.correlation),
            "rates": [write(rate) for rate in diffusion.rates],
        },
        "calculus": model.calculus,
        "defaults": {name: write(value) for name, value in model.defaults.items() if name in model.parameters},
        "domain": [[write(bound) for bound in pair] for pair in model.domain],
        "boundary": [list(pair) for pair in model.boundary],
        **({"region": [[write(inequality), kind] for inequality, kind in model.region]} if model.region else {}),
        **({"periods": [[r, write(low), write(high)] for r, low, high in model.periods]} if model.periods else {}),
        **write_firings(model, write),
        **({"readings": {name: write(value) for name, value in model.readings}} if model.readings else {}),
        "latex_names": write_latex_names(write.symbols.values()),
        "nodes": write.nodes,
    }


def read_model(record: dict[str, Any]) -> Model:
    """Return the model, after the checks that one typed by a user gets."""
    exprs = read_nodes(field(record, "nodes", list))
    field(record, "latex_names", dict)

    def read(place: Any) -> Expr:
        return exprs[position(place, len(exprs), "an expression's position")]

    state = read_state([read(place) for place in field(record, "state", list)])
    domain, boundary = field(record, "domain", list), field(record, "boundary", list)
    require(len(domain) == len(boundary) == len(state), "domain and boundary must have an entry for each state")
    region, periods = (field(record, name, list) if name in record else [] for name in ("region", "periods"))
    domain, boundary = list(domain), list(boundary)
    for r, *ends in periods:
        domain[position(r, len(state), "a periodic state")], boundary[r] = ends, "periodic"
    bounds = {str(variable): [read(place) for place in pair] for variable, pair in zip(state, domain)}
    readings = field(record, "readings", dict) if "readings" in record else {}
    model = build_model(
        state,
        [read(place) for place in field(record, "drift", list)],
        _read_diffusion(field(record, "diffusion", dict), len(state), read),
        time=read(field(record, "time", int)),
        calculus=field(record, "calculus", str),
        params={name: read(place) for name, place in field(record, "defaults", dict).items()},
        domain=[bounds, *(read(place) for place, _ in region)],
        boundary=[dict(zip(map(str, state), boundary)), *(kind for _, kind in region)],
        jumps=read_jumps(record, read),
        events=read_events(record, read),
        readings={name: read(place) for name, place in readings.items()},
    )
    return replace(model, exact_reactions=read_exact_reactions(record, model))


def _read_diffusion(record: dict[str, Any], d: int, read: Callable[[Any], Expr]) -> Diffusion:
    form, m = field(record, "form", str), field(record, "noises", int)
    require(form in ("matrix", "covariance", "reactions"), f"the form {form!r} of the diffusion is unknown")
    require(m == d if form == "covariance" else m > 0, f"the diffusion cannot have {m} noises")
    given = _read_sparse(field(record, "entries", list), d, m, read)
    rates = tuple(as_expression(read(place), "a rate") for place in field(record, "rates", list))
    require(len(rates) == (m if form == "reactions" else 0), "the rates do not fit the diffusion")
    if form == "covariance":
        require_symmetric(given, "covariance")
    if (listed := field(record, "correlation", list, None)) is None:
        return Diffusion((d, m), given, form, None, rates)
    require(form == "matrix", "a correlation goes only with a diffusion matrix")
    correlation = _read_sparse(listed, m, m, read)
    require_symmetric(correlation, "correlation")
    return Diffusion((d, m), given, form, correlation)


def _read_sparse(listed: list[Any], rows: int, columns: int, read: Callable[[Any], Expr]) -> Entries:
    entries = {
        (position(i, rows, "a row"), position(k, columns, "a column")): as_expression(read(place), "an entry")
        for i, k, place in listed
    }
    require(len(entries) == len(listed), "a matrix lists an entry twice")
    return entries
