"""Derivatives of a mean: along each path where that is right, and else by differences on common noise."""
