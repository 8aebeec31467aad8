"""Turn what a user typed into a checked request."""
