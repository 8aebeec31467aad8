"""The methods of ``SDE``, a class for each topic: they check arguments and call the packages below."""

from .. import symbolic  # noqa: F401 (loads Sage whole, before any part of it)
