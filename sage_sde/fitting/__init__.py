"""Fit a model to data: read the data and the question, choose a likelihood, and report its maximum."""
