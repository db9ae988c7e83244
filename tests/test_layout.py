"""Rules of the source's layout that `import-linter` cannot express."""

import ast
import functools
from importlib.util import resolve_name
from pathlib import Path

import rendezvous

ROOT = Path(rendezvous.__file__).parent
NEEDS_AN_EXTRA = {"rendezvous.hub.server"}
SLOW_TO_LOAD = {
    "rendezvous.cli.sim",
    "rendezvous.cli.terminal.chat",
    "rendezvous.cli.terminal.welcome",
}


@functools.cache
def modules():
    found = []
    for path in sorted(ROOT.rglob("*.py")):
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        found.append((str(path.relative_to(ROOT)), package, ast.parse(path.read_text())))
    return found


def own_imports(tree, package):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield node, resolve_name("." * node.level + (node.module or ""), package)


def test_no_package_imports_anothers_underscore_module():
    assert [
        (file, target)
        for file, package, tree in modules()
        for _, target in own_imports(tree, package)
        for parent, _, name in [target.rpartition(".")]
        if name.startswith("_") and name not in ("_base", "_bridge") and parent != package
    ] == []


def test_our_own_modules_are_imported_at_the_top():
    assert {
        target
        for _, package, tree in modules()
        for node, target in own_imports(tree, package)
        if node not in tree.body
    } == NEEDS_AN_EXTRA | SLOW_TO_LOAD


def test_only_a_node_and_a_topic_know_their_own_private_names():
    private = {"_parts", "_swarm", "_sender"}
    reaches = {
        file
        for file, package, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "channels")
    }
    assert reaches == {"node.py", "topic.py"}


def test_errors_and_objects_name_their_public_path():
    kinds = (rendezvous.ConfigError, rendezvous.LaggedError, rendezvous.Node, rendezvous.Topic)
    assert {kind.__module__ for kind in kinds} == {"rendezvous"}
