"""Help, its examples, and completion."""

import re
import shlex

import pytest
import typer.main

from rendezvous.cli.commands import app

ROOT = typer.main.get_command(app)


def leaves(command, *path):
    if not hasattr(command, "commands"):
        yield pytest.param(path, command, id=" ".join(path))
    for name, each in getattr(command, "commands", {}).items():
        yield from leaves(each, *path, name)


@pytest.mark.parametrize(("path", "leaf"), list(leaves(ROOT)))
def test_help_has_every_option_and_examples_that_parse(command, path, leaf):
    status, shown, _ = command(*path, "-h")
    options, examples = shown.split("\nExamples:\n")
    assert status == 0 and examples
    assert all(f"  {each.opts[0]}" in options for each in leaf.params if each.opts[0][0] == "-")
    for example in examples.splitlines():
        _, *words = shlex.split(re.split(" [<>] ", example)[0])
        assert tuple(words[: len(path)]) == path
        leaf.make_context(path[-1], words[len(path) :])


def test_a_long_list_of_options_is_in_groups(command):
    shown = command("serve", "--help")[1]
    assert re.search(r"The network:\n(  .*\n)*  --dht ", shown)
    assert "\nOptions:" not in shown


@pytest.mark.parametrize(
    ("typed", "offered"), [("tru", "trust"), ("token cr", "create"), ("serve --hist", "--history")]
)
def test_the_shell_is_offered_commands_and_options(command, monkeypatch, typed, offered):
    monkeypatch.setenv("_RENDEZVOUS_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"rendezvous {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert command()[:2] == (0, f"{offered}\n")
