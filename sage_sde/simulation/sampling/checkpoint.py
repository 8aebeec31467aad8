"""Keep the summaries of a Monte Carlo run in a file, so that it can go on after any interruption."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...alerts import warn
from ...archive import as_path, read_archive, warn_of_other_format, write_archive
from ...arguments import seed_or_fresh
from .moments import Moments
from .profiles import Profiles
from .quantiles import Sketch
from .scrambles import Scrambles
from .summary import Summary

#: Version 2 changed the sketches alone, so a file without any is written as version 1.
_KIND, _VERSION = "checkpoint", 2

#: The least time between two writes; it is stretched so that writing takes under a twentieth of the run.
_SECONDS, _PATIENCE = 1.0, 20


class OtherRun(ValueError):
    """A checkpoint belongs to another run."""


class Checkpoint:
    """
    The summary so far of each batch of paths, by the batch's range of path indices.

    ``identity`` says in JSON terms what is being computed; a file of anything else is refused. With no
    ``path`` nothing is written. With no ``seed``, that of the file is taken. ``is_treated`` says that the model
    has roots, poles or switches, which the steps of the first release got wrong. If the file ``is_extensible``, a
    batch goes on from a shorter one that begins at the same path. ``dies_exactly`` says that the run takes the exact
    step at extinction, where earlier releases took a biased one.
    """

    def __init__(
        self,
        path: Any,
        identity: Mapping[str, Any],
        seed: Any,
        is_treated: bool = False,
        is_extensible: bool = False,
        dies_exactly: bool = False,
    ) -> None:
        self._path = None if path is None else as_path(path, "checkpoint")
        self._batches: dict[range, Summary] = {}
        self._due, self._is_written, self._has_treated_steps = 0.0, False, True
        self._has_exact_deaths = True
        self.seed = seed_or_fresh(seed)
        self._identity, self._is_extensible = dict(identity), is_extensible
        if self._path is not None and self._path.exists():
            self._read(keep_seed=seed is not None)
            is_stale = (is_treated and not self._has_treated_steps) or (dies_exactly and not self._has_exact_deaths)
            if is_stale and self._batches:
                warn(
                    f"the checkpoint {self._path} holds paths from an earlier version, whose steps could be biased at "
                    "the roots, poles or switches of this model. They are used; name another file to do without them"
                )
        elif self._path is not None:
            warn_of_other_format(self._path, "It keeps the run's progress, not its result")

    def get(self, batch: range) -> Summary | None:
        """Return the summary of the first paths of a batch, if there is one."""
        if batch in self._batches or not self._is_extensible:
            return self._batches.get(batch)
        shorter = [own for own in self._batches if own.start == batch.start and own.stop < batch.stop]
        return self._batches[max(shorter, key=len)] if shorter else None

    def update(self, batch: range, summary: Summary) -> None:
        """Record progress, and write it if that is due."""
        self._batches[batch], self._is_written = summary, False
        if time.monotonic() >= self._due:
            self._write()

    def __enter__(self) -> Checkpoint:
        self._write()  # a file that cannot be written should fail now, not after an hour
        return self

    def __exit__(self, *exception: object) -> None:
        self._write()

    def _write(self) -> None:
        if self._path is None or self._is_written:
            return
        began = time.monotonic()
        batches = [[batch.start, batch.stop, summary.paths] for batch, summary in self._batches.items()]
        arrays = {
            f"{n}.{name}": array
            for n, summary in enumerate(self._batches.values())
            for name, array in _flattened(summary).items()
        }
        header = {"identity": self._identity, "seed": str(self.seed), "batches": batches, "arrays": len(arrays)}
        header |= {"treated": self._has_treated_steps, "exact deaths": self._has_exact_deaths}
        version = _VERSION if any(summary.sketches for summary in self._batches.values()) else 1
        write_archive(self._path, _KIND, version, header, arrays)
        now = time.monotonic()
        self._due, self._is_written = now + max(_SECONDS, _PATIENCE * (now - began)), True

    def _read(self, keep_seed: bool) -> None:
        advice = "The file is left as it is: name another file, or delete this one to start afresh"
        try:
            _, header, arrays = read_archive(self._path, _KIND, _VERSION)
            seed, identity = int(header["seed"]), dict(header["identity"])
            if len(arrays) != header["arrays"]:
                raise KeyError("arrays")
            for n, (start, stop, paths) in enumerate(header["batches"]):
                self._batches[range(start, stop)] = _restored(paths, arrays, f"{n}.")
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"the checkpoint {self._path} lacks {error}: it is damaged, or needs an upgrade of sage_sde. {advice}"
            ) from error
        except ValueError as error:
            raise ValueError(f"{error}. {advice}") from error
        other = [name for name, value in self._identity.items() if identity.get(name) != value]
        other += ["seed"] * (keep_seed and seed != self.seed)
        if other:
            raise OtherRun(
                f"the checkpoint {self._path} belongs to another run: it differs in {', '.join(other)}. {advice}"
            )
        self.seed, self._is_written, self._has_treated_steps = seed, True, header.get("treated") is True
        self._has_exact_deaths = header.get("exact deaths") is True or not self._batches


def stored_identity(path: Any) -> dict[str, Any]:
    """Return what a checkpoint says of its run. Of a missing or faulty file, which opening it reports, nothing."""
    try:
        return {} if path is None else dict(read_archive(as_path(path, "checkpoint"), _KIND, _VERSION)[1]["identity"])
    except (KeyError, OSError, TypeError, ValueError):
        return {}


def _flattened(summary: Summary) -> dict[str, Any]:
    arrays = {"alive": summary.alive, "moments": np.stack(summary.moments)}
    if summary.steps:
        arrays["steps"] = np.array(summary.steps)
    if summary.pairs:
        arrays["pairs"] = np.stack(summary.pairs)
    if summary.scrambles:
        arrays["scrambles"] = np.stack(summary.scrambles)
    if summary.profiles:
        arrays |= {f"profiles.{field}": value for field, value in summary.profiles._asdict().items()}
    for n, sketch in enumerate(summary.sketches):
        arrays |= {f"sketch{n}.{field}": value for field, value in sketch._asdict().items()}
    return arrays


def _restored(paths: int, arrays: Mapping[str, np.ndarray], prefix: str) -> Summary:
    moments = Moments(*arrays[f"{prefix}moments"])
    pairs = Moments(*arrays[f"{prefix}pairs"]) if f"{prefix}pairs" in arrays else None
    scrambles = Scrambles(*arrays[f"{prefix}scrambles"]) if f"{prefix}scrambles" in arrays else None
    profiles = scrambles and Profiles(*(arrays[f"{prefix}profiles.{field}"] for field in Profiles._fields))
    sketches = tuple(_restored_sketches(arrays, prefix))
    summary = Summary(paths, arrays[f"{prefix}alive"], moments, pairs, sketches, scrambles=scrambles, profiles=profiles)
    return summary._replace(steps=int(arrays.get(f"{prefix}steps", 0)))


def _restored_sketches(arrays: Mapping[str, np.ndarray], prefix: str) -> Iterator[Sketch]:
    for points, counts, depth in zip(*(arrays.get(prefix + name, ()) for name in ("points", "weight", "depth"))):
        yield Sketch.of_even_points(points, counts, int(depth))
    n = 0
    while f"{prefix}sketch{n}.points" in arrays:
        points, weights, depth, slack = (arrays[f"{prefix}sketch{n}.{field}"] for field in Sketch._fields)
        yield Sketch(points, weights, int(depth), float(slack))
        n += 1
