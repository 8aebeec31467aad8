"""
Judge the step of a run.

``scouting`` finds states that the paths visit. At those, ``doubling`` measures the error of a single step, and
``stability`` the growth of small disturbances; ``ringing``, ``sudden_moves`` and ``plateau`` find what halving hides,
as do ``gathering`` for noise that spans a confined space, and ``crossings`` for QE at a barrier.
``pilots`` runs a few paths with the step and with half of it, and
``comparison`` says how far their laws differ. ``examination`` decides how much of this a run needs and can
afford, and ``verdict`` looks for a step that would do.
"""
