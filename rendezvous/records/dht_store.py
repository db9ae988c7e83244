"""Records in the slots of a Mainline DHT.

A DHT node holds one value per slot, so a minute has several. A publisher takes the lowest free
one and reads it back. If two raced for it, it belongs to the one that most nodes hold, and the
other moves up. Since slots fill in order, a reader need not look past an empty one.

Any holder of the secret can replace the value of a slot above 0, by writing a higher sequence
number. So a leaver withdraws its record, and the living take the places of the dead.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from random import Random

import trio

from .._base.ed25519 import KeyPair
from .._base.tables import drop_oldest
from ..dht import MAX_SEQ, Dht, DhtConfig, MutableItem
from ..errors import ProtocolError
from ..peers import Peer
from ._store import Describe, Fetched, Found, Published
from .keys import TopicKeys
from .record import Record, RecordContent, sign_record, verify_record
from .sealing import open_value, seal_value

_KEPT_MINUTES = 8
_MAX_VALUES_PER_SLOT = 16
_FRESH_SECONDS = 0.5
_TAKEN_SECONDS = 20.0
"""Once slot 0 is taken it changes only if the DHT itself was split, so it is seldom read again."""
_OVERWRITE_SECONDS = 1.5
"""How long after our put a rival's may land, if it saw the slot free just before."""


@dataclass
class _Slot:
    minute: int
    index: int
    lock: trio.Lock = field(default_factory=trio.Lock)
    values: dict[bytes, Record | None] = field(default_factory=dict)
    """Every value seen here at the highest sequence number; None for those that would not open."""
    seq: int = 0
    holders: Counter[bytes] = field(default_factory=Counter)
    read_at: float = -math.inf
    answered: bool = False
    """When the last read ended, and whether any node answered it."""
    ours: bytes | None = None

    @property
    def is_replaceable(self) -> bool:
        return self.index > 0 and self.seq < MAX_SEQ


class DhtRecordStore:
    def __init__(
        self,
        dht: Dht,
        topic: TopicKeys,
        keys: KeyPair,
        config: DhtConfig,
        random: Random,
        *,
        max_records: int,
        hidden: bool,
    ) -> None:
        self.counts: Counter[str] = Counter()
        self._dht = dht
        self._topic = topic
        self._keys = keys
        self._config = config
        self._random = random
        self._max_records = max_records
        self._indexes = range(1 if hidden else 0, max_records)
        self._minutes: dict[int, list[_Slot]] = {}
        self._has_withdrawn = False
        self._has_begun = False
        self._beginning = trio.Lock()

    @property
    def id(self) -> bytes:
        return self._keys.public

    def peek(self, minute: int) -> list[dict[str, object]]:
        return [
            {
                "index": slot.index,
                "read": slot.answered,
                "publishers": [r.content.publisher.id.hex() for r in slot.values.values() if r],
                "unreadable": sum(record is None for record in slot.values.values()),
            }
            for slot in self._minutes.get(minute) or [_Slot(minute, i) for i in self._indexes]
        ]

    async def fetch(self, minute: int, found: Found) -> Fetched:
        slots = self._slots(minute)
        # Anyone can spoil slot 0, so it says nothing about the others.
        first, rest = [s for s in slots if s.index <= 1], [s for s in slots if s.index > 1]
        reached: list[bool] = []

        async def read(slot: _Slot) -> None:
            reached.append(await self._read(slot, found))
            if slot.index == 1 and slot.values:
                for later in rest:
                    nursery.start_soon(read, later)

        async with trio.open_nursery() as nursery:
            for slot in first:
                nursery.start_soon(read, slot)
        opened = [record for slot in slots for record in slot.values.values()]
        records = tuple(record for record in opened if record is not None)
        return Fetched(records, len(opened) - len(records), any(reached))

    async def publish(self, minute: int, describe: Describe, found: Found) -> Published:
        return await self.replace(minute, describe, found, ())

    async def replace(
        self, minute: int, describe: Describe, found: Found, dead: Collection[bytes]
    ) -> Published:
        if dead:  # Our own record may have been replaced since we last looked.
            await self.fetch(minute, found)
        for attempt in range(self._config.retries + 1):
            if attempt:
                jitter = self._random.uniform(0, self._config.max_retry_jitter)
                await trio.sleep(self._config.base_retry_interval + jitter)
            result = await self._place(minute, describe, found, dead)
            if result is not Published.FAILED:
                break
        return result

    async def withdraw(self, minute: int, me: Peer, neighbors: Sequence[Peer]) -> None:
        """Free our slots of the minutes that searchers read, and write no more."""
        self._has_withdrawn = True
        # Release 0.1.0 does not know the flag. With no address, its dial fails at once.
        content = RecordContent(Peer(me.id, spki=me.spki), tuple(neighbors), withdrawn=True)

        async def free(slot: _Slot) -> None:
            await self._put(slot, self._seal(slot, content), slot.seq + 1, cas=slot.seq)

        async with trio.open_nursery() as nursery:
            for slot in (*self._minutes.get(minute, ()), *self._minutes.get(minute - 1, ())):
                if slot.is_replaceable and self._is_ours(slot):
                    nursery.start_soon(free, slot)

    async def _place(
        self, minute: int, describe: Describe, found: Found, dead: Collection[bytes]
    ) -> Published:
        slots = self._slots(minute)
        if any(map(self._is_ours, slots)):
            await trio.lowlevel.checkpoint()
            return Published.STORED
        result = Published.FULL
        for slot in slots:
            # Whoever we are about to replace is sent to `found` first, and so gets dialled.
            if self._is_free(slot, dead):
                if not await self._read(slot, found, thorough=bool(slot.values)):
                    return Published.FAILED
                if self._is_ours(slot):
                    return Published.STORED
            if self._has_withdrawn or len(self._rivals(slots, dead)) >= self._max_records:
                return Published.FULL
            if self._is_free(slot, dead):
                await self._write(slot, describe, found)
                if self._is_ours(slot):
                    self.counts["published"] += 1
                    return Published.STORED
                if self._is_free(slot, dead):
                    if slot.index:
                        return Published.FAILED
                    result = Published.FAILED  # Nodes placed next to slot 0 can swallow puts.
        await trio.lowlevel.checkpoint()
        return result

    async def _write(self, slot: _Slot, describe: Describe, found: Found) -> None:
        if slot.ours is None or slot.values:  # Only the retry of a first write keeps its value.
            slot.ours = self._seal(slot, await describe())
        if slot.index == 0:  # These are the reference's numbers.
            await self._put(slot, slot.ours, MAX_SEQ, cas=MAX_SEQ)
        elif slot.values:  # With a cas, a node that had missed one change would miss all others.
            await self._put(slot, slot.ours, slot.seq + 1, cas=None)
        else:
            # A cas that matches nothing makes the first write win on every kind of node. On
            # `mainline` nodes an equal seq alone would overwrite.
            await self._put(slot, slot.ours, 1, cas=0)
        await self._read(slot, found, thorough=True)
        if slot.index == 0 and self._is_ours(slot):
            await trio.sleep(_OVERWRITE_SECONDS)
            await self._read(slot, found, thorough=True)

    def _seal(self, slot: _Slot, content: RecordContent) -> bytes:
        signed = sign_record(self._keys, self._topic.topic_hash, slot.minute, content)
        return seal_value(signed, self._topic.sealing_keys(slot.minute), self._random)

    async def _put(self, slot: _Slot, value: bytes, seq: int, *, cas: int | None) -> None:
        keys, salt = self._topic.slot(slot.minute, slot.index)
        await self._dht.put(MutableItem.sign(keys, salt, seq, value), cas=cas)

    async def _read(self, slot: _Slot, found: Found, *, thorough: bool = False) -> bool:
        """Look the slot up, or share a lookup that is under way. False if no node answered."""
        started_at = trio.current_time()
        async with slot.lock:
            is_final = slot.values and slot.answered and not slot.is_replaceable
            fresh_for = _TAKEN_SECONDS if is_final else _FRESH_SECONDS
            shared = slot.read_at >= started_at - fresh_for and not thorough
            for record in list(slot.values.values()):
                if record is not None:
                    await found.send(record)
            if shared:
                return slot.answered
            keys, salt = self._topic.slot(slot.minute, slot.index)
            await self._begin()
            async with self._dht.turns.take():
                search = self._dht.get(keys.public, salt, glance=not thorough)
                async for item in search:
                    if (record := self._keep(slot, item)) is not None:
                        await found.send(record)
            slot.read_at, slot.answered = trio.current_time(), search.answers > 0
            if thorough:
                held = search.holders.items()
                slot.holders = Counter({i.value: n for i, n in held if i.value in slot.values})
            return slot.answered

    async def _begin(self) -> None:
        """The first read waits for room among the node's topics, and the others wait for it."""
        if self._has_begun:
            return
        try:
            self._beginning.acquire_nowait()
        except trio.WouldBlock:
            await self._beginning.acquire()
        try:
            if not self._has_begun:
                await self._dht.turns.begin(self._topic.fingerprint)
                self._has_begun = True
        finally:
            self._beginning.release()

    def _keep(self, slot: _Slot, item: MutableItem) -> Record | None:
        """Returns the item's record, if that is news."""
        if slot.index and item.seq > slot.seq:
            slot.seq, slot.values, slot.holders = item.seq, {}, Counter()
        is_new = item.seq >= slot.seq and item.value not in slot.values
        if not is_new or len(slot.values) >= _MAX_VALUES_PER_SLOT:
            return None
        slot.values[item.value] = self._open(slot, item.value)
        return slot.values[item.value]

    def _open(self, slot: _Slot, value: bytes) -> Record | None:
        try:
            signed = open_value(value, self._topic.minute_secret(slot.minute))
            content = verify_record(signed, self._topic.topic_hash, slot.minute)
        except ProtocolError:
            self.counts["unreadable"] += 1
            return None
        return Record(slot.minute, slot.index, content)

    def _is_ours(self, slot: _Slot) -> bool:
        def rank(value: bytes) -> tuple[int, bytes]:
            record = slot.values.get(value)
            return slot.holders[value], record.content.publisher.id if record else b""

        return bool(slot.holders) and max(slot.holders, key=rank) == slot.ours

    def _is_free(self, slot: _Slot, dead: Collection[bytes]) -> bool:
        """A record under our own key that we do not hold is from an earlier run."""
        return not slot.values or (
            slot.is_replaceable and all(slot.values.values()) and not self._rivals([slot], dead)
        )

    def _rivals(self, slots: list[_Slot], dead: Collection[bytes]) -> set[bytes]:
        contents = (record.content for slot in slots for record in slot.values.values() if record)
        return {c.publisher.id for c in contents if not c.withdrawn} - {self.id, *dead}

    def _slots(self, minute: int) -> list[_Slot]:
        slots = self._minutes.pop(minute, None) or [_Slot(minute, i) for i in self._indexes]
        self._minutes[minute] = slots
        drop_oldest(self._minutes, _KEPT_MINUTES)
        return slots
