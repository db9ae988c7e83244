"""The public surface, a line for each promise. To add new ones to the list:

python -m tests.promises.surface > tests/promises/surface.txt
"""

import dataclasses
import enum
import importlib
import inspect
import json
from importlib import resources
from unittest import mock

import typer.main

from rendezvous import topic
from rendezvous.cli.commands import app
from rendezvous.cli.settings import ClientConfig, LogConfig, TopicSettings, read_secrets
from rendezvous.dht import DhtStatistics
from rendezvous.hub.settings import HubConfig
from rendezvous.sim._actions import ACTIONS
from rendezvous.sim._scenario import METRICS, Expectation, Group, Settings

from .outputs import outputs

MODULES = ("", ".aio", ".sync", ".actors", ".records", ".hub", ".sim", ".testing")
HANDED_OUT = (topic.NeighborStatistics, topic.HistoryStatistics, DhtStatistics)
"""Nobody imports these, but `statistics()` returns them."""
_NEVER_CALLED = {
    *(
        "Request",
        "Stream",
        "Node",
        "Topic",
        "TopicStatistics",
        "Channels",
        "HubClient",
        "Internet",
        "Result",
    ),
    *(
        "ListedEntry",
        "PublicKeys",
        "Scenario",
        "LocalDht",
        *(kind.__name__ for kind in HANDED_OUT),
    ),
}
_INTERNAL = {
    "Address": ("family", "pack", "unpack"),
    "Peer": ("from_route", "route", "spki", "iroh", "interop"),
    "PeerEntry": ("with_key_replaced",),
    "Result": ("trace",),
    "Scenario": ("settings", "groups", "actions", "expectations"),
}
_TABLES = {
    "configuration": {"hub": HubConfig, "log": LogConfig, "seed": ClientConfig},
    "scenario": {"top": Settings, "group": Group, "expect": Expectation, **ACTIONS},
}


def _arguments(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self" and each.name not in _INTERNAL.get(name.rpartition(".")[2], ()):
            place = "keyword" if each.kind is each.KEYWORD_ONLY else position
            yield f"{name}({each.name}) {place}{' required' * (each.default is each.empty)}"


def _sample_error(kind):
    """An error's attributes are set when it is made, so its class does not show them."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return kind(*(1 for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD))


def _members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    ours = [base for base in kind.__mro__ if base.__module__.startswith("rendezvous")]
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-3])
        yield from (f"{name}.{each}" for each in vars(_sample_error(kind)) if each[0] != "_")
    elif kind.__name__ not in _NEVER_CALLED and any(
        "__init__" in vars(base) or "__new__" in vars(base) for base in ours
    ):
        is_protocol = getattr(kind, "_is_protocol", False)
        yield from () if is_protocol else _arguments(name, kind)
    names = {each for base in ours for each in (*vars(base), *inspect.get_annotations(base))}
    for each in sorted(names - set(_INTERNAL.get(kind.__name__, ()))):
        if not each.startswith("_"):
            yield from _describe(f"{name}.{each}", getattr(kind, each, None), is_member=True)


def _describe(name, item, is_member=False):
    yield "async " * inspect.iscoroutinefunction(item) + name
    if inspect.isclass(item) and not is_member:
        yield from _members(name, item)
    elif inspect.isfunction(item) or inspect.ismethod(item):
        yield from _arguments(name, item)


def _commands(name, command):
    yield name
    for position, each in enumerate(command.params):
        if each.param_type_name == "argument":
            yield f"{name} {each.name.upper()} {position}"
        else:
            yield from (f"{name} {flag}" for flag in each.opts)
            yield from [f"{name} ${each.envvar}"] * bool(each.envvar)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", subcommand)


def _secret_variables():
    """Every variable is given its own name as its value, so each result names its source."""
    with mock.patch("os.environ", mock.Mock(get=lambda name, default=None: name)):
        secrets, token = read_secrets(TopicSettings("", None), None, None), ClientConfig().token()
    yield f"${secrets.current} holds the secret"
    yield f"${secrets.previous} holds the previous secret"
    yield f"${token} holds the token"


def surface():
    for module in (importlib.import_module(f"rendezvous{suffix}") for suffix in MODULES):
        for name in module.__all__:
            yield from _describe(f"{module.__name__}.{name}", getattr(module, name))
    for kind in HANDED_OUT:
        yield from _members(kind.__name__, kind)
    yield from _commands("$ rendezvous", typer.main.get_command(app))
    for file, tables in _TABLES.items():
        for table, kind in tables.items():
            yield from (f"{file}: {table}.{field.name}" for field in dataclasses.fields(kind))
    yield from (f"metric: {name}" for name in METRICS)
    document = json.loads(resources.files("rendezvous.hub").joinpath("openapi.json").read_text())
    for path, methods in document["paths"].items():
        yield from (f"{method.upper()} {path}" for method in methods if method != "parameters")
    yield from _secret_variables()
    yield from outputs()


if __name__ == "__main__":
    print(*surface(), sep="\n")
