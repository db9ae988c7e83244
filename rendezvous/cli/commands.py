"""Each command's arguments. The work is in the modules beside this one."""

import dataclasses
import functools
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..errors import ConfigError
from . import options, trust
from .demo import run_demo
from .dht import serve_dht, show_records
from .member import be_member
from .options import load_settings
from .output import write_out
from .running import run

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


app.command("id")(trust.show_id)
app.add_typer(trust.trust, name="trust")
app.add_typer(trust.token, name="token")
app.add_typer(trust.rotate, name="rotate")


def _show_version(wanted: bool) -> None:
    if wanted:
        write_out(f"rendezvous {__version__}\n")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Find the others who know a topic's name and secret, with no server, and talk."""


@app.command()
def demo(as_json: options.AsJson = False) -> None:
    """Watch six nodes meet, talk, split and heal. Needs no network."""
    run(run_demo, as_json=as_json)


def _member_command(*, send_stdin: bool) -> Callable[..., None]:
    def command(
        topic: options.TopicName,
        secret_file: options.SecretFile = None,
        previous_secret_file: options.PreviousSecretFile = None,
        name: options.Name = None,
        trust_mode: options.TrustMode = None,
        listen: options.Listen = None,
        advertise: options.Advertise = None,
        routers: options.Routers = None,
        peers: options.Peers = None,
        data_dir: options.DataDir = None,
        history: options.History = None,
        relay: options.Relay = None,
        interop: options.Interop = False,
        hidden: options.Hidden = False,
        config_file: options.ConfigFile = None,
        as_json: options.AsJson = False,
    ) -> None:
        settings = load_settings(
            config_file,
            listen=listen,
            name=name,
            trust_mode=trust_mode,
            advertise=advertise,
            dht_routers=routers,
            peers=peers,
            data_dir=data_dir,
            history=history,
            relay=relay,
            interop=interop,
            hidden=hidden,
        )
        member = functools.partial(
            be_member,
            name=topic,
            secret=settings.secret(secret_file),
            config=settings.config,
            previous_secret=settings.previous_secret(previous_secret_file),
            send_stdin=send_stdin,
        )
        run(member, as_json=as_json)

    return command


app.command("join", help="Broadcast each line of stdin, and print what arrives.")(
    _member_command(send_stdin=True)
)
app.command("serve", help="Stay in a topic until stopped, and print what arrives.")(
    _member_command(send_stdin=False)
)


@app.command()
def dht(
    listen: options.Listen = None,
    routers: options.Routers = None,
    public: Annotated[bool, typer.Option("--public", help="Join the public DHT.")] = False,
    data_dir: options.DataDir = None,
    config_file: options.ConfigFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a DHT node, for a private network."""
    config = load_settings(
        config_file, listen=listen, dht_routers=routers, data_dir=data_dir
    ).config
    if public and config.dht_routers is not None:
        raise ConfigError("routers make a node private; drop either them or --public")
    if not public and config.dht_routers is None:
        config = dataclasses.replace(config, dht_routers=())
    run(functools.partial(serve_dht, config=config), as_json=as_json)


@app.command()
def records(
    topic: options.TopicName,
    secret_file: options.SecretFile = None,
    minutes: Annotated[int, typer.Option(min=1, max=120, help="How far back to look.")] = 3,
    listen: options.Listen = None,
    routers: options.Routers = None,
    hidden: options.Hidden = False,
    config_file: options.ConfigFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Show a topic's records of the last minutes."""
    settings = load_settings(config_file, dht_routers=routers, hidden=hidden)
    # The file's port and data directory belong to the node that may be running from it.
    host = settings.config.listen.rpartition(":")[0]
    config = dataclasses.replace(settings.config, listen=listen or f"{host}:0", data_dir=None)
    secret = settings.secret(secret_file)
    show = functools.partial(
        show_records, name=topic, secret=secret, config=config, minutes=minutes
    )
    run(show, as_json=as_json)


@app.command()
def sim(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from --list."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed repeats a run.")] = 0,
    profile: Annotated[
        str, typer.Option(metavar="default|reference", help="Our discovery, or the baseline's.")
    ] = "default",
    compare: Annotated[bool, typer.Option("--compare", help="Run the other profile too.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page.")] = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every event.")] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Run a trace again, and compare.")
    ] = None,
    show_list: Annotated[bool, typer.Option("--list", help="Show the shipped scenarios.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Play a network scenario in virtual time."""
    from . import sim  # No other command needs the simulator or rich, which are slow to import.

    if show_list:
        sim.list_scenarios()
    elif replay is not None:
        if scenario or seed or profile != "default" or compare or report or trace:
            raise ConfigError("--replay takes everything from the trace; give it only --json")
        sim.replay(replay, as_json=as_json)
    elif scenario is None:
        raise ConfigError(
            "no scenario given; name a TOML file, or one from `rendezvous sim --list`"
        )
    else:
        sim.play(
            scenario,
            seed=seed,
            profile=profile,
            compare=compare,
            report=report,
            trace=trace,
            as_json=as_json,
        )


@app.command()
def secret() -> None:
    """Print a new random secret."""
    write_out(secrets.token_hex(32) + "\n")
