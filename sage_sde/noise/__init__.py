"""Random streams, iterated integrals and weak variables. Nothing here imports Sage."""
