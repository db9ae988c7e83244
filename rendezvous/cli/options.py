"""The options that commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .invitations import INVITE_VARIABLE
from .settings import SECRET_VARIABLE


def _option(flag: str, metavar: str, help: str) -> Any:
    variable = "RENDEZVOUS_" + flag.removeprefix("--").replace("-", "_").upper()
    return Option(flag, metavar=metavar, help=help, envvar=variable, show_default=False)


TopicName = Annotated[str, Argument(metavar="TOPIC", help="The topic's name.", show_default=False)]
InvitedTopic = Annotated[
    str | None,
    Argument(metavar="TOPIC", help="The topic's name, unless an invitation gives it."),
]
InviteFile = Annotated[
    Path | None,
    Option(metavar="FILE", help=f"Holds the topic and the secret; or set {INVITE_VARIABLE}."),
]
Listen = Annotated[
    str | None,
    _option("--listen", "HOST:PORT", "Where to listen. By default, a free port on all interfaces."),
]
Advertise = Annotated[
    list[str] | None,
    _option("--advertise", "IP:PORT", "An address to give to peers instead of ours. Repeats."),
]
Routers = Annotated[
    list[str] | None,
    _option("--dht", "HOST[:PORT]", "A router of a private DHT, by default on port 6881. Repeats."),
]
Peers = Annotated[
    list[str] | None, _option("--peer", "ID@HOST:PORT", "A member to dial directly. Repeats.")
]
DataDir = Annotated[
    str | None, _option("--data-dir", "DIR", "Holds keys, trust, history and DHT contacts.")
]
ConfigFile = Annotated[Path | None, _option("--config", "FILE", "A TOML file of settings.")]
SecretFile = Annotated[
    Path | None,
    Option(metavar="FILE", help=f"Holds the topic's secret; or set {SECRET_VARIABLE}."),
]
PreviousSecretFile = Annotated[
    Path | None, Option(metavar="FILE", help="A secret that is still accepted, while it changes.")
]
Name = Annotated[str | None, _option("--name", "NAME", "What peers pin our key under.")]
Metadata = Annotated[
    list[str] | None, _option("--metadata", "KEY=VALUE", "What other members see of us. Repeats.")
]
TrustMode = Annotated[
    str | None, _option("--trust", "tofu|strict", "Strict admits only the keys that are listed.")
]
History = Annotated[
    str | None,
    _option("--history", "DURATION", "Keep messages this long, as in 24h or 2w, and catch up."),
]
Hidden = Annotated[
    bool, Option("--hidden", help="Leave out the record that the topic's name alone can find.")
]
Relay = Annotated[
    str | None, _option("--relay", "URL", "An iroh relay to use, instead of the public ones.")
]
NoIroh = Annotated[
    bool, Option("--no-iroh", help="Do without iroh: no relays, address lookup or UPnP.")
]
Interop = Annotated[
    bool, Option("--interop", help="Join a plain distributed-topic-tracker swarm. Needs iroh.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object a line.")]
Lan = Annotated[bool, Option("--lan", help="Find peers by mDNS, with no DHT but --dht's.")]
SeedUrl = Annotated[
    str | None, _option("--seed-url", "URL", "A hub whose peer list to dial from. Needs a token.")
]
TokenFile = Annotated[
    Path | None, Option(metavar="FILE", help="Holds a token for the hub; or set RENDEZVOUS_TOKEN.")
]
Pins = Annotated[
    list[str] | None, _option("--pin", "SHA256:HEX", "The hub's spki, from `rendezvous id`.")
]
CaFile = Annotated[
    Path | None, _option("--ca-file", "FILE", "The authority of the hub's certificate.")
]
LogFormat = Annotated[str | None, _option("--log-format", "plain|json", "Of the lines on stderr.")]
LogLevel = Annotated[str | None, _option("--log-level", "LEVEL", "debug, info, warning or error.")]
HubListen = Annotated[
    str | None,
    _option("--hub", "PORT|HOST:PORT|URL", "Serve HTTP here. A port alone is on loopback."),
]
HubOrigins = Annotated[
    list[str] | None, _option("--hub-origin", "URL", "Let web pages from here use the hub.")
]
