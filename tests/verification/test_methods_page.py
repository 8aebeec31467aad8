"""The manual's table of methods is the one that the method objects give. Run this file to print it."""

from pathlib import Path

from sage_sde import methods
from sage_sde.schemes.tables import text_table


def rst_table():
    header, *rows = methods._rows()
    rule = ["=" * max(map(len, column)) for column in zip(header, *rows)]
    return text_table(rule, [header, rule, *rows, rule])


def test_the_table_of_methods_is_current():
    page = (Path(__file__).parents[2] / "docs" / "methods.rst").read_text()
    assert rst_table() in page, f"replace the table in docs/methods.rst by:\n{rst_table()}"


if __name__ == "__main__":
    print(rst_table())
