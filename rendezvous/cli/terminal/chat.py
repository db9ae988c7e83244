"""A topic as a conversation: what is shown for each event, and what each typed line does."""

import itertools
import time
from collections.abc import AsyncIterator

import trio

from ..._base.tasks import Bell, open_background
from ...config import Config
from ...errors import RendezvousError
from ...events import (
    Event,
    Lagged,
    Member,
    MemberChanged,
    MemberDown,
    MemberUp,
    Message,
    Missed,
    State,
    Status,
)
from ...invitation import Invitation
from ...topic import Topic
from ..output import divert_notes, finish_notes
from .labels import Labels, colour
from .screen import Line, Screen, open_screen

_DIM = "ansibrightblack"
_WARNING = "ansiyellow"
_GATHER_SECONDS = 0.2
"""Arrivals or departures within this time share a line."""
_MAX_NAMED = 5
_MAX_GATHERED = 4096
_SEND_SECONDS = 20.0
_FLUSH_SECONDS = 3.0
_NOTES_SECONDS = 0.2
"""For what is on its way to stderr, before the input line is drawn."""
_DEPARTURES = {"left": "left", "lost": "went out of reach", "untrusted": "lost our trust"}
_HELP = (
    "/who            lists who is here",
    "/msg NAME TEXT  says it to one member alone",
    "/invite         shows the line that lets another person in",
    "/id             shows your id, your addresses and where your key is kept",
    "/quit           leaves, as Ctrl-C and Ctrl-D do",
    "//TEXT          says a line that starts with a slash",
)


class Chat:
    def __init__(
        self, topic: Topic, screen: Screen, config: Config, invitation: Invitation
    ) -> None:
        self._topic = topic
        self._screen = screen
        self._name = config.name
        self._data_dir = config.data_dir
        self._invitation = invitation
        self._labels = Labels()
        self._labels.of(topic.id, config.name)
        self._changes: list[tuple[str, Member]] = []
        self._changed = Bell()
        self._has_spoken = False

    async def run(self, events: AsyncIterator[Event]) -> str | None:
        """Until the user leaves. Returns what went wrong, if anything did."""
        me = self._labels.of(self._topic.id, self._name)
        await self._remark(f"you are {me} in {self._invitation.topic}; /help lists the commands")
        self._show_status()
        async with open_background() as nursery:
            nursery.start_soon(self._show_events, events)
            nursery.start_soon(self._show_changes_forever)
            nursery.start_soon(self._obey_until_quit)
            await self._screen.ended.wait()
        if not self._has_spoken:
            return None
        with trio.move_on_after(_FLUSH_SECONDS):
            if await self._topic.flush():
                return None
        return "nobody confirmed your last lines, so they may not have been read"

    async def _show_events(self, events: AsyncIterator[Event]) -> None:
        async for event in events:
            match event:
                case Message():
                    await self._show_changes()
                    await self._show_message(event)
                case MemberUp(member):
                    await self._gather("joined", member)
                case MemberDown(member, reason) if reason in _DEPARTURES:
                    await self._gather(_DEPARTURES[reason], member)
                case MemberChanged(member):
                    self._label(member)
                case Missed(author, count):
                    known = self._topic.members.get(author)
                    label = self._labels.of(author, known.name if known else None)
                    await self._remark(f"missed {count} message(s) from {label}", _WARNING)
                case Lagged(count):
                    await self._remark(f"{count} events came too fast to show", _WARNING)
                case Status(State.WRONG_SECRET | State.NOT_TRUSTED | State.CLOCK_SKEW, detail):
                    await self._remark(detail, _WARNING)
            self._show_status()

    def _show_status(self) -> None:
        status, others = self._topic.status, len(self._topic.members)
        text = status.detail
        if status.state is State.JOINED and others:
            text = f"{others + 1} here"
        elif status.state is State.NOBODY_HERE:
            text = "nobody else is here yet; /invite shows the line to pass on"
        self._screen.set_status(f"[{self._invitation.topic}] {text}")

    async def _show_message(self, message: Message) -> None:
        text = message.payload.decode(errors="backslashreplace")
        await self._say(
            self._author(message.author, message.name),
            text,
            " (to you alone)" if message.direct else "",
            message.timestamp if message.catch_up else None,
        )

    async def _gather(self, change: str, member: Member) -> None:
        self._label(member)  # A look-alike must be known before either name is shown.
        self._changes.append((change, member))
        self._changed.ring()
        if len(self._changes) >= _MAX_GATHERED:
            await self._show_changes()

    async def _show_changes_forever(self) -> None:
        while True:
            while not self._changes:
                await self._changed.wait()
            await trio.sleep(_GATHER_SECONDS)
            await self._show_changes()

    async def _show_changes(self) -> None:
        changes, self._changes = self._changes, []
        for change, group in itertools.groupby(changes, key=lambda each: each[0]):
            labels = [self._label(member) for _, member in group]
            more = f" and {len(labels) - _MAX_NAMED} more" if len(labels) > _MAX_NAMED else ""
            await self._remark(f"{', '.join(labels[:_MAX_NAMED])}{more} {change}")

    async def _obey_until_quit(self) -> None:
        while (text := await self._screen.read()).strip() != "/quit":
            try:
                await self._obey(text)
            except RendezvousError as error:
                await self._remark(f"not sent: {error}", _WARNING)
        self._screen.ended.set()

    async def _obey(self, text: str) -> None:
        lines = [line for line in text.splitlines() if line.strip()]
        # Of several lines that were pasted at once, none is a command.
        if len(lines) != 1 or not lines[0].startswith("/"):
            for line in lines:
                await self._broadcast(line)
        elif lines[0].startswith("//"):
            await self._broadcast(lines[0][1:])
        else:
            await self._command(lines[0].split(maxsplit=2))

    async def _command(self, words: list[str]) -> None:
        match words:
            case ["/who"]:
                await self._list_members()
            case ["/msg", name, text]:
                await self._whisper(name, text)
            case ["/invite"]:
                await self._remark("whoever pastes this line into `rendezvous join` can come in:")
                await self._screen.show([("", self._invitation.encode())])
            case ["/id"]:
                await self._show_identity()
            case _:
                if words != ["/help"]:
                    await self._remark("nothing was sent; these are the commands:", _WARNING)
                for line in _HELP:
                    await self._remark(line)

    async def _broadcast(self, text: str) -> None:
        await self._topic.broadcast(text.encode(errors="replace"))
        self._has_spoken = True
        aside = "" if self._topic.neighbors else " (waits until somebody comes)"
        await self._say(self._author(self._topic.id, self._name), text, aside)

    async def _whisper(self, name: str, text: str) -> None:
        # By the label alone, so that a name with a look-alike reaches neither by mistake.
        named = [each for each in self._topic.members.values() if self._label(each) == name]
        if len(named) != 1:
            raise RendezvousError(f"no one member is called {name}; write it as /who does")
        with trio.move_on_after(_SEND_SECONDS) as wait:
            await self._topic.send(named[0].id, text.encode(errors="replace"))
        aside = f" (to {name} alone{', unconfirmed' if wait.cancelled_caught else ''})"
        await self._say(self._author(self._topic.id, self._name), text, aside)

    async def _list_members(self) -> None:
        others = sorted(self._topic.members.values(), key=lambda each: (each.name or "", each.id))
        indent = ("", " " * 8)
        await self._remark(f"{len(others) + 1} here:")
        await self._screen.show([indent, self._author(self._topic.id, self._name), (_DIM, " you")])
        for member in others:
            pairs = "".join(f" {key}={value}" for key, value in sorted(member.metadata.items()))
            await self._screen.show([indent, self._author(member.id, member.name), (_DIM, pairs)])

    async def _show_identity(self) -> None:
        await self._remark(f"your id is {self._topic.id.hex()}")
        await self._remark(f"you listen on {', '.join(map(str, self._topic.addrs))}")
        if iroh_addrs := self._topic.iroh_addrs:
            await self._remark(f"iroh listens on {', '.join(map(str, iroh_addrs))}")
        if self._data_dir is not None:
            await self._remark(f"your key is kept in {self._data_dir}")

    def _label(self, member: Member) -> str:
        return self._labels.of(member.id, member.name)

    def _author(self, id: bytes, name: str | None) -> tuple[str, str]:
        return f"bold {colour(id)}", self._labels.of(id, name)

    async def _say(
        self, author: tuple[str, str], text: str, aside: str, when: float | None = None
    ) -> None:
        await self._screen.show([_time(when), author, (_DIM, f"{aside}: "), ("", text)])

    async def _remark(self, text: str, style: str = _DIM) -> None:
        await self._screen.show(_remark_line(text, style))


def _time(when: float | None = None) -> tuple[str, str]:
    """With the date, unless it is today's."""
    moment = time.localtime(when)
    layout = "%H:%M " if moment[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M "
    return _DIM, time.strftime(layout, moment)


def _remark_line(text: str, style: str) -> Line:
    return [_time(), (style, f"* {text}")]


async def run_chat(
    topic: Topic, events: AsyncIterator[Event], config: Config, invitation: Invitation
) -> str | None:
    await trio.to_thread.run_sync(finish_notes, _NOTES_SECONDS)
    async with open_screen() as screen:
        with divert_notes(lambda text: screen.show_nowait(_remark_line(text, _WARNING))):
            return await Chat(topic, screen, config, invitation).run(events)
