"""Grids, boundaries, back ends, statistics and parallel runs. Nothing here imports Sage."""
