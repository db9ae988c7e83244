"""The invariant that every scenario checks, and that it notices each way of breaking it."""

import pytest

from rendezvous import sim
from rendezvous.swarm.inbox import Inbox

SCENARIO = sim.parse_scenario(
    """
    duration = "70s"
    dht.nodes = 20
    config.gossip.cache_retention = "4s"
    group = [{name = "most", count = 2}, {name = "one"}]
    event = [
        {at = "8s", action = "traffic", per_second = 1, until = "50s"},
        {at = "15s", action = "pause", group = "one", duration = "25s"},
    ]
    """
)
_miss, _feed = Inbox.miss, Inbox.feed


def test_a_long_pause_is_accounted_for():
    result = sim.run(SCENARIO)
    assert (result.failures, result.metrics["unaccounted_messages"]) == ((), 0)
    assert result.metrics["missed_messages"] == result.metrics["missing_messages"] > 0


def _swapped(self, messages):
    self.held_back = [*messages, *getattr(self, "held_back", ())]
    if len(self.held_back) > 3:
        _feed(self, self.held_back)
        self.held_back = []


@pytest.mark.parametrize(
    ("name", "broken", "complaint"),
    [
        ("miss", lambda *_: None, "was told of 0 missed"),
        ("miss", lambda self, author, scope, n: _miss(self, author, scope, n + 1), "but did not"),
        ("feed", lambda self, messages: _feed(self, [*messages] * 2), "twice"),
        ("feed", _swapped, "out of order"),
    ],
)
def test_a_breach_fails_the_scenario(monkeypatch, name, broken, complaint):
    monkeypatch.setattr(Inbox, name, broken)
    assert any(complaint in failure for failure in sim.run(SCENARIO).failures)
