"""Keeps members of release 0.1.0 in the swarm. Delete this, and `plain_signature`, to drop them.

They know only plain envelopes and Plumtree. So an author signs each batch a second time, without
its label, and whoever has such a neighbour gives it that plain envelope. What they write, and what
they relay, comes to us plain and spreads on by Plumtree, under their rules of time and order.

A batch can therefore reach us in both forms. Its stamps show that, whichever form comes first.
"""

import functools
from collections.abc import Sequence

import trio

from .._base.tables import drop_oldest
from ..events import Message
from ..gossip import codec
from ..gossip.buffer import Buffer
from ..gossip.messages import Gossip
from ..gossip.runs import Held, Run
from ..messages.batch import Batch
from ..messages.envelope import plain_from_numbered
from ..messages.numbering import SERIES_BYTES, Span, series_of, split_run
from ..transport import Link
from .confirmations import Confirmations
from .frames import Frame
from .sessions import Sessions
from .tree import Tree

_FRESH_SECONDS = 60.0
"""They refuse a batch that has taken longer than this, if the two clocks are at their worst."""
_MAX_PLAIN_BATCHES = 1 << 16


def _plain(run: Run, held: Held) -> bytes | None:
    return plain_from_numbered(held.content, Span(run.id, held.first, held.end))


class ReleasedMembers:
    def __init__(
        self, tree: Tree, sessions: Sessions, buffer: Buffer, confirmations: Confirmations
    ) -> None:
        self.links: dict[bytes, Link] = {}
        """To those that are our neighbours."""
        self._tree = tree
        self._sessions = sessions
        self._buffer = buffer
        self._confirmations = confirmations
        self._plain: dict[tuple[bytes, int], tuple[int, float]] = {}
        """Batches that came plain, by series and first stamp: how many messages, and when."""

    def neighbor_up(self, link: Link, listening_since: float) -> None:
        """Call this before the tree hears of it, which then offers it what is cached."""
        self.links[link.peer] = link
        now = trio.current_time()
        since = max(listening_since, now - self._tree.retention)
        for run in self._buffer.runs.values():
            unconfirmed_from = self._confirmations.first_on_offer(run)
            if run.said_at >= since or unconfirmed_from < run.next:
                for held in run.batches:
                    if held.end > unconfirmed_from:
                        self._push(run, held, [link], now)
                    elif held.said_at >= since:
                        self._cache(run, held, now)

    def neighbor_down(self, peer: bytes) -> None:
        self.links.pop(peer, None)

    def pass_on(self, run: Run, held: Held, now: float) -> None:
        """A numbered batch is new to us, or is our own."""
        if not self.links:
            return
        if run.is_ours:
            self._push(run, held, list(self.links.values()), now)
        else:
            self._cache(run, held, now)
        self._tree.act()

    def new_when_plain(self, batch: Batch, now: float) -> Sequence[Message]:
        """The messages of a plain batch that have not been accounted for by their numbers."""
        series, stamp = series_of(batch.author, batch.scope), batch.messages[0].stamp
        if any(run.first_stamp <= stamp <= run.last_stamp for run in self._buffer.runs_of(series)):
            return ()
        self._plain[series, stamp] = (len(batch.messages), now)
        drop_oldest(self._plain, _MAX_PLAIN_BATCHES)
        return batch.messages

    def came_plain(self, run: Run, batch: Batch) -> bool:
        key = (run.id[:SERIES_BYTES], batch.messages[0].stamp)
        return self._plain.pop(key, None) is not None

    def count_plain(self, run: Run, before_stamp: float) -> int:
        """How many messages of a hole have come plain. Each is counted once."""
        series = run.id[:SERIES_BYTES]
        keys = [k for k in self._plain if k[0] == series and run.last_stamp < k[1] < before_stamp]
        count = sum(self._plain[key][0] for key in keys)
        self._plain |= {key: (0, self._plain[key][1]) for key in keys}
        return count

    def sweep(self, horizon: float) -> bool:
        """Forget the plain batches that came before `horizon`. True if any are left."""
        self._plain = {key: entry for key, entry in self._plain.items() if entry[1] >= horizon}
        return bool(self._plain)

    def _cache(self, run: Run, held: Held, now: float) -> None:
        if (content := _plain(run, held)) is not None:
            self._tree.state.introduce(content, split_run(run.id)[0], now, self.links)

    def _push(self, run: Run, held: Held, links: list[Link], now: float) -> None:
        """They send no notes, so only a pong behind the batch itself shows that they have it."""
        if now < held.said_at + _FRESH_SECONDS and (content := _plain(run, held)):
            gossip = Gossip.of(content, 0)
            self._tree.state.remember(gossip, now, self.links)
            self._sessions.send([link.peer for link in links], Frame.GOSSIP, codec.encode(gossip))
            for link in links:
                link.when_read(functools.partial(self._on_read, link, run, held))

    def _on_read(self, link: Link, run: Run, held: Held) -> None:
        if link.peer in self.links and trio.current_time() < held.said_at + 3 * _FRESH_SECONDS:
            self._confirmations.held(run, held.first, held.end)
