"""Open an SBML file, and refuse what no model here can stand for."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from typing import Any

from ...alerts import warn
from ...archive import as_path

try:
    import libsbml
except ImportError as error:
    raise ImportError("from_sbml needs python-libsbml: install it, or sage_sde with the extra 'sbml'") from error

#: UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"<\0": "utf-16-le", b"\0<": "utf-16-be",
}  # fmt: skip
_DECLARATION = re.compile(r"\A\ufeff?(\s*)<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")


def unsupported(what: str, mend: str = "") -> NotImplementedError:
    """Return the refusal of a part of SBML."""
    return NotImplementedError(f"from_sbml cannot honour {what}" + f"; {mend}" * bool(mend))


def label(element: Any) -> str:
    """Return words by which the user finds an element in the file."""
    kind = re.sub("[A-Z]", lambda capital: " " + capital[0].lower(), element.getElementName())
    if not element.getId():
        return f"the {kind} on line {element.getLine()}"
    return f"the {kind} {'for ' * kind.endswith(('rule', 'assignment'))}{element.getId()}"


def read_document(file: Any) -> Any:
    """Return the checked ``SBMLDocument``. Its parts live only as long as it does."""
    text = _text(file)
    if "<!ENTITY" in text:
        raise unsupported("a file that declares XML entities", "write their values out")
    # libsbml reads UTF-8 alone. The declaration stays on the first line, so lines keep their numbers.
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub(r"\1", text))
    if packages := sorted(set(_required_packages(document))):
        mend = "flatten the model first, as libsbml can" * ("comp" in packages)
        raise unsupported(f"the required SBML package {', '.join(packages)}", mend)
    _require_valid(document)
    _refuse_parts(document.getModel())
    return document


def _text(file: Any) -> str:
    if isinstance(file, str) and file.lstrip("\ufeff \t\r\n").startswith("<"):
        return file
    data = file.read() if hasattr(file, "read") else as_path(file, "file").read_bytes()
    if isinstance(data, str):
        return data
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the SBML file is compressed, but damaged: {error}") from None
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("the file is a ZIP or COMBINE archive; unpack it, and give the SBML file inside")
    declared = found[1].decode() if (found := _ENCODING.match(data)) else "utf-8"
    # A declaration that can be read byte by byte is in no wide encoding, whatever it says.
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or ("utf-8" if declared.lower().startswith(("utf-16", "utf-32")) else declared)
    try:
        # Ids and numbers are ASCII, so a stray byte can spoil only a name or a note.
        return str(data.decode(encoding, errors="replace"))
    except LookupError:
        raise ValueError(f"the SBML file declares the unknown encoding {encoding}; save it as UTF-8") from None


def _required_packages(document: Any) -> Iterator[str]:
    for n in range(document.getNumUnknownPackages()):
        if document.getPackageRequired(document.getUnknownPackageURI(n)):
            yield document.getUnknownPackagePrefix(n)
    for n in range(document.getNumPlugins() if document.getLevel() == 3 else 0):
        name = document.getPlugin(n).getPackageName()
        if name != "l3v2extendedmath" and document.getPackageRequired(name):
            yield name


def _require_valid(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getPackage() in ("", "core"):
            # A message quotes a rule of the standard, cites it, and then says what was found.
            found = " ".join(re.split(r"Reference:.*\n", error.getMessage())[-1].split())
            raise ValueError(f"the file is not valid SBML. Line {error.getLine()}: {error.getShortMessage()}. {found}")
    if document.getLevel() not in (2, 3):
        raise unsupported(f"SBML level {document.getLevel()}", "convert the file to level 2 or 3, as libsbml can")
    if document.getModel() is None:
        raise ValueError("the SBML file holds no model")


def _refuse_parts(model: Any) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported(label(rule), "solve it for one variable, and write an assignment rule")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"the fast reaction {reaction.getId()}", 'give it its true rate, and set fast="false"')
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise ValueError(f"{label(reaction)} has no kinetic law, so its rate is unknown; give it one")
    if model.getNumConstraints():
        warn("the constraints of this SBML model do not change its paths, and are not checked; test them on a solution")
