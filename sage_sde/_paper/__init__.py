"""What lies behind :mod:`sage_sde.sde`. Only ``from_sage`` imports Sage."""
