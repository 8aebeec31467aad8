"""
Versioned ``.npz`` files that hold no pickle and are written atomically.

The member ``header`` is UTF-8 JSON, as bytes: ``{"format": "sage_sde <kind>", "version": n, "content": {...}}``.
"""

from __future__ import annotations

import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def as_path(path: Any, name: str = "path") -> Path:
    """Return the name of a file as a ``Path``."""
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path):
        raise TypeError(f"{name} must be the name of a file, not {path!r}")
    return Path(path).expanduser()


def write_archive(path: Any, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the file under exactly this name. Until it is complete, what was there before stays."""
    target = as_path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: name a file in a folder that exists")
    text = json.dumps({"format": f"sage_sde {kind}", "version": version, "content": header})
    draft = target.with_name(f".sage_sde-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: Any, kind: str, newest_version: int) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """Return the version, the header and the arrays."""
    with as_path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a sage_sde {kind}: it is empty, or no .npz file at all; check the name")
        try:
            with zipfile.ZipFile(file) as archive:
                header = _header(archive)
                is_ours = header.get("format") == f"sage_sde {kind}" and type(header.get("version")) is int
                names = archive.namelist() if is_ours and header["version"] <= newest_version else []
                arrays = {name.removesuffix(".npy"): _member(archive, name) for name in names if name != "header.npy"}
        except Exception as error:  # damage surfaces in zipfile, zlib, ast and NumPy, each with errors of its own
            raise ValueError(f"{path} is damaged or cut short ({error}); restore it from a copy") from error
    if not is_ours or not isinstance(header.get("content"), dict) or header["version"] < 1:
        found = header.get("format", "file of some other program")
        raise ValueError(f"{path} is not a sage_sde {kind}, but a {found}; check the name")
    if header["version"] > newest_version:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {newest_version} that this "
            "sage_sde reads; upgrade sage_sde"
        )
    return header["version"], header["content"], arrays


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if "header.npy" not in archive.namelist():
        return {}
    try:
        header = json.loads(_member(archive, "header.npy").tobytes())
    except (json.JSONDecodeError, UnicodeDecodeError):
        return {}
    return header if isinstance(header, dict) else {}


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # only at the end of a member is its checksum tested
            raise ValueError(f"{name} is longer than its shape says")
    return array
