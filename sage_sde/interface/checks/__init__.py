"""Warn of a run that is not to be trusted, and explain one that failed."""
