"""The layout of each command's help: its options in groups, and then examples."""

from typing import Any

import typer
from typer.core import TyperCommand

_GROUPS = {
    "The topic": "--invite-file --secret-file --previous-secret-file --history --hidden --interop",
    "This node": "--name --metadata --trust --data-dir",
    "The network": "--listen --advertise --dht --public --lan --peer --relay --no-iroh",
    "Hubs": "--hub --hub-origin --seed-url --token-file --pin --ca-file",
    "Settings and output": "--config --check --print-config --log-format --log-level --json --help",
}
_GROUP_OF = {flag: title for title, flags in _GROUPS.items() for flag in flags.split()}
_MAX_UNGROUPED = 7
"""A list this short is read at a glance."""

_ROOM = "my-room --secret-file room.secret"
EXAMPLES = {
    "demo": ["demo"],
    "secret": ["secret > room.secret"],
    "invite": ["invite my-room > room.invite"],
    "join": ["join --invite-file room.invite --name alice", f"join {_ROOM}"],
    "serve": [f"serve {_ROOM} --hub 8080 --history 1d", "serve --config node.toml --check"],
    "members": [f"members {_ROOM}"],
    "send": [
        "send my-room hello --hub 8080 --token-file me.token",
        "send my-room --hub 8080 --token-file me.token < report.txt",
    ],
    "doctor": [f"doctor {_ROOM}"],
    "dht": ["dht --listen 0.0.0.0:6881"],
    "records": [f"records {_ROOM} --minutes 10"],
    "sim": ["sim strangers --compare --report report.html"],
    "id": ["id > alice.pub"],
    "trust add": ["trust add bob bob.pub"],
    "trust remove": ["trust remove bob", "trust remove --learned"],
    "trust block": ["trust block eve.pub"],
    "trust unblock": ["trust unblock eve.pub"],
    "trust list": ["trust list"],
    "token create": ["token create me --scope read,write > me.token"],
    "token list": ["token list"],
    "token revoke": ["token revoke me"],
    "rotate cert": ["rotate cert"],
    "rotate identity": ["rotate identity"],
}


class _Command(TyperCommand):
    """Typer keeps the classes of `ctx` and `formatter` private."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {
            title: [] for title in ("Arguments", "Options", *_GROUPS)
        }
        parameters = self.get_params(ctx)
        groups = _GROUP_OF if len(parameters) > _MAX_UNGROUPED else {}
        for each in parameters:
            if record := each.get_help_record(ctx):
                if each.param_type_name == "argument":
                    sections["Arguments"].append((record[0].removesuffix(" <str>"), record[1]))
                else:
                    sections[groups.get(max(each.opts, key=len), "Options")].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        name = ctx.command_path.removeprefix(ctx.find_root().command_path).strip()
        with formatter.section("Examples"):
            for example in EXAMPLES.get(name, ()):  # Wrapping one would spoil it for pasting.
                formatter.write(f"  rendezvous {example}\n")


def lay_out_help(app: typer.Typer) -> None:
    """Call this once every command has been added."""
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance is not None:
            lay_out_help(group.typer_instance)
