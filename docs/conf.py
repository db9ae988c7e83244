"""Builds these pages and the docstrings into a site. From the root of the repository:

    pip install '.[docs]'
    sphinx-build --fail-on-warning docs build/site

The pages are written for a git host, and are adapted as they are read. The reference shows the
names in tests/promises/surface.txt, and no others.
"""

import builtins
import dataclasses
import re
import sys
from pathlib import Path

from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.logging import getLogger

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent))

import rendezvous  # noqa: E402

project = html_title = "Rendezvous"
release = rendezvous.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
nitpicky = True
default_role = "py:obj"
myst_heading_anchors = 4

autodoc_default_options = {"members": True, "inherited-members": True, "member-order": "bysource"}
autodoc_preserve_defaults = True
smartquotes = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = html_show_sphinx = False

SURFACE = (DOCS.parent / "tests/promises/surface.txt").read_text(encoding="utf-8")
PUBLIC = set(
    re.findall(r"(?m)^(?:async )?((?:rendezvous|\w+Statistics)\.[\w.]+)(?: = .*)?$", SURFACE)
)
CALLED = set(re.findall(r"(?m)^([\w.]+)\(", SURFACE))
OWN_WORDS = {"rendezvous", *(word for name in PUBLIC for word in re.findall(r"\b[A-Z]\w+", name))}


def listed_name(name):
    """The list has no module for the statistics that nobody imports."""
    return re.sub(r"^rendezvous\.(topic|dht)\.", "", name)


def adapt_page(app, name, source):
    """Put the README on the front page and the examples on theirs, and mend the links to both."""
    text = source[0]
    if name == "index":
        app.env.note_dependency(readme := DOCS.parent / "README.md")
        front = re.sub(r"\]\((?!https?:|#)", "](../", readme.read_text(encoding="utf-8"))
        text = front.replace("](../docs/", "](") + text[text.index("\n```{toctree}") :]
    elif name == "reference/examples":
        for file in sorted(DOCS.glob("examples/*.py")):
            text += f"\n{file.name}\n{'-' * len(file.name)}\n\n"
            text += f".. literalinclude:: ../examples/{file.name}\n"
    text = text.replace("](../README.md", "](index.md")
    source[0] = re.sub(r"\]\(examples/?\)", "](reference/examples.rst)", text)


def is_internal(app, kind, name, item, would_skip, options):
    owner = app.env.current_document
    return listed_name(f"{owner.autodoc_module}.{owner.autodoc_class}.{name}") not in PUBLIC


def hide_constructor(app, kind, name, item, options, signature, returned):
    """A dataclass's fields are listed below it, and many other classes are never called."""
    if not (signature and isinstance(item, type)):
        return None
    is_shown = name in CALLED and not dataclasses.is_dataclass(item)
    return None if is_shown else ("", None)


def constant_docstring(name):
    """autodoc looks for it only in the module that exports the constant."""
    for path, module in sorted(sys.modules.items()):
        if path.startswith("rendezvous.") and name in vars(module):
            docstrings = ModuleAnalyzer.for_module(path).find_attr_docs()
            if ("", name) in docstrings:
                return docstrings["", name]
    raise LookupError(f"{name} has no docstring")


def read_sections(app, kind, name, item, options, lines):
    """Read `Args:` and `Raises:`. The whole extension would take a field's colon for a type's."""
    if kind == "data":
        lines[:] = constant_docstring(name.rpartition(".")[2])
    lines[:] = GoogleDocstring(lines, Config(), what="object").lines()


def resolve(app, environment, reference, text):
    """Look a name up in `rendezvous` too. Arguments and foreign types stay plain code."""
    if reference["refdomain"] != "py":
        return None
    target, python = reference["reftarget"], environment.domains["py"]
    for name in (f"rendezvous.{target}", f"rendezvous.{target.rpartition('.')[2]}"):
        if name in PUBLIC and re.match(r"[A-Z]|rendezvous\.", target):
            page = reference.get("refdoc", "index")
            return python.resolve_xref(environment, page, app.builder, "obj", name, reference, text)
    first = target.partition(".")[0]
    is_error = reference["reftype"] == "exc" and "." not in target and not hasattr(builtins, first)
    is_ours = reference["reftype"] == "obj" and first in OWN_WORDS and target != "rendezvous"
    return None if is_error or is_ours else text


def check_complete(app, environment):
    shown = {listed_name(name) for name in environment.domains["py"].objects}
    for name in sorted(PUBLIC - shown):
        if name.replace(".actors.", ".") not in shown:  # Its settings are those of `rendezvous`.
            getLogger(__name__).warning(f"{name} is public, but is not in the reference")


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("missing-reference", resolve)
    app.connect("env-check-consistency", check_complete)
