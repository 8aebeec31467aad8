"""Solutions as files and as pandas tables. Users reach these through the methods of ``Solution``."""

from .. import symbolic  # noqa: F401 (loads Sage whole, before any part of it)
