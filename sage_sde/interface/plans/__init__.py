"""Turn a request into a run."""
