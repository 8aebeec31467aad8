import gc
import sys

import pytest
import sage.all  # noqa: F401 (Sage must be loaded on the main thread, and before any part of it)
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Graphs and formulas are made of many small objects, which the usual threshold of 700 has searched again and again.
gc.set_threshold(20_000)

# If jsonschema finds this optional parser, it takes seconds to build. No format that it checks occurs in a notebook.
sys.modules.setdefault("rfc3987_syntax", None)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The modules and the tests last to the end, so the garbage collector need never go through them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """The notebooks and the installs take longest, so they go first, and no worker is left alone with them."""
    items.sort(key=lambda item: item.path.parent.name != "tests")
