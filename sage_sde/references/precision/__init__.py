"""Formulas that keep their digits when numbers are put in."""

from . import numerical  # noqa: F401 (a pickled formula finds its numerical parts only if these are loaded)
