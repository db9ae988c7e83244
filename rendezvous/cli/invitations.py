"""Invitations on the command line: in place of a topic and a secret, and made from them."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

from .._base.text import decode_file, read_bounded
from ..errors import ConfigError
from ..invitation import MAX_TEXT_LENGTH, Invitation, read_invitation
from ..records.keys import TopicKeys
from .settings import SECRET_VARIABLE, Settings, TopicSettings, new_secret, read_secrets

INVITE_VARIABLE = "RENDEZVOUS_INVITE"


def find_invitation(
    topic: str | None, secret_file: Path | None, invite_file: Path | None
) -> Invitation | None:
    """Flags beat the environment, so the variable yields to another topic or a secret file."""
    _refuse_as_argument(topic)
    if invite_file is not None:
        data = read_bounded(invite_file, "invitation file", MAX_TEXT_LENGTH)
        invitation = _read(_as_text(data, invite_file), invite_file)
        if secret_file is not None or topic not in (None, invitation.topic):
            raise ConfigError("an invitation holds the topic and the secret; drop the other two")
        return invitation
    if secret_file is None and (text := os.environ.get(INVITE_VARIABLE, "").strip()):
        invitation = _read(text, INVITE_VARIABLE)
        return invitation if topic in (None, invitation.topic) else None
    return None


def _as_text(data: bytes, path: Path) -> str:
    try:
        return decode_file(data, path)
    except ConfigError:  # An invitation is ASCII, and has a checksum, so a guess does no harm.
        return data.decode("ascii", errors="ignore")


def _read(text: str, source: object) -> Invitation:
    try:
        return read_invitation(text)
    except ConfigError as error:
        raise ConfigError(f"{source}: {error}") from None


def _refuse_as_argument(topic: str | None) -> None:
    try:
        read_invitation(topic)
    except ConfigError:
        return
    raise ConfigError(
        "an invitation holds the secret, which other users can see in an argument; "
        f"run `rendezvous join` and paste it, pass --invite-file, or set {INVITE_VARIABLE}"
    )


def with_invitation(settings: Settings, invitation: Invitation) -> Settings:
    """The invitation's topic becomes the only one."""
    invitation.warn_of_other_routers(settings.config)
    topic = settings.topic(invitation.topic)
    config = invitation.applied_to(topic.config)
    topic = dataclasses.replace(topic, config=config, secret=invitation.secret)
    return dataclasses.replace(
        settings, config=invitation.applied_to(settings.config), topics=(topic,)
    )


def choose_topic(
    settings: Settings, topic: str | None, secret_file: Path | None, invite_file: Path | None
) -> tuple[Settings, TopicSettings | None]:
    if (invitation := find_invitation(topic, secret_file, invite_file)) is not None:
        settings, topic = with_invitation(settings, invitation), invitation.topic
    return settings, None if topic is None else settings.topic(topic)


def ask_topic(
    settings: Settings, with_name: Callable[[str | None], Settings]
) -> tuple[Settings, TopicSettings]:
    """Ask at the terminal for an invitation, and for a name if the settings need one."""
    from .terminal.welcome import ask_invitation, ask_name

    invitation = ask_invitation(settings.config)
    if settings.config.name is None and not invitation.interop:
        settings = with_name(ask_name())
    settings = with_invitation(settings, invitation)
    return settings, settings.topic(invitation.topic)


def no_topic_error(command: str) -> ConfigError:
    return ConfigError(
        f"no topic given; run `rendezvous {command} TOPIC`, or give an invitation with "
        f"--invite-file or {INVITE_VARIABLE}"
    )


def make_invitation(topic: TopicSettings, secret_file: Path | None) -> Invitation:
    """With a new secret, unless one is given in any of the usual ways."""
    is_given = secret_file or topic.secret_file or os.environ.get(SECRET_VARIABLE, "").strip()
    secret = read_secrets(topic, secret_file, None).current if is_given else new_secret()
    TopicKeys(topic.name, secret)  # It refuses what is empty, and warns of a weak secret.
    return Invitation.to(topic.name, secret, topic.config)
