"""
Compile a long program as a few loops over tables.

A large model repeats a few shapes of row. :mod:`.shapes` cuts its program into trees and finds those that are alike,
:mod:`.schedule` puts them in order and gives their values a place, :mod:`.routines` turns that into tables, and
:mod:`.writing` compiles each shape once. Every operation keeps its arguments, so no bit of a result changes.
:mod:`.outlines` and :mod:`.joining` come before all this, and make a program repeat itself more plainly.
"""
