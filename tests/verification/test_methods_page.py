"""The manual's tables of methods and models agree with the code. Run this file to print the table of methods."""

import re
from fractions import Fraction
from inspect import signature
from pathlib import Path

import pytest

from sage_sde import methods, models
from sage_sde.schemes.tables import text_table

DOCS = Path(__file__).parents[2] / "docs"


def rst_table():
    header, *rows = methods._rows()
    rule = ["=" * max(map(len, column)) for column in zip(header, *rows)]
    return text_table(rule, [header, rule, *rows, rule])


def test_the_table_of_methods_is_current():
    page = (DOCS / "methods.rst").read_text(encoding="utf-8")
    assert rst_table() in page, f"replace the table in docs/methods.rst by:\n{rst_table()}"


def test_the_bibliography_gives_the_source_of_every_method():
    page = (DOCS / "bibliography.rst").read_text(encoding="utf-8")
    rows = re.findall(r"^(``.*``) +\[\w+\]_", page, re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(methods)


@pytest.mark.parametrize("name", models.__all__)
def test_the_catalog_page_gives_the_defaults_of_every_model(name):
    page = (DOCS / "catalog.rst").read_text(encoding="utf-8")
    section = page.split(f"\n``models.{name}``")[1].split("\n---")[0]
    rows = re.findall(r"^``(\w+)``  +(\S+)", section, re.MULTILINE)
    defaults = [(key, parameter.default) for key, parameter in signature(getattr(models, name)).parameters.items()]
    assert [(key, float(Fraction(value))) for key, value in rows] == [pair for pair in defaults if pair[0] != "exact"]


if __name__ == "__main__":
    print(rst_table())
