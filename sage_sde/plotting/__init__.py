"""Solutions and statistics as Sage Graphics. Users reach these through the ``plot`` methods."""

from .. import symbolic  # noqa: F401 (loads Sage whole, before any part of it)
