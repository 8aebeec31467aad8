"""Jumps and events: their programs, their times, and the step that is cut at those times."""
