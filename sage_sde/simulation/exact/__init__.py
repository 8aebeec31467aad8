"""Paths that rest between their jumps and events, and so need no steps."""
