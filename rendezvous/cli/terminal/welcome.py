"""The questions of a bare `rendezvous join`."""

import secrets

import typer
from prompt_toolkit import PromptSession

from ...config import Config
from ...errors import ConfigError
from ...identity.names import parse_name
from ...invitation import CutShortError, Invitation, read_invitation
from ..output import write_out
from ..settings import new_secret
from .screen import terminal_output


def _ask(question: str, *, is_secret: bool = False) -> str:
    session = PromptSession[str](output=terminal_output(), erase_when_done=is_secret)
    try:
        return session.prompt([("bold", question)]).strip()
    except (EOFError, KeyboardInterrupt):
        raise typer.Abort from None


def ask_invitation(config: Config) -> Invitation:
    start = ""
    while True:
        first = "Paste an invitation, or press Enter to make a new room: "
        text = _ask("Paste the rest of it: " if start else first, is_secret=True)
        if not text and not start:
            return _new_room(config)
        try:
            return read_invitation(start + text)
        except ConfigError as error:
            # A terminal may hand over a wrapped invitation line by line.
            start = start + text if text and isinstance(error, CutShortError) else ""
            if not start:
                write_out(f"error: {error}\n")


def _new_room(config: Config) -> Invitation:
    invitation = Invitation.to(f"room-{secrets.token_hex(3)}", new_secret(), config)
    write_out(
        "This is the invitation. Send it privately, and keep it to come back:\n"
        f"\n{invitation.encode()}\n\n"
    )
    return invitation


def ask_name() -> str | None:
    while text := _ask("Your name, or Enter for none: "):
        try:
            return parse_name(text)
        except ConfigError as error:
            write_out(f"error: {error}\n")
    return None
