"""Read the arguments of the calls that need no sampling, and carry them out."""
