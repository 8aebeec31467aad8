"""Random variables in Sage expressions: their laws, their identity, and their translation into draws."""
