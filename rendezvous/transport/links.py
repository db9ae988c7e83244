"""A node's links: dialling, accepting, and keeping to one for each peer.

A dialler that gains a link to the peer while it dials never sends its Proof. So a second link
appears in only two ways. If both sides committed to their own dial before seeing the other's,
both keep the one dialled by the lower key. Otherwise the peer has restarted or given the old
link up, and the new one replaces it, unless two nodes share the key (see `twins.py`).

An inbound link waits in a lobby until a topic admits its peer. Only the links outside the lobby
count towards `max_links`, so strangers cannot take the places of members.
"""

import functools
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NoReturn, Protocol

import trio

from .._base.extras import is_installed
from .._base.tasks import Bell
from ..errors import ClockSkewError, LinkError
from ..peers import Peer
from .handshake import Handshake, Session
from .iroh_bridge import INSTALL
from .link import Link, turn_twin_away
from .lobby import Lobby
from .pulse import BEATS_TO_DEATH
from .settings import LinkConfig
from .twins import Caller, Twins
from .wire import Transport, Wire

_STAGGER_SECONDS = 0.1
IDLE_BEATS = 4
TOO_MANY_LINKS = "we have too many links"
_MAX_DIALS = 256

_Connect = Callable[[], Awaitable[Wire]]

_log = logging.getLogger(__name__)


def _why_no_iroh() -> str:
    cure = "drop --no-iroh" if is_installed("iroh") else INSTALL
    return f"iroh might reach it, but is off here ({cure}; with --dht or --lan, add --relay)"


class LinkHandler(Protocol):
    def receive(self, link: Link, frame: bytes) -> None:
        """Raise ProtocolError to end the link."""

    def closed(self, link: Link) -> None: ...

    def needs(self, link: Link) -> bool:
        """Whether to keep a link that has gone quiet."""

    async def pace(self, link: Link) -> None:
        """Wait, briefly, if what the link brings cannot be passed on."""


@dataclass
class _Dial:
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    done: trio.Event = field(default_factory=trio.Event)
    errors: list[LinkError] = field(default_factory=list)


class Links:
    def __init__(
        self,
        nursery: trio.Nursery,
        own_id: bytes,
        transport: Transport,
        handshake: Handshake,
        config: LinkConfig,
        handler: LinkHandler,
        dial_iroh: Callable[[Peer], Awaitable[Wire]] | None = None,
    ) -> None:
        self.refused = 0
        """Inbound connections that did not finish the handshake."""
        self._nursery = nursery
        self._own_id = own_id
        self._transport = transport
        self._handshake = handshake
        self._config = config
        self._handler = handler
        self._dial_iroh = dial_iroh
        self._links: dict[bytes, Link] = {}
        self._dials: dict[Peer, _Dial] = {}
        self._greetings = Lobby[trio.CancelScope](config.max_handshakes)
        self._strangers = Lobby[Link](config.max_handshakes)
        self._twins = Twins()
        self._running = 0
        self._ended = Bell()
        self._closing = False
        nursery.start_soon(self._accept_forever)
        nursery.start_soon(self._beat_forever)

    def __len__(self) -> int:
        return len(self._links)

    async def connect(self, peer: Peer) -> Link:
        """The link to `peer`, made now if there is none. LinkError if it cannot be."""
        if (link := self._links.get(peer.id)) is not None:
            return link
        if peer.interop:
            raise LinkError("it is in a distributed-topic-tracker swarm, which needs --interop")
        if (dial := self._dials.get(peer)) is None:
            if len(self._dials) >= _MAX_DIALS or self._is_full():
                raise LinkError(TOO_MANY_LINKS)
            dial = self._dials[peer] = _Dial()
            self._nursery.start_soon(self._dial, peer, dial)
        await dial.done.wait()
        if (link := self._links.get(peer.id)) is not None:
            return link
        for error in dial.errors:
            if isinstance(error, ClockSkewError):
                raise ClockSkewError(error.offset)
        raise LinkError("; ".join(map(str, dial.errors)) or "the link closed at once")

    def admit(self, link: Link) -> bool:
        """A topic lets the peer in. False if there is no place for it, and the link is closed."""
        if link in self._strangers and self._is_full():
            link.close(TOO_MANY_LINKS)
            return False
        self._strangers.leave(link)
        self._twins.meet(link.session)
        link.allow_large_frames()
        return True

    async def aclose(self) -> None:
        """Say goodbye on every link, and wait a moment for the peers to hang up."""
        self._closing = True
        for link in list(self._links.values()):
            link.close("we left", goodbye=True)
        while self._running:
            await self._ended.wait()

    def _is_full(self) -> bool:
        return len(self._links) - len(self._strangers) >= self._config.max_links

    async def _dial(self, peer: Peer, dial: _Dial) -> None:
        try:
            with dial.scope:
                async with trio.open_nursery() as nursery:
                    failed: trio.Event | None = None
                    for label, connect in self._ways(peer):
                        if failed is not None:
                            with trio.move_on_after(_STAGGER_SECONDS):
                                await failed.wait()
                        failed = trio.Event()
                        nursery.start_soon(self._try, peer, label, connect, dial, failed)
                if failed is None:
                    dial.errors.append(LinkError("no address is known for it"))
                if peer.iroh is not None and self._dial_iroh is None:
                    dial.errors.append(LinkError(_why_no_iroh()))
        finally:
            del self._dials[peer]
            dial.done.set()

    def _ways(self, peer: Peer) -> list[tuple[object, _Connect]]:
        """Direct TLS gets a head start, and iroh races it."""
        ways: list[tuple[object, _Connect]] = [
            (address, functools.partial(self._transport.connect, address)) for address in peer.addrs
        ]
        if self._dial_iroh is not None and (peer.iroh is not None or peer.spki is None):
            ways.append(("iroh", functools.partial(self._dial_iroh, peer)))
        return ways

    async def _try(
        self, peer: Peer, label: object, connect: _Connect, dial: _Dial, failed: trio.Event
    ) -> None:
        wire: Wire | None = None
        try:
            with trio.fail_after(self._config.connect_timeout):
                wire = await connect()
            with trio.fail_after(self._config.handshake_timeout):
                await wire.secure(peer.spki)
                session, proof = await self._handshake.dial(wire, peer.id)
            if peer.id not in self._links:
                wire.send(proof)
                self._establish(wire, session)
                wire = None
        except ClockSkewError as error:
            dial.errors.append(error)
        except (LinkError, trio.TooSlowError) as error:
            dial.errors.append(LinkError(f"{label}: {str(error) or 'no answer'}"))
        finally:
            failed.set()
            if wire is not None:
                wire.close()

    async def _accept_forever(self) -> NoReturn:
        while True:
            self.take(await self._transport.accept())

    def take(self, wire: Wire) -> None:
        """Shake hands with an inbound connection."""
        scope = trio.move_on_after(self._config.handshake_timeout)
        if (pushed_out := self._greetings.enter(scope, wire.path().address)) is not None:
            pushed_out.cancel()
        self._nursery.start_soon(self._greet, wire, scope)

    async def _greet(self, wire: Wire, scope: trio.CancelScope) -> None:
        session, is_linked = None, False
        try:
            with scope:
                await wire.secure()
                session = await self._handshake.accept(wire)
                is_linked = await self._settle(wire, session)
        except LinkError as error:
            _log.debug("refused a connection from %s: %s", wire.path().address, error)
        finally:
            self._greetings.leave(scope)
            if not is_linked:
                self.refused += session is None
                wire.close()

    async def _settle(self, wire: Wire, inbound: Session) -> bool:
        """Make a link of an authenticated caller's wire, if it may have one."""
        if (old := self._links.get(inbound.peer)) is None:
            if self._is_full():
                return False
        elif old.session.instance != inbound.instance:
            return await self._settle_instances(wire, inbound, old)
        else:
            # Had the peer spoken on our link before we answered, it would have known of that link.
            crossed = old.session.dialled and old.first_heard_at >= inbound.answered_at
            if crossed and self._own_id < inbound.peer:
                return False
            old.close("a new link replaced the old")
        self._establish(wire, inbound)
        return True

    async def _settle_instances(self, wire: Wire, inbound: Session, old: Link) -> bool:
        match self._twins.judge(inbound, old.session):
            case Caller.RESTARTED:
                old.close("it restarted")
                self._establish(wire, inbound)
                return True
            case Caller.FIRST_TWIN:
                self._twins.warn_of_theirs(old.peer, wire.path().address, old.path().address)
                old.tell_of_twin(is_kept=False)
                self._establish(wire, inbound).tell_of_twin(is_kept=True)
                return True
            case Caller.SECOND_TWIN:
                self._twins.warn_of_theirs(old.peer, old.path().address, wire.path().address)
                old.tell_of_twin(is_kept=True)
                await turn_twin_away(wire)
        return False

    def _hear_of_twin(self, link: Link, is_kept: bool) -> None:
        if link not in self._strangers:
            self._twins.warn_of_ours(link.peer, is_kept=is_kept)

    def _establish(self, wire: Wire, session: Session) -> Link:
        link = Link(
            wire, session, self._config, self._handler.receive, self._forget, self._hear_of_twin
        )
        self._links[link.peer] = link
        self._running += 1
        self._nursery.start_soon(self._run, link)
        if link.peer in self._twins:  # Only admission adds a key, so strangers cannot add theirs.
            self._twins.meet(session)
        if not session.dialled and (oldest := self._strangers.enter(link, wire.path().address)):
            oldest.close("too many links were waiting for admission")
        for peer, dial in self._dials.items():
            if peer.id == link.peer:
                dial.scope.cancel()
        if self._closing:
            link.close("we left")
        return link

    async def _run(self, link: Link) -> None:
        try:
            await link.run(functools.partial(self._handler.pace, link))
        finally:
            self._running -= 1
            self._ended.ring()

    def _forget(self, link: Link) -> None:
        del self._links[link.peer]
        self._strangers.leave(link)
        _log.debug("link to %s ended: %s", link.peer.hex()[:8], link.close_reason)
        self._handler.closed(link)

    async def _beat_forever(self) -> NoReturn:
        await trio.sleep_until(trio.current_time())
        while True:
            self._beat()
            await trio.sleep(self._config.dead_after / BEATS_TO_DEATH)

    def _beat(self) -> None:
        is_line_full = any(link.is_crawling for link in self._links.values())
        for link in list(self._links.values()):
            link.beat(is_line_full=is_line_full)
            if link.idle_beats >= IDLE_BEATS and link.close_reason is None:
                if self._handler.needs(link):
                    link.idle_beats = 0
                else:
                    link.close("the link was idle", goodbye=True)
