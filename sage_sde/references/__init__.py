"""
Results derived from a model by algebra: exact solutions, invariants, moments and densities.

The algebra runs in SymPy, whose assumptions belong to each symbol. Maxima's belong to the process, and
it can stop to ask questions.
"""

from .. import symbolic  # noqa: F401 (loads Sage whole, before any part of it)
