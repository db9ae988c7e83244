"""Every public name has a docstring of its own, from which the reference is made."""

import ast
import functools
import importlib
import itertools
import pkgutil
import re
from importlib.util import resolve_name
from pathlib import Path

from .surface import HANDED_OUT, MODULES

SURFACE = Path(__file__).with_name("surface.txt").read_text()


@functools.cache
def source_of(module):
    return ast.parse(Path(importlib.import_module(module).__file__).read_bytes()).body


def definition(module, name):
    """The statements among which a module's name is defined, past any imports of it."""
    for node in source_of(module):
        if isinstance(node, ast.ImportFrom) and name in [a.asname or a.name for a in node.names]:
            package = importlib.import_module(module).__package__
            return definition(resolve_name("." * node.level + node.module, package), name)
    return source_of(module)


def documented(statements):
    """Read from the source, since Python drops a field's docstring and invents a dataclass's."""
    for node, following in itertools.pairwise([*statements, None]):
        match node, following:
            case ast.ClassDef() | ast.FunctionDef() | ast.AsyncFunctionDef(), _:
                if docstring := ast.get_docstring(node):
                    yield node.name
                if isinstance(node, ast.ClassDef):
                    section = (docstring or "").partition("Attributes:\n")[2]
                    members = *re.findall(r"(?m)^    (\w+): \S", section), *documented(node.body)
                    yield from (f"{node.name}.{member}" for member in members)
            case (
                ast.Assign(targets=[ast.Name(name)]) | ast.AnnAssign(target=ast.Name(name)),
                ast.Expr(ast.Constant(str())),
            ):
                yield name


def has_docstring(path):
    owner, _, name = path.rpartition(".")
    if not isinstance(kind := pkgutil.resolve_name(owner), type):
        return name in documented(definition(owner, name))
    return any(
        f"{base.__name__}.{name}" in documented(definition(base.__module__, base.__name__))
        for base in kind.__mro__
        if base.__module__.startswith("rendezvous")
    )


def test_every_public_name_has_a_docstring():
    names = re.findall(r"(?m)^(?:async )?(rendezvous\.[\w.]+)(?: = .*)?$", SURFACE)
    for kind in HANDED_OUT:
        path = f"{kind.__module__}.{kind.__name__}"
        names += [path, *(f"{path}.{field}" for field in kind.__annotations__)]
    assert len(names) > 500
    assert [name for name in names if not has_docstring(name)] == []


def test_every_public_module_has_a_docstring():
    assert all(importlib.import_module(f"rendezvous{suffix}").__doc__ for suffix in MODULES)
