"""
Trace and compile a formula once for many rows.

A *strip* is a bank of values that are all treated alike, such as the states of a lattice. One node stands for each of
them in turn. :mod:`.recording` keeps the statements that fill such banks, and :mod:`.writing` compiles them as loops.
"""
