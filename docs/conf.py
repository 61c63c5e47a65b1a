"""Sphinx's settings, for scripts/build-docs."""

import re
import sys
from pathlib import Path

API = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
del sys.argv[1:]  # PETSc would read them.

napoleon_use_ivar = True
project = html_title = "firedrake_landau"
copyright = "The firedrake_landau developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, autodoc_preserve_defaults, add_module_names = "none", True, False


def as_rst(_app, _kind, _name, _object, _options, lines):
    """In the docstrings |z| is a modulus, "W." starts no list, and a name in double backquotes may have a plural."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            line = re.sub(r"(^ *|: )([A-Z])\.", r"\1\2\\.", line)
            lines[index] = re.sub(r"(``[^`]+``)s\b", r"\1\\ s", line.replace("|", r"\|"))


def is_hidden(_app, kind, name, _object, is_private, _options):
    """Of a class, only what the API page names is public."""
    return is_private or (kind == "class" and not re.search(rf"\.{name}\b|`{name}`", API))


def setup(app):
    app.connect("autodoc-process-docstring", as_rst)
    app.connect("autodoc-skip-member", is_hidden)
