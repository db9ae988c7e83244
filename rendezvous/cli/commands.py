"""Each command's arguments. The work is in the modules beside this one."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import tomli_w
import typer

from .. import __version__
from .._base.durations import parse_duration
from ..errors import ConfigError
from ..history import HistoryConfig
from ..hub.settings import HubConfig
from . import options, seed, trust
from .demo import run_demo
from .dht import serve_dht, show_records
from .doctor import examine
from .help import lay_out_help
from .invitations import (
    ask_topic,
    choose_topic,
    make_invitation,
    no_topic_error,
)
from .lines import read_message
from .members import show_members
from .output import note, write_out
from .running import run
from .service import (
    Plan,
    check_plan,
    check_routers,
    default_data_dir,
    describe_plan,
    make_plan,
    run_service,
)
from .settings import Settings, load_settings, new_secret, on_spare_port, read_secrets
from .terminal import is_terminal

app = typer.Typer(
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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


def _member_command(*, is_service: bool) -> Callable[..., None]:
    """`join` and `serve` share their options, but for those that only a service has."""

    def command(
        topic: options.InvitedTopic = None,
        invite_file: options.InviteFile = None,
        secret_file: options.SecretFile = None,
        previous_secret_file: options.PreviousSecretFile = None,
        name: options.Name = None,
        metadata: options.Metadata = None,
        trust_mode: options.TrustMode = None,
        listen: options.Listen = None,
        advertise: options.Advertise = None,
        routers: options.Routers = None,
        lan: options.Lan = False,
        peers: options.Peers = None,
        seed_url: options.SeedUrl = None,
        token_file: options.TokenFile = None,
        pins: options.Pins = None,
        ca_file: options.CaFile = None,
        data_dir: options.DataDir = None,
        history: options.History = None,
        relay: options.Relay = None,
        no_iroh: options.NoIroh = False,
        interop: options.Interop = False,
        hidden: options.Hidden = False,
        config_file: options.ConfigFile = None,
        log_format: options.LogFormat = None,
        log_level: options.LogLevel = None,
        as_json: options.AsJson = False,
        *,
        hub: options.HubListen = None,
        hub_origin: options.HubOrigins = None,
        check: Annotated[
            bool, typer.Option("--check", help="Check the settings, and exit.")
        ] = False,
        print_config: Annotated[
            bool,
            typer.Option("--print-config", help="Show the settings without secrets, and exit."),
        ] = False,
    ) -> None:
        def settings_for(name: str | None) -> Settings:
            return load_settings(
                config_file,
                listen=listen,
                name=name,
                metadata=metadata,
                trust__mode=trust_mode,
                advertise=advertise,
                dht_routers=routers,
                lan=lan,
                peers=peers,
                seed__url=seed_url,
                seed__token_file=token_file,
                seed__pins=pins,
                seed__ca_file=ca_file,
                data_dir=data_dir,
                history=history,
                relay=relay,
                no_iroh=no_iroh,
                interop=interop,
                hidden=hidden,
                hub__listen=hub,
                hub__origins=hub_origin or None,
                log__format=log_format,
                log__level=log_level,
            )

        is_chat = not is_service and not as_json and is_terminal()

        def load() -> Plan:
            settings, chosen = choose_topic(settings_for(name), topic, secret_file, invite_file)
            if chosen is None and not is_service:
                if not is_chat or secret_file is not None:
                    raise no_topic_error("join")
                settings, chosen = ask_topic(settings, settings_for)
            if not is_service:
                settings = dataclasses.replace(settings, hub=HubConfig())
            return make_plan(settings, chosen, secret_file, previous_secret_file)

        if check or print_config:
            check_plan(plan := load())
            check_routers(plan.settings.config, is_fatal=check)
            shown = describe_plan(plan)
            text = json.dumps(shown) + "\n" if as_json else tomli_w.dumps(shown)
            write_out(text if print_config else "")
            note("the configuration is valid")
        else:
            reload = load if is_service else None
            service = functools.partial(run_service, plan=load(), reload=reload, is_chat=is_chat)
            run(service, as_json=as_json)

    if not is_service:
        signature = inspect.signature(command)
        shared = [p for p in signature.parameters.values() if p.kind is not p.KEYWORD_ONLY]
        command.__signature__ = signature.replace(parameters=shared)  # type: ignore[attr-defined]
    return command


app.command("join", help="Chat in a topic, or broadcast each line of a pipe.")(
    _member_command(is_service=False)
)
app.command("serve", help="Stay in one or more topics until stopped, with a hub if asked.")(
    _member_command(is_service=True)
)


@app.command()
def invite(
    topic: options.TopicName,
    secret_file: options.SecretFile = None,
    routers: options.Routers = None,
    lan: options.Lan = False,
    relay: options.Relay = None,
    interop: options.Interop = False,
    hidden: options.Hidden = False,
    config_file: options.ConfigFile = None,
) -> None:
    """Print the one line that lets another join a topic. It has a new secret unless given one."""
    settings = load_settings(
        config_file, dht_routers=routers, lan=lan, relay=relay, interop=interop, hidden=hidden
    )
    write_out(make_invitation(settings.topic(topic), secret_file).encode() + "\n")


@app.command()
def members(
    topic: options.InvitedTopic = None,
    invite_file: options.InviteFile = None,
    secret_file: options.SecretFile = None,
    previous_secret_file: options.PreviousSecretFile = None,
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="How long to wait for the list.")
    ] = "20s",
    name: options.Name = None,
    trust_mode: options.TrustMode = None,
    listen: options.Listen = None,
    routers: options.Routers = None,
    lan: options.Lan = False,
    peers: options.Peers = None,
    seed_url: options.SeedUrl = None,
    token_file: options.TokenFile = None,
    pins: options.Pins = None,
    ca_file: options.CaFile = None,
    data_dir: options.DataDir = None,
    relay: options.Relay = None,
    no_iroh: options.NoIroh = False,
    hidden: options.Hidden = False,
    config_file: options.ConfigFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Show who is in a topic, and exit."""
    if (seconds := parse_duration(timeout)) <= 0:
        raise ConfigError("--timeout must be above 0, as in 20s")
    settings = load_settings(
        config_file,
        trust__mode=trust_mode,
        dht_routers=routers,
        lan=lan,
        peers=peers,
        seed__url=seed_url,
        seed__token_file=token_file,
        seed__pins=pins,
        seed__ca_file=ca_file,
        relay=relay,
        no_iroh=no_iroh,
        hidden=hidden,
    )
    settings, chosen = choose_topic(settings, topic, secret_file, invite_file)
    if chosen is None:
        raise no_topic_error("members")
    if chosen.config.interop:
        raise ConfigError(
            "an interop topic has no list of members; use records in place of members"
        )
    # The file's port, name and data directory belong to the node that may be running from it.
    config = dataclasses.replace(
        chosen.config,
        listen=listen or on_spare_port(settings.config),
        advertise=(),
        name=name,
        data_dir=data_dir,
        history=HistoryConfig(),
        presence=False,
    )
    show = functools.partial(
        show_members,
        name=chosen.name,
        secrets=read_secrets(chosen, secret_file, previous_secret_file),
        config=config,
        seed=settings.seed,
        seconds=seconds,
    )
    run(show, as_json=as_json)


@app.command()
def send(
    topic: options.TopicName,
    text: Annotated[
        str | None, typer.Argument(metavar="TEXT", help="By default, all of stdin.")
    ] = None,
    *,
    hub: Annotated[
        str,
        typer.Option(
            "--hub", metavar="URL", help="The hub to send it through. A port alone is on loopback."
        ),
    ],
    token_file: options.TokenFile = None,
    pins: options.Pins = None,
    ca_file: options.CaFile = None,
    data_dir: options.DataDir = None,
    config_file: options.ConfigFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Broadcast one message through a hub, and print its id."""
    flags = {
        "seed__url": hub,
        "seed__token_file": token_file,
        "seed__pins": pins,
        "seed__ca_file": ca_file,
    }
    settings = load_settings(config_file, data_dir=data_dir, **flags)
    entries = trust.added_entries_of(settings.config)
    payload = read_message() if text is None else text.encode(errors="surrogateescape")
    command = functools.partial(
        seed.send, config=settings.seed, entries=entries, topic=topic, payload=payload
    )
    run(command, as_json=as_json)


@app.command()
def doctor(
    topic: Annotated[
        str | None, typer.Argument(metavar="TOPIC", help="Try to join this too.")
    ] = None,
    invite_file: options.InviteFile = None,
    secret_file: options.SecretFile = None,
    listen: options.Listen = None,
    routers: options.Routers = None,
    data_dir: options.DataDir = None,
    relay: options.Relay = None,
    no_iroh: options.NoIroh = False,
    config_file: options.ConfigFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Check the network, the clock, the keys and the secret, and say how to mend each."""
    settings = load_settings(
        config_file,
        listen=listen,
        dht_routers=routers,
        data_dir=data_dir,
        relay=relay,
        no_iroh=no_iroh,
    )
    settings, chosen = choose_topic(settings, topic, secret_file, invite_file)
    if chosen is not None and settings.config.data_dir is None:
        config = dataclasses.replace(settings.config, data_dir=default_data_dir(chosen.name))
        settings = dataclasses.replace(settings, config=config)
    run(
        functools.partial(examine, settings=settings, topic=chosen, secret_file=secret_file),
        as_json=as_json,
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
    topic: options.InvitedTopic = None,
    invite_file: options.InviteFile = None,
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
    settings, chosen = choose_topic(settings, topic, secret_file, invite_file)
    if chosen is None:
        raise no_topic_error("records")
    # The file's port and data directory belong to the node that may be running from it.
    listen = listen or on_spare_port(settings.config)
    config = dataclasses.replace(chosen.config, listen=listen, data_dir=None)
    secret = read_secrets(chosen, secret_file, None).current
    show = functools.partial(
        show_records, name=chosen.name, secret=secret, config=config, minutes=minutes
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
    from .sim import list_scenarios, play, replay_trace  # It would slow every command's start.

    if show_list:
        list_scenarios()
    elif replay is not None:
        if scenario or seed or profile != "default" or compare or report or trace:
            raise ConfigError("--replay takes everything from the trace; give it only --json")
        replay_trace(replay, as_json=as_json)
    elif scenario is None:
        raise ConfigError(
            "no scenario given; name a TOML file, or one from `rendezvous sim --list`"
        )
    else:
        play(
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
    write_out(new_secret() + "\n")


lay_out_help(app)
