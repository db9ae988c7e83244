"""Who is let in and who is put out, with tickets written by hand on links in memory."""

import pytest

from rendezvous import NeighborDown, Peer, PeerEntry, TrustConfig
from rendezvous._base.clock import unix_minute
from rendezvous.errors import ProtocolError
from rendezvous.gossip import codec
from rendezvous.gossip.messages import Join
from rendezvous.identity.policy import Claims
from rendezvous.records.keys import TopicKeys
from rendezvous.swarm import Credentials
from rendezvous.swarm.admission import Ticket, decode_ticket
from rendezvous.swarm.frames import Frame
from tests.support.lab import OTHER_SECRET, SECRET, until


class Caller:
    """A link to `member` from a node that is not in its topic, and the types of the answers."""

    @classmethod
    async def connect(cls, lab):
        self = cls()
        self.member = await lab.add(dht_routers=[])
        self.node = await lab.add(dht_routers=[], secret=OTHER_SECRET)
        self.link = await self.node.parts.links.connect(Peer.parse(self.member.contact))
        self.answers = []
        self.link._on_frame = lambda link, frame: self.answers.append(frame[0])
        return self

    def show_ticket(self, frame_type, channel=7):
        keys = TopicKeys("room", SECRET)
        credentials = Credentials(keys.name, keys.topic_hash, lambda m: [keys.minute_secret(m)])
        minute = unix_minute(self.node.host.environment.wall_clock())
        proofs = credentials.prove(self.link.session.id, self.node.id, minute)
        self.link.send(frame_type.header(channel) + Ticket(minute, proofs, 0, Claims()).encode())


def test_a_ticket_holds_four_proofs_at_most():
    four, five = (Ticket(1, (bytes(32),) * count, 0, Claims()) for count in (4, 5))
    assert decode_ticket(four.encode()) == four
    with pytest.raises(ProtocolError):
        decode_ticket(five.encode())


async def test_a_link_is_ended_after_1024_wrong_proofs(lab):
    caller = await Caller.connect(lab)
    wrong = Frame.ADMIT.header(7) + Ticket(0, (), 0, Claims()).encode()
    for _ in range(16):
        for _ in range(64):
            caller.link.send(wrong)
        assert await caller.link.confirm()
    assert caller.answers == [Frame.REFUSE] * 1024
    caller.link.send(wrong)
    assert not await caller.link.confirm()


@pytest.mark.parametrize(("frame_type", "enters"), [(Frame.ADMIT, True), (Frame.ACCEPT, False)])
async def test_an_answer_to_a_ticket_that_was_never_shown_admits_nobody(lab, frame_type, enters):
    caller = await Caller.connect(lab)
    caller.show_ticket(frame_type)
    caller.link.send(Frame.GOSSIP.header(7) + codec.encode(Join(None)))
    assert await caller.link.confirm()
    assert (caller.node.id in caller.member.topic.neighbors) == enters


@pytest.mark.parametrize(("leaves", "stays_linked"), [(True, True), (False, False)])
async def test_a_topic_must_leave_before_it_takes_another_channel(lab, leaves, stays_linked):
    caller = await Caller.connect(lab)
    caller.show_ticket(Frame.ADMIT, channel=7)
    assert await caller.link.confirm()
    if leaves:
        caller.link.send(Frame.LEAVE.header(7))
    caller.show_ticket(Frame.ADMIT, channel=8)
    assert await caller.link.confirm() == stays_linked


async def test_removing_an_entry_puts_its_peer_out_even_where_strangers_may_enter(lab):
    bob = await lab.add(dht_routers=[])
    trust = TrustConfig(peers=[PeerEntry(name="bob", fingerprints=[bob.id.hex()])])
    we = await lab.add(dht_routers=[], peers=[bob.contact], trust=trust)
    stranger = await lab.add(dht_routers=[], peers=[we.contact])
    await until(lambda: we.topic.neighbors == {bob.id, stranger.id})
    we.parts.policy.reconfigure(TrustConfig())
    await until(lambda: we.seen(NeighborDown), 1)
    assert we.seen(NeighborDown) == [NeighborDown(bob.id, "it was removed from the trust store")]
