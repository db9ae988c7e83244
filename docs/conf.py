"""Builds these pages and the docstrings into a site. From the root of the repository:

pip install '.[docs]'
sphinx-build --fail-on-warning docs build/site
"""

import re
import sys
from pathlib import Path

from sphinx.ext.napoleon import Config, GoogleDocstring

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent))

import rendezvous  # noqa: E402

project = html_title = "Rendezvous"
release = rendezvous.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
nitpicky = True

myst_heading_anchors = 4
default_role = "py:obj"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
add_module_names = False
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = html_show_sphinx = False


def adapt_page(app, name, source):
    """Make links that are written for a git host work on the site too."""
    text = source[0]
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        text = readme + text[text.index("\n```{toctree}") :]
    elif name == "reference/examples":
        for file in sorted(DOCS.glob("examples/*.py")):
            text += f"\n{file.name}\n{'-' * len(file.name)}\n\n"
            text += f".. literalinclude:: ../examples/{file.name}\n"
    text = text.replace("](../README.md", "](index.md")
    source[0] = re.sub(r"\]\(examples/?\)", "](reference/examples.rst)", text)


def read_sections(app, kind, name, item, options, lines):
    """Read `Args:` and `Raises:`. The whole extension would take a field's colon for a type's."""
    lines[:] = GoogleDocstring(lines, Config(), what="object").lines()


def leave_unlinked(app, environment, reference, text):
    """Show an argument or a foreign type as plain code."""
    if reference["refdomain"] == "py":
        return text
    return None


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("missing-reference", leave_unlinked)
