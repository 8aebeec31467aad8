"""Likelihoods of readings under a model, and the search for their maximum."""
