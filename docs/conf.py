"""
Settings of Sphinx, for ``make docs``.

The source folder is the root of the repository, so that a relative link between the README, a page and a notebook is
the same there as in the HTML.
"""

import gc
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE / "_sphinx"), str(HERE.parent)]

from sage_sde import __version__  # noqa: E402

# These two save a third of the build. Sphinx keeps most of the objects that it makes. And if jsonschema finds this
# optional parser, it takes seconds to build, though no format that it checks occurs in a notebook.
gc.set_threshold(1_000_000)
sys.modules.setdefault("rfc3987_syntax", None)

project = "sage_sde"
release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "myst_nb",
    "file_links",
    "public_names",
    "sage_prompts",
]
root_doc = "docs/index"
include_patterns = ["README.rst", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

default_role = "math"
highlight_language = "sage"
nitpicky = True

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

# The notebooks are stored with their outputs, and the tests run them.
nb_execution_mode = "off"
# Sage's show() gives a formula both ways, and MathJax skips the HTML.
nb_mime_priority_overrides = [("html", "text/latex", 25)]
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = f"sage_sde {release}"
html_static_path = ["_sphinx/manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
