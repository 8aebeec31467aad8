"""
Choose the method and the steps of a run, for a tolerance.

``pairs`` walks a few paths in long and short steps on shared noise, and ``errors`` says how far they lie apart.
``chaos`` finds the time over which such a distance means anything, and ``stiffness`` what the drift calls for.
``blind_spots`` looks for what both of a pair get wrong alike, and ``shaping`` adds points to a grid.
``trials`` puts these together for one setting, ``search`` refines one way of stepping, and ``contest`` lets the ways
compete. ``outliers`` checks a finished run where the pilots may have been too few, and ``doubling`` helps it to do
so cheaply. ``accuracy`` is what a solution keeps of all this.
``narrows`` reads the model along the ``tracks`` of scouts, for features that the winner's steps pass over, and
``spent`` finds the states of which only rounding is left.

Pilots draw noise of their own, and costs are counts of operations, so a choice depends on no seed, thread or clock.
"""
