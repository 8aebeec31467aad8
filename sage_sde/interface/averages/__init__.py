"""Carry out requests for means: on a grid or to a tolerance, with their derivatives and sweeps."""
